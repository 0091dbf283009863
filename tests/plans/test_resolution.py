"""STED's resolution, where nothing states it."""

from dataclasses import replace

import numpy as np
import pytest
from made_plans import plan_for
from scenes import spots_through
from scipy import ndimage

from napari_epp import Recipe, Settings, deblur, fit_bead
from napari_epp.common import finish
from napari_epp.images import Image
from napari_epp.plans import fit_psfs
from napari_epp.psf import USUAL_RESOLUTION, Microscope

STED = Microscope("sted", na=1.4, emission=680, excitation=640, immersion=1.518)
SPACING = (0.02, 0.02)


def spots(resolution):
    return spots_through(replace(STED, resolution=resolution).array(SPACING), (160, 160), peak=150)


def fitted(pixels, **settings):
    plan = plan_for(Image(pixels, "YX", SPACING), Recipe(psf=STED, settings=Settings(**settings)))
    plan = finish(fit_psfs(plan))
    return plan.recipe.psf[0].resolution, plan.notices[-1]


@pytest.mark.parametrize("resolution", [45, 70, 100])
def test_the_estimate_follows_the_truth_and_errs_on_the_narrow_side(resolution):
    found, notice = fitted(spots(resolution).image)
    assert 0.6 * resolution < found < 1.1 * resolution
    assert f"cautiously, as {found:g} nm" in notice


def test_an_image_without_detail_gets_no_confocal_psf():
    rng = np.random.default_rng(0)
    clouds = rng.poisson(200 * ndimage.gaussian_filter(rng.random((96, 96)), 12))
    assert all(fitted(pixels)[0] < 100 for pixels in (clouds, np.zeros((32, 32))))


def test_without_a_fit_the_usual_resolution_is_taken_and_named():
    found, notice = fitted(spots(100).image, fit_psf=False)
    assert (found, "not known" in notice) == (USUAL_RESOLUTION, True)


def test_a_fitted_run_gains_and_its_recipe_holds_the_estimate():
    problem = spots(70)
    result = deblur(problem.image, STED, spacing=SPACING)
    assert (problem.gain(result.restored) > 2, result.verdict) == (True, "good")
    assert deblur(spots(45).image, result.recipe).recipe.psf == result.recipe.psf


def test_a_bead_shows_the_resolution(monkeypatch):
    monkeypatch.setattr("napari_epp.calibration.fit.BEAD_ROUNDS", 1)
    spacing = (0.3, 0.04, 0.04)
    whole = replace(STED, resolution=95).array(spacing)
    bead = whole[
        tuple(
            slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(whole.shape, (2, 6, 6), strict=True)
        )
    ]
    assert fit_bead(1e4 * bead, STED, spacing=spacing).resolution == pytest.approx(95, rel=0.05)

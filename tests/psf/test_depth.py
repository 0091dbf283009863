"""A PSF that varies along z, as a whole run uses it."""

from dataclasses import replace

import numpy as np
import pytest
from made_plans import plan_for
from scenes import rms
from scipy import ndimage, signal

from napari_epp import deblur
from napari_epp.images import Image
from napari_epp.psf import Microscope, Target
from napari_epp.runs.tiles import cut

OPTICS = Microscope("confocal", na=1.3, emission=520, immersion=1.515, sample_index=1.35)
SPACING, PLANES = (0.4, 0.12, 0.12), 32
QUICK = {"spacing": SPACING, "fit_psf": False}


@pytest.fixture(scope="module")
def problem():
    """Spots, and a pillar that runs through every plane."""
    rng = np.random.default_rng(0)
    scene = 3e4 * (rng.random((PLANES, 32, 96)) < 0.003)
    scene[:, :, :24], scene[:, 14:18, 8:12] = 0, 600
    scene = ndimage.gaussian_filter(scene, 0.7)
    depths, target = np.linspace(0, PLANES - 1, 6), Target(3, SPACING, planes=PLANES)
    light = sum(
        signal.fftconvolve(
            scene * np.interp(range(PLANES), depths, share)[:, None, None],
            OPTICS.at_plane(target, depth),
            "same",
        )
        for depth, share in zip(depths, np.eye(6), strict=True)
    )
    image = rng.poisson(np.maximum(light, 0) + 5)
    return scene + 5, image, deblur(image, OPTICS, **QUICK)


def test_following_the_depth_beats_one_psf_and_the_wrong_direction(problem):
    scene, image, result = problem
    for change in ({"varies_with_depth": False, "depth": 5.5}, {"z_direction": "shallower"}):
        rival = deblur(image, replace(OPTICS, **change), **QUICK)
        assert rms(result.restored - scene) < 0.97 * rms(rival.restored - scene)


def test_there_is_no_seam_between_the_kernels(problem):
    """The pillar is even, so it may change from plane to plane only as its photons do."""
    _, image, result = problem
    raw, restored = (x[5:-5, 12:20, 6:14].sum(axis=(1, 2)) for x in (image, result.restored))
    assert np.abs(np.diff(restored)).max() < 3 * np.sqrt(2 * raw.mean())


def test_tiles_at_any_depth_get_the_psf_of_that_depth():
    image = np.random.default_rng(0).poisson(
        ndimage.gaussian_filter(1e5 * (np.random.default_rng(1).random((200, 20, 20)) < 0.002), 1.5)
        + 5
    )
    optics = replace(OPTICS, sample_index=1.49)
    whole = deblur(image, optics, **QUICK)
    plan = plan_for(Image(image, "ZYX"), whole.recipe)
    budget = int(0.8 * plan.channels[0].method.memory(whole.psf, whole.settings)(image.shape))
    assert cut(plan, budget).counts[0] > 1 < len(plan.channels[0].blur.kernels)
    tiled = deblur(image, whole.recipe, memory=budget)
    assert rms(tiled.restored - whole.restored) < 0.03 * rms(whole.restored - image)

"""What release 3's manual shows of Python, where the tests of releases 1 and 2 leave off."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scenes import rms

from napari_epp import InputError, Recipe, Settings, deblur, deblur_file, fit_bead, load_recipe, psf

STORED = Path(__file__).parent / "stored"
BLUR = psf.gaussian(1.5)
WATER = psf.Microscope("widefield", na=1.1, emission=520, immersion=1.33)
STED = psf.Microscope("sted", na=1.4, emission=680, excitation=640, resolution=70)
SHEET = psf.Microscope("light-sheet", na=1.0, emission=520, sheet_thickness=1.0, skew=30)
NEW_SETTINGS = {
    "noise_colour": (0.1, 0, 0.1, 0, 0, 0.01), "scan_noise": 1.5, "width_doubt": 0.02,
    "time_window": 3, "already_restored": False,
}  # fmt: skip


def image(name):
    return tifffile.imread(STORED / f"{name}.tif")


def half_width(kernel):
    """The full width at half maximum of its middle row, in pixels."""
    row = kernel[kernel.shape[0] // 2, kernel.shape[1] // 2 :]
    end = np.argmax(row < row[0] / 2)
    return 2 * np.interp(row[0] / 2, row[[end, end - 1]], [end, end - 1])


def test_the_new_settings_as_fields_and_as_options(tmp_path):
    deblur_file(STORED / "film.tif", tmp_path / "a.ome.tif", BLUR, **NEW_SETTINGS)
    for settings in (
        Settings(**NEW_SETTINGS),
        deblur(image("film"), BLUR, axes="TYX", **NEW_SETTINGS).settings,
        load_recipe(tmp_path / "a.ome.tif").settings[0],
    ):
        assert {name: getattr(settings, name) for name in NEW_SETTINGS} == NEW_SETTINGS
        assert settings.choices == NEW_SETTINGS
    defaults = {name: getattr(Settings(), name) for name in NEW_SETTINGS}
    assert defaults == {**dict.fromkeys(NEW_SETTINGS), "time_window": 1}


def test_the_verdict_and_the_widest_psf():
    right, wide = (
        deblur(image("sparse"), psf.gaussian(sigma), fit_psf=False) for sigma in (1.5, 3)
    )
    assert (right.verdict, right.next_step) == ("good", "")
    assert 0.92 <= right.widest_psf <= 1  # the manual's limits for each verdict
    assert (wide.verdict, wide.widest_psf < 0.8) == ("poor", True)
    assert isinstance(wide.next_step, str)
    assert wide.next_step


def test_a_time_window():
    film, options = image("film"), {"axes": "TYX", "spacing": (0.065, 0.065)}
    alone, together = (deblur(film, BLUR, time_window=n, **options) for n in (1, 7))
    assert alone.frames_used == 1 < together.frames_used <= len(film)
    with np.load(STORED / "truths.npz") as truths:
        assert rms(together.restored - truths["film"]) < rms(alone.restored - truths["film"])
    assert Settings(time_window=31).time_window == 31


def test_an_image_that_is_restored_already_is_left_as_it_is():
    result = deblur(image("sparse"), BLUR, already_restored=True)
    assert_array_equal(result.restored, image("sparse"))


def test_the_noises_colour_and_a_scans_noise_are_estimated():
    filtered = deblur(image("filtered"), BLUR, iterations=2).settings
    scanned = deblur(image("scanned"), psf.gaussian(3), iterations=2).settings
    y2, _, x2, *_ = filtered.estimates["noise_colour"]
    assert min(y2, x2) > 0
    assert scanned.estimates["scan_noise"] > 1
    assert (scanned.noise_colour, filtered.scan_noise) == ((0,) * 6, 1)


def test_a_microscope_is_narrowed_and_hedged_unless_the_fit_is_off():
    optics, options = replace(WATER, na=0.9), {"spacing": (0.06, 0.06), "iterations": 2}
    fitted, kept = (deblur(image("narrow"), optics, fit_psf=f, **options) for f in (True, False))
    (narrowed,) = fitted.recipe.psf
    assert narrowed.width_scale < 1
    assert fitted.settings.width_doubt == 0.04
    assert fitted.psf.max() > kept.psf.max()
    assert narrowed.nominal() == kept.recipe.psf[0].nominal()
    assert kept.recipe.psf[0].width_scale is narrowed.nominal().width_scale is None
    assert not kept.settings.width_doubt


def test_a_recipe_of_the_psf_alone_gets_estimates_of_its_own():
    first = load_recipe(STORED / "width_scale.json")
    result = deblur(4.0 * image("narrow"), Recipe(psf=first.psf, spacing=first.spacing))
    assert result.recipe.psf[0].na == first.psf[0].na
    assert result.settings.gain > 2 * first.settings[0].gain  # half way, by ratio


@pytest.mark.parametrize(("resolution", "width"), [(70, 70), (None, 60)])
def test_steds_resolution_is_its_width(resolution, width):
    kernel = replace(STED, resolution=resolution).array((0.01, 0.01))
    assert 10 * half_width(kernel) == pytest.approx(width, abs=5)  # half a pixel


def test_steds_resolution_is_estimated_unless_the_fit_is_off():
    optics, options = replace(STED, resolution=None), {"spacing": (0.02, 0.02), "iterations": 2}
    assert 20 <= deblur(image("sted"), optics, **options).recipe.psf[0].resolution <= 96
    kept = deblur(image("sted"), optics, fit_psf=False, **options).psf
    assert 20 * half_width(kept) == pytest.approx(60, abs=10)  # half a pixel
    assert STED.nyquist()[1] == pytest.approx(0.07 / 2.5)


def test_steds_resolution_is_fitted_to_a_bead():
    spacing, optics = (0.2, 0.02, 0.02), replace(STED, immersion=1.515)
    kernel = optics.array(spacing)
    bead = kernel[
        tuple(
            slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(kernel.shape, (3, 8, 8), strict=True)
        )
    ]
    fitted = fit_bead(bead, replace(optics, resolution=None), spacing=spacing, diameter=0.01)
    assert fitted.resolution == pytest.approx(70, abs=5)  # half way to the default


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_a_point_moves_along_y_as_the_skew_says(sign):
    kernel = replace(SHEET, skew=30 * sign).array((0.3, 0.145, 0.145))
    z, y, _ = np.array(kernel.shape) // 2
    moved = kernel[z + 1].max(axis=1).argmax() - y
    assert moved == round(sign * 0.3 * np.cos(np.radians(30)) / 0.145)


def test_a_skew_of_the_wrong_sign_is_turned():
    stack, options = image("skewed"), {"spacing": (0.3, 0.1, 0.1), "iterations": 1}
    result = deblur(stack, replace(SHEET, na=1.1, immersion=1.33, skew=-30), **options)
    assert (result.recipe.psf[0].skew, result.restored.shape) == (30, stack.shape)


def test_the_manuals_recipe(tmp_path):
    content = {
        "version": 3,
        "psf": {"model": "widefield", "na": 1.2, "immersion": 1.33, "emission": [455, 520]},
        "settings": {"sharpness": 1, "time_window": 7},
        "spacing": [0.5, 0.2, 0.2],
        "axes": "ZCYX",
    }
    path = tmp_path / "recipe.json"
    path.write_text(json.dumps(content))
    assert load_recipe(path) == Recipe(
        psf=psf.Microscope("widefield", na=1.2, immersion=1.33, emission=(455, 520)),
        settings=Settings(sharpness=1, time_window=7),
        spacing=(0.5, 0.2, 0.2),
        axes="ZCYX",
    )
    path.write_text(json.dumps({**content, "version": 1000}))
    with pytest.raises(InputError, match="1000"):
        load_recipe(path)

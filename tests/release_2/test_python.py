"""What release 2's python.md and psf.md name, where the tests of release 1 leave off."""

from dataclasses import replace
from pathlib import Path

import dask.array
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from releases import gain_on
from scenes import rms

from napari_epp import (
    Recipe,
    Settings,
    deblur,
    deblur_file,
    deblur_steps,
    fit_bead,
    list_series,
    load_recipe,
    psf,
)

STORED = Path(__file__).parent / "stored"
SPARSE, MIXED, STACK = (tifffile.imread(STORED / f"{n}.tif") for n in ("sparse", "mixed", "stack"))
BLUR, STEPS = psf.gaussian(1.5), (0.3, 0.1, 0.1)
OPTICS = {"na": 1.1, "emission": 520, "immersion": 1.33}
WATER = psf.Microscope("widefield", **OPTICS)
NEW_SETTINGS = {"fit_psf": False, "even_flicker": False}
FITTED = {
    "dimming": 1, "spherical": (0.5, 0.1), "spherical_growth": (0.1, 0), "coma": (0.3, -0.2),
    "astigmatism": (0, 0.4), "effective_na": 0.9,
}  # fmt: skip


def stored(name):
    return load_recipe(STORED / f"{name}.json")


def is_text(notices):
    """Also that there are some, so that their type was seen."""
    return isinstance(notices, tuple) and notices and all(isinstance(n, str) for n in notices)


def differ(one, other):
    return one.shape != other.shape or rms(one - other) > 1e-3 * rms(one)


@pytest.mark.parametrize("sharpness", [-3, 0, 2.5])
@pytest.mark.parametrize("count", [1, 9, 31])
def test_iterations_are_run_as_given_on_a_sparse_recipe(sharpness, count):
    for recipe, changes in (
        (stored("sparse"), {"iterations": count, "sharpness": sharpness}),
        (stored("sparse").with_settings(sharpness=sharpness), {"iterations": count}),
        (stored("sparse").with_settings(iterations=count), {"sharpness": sharpness}),
        (stored("iterations"), {"iterations": count, "sharpness": sharpness}),
    ):
        assert deblur(SPARSE, recipe, **changes).iterations == count


@pytest.mark.parametrize("name", ["dense", "mixed", "sparse"])
def test_iterations_stay_in_the_recipe(name):
    image = tifffile.imread(STORED / f"{name}.tif")
    for result in (
        deblur(image, stored(name), iterations=7),
        deblur(image, BLUR, iterations=7),
        deblur(image, BLUR, settings=Settings(iterations=7)),
    ):
        again = deblur(image, result.recipe)
        assert (result.iterations, again.iterations) == (7, 7)
        assert_allclose(again.restored, result.restored, rtol=1e-4)


def test_sharpness_acts_on_a_sparse_recipe():
    softer, usual = (deblur(SPARSE, stored("sparse"), sharpness=s).restored for s in (-6, 0))
    assert softer.max() < usual.max()


def test_the_new_settings_as_fields_and_as_options(tmp_path):
    deblur_file(STORED / "mixed.tif", tmp_path / "a.ome.tif", BLUR, **NEW_SETTINGS)
    for settings in (
        Settings(**NEW_SETTINGS),
        deblur(MIXED, BLUR, **NEW_SETTINGS).settings,
        load_recipe(tmp_path / "a.ome.tif").settings[0],
    ):
        assert {name: getattr(settings, name) for name in NEW_SETTINGS} == NEW_SETTINGS
        assert settings.choices == NEW_SETTINGS
    assert (Settings().fit_psf, Settings().even_flicker) == (True, True)


def test_settings_say_where_each_value_came_from():
    assert (Settings().choices, Settings().estimates, Settings().geometry) == ({}, {}, {})
    chosen = {"sharpness": 1, "background": 100}
    settings = deblur(STACK, psf.gaussian((1, 1, 1)), spacing=STEPS, **chosen).settings
    assert settings.choices == chosen
    assert settings.geometry == {"aspect": pytest.approx((3, 1, 1))}
    assert settings.estimates.keys() >= {"gain", "read_noise"}
    assert settings.estimates.keys().isdisjoint({*chosen, "aspect"})
    assert all(getattr(settings, name) == value for name, value in settings.estimates.items())
    changed = replace(settings, gain=7)
    assert (changed.choices, "gain" in changed.estimates) == ({**chosen, "gain": 7}, False)


def test_a_recipe_leaves_a_far_brighter_image_its_own_camera():
    alike, brighter = (deblur(factor * MIXED, stored("mixed")).settings for factor in (1.0, 10.0))
    assert brighter.gain == pytest.approx(10 * alike.gain, rel=0.01)


def test_the_new_fields_of_a_result():
    result = deblur(MIXED, stored("mixed"), uncertainty=True, threads=1)
    assert result.uncertainty.shape == MIXED.shape
    # It is a spread that comes from the noise, so it grows with the signal as shot noise does.
    is_bright = np.quantile(MIXED, 0.9) < MIXED
    assert result.uncertainty[is_bright].mean() > result.uncertainty[~is_bright].mean() > 0
    assert_allclose(result.psf, BLUR, atol=1e-6)
    assert 0.5 < result.misfit < 2
    assert f"{result.settings.background:.4g}" in result.choice
    plain = deblur(SPARSE, stored("sparse"))
    assert (plain.uncertainty, plain.restored.dtype) == (None, np.float32)
    assert deblur(MIXED.astype(float), stored("mixed")).restored.dtype == np.float64


def test_deblur_steps_takes_the_new_options_and_returns_the_result():
    steps = deblur_steps(MIXED, stored("mixed"), uncertainty=True, threads=1, **NEW_SETTINGS)
    results = []

    def run():
        results.append((yield from steps))

    assert all(0 <= fraction <= 1 and isinstance(stage, str) for fraction, stage in run())
    assert results[0].uncertainty.shape == MIXED.shape


def test_lazy_images_and_colours():
    recipe = stored("mixed")
    expected = deblur(MIXED, recipe).restored
    for lazy in (dask.array.from_array(MIXED, 32), zarr.array(MIXED)):
        assert_allclose(deblur(lazy, recipe).restored, expected, rtol=1e-4)
    rgba = np.dstack([MIXED // 16] * 4).astype(np.uint8)
    for how in ({"channel_axis": -1}, {"axes": "YXS"}):
        restored = deblur(rgba, BLUR, iterations=3, **how).restored
        assert_array_equal(restored[..., 3], rgba[..., 3])
        assert differ(restored[..., 0], rgba[..., 0])


def test_no_psf_means_an_estimated_one():
    result = deblur(SPARSE, None)
    assert is_text(result.notices)
    assert gain_on(STORED, "sparse", result.restored) > 0  # an estimate is cautious


def test_a_recipe_from_its_parts():
    settings = Settings(iterations=3)
    recipe = Recipe(psf=WATER, settings=settings, spacing=(0.1, 0.1), axes="TYX")
    assert (recipe.psf, recipe.spacing, recipe.axes) == ((WATER,), (0.1, 0.1), "TYX")
    film = np.stack([MIXED] * 2)
    expected = deblur(film, WATER, settings=settings, spacing=(0.1, 0.1), axes="TYX")
    assert_allclose(deblur(film, recipe).restored, expected.restored, rtol=1e-4)


def test_a_microscope_for_each_channel():
    two, options = np.stack([SPARSE] * 2), {"channel_axis": 0, "spacing": (0.1, 0.1)}
    each = [replace(WATER, emission=colour) for colour in (450, 600)]
    listed, joined = (
        deblur(two, optics, iterations=3, **options).restored
        for optics in (each, replace(WATER, emission=(450, 600)))
    )
    assert_allclose(listed, joined, rtol=1e-4)
    assert differ(*listed)


def test_the_new_options_of_deblur_file(tmp_path):
    film = np.array([[MIXED + 1000 * t + 100 * c for c in range(3)] for t in range(3)])
    tifffile.imwrite(tmp_path / "film.tif", film, imagej=True, metadata={"axes": "TCYX"})
    notices = deblur_file(
        tmp_path / "film.tif", tmp_path / "a.tif", times=range(1, 3), channels=[0, 2],
        imagej=True, threads=1, iterations=3,
    )  # fmt: skip
    assert is_text(notices)
    with tifffile.TiffFile(tmp_path / "a.tif") as written:
        assert written.is_imagej
        levels = written.asarray().mean(axis=(2, 3))
    assert_allclose(levels, film[1:, ::2].mean(axis=(2, 3)), atol=50)  # half way to the next
    deblur_file(STORED / "mixed.tif", tmp_path / "b.ome.tif", stored("mixed"), uncertainty=True)
    assert tifffile.imread(tmp_path / "b_uncertainty.ome.tif").shape == MIXED.shape


def test_a_list_of_files_is_one_stack(tmp_path):
    deblur_file([STORED / "mixed.tif", STORED / "sparse.tif"], tmp_path / "a.ome.tif", BLUR)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as written:
        assert (written.series[0].axes, written.series[0].shape) == ("ZYX", (2, *MIXED.shape))


def test_list_series(tmp_path):
    with tifffile.TiffWriter(tmp_path / "wells.ome.tif") as file:
        for name in ("A1", "B2"):
            file.write(MIXED, metadata={"Name": name})
    assert list_series(path=tmp_path / "wells.ome.tif") == ["A1", "B2"]


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("widefield", {"na": 0.9}),
        ("widefield", {"emission": 600}),
        ("widefield", {"immersion": 1.515}),
        ("widefield", {"specimen_thickness": 2}),
        ("widefield", {"sample_index": 1.45, "depth": 10}),
        ("confocal", {"excitation": 405}),
        ("confocal", {"pinhole": 3}),
        ("spinning-disk", {"excitation": 405}),
        ("spinning-disk", {"pinhole": 3}),
        ("spinning-disk", {"pinhole_spacing": 1.5}),
        ("two-photon", {"excitation": 800}),
    ],
)
def test_each_field_of_a_microscope_changes_its_psf(kind, change):
    usual, changed = (
        psf.Microscope(kind, **{**OPTICS, **more}).array(spacing=(0.1, 0.1))
        for more in ({}, change)
    )
    assert changed.sum() == pytest.approx(1)
    assert differ(usual, changed)


def test_a_thicker_light_sheet_leaves_less_light_in_focus():
    thin, thick = (
        psf.Microscope("light-sheet", sheet_thickness=width, **OPTICS).array(STEPS)
        for width in (0.5, 2)
    )
    assert thick.max() < thin.max()


def test_the_nyquist_limits():
    rim = np.arcsin(1.1 / 1.33)
    assert WATER.nyquist() == pytest.approx((0.52 / (2 * 1.33 * (1 - np.cos(rim))), 0.52 / 4.4))


@pytest.mark.parametrize(("name", "value"), FITTED.items())
def test_fitted_fields_are_dropped_by_nominal(name, value):
    optics = psf.Microscope("widefield", **OPTICS, **{name: value})
    assert (getattr(optics, name), optics.nominal()) == (value, WATER)
    if name != "spherical_growth":  # which is zero in the middle
        assert differ(optics.array((0.1, 0.1)), WATER.array((0.1, 0.1)))


def test_a_microscope_is_not_fitted_twice_or_against_the_users_wish():
    optics = psf.Microscope("confocal", **OPTICS)
    fitted = replace(optics, spherical=(0.2, 0))
    options = {"settings": stored("fitted").settings, "spacing": STEPS, "iterations": 1}
    assert deblur(STACK, fitted, **options).recipe.psf[0].spherical == (0.2, 0)
    result = deblur(STACK, optics, fit_psf=False, **options)
    assert all(getattr(result.recipe.psf[0], name) is None for name in FITTED)
    assert result.psf.ndim == 3


def test_a_psf_varies_with_depth_in_the_given_direction():
    recipe = stored("depth").with_settings(iterations=3)
    shallower, deeper, uniform = (
        deblur(STACK, replace(recipe, psf=replace(recipe.psf[0], **change))).restored
        for change in ({}, {"z_direction": "deeper"}, {"varies_with_depth": False})
    )
    assert differ(shallower, deeper)
    assert differ(shallower, uniform)


def test_fit_bead():
    kernel = replace(WATER, spherical=(0.5, 0)).array(STEPS)
    bead = kernel[tuple(slice(n // 2 - 6, n // 2 + 7) for n in kernel.shape)]
    fitted = fit_bead(bead=bead, optics=WATER, spacing=STEPS, diameter=0.05)
    assert isinstance(fitted, psf.Microscope)
    assert fitted.nominal() == WATER
    assert fitted.spherical[0] == pytest.approx(0.5, abs=0.15)  # the least that a fit reports


def test_the_notices_of_measured_psfs_are_text():
    bead = tifffile.imread(STORED / "bead.tif")
    for made in (psf.measured(bead), psf.from_beads(bead)):
        assert is_text(made.notices)
        assert_array_equal(made, made.array)

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pupils import middle, plane_waves
from scipy import ndimage, signal

from napari_epp import deblur, psf
from napari_epp.psf import KIND_FIELDS, Microscope, Target, build_blur, fit_notice, fwhm

WATER = {"na": 1.1, "emission": 520, "immersion": 1.33}
OIL = Microscope(na=1.3, emission=520, immersion=1.515, sample_index=1.35)
SHAPE, STEP = (9, 21, 21), 0.09
SPACING = (0.3, STEP, STEP)


def lens(wavelength, shape=SHAPE, **aberrations):
    return plane_waves(shape, (0.3, STEP), wavelength, 1.1, 1.33, fine=3, size=320, **aberrations)


def test_aberrations_are_those_of_plane_waves():
    aberrations = {"dimming": 0.7, "coma": (0.3, -0.2), "astigmatism": (-0.25, 0.4)}
    ours = Microscope(**WATER, **aberrations).array(SPACING)
    assert_allclose(middle(ours, SHAPE), middle(lens(0.52, **aberrations), SHAPE), atol=0.025)


@pytest.mark.parametrize("change", [{"spherical": 0.5}, {"depth": 3}])
def test_spherical_aberration_and_a_mismatch_beyond_the_critical_angle(change):
    optics = replace(OIL, na=1.4, **change)
    focus = optics.instrument().pupil.focus(0.52)
    theirs = plane_waves(
        SHAPE, (0.3, STEP), 0.52, 1.4, 1.515, sample=1.35, focus=focus, fine=3, size=320, **change
    )
    assert np.unravel_index(theirs.argmax(), SHAPE) == (4, 10, 10)
    assert_allclose(middle(optics.array(SPACING), SHAPE), middle(theirs, SHAPE), atol=0.02)


def test_an_aberrated_confocal_psf_passes_its_pinhole():
    coma, wide = np.array([0.4, 0.0]), (9, 31, 31)
    pinhole = psf.disk(5 * 0.61 * 0.52 / 1.1 / STEP)
    pinhole = np.pad(pinhole, (35 - len(pinhole)) // 2).reshape(7, 5, 7, 5).sum(axis=(1, 3))
    passed = ndimage.convolve(lens(0.52, wide, coma=coma), pinhole[None])
    theirs = lens(0.48, wide, coma=coma * 0.52 / 0.48) * passed
    ours = Microscope("confocal", **WATER, excitation=480, coma=coma).array(SPACING)
    assert_allclose(middle(ours, SHAPE), middle(theirs, SHAPE), atol=0.04)


def test_registering_shifts_a_psf_and_keeps_its_shape():
    optics = Microscope(**WATER, spherical=0.7, coma=(-0.5, 0.4))
    spacing = (0.15, 0.06, 0.06)
    offset = optics.instrument().offset_from(optics.nominal().instrument(), spacing[-1])
    before, after = (
        middle(replace(optics, registered_at=wavelength).array(spacing), (31, 41, 41))
        for wavelength in (None, 520)
    )
    shifted = ndimage.shift(before, -np.divide(offset, spacing))
    assert np.abs(before - after).max() > 0.2
    assert_allclose(middle(after, SHAPE), middle(shifted, SHAPE), atol=0.04)


def test_two_photons_square_the_excitation():
    ours = Microscope("two-photon", na=1.1, immersion=1.33, excitation=920).array(SPACING)
    assert_allclose(middle(ours, SHAPE), middle(lens(0.92) ** 2, SHAPE), atol=0.015)


@pytest.mark.parametrize("saturation", [4, 30])
def test_sted_depletes_the_confocal_focus_with_a_doughnut(saturation):
    shape, pixel = (5, 81, 81), 0.02
    exciting, emitted, doughnut = (
        plane_waves(shape, (0.25, pixel), colour, 1.4, 1.518, size=384, vortex=colour > 0.7)
        for colour in (0.64, 0.68, 0.775)
    )
    pinhole = psf.disk(0.61 * 0.68 / 1.4 / pixel)
    confocal = exciting * signal.fftconvolve(emitted, pinhole[None], "same")
    # Between the samples the two smooth factors are interpolated, and then each pixel is summed.
    near = np.meshgrid(range(5), *[40 + np.arange(-77, 78) / 5] * 2, indexing="ij")
    confocal, doughnut = (ndimage.map_coordinates(one, near) for one in (confocal, doughnut))
    points = confocal / (1 + saturation * doughnut / doughnut[2].max())
    theirs = points.reshape(5, 31, 5, 31, 5).sum(axis=(2, 4))
    width = 1000 * pixel / 5 * fwhm(points[2])[0]
    label = {"na": 1.4, "immersion": 1.518, "emission": 680, "excitation": 640}
    ours = Microscope("sted", **label, resolution=width).array((0.25, pixel, pixel))
    assert_allclose(middle(ours, theirs.shape), middle(theirs, theirs.shape), atol=0.015)


def test_sted_is_never_wider_than_confocal():
    built = Microscope("sted", **WATER, resolution=400).build(Target(2, SPACING[1:]))
    assert_allclose(built.array, Microscope("confocal", **WATER).array(SPACING[1:]))
    assert "without depletion" in built.notices[0]


@pytest.mark.parametrize("skew", [30, -57.5])
def test_a_skewed_sheet_is_that_of_plane_waves_from_a_moving_stage(skew):
    shape, step, pixel, angle = (9, 35, 15), 0.4, 0.15, np.radians(skew)
    depth, drift = step * abs(np.sin(angle)), step * np.cos(angle) * np.sign(skew)
    theirs = plane_waves(
        shape, (depth, pixel), 0.52, 1.1, 1.33, fine=5, size=320, drift=drift, coma=(0.3, 0)
    )
    theirs *= np.exp(-((np.arange(-4, 5) * depth / (1.2 / 2.3548)) ** 2) / 2)[:, None, None]
    optics = Microscope("light-sheet", **WATER, sheet_thickness=1.2, skew=skew, coma=(0.3, 0))
    ours = optics.array((step, pixel, pixel))
    assert_allclose(middle(ours, shape), middle(theirs, shape), atol=0.025)
    upright = replace(optics, skew=None)
    assert optics.nyquist()[0] * abs(np.sin(angle)) == pytest.approx(upright.nyquist()[0])
    assert_allclose(optics.array((pixel, pixel)), upright.array((pixel, pixel)))


def test_a_skewed_stack_keeps_one_depth():
    optics = replace(OIL, model="light-sheet", sheet_thickness=1, depth=5, skew=30)
    assert len(build_blur(optics, Target(3, SPACING, planes=200))[0].kernels) == 1


def test_a_skew_or_resolution_that_the_kind_ignores_is_pointed_out():
    for extra in ({"skew": 30}, {"resolution": 70}):
        (notice,) = Microscope("confocal", **WATER, **extra).build(Target(2, SPACING)).notices
        assert (notice.severity, next(iter(extra)) in notice) == ("check", True)


def test_a_light_sheet_lights_only_its_own_thickness():
    ours = Microscope("light-sheet", **WATER, sheet_thickness=1.2).array(SPACING)
    sheet = np.exp(-((np.arange(-4, 5) * 0.3 / (1.2 / 2.3548)) ** 2) / 2)
    assert_allclose(
        middle(ours, SHAPE), middle(lens(0.52) * sheet[:, None, None], SHAPE), atol=0.01
    )
    assert fwhm(ours.sum(axis=(1, 2)))[0] * 0.3 == pytest.approx(1.2, rel=0.03)


def test_a_spinning_disk_lets_haze_through_the_neighbouring_pinholes():
    """The reference draws every pinhole of a hexagonal lattice."""
    shape, radius = (13, 161, 161), 0.61 * 0.52 / 1.1
    y, x = (np.indices((161, 161)) - 80) * 0.1
    disk = sum(
        np.clip(
            (radius - np.hypot(y - 3**0.5 * i * 5 * radius, x - (2 * j + i) * 5 * radius)) / 0.1
            + 0.5,
            0,
            1,
        )
        for i in range(-4, 5)
        for j in range(-5, 6)
    )
    exciting, emitted = (
        plane_waves(shape, (0.6, 0.1), w, 1.1, 1.33, size=192) for w in (0.48, 0.52)
    )
    theirs = emitted * signal.fftconvolve(exciting, disk[None], "same")
    ours = Microscope("spinning-disk", **WATER, excitation=480).array((0.6, 0.1, 0.1))
    assert_allclose(middle(ours, (5, 15, 15)), middle(theirs, (5, 15, 15)), atol=0.04)
    ours, theirs = (middle(kernel.sum(axis=(1, 2)), (13,)) for kernel in (ours, theirs))
    assert_allclose(ours, theirs, rtol=0.25)
    assert ours[0] > 0.03  # a single pinhole would pass a tenth of that


@pytest.mark.parametrize("kind", KIND_FIELDS)
def test_nothing_is_left_beyond_the_nyquist_rate_and_something_at_half_of_it(kind):
    optics = Microscope(kind, **WATER, sheet_thickness=1.0)
    axial, lateral = optics.nyquist()
    kernel = optics.array((axial / 2, lateral / 2, lateral / 2))
    kernel *= np.hanning(len(kernel))[:, None, None]
    spectrum = np.abs(np.fft.fft2(kernel.sum(axis=1), (128, 128))) / kernel.sum()
    for response in (spectrum.max(axis=1), spectrum.max(axis=0)):
        assert response[35:64].max() < 0.005 < response[16]


def test_the_psf_follows_the_depth_in_either_direction():
    target = Target(3, (0.4, 0.15, 0.15), planes=30)
    confocal = replace(OIL, model="confocal")
    deeper, _, _ = build_blur(confocal, target)
    shallower, _, _ = build_blur(replace(confocal, z_direction="shallower"), target)
    assert 1 < len(deeper.kernels) <= 5
    widths = [fwhm(kernel)[0] for kernel in deeper.kernels]
    assert widths == sorted(widths)
    assert widths[-1] > 1.3 * widths[0]
    for plane in (0, 11, 29):
        assert_allclose(deeper.at(plane), shallower.at(29 - plane)[::-1], atol=1e-6)


@pytest.mark.parametrize(
    "change", [{"varies_with_depth": False}, {"sample_index": None}, {"sample_index": 1.51}]
)
def test_one_kernel_serves_where_the_psf_hardly_varies(change):
    optics = replace(OIL, depth=6, **change)
    (kernel,) = build_blur(optics, Target(3, (0.4, 0.2, 0.2), planes=30))[0].kernels
    assert_allclose(kernel, optics.array((0.4, 0.2, 0.2)), atol=1e-12)


def test_a_thick_specimens_haze_is_taken_from_a_single_plane():
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(1.0 * (rng.random((17, 96, 96)) < 0.002), (1, 0.7, 0.7))
    kernel = plane_waves((17, 63, 63), (0.3, 0.12), 0.52, 1.1, 1.33)
    light = signal.fftconvolve(scene, kernel, "same")[8]
    image = rng.poisson(3000 * light / light.max())

    def likeness(thickness):
        optics = Microscope(**WATER, specimen_thickness=thickness)
        restored = deblur(image, optics, spacing=(0.12, 0.12)).restored
        return np.corrcoef(*(ndimage.gaussian_filter(x, 1).ravel() for x in (restored, scene[8])))[
            0, 1
        ]

    assert 1 - likeness(5) < 0.8 * (1 - likeness(0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "sim"}, "model is 'sim'.*'light-sheet'"),
        ({"model": "sted", "resolution": 0.07}, "resolution.*nanometres"),
        ({"model": "light-sheet", "skew": 0.52}, "skew is 0.52.*degrees"),
        ({"model": "light-sheet", "skew": 180}, "skew.*degrees"),
        ({"z_direction": "up"}, "z_direction is 'up'.*'deeper'"),
        ({"coma": (1, 2, 3)}, "coma is .*give 1 to 2 numbers"),
        ({"spherical": 400}, "spherical is 400.*radians"),
        ({"dimming": 1e6}, "dimming is"),
        ({"sheet_thickness": 0}, "sheet_thickness is 0.*µm"),
        ({"pinhole_spacing": 0.5}, "pinhole_spacing is 0.5.*diameters"),
        ({"specimen_thickness": -1}, "specimen_thickness is -1.*µm"),
        ({"emission": None}, "set the emission wavelength"),
    ],
)
def test_impossible_descriptions_name_the_value(change, message):
    with pytest.raises(ValueError, match=message):
        Microscope(**WATER | change).array((0.1, 0.1))


@pytest.mark.parametrize(("kind", "word"), [("light-sheet", "thickness"), ("two-photon", "175%")])
def test_what_a_kind_has_to_assume_is_said(kind, word):
    (notice,) = Microscope(kind, **WATER).build(Target(2, (0.1, 0.1))).notices
    assert word in notice


def test_a_finding_names_the_fault_and_what_to_check():
    nominal = Microscope(na=1.45, emission=461)
    fitted = replace(nominal, effective_na=1.25, spherical=0.6, spherical_growth=0.1)
    assert fit_notice(fitted) == (
        "The objective behaves like NA 1.25, with spherical aberration (0.6 rad) that changes "
        "with depth. Check that the immersion matches the mounting medium."
    )
    assert "coma (0.5 rad) and astigmatism" in fit_notice(
        replace(nominal, coma=(0.3, 0.4), astigmatism=0.2)
    )
    assert "no fault" in fit_notice(replace(nominal, dimming=0))
    assert (fitted.nominal(), fit_notice(nominal)) == (nominal, None)

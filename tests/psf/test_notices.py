import numpy as np
import pytest
from scenes import fluorescence, rms
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.psf import Gaussian, Measured, Microscope, Target, as_models, build_blur
from napari_epp.psf._kernel import of_one_shape

WIDE = np.pad(psf.gaussian(1.6), 12)
OPTICS = {"na": 1.4, "emission": 520, "immersion": 1.515}
CONES = psf.widefield(spacing=(0.3, 0.1, 0.1), **OPTICS)[22:-22, 76:-76, 76:-76]


def notices(model, spacing=None, ndim=3):
    return " ".join(build_blur(as_models(model)[0], Target(ndim, spacing))[2])


def shake(seed):
    """The track of a hand-held camera, which lingers wherever it turns."""
    rng = np.random.default_rng(seed)
    track = np.cumsum(ndimage.gaussian_filter1d(rng.normal(size=(2, 400)), 30), axis=1)
    track = (track - track.min(axis=1, keepdims=True)) / np.ptp(track, axis=1).max() * 16 + 2
    return ndimage.gaussian_filter(np.histogram2d(*track, 21, [(0, 21)] * 2)[0], 0.6)


def error(model, kernel):
    """The relative distance of the kernel that is used from this one, origin on origin."""
    used, true = (build_blur(as_models(x)[0], Target(3))[0].middle for x in (model, kernel))
    used, true = of_one_shape([used, true])
    return np.linalg.norm(used - true) / np.linalg.norm(true)


SOUND = {
    "odd": WIDE,
    "even": WIDE[:-1, :-1],
    "narrow": np.pad(psf.gaussian(0.6), 8),
    "elongated": np.pad(psf.gaussian((1.5, 3.5)), 8),
    "disk": np.pad(psf.disk(6), 10),
    "one plane": WIDE[None],
    "volume": np.pad(psf.gaussian((2, 1.2, 1.2)), 6),
    "widefield": np.pad(CONES, [(0, 0), (6, 6), (6, 6)]),  # so that no flaw cuts light off
}
FLAWS = {
    "corner": (np.fft.ifftshift, "corner"),
    "corner of each plane": (lambda x: np.fft.ifftshift(x, (-2, -1)), "corner"),
    "shifted the wrong way": (np.fft.fftshift, "corner"),
    "off centre": (lambda x: np.roll(x, (3, -5), (-2, -1)), "centred"),
    "one pixel off": (lambda x: np.roll(x, 1, -1), "-1.0)"),
    "cropped unevenly": (lambda x: x[..., 6:], "+3.0)"),
    "pedestal": (lambda x: np.rint(100 + 30_000 * x / x.max()).astype("u2"), "background of 10"),
    "corner and pedestal": (lambda x: np.fft.ifftshift(x + 0.05 * x.max()), "corner"),
}


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("name", SOUND)
def test_a_malformed_array_is_mended_with_a_notice(name, flaw):
    kernel, (spoil, words) = SOUND[name], FLAWS[flaw]
    # Half a pixel's shift alone would be an error of a tenth or more.
    assert error(spoil(kernel), kernel) < 0.05
    assert words in notices(spoil(kernel))


def test_flaws_along_z_are_mended():
    kernel = SOUND["volume"]
    assert error(np.roll(kernel, 4, 0), kernel) < 1e-3
    assert error(np.fft.ifftshift(kernel, 0), kernel) < 1e-3


def test_a_widefield_psf_keeps_its_cones_when_its_pedestal_is_removed():
    assert error(100 + 3000 * CONES / CONES.max(), CONES) < 0.05


def test_a_raw_bead_is_mended():
    bead = ndimage.shift(3000 * WIDE / WIDE.max(), (4.4, -2.7))
    assert error(np.random.default_rng(0).poisson(100 + bead), WIDE) < 0.05


def test_sound_kernels_get_no_notice():
    aberrated = Microscope(**OPTICS, spherical=0.8, coma=0.5).array((0.2, 0.1, 0.1))
    for kernel in (
        *(psf.motion(length, angle) for length in (3, 15) for angle in (0, 30, 45, 90)),
        np.pad(psf.motion(9), [(0, 0), (9, 0)]),  # starting at the origin
        *map(shake, range(20)),
        psf.disk(1), psf.disk(8), np.ones((9, 9)), np.ones((2, 2)), np.ones(7),
        psf.gaussian(3)[8:-8, 8:-8], psf.widefield(spacing=(0.05, 0.05), **OPTICS), aberrated,
        *SOUND.values(), CONES, np.array([1.0, 0, 0, 0, 0, 0, 1]),
        Microscope(**OPTICS, specimen_thickness=10).array((0.1, 0.1)),
        Microscope(**OPTICS, sample_index=1.33, depth=15).array((0.1, 0.15, 0.15)),
        Microscope("spinning-disk", **OPTICS).array((0.3, 0.1, 0.1)),
        Microscope("sted", **OPTICS).array((0.02, 0.02)),
        Microscope("light-sheet", **OPTICS, skew=30).array((0.4, 0.15, 0.15)),
    ):  # fmt: skip
        assert not notices(kernel)


def test_the_result_is_that_of_the_sound_psf_and_an_uncleaned_file_is_mended_too():
    image, shifted = fluorescence(kernel=WIDE).image, np.roll(WIDE, 6, 0)
    result, expected = (deblur(image, kernel).restored for kernel in (shifted, WIDE))
    assert rms(result - expected) < 0.05 * rms(expected - image)
    assert error(Measured(shifted, clean=False), WIDE) < 1e-3


def test_a_psf_narrower_than_a_pixel_is_said():
    assert "magnification" in notices(Microscope(**OPTICS), (6.5, 6.5), 2)
    assert "magnification" in notices(Microscope(**OPTICS), (0.2, 6.5, 6.5))
    assert "narrower than a pixel" in notices(Gaussian((0.2,)))
    assert not notices(Gaussian((0.7,)))
    assert not notices(Gaussian((2, 0, 0)))


def test_undersampling_goes_by_the_kind_of_microscope():
    spacing = (0.25, 0.09, 0.09)
    assert not notices(Microscope(**OPTICS), spacing)
    assert "the pixel size is 0.09 µm" in notices(Microscope("confocal", **OPTICS), spacing)
    assert "pixel size" not in notices(Microscope("confocal", **OPTICS, pinhole=8), spacing)
    coarse_z = notices(Microscope(**OPTICS), (1, 0.09, 0.09))
    assert "undersampled" in coarse_z
    assert "the z step is 1 µm, and its Nyquist limit 0.28" in coarse_z


def test_a_width_along_z_that_a_plane_cannot_use_is_said():
    assert "3D" in notices(Gaussian((2, 1, 1)), ndim=2)


@pytest.mark.parametrize(
    ("model", "severity"),
    [
        (Gaussian((0.2,)), "check"),
        (Microscope(**OPTICS), "good"),  # undersampled
    ],
)
def test_a_notice_says_how_far_to_trust_the_result_and_what_to_do(model, severity):
    (notice,) = build_blur(as_models(model)[0], Target(2, (0.15, 0.15)))[2]
    assert notice.severity == severity
    assert notice.remedy

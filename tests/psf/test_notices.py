import numpy as np
import pytest
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.psf import Gaussian, Measured, Microscope, Target, as_models, build_blur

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


@pytest.mark.parametrize("kernel", [WIDE, WIDE[:-1, :-1], CONES], ids=["odd", "even", "widefield"])
def test_an_array_that_is_not_yet_a_psf_gets_its_remedy(kernel):
    noise = np.random.default_rng(0).normal(0, 3, kernel.shape)
    for flawed, words in (
        (100 + noise + 3000 * kernel / kernel.max(), ("background", "psf.measured")),
        (np.roll(kernel, 5, -1), ("off centre", "+5", "psf.measured")),
        (np.fft.ifftshift(kernel), ("corner", "fftshift")),
    ):
        assert all(word in notices(flawed) for word in ("PSF", *words))
    assert not notices(kernel)


def test_sound_kernels_get_no_notice():
    aberrated = Microscope(**OPTICS, spherical=0.8, coma=0.5).array((0.2, 0.1, 0.1))
    for kernel in (
        *(psf.motion(length, angle) for length in (3, 15) for angle in (0, 30, 45, 90)),
        np.pad(psf.motion(9), [(0, 0), (9, 0)]),  # starting at the origin
        *map(shake, range(20)),
        psf.disk(1), psf.disk(8), np.ones((9, 9)), np.ones((2, 2)), np.ones(7),
        psf.gaussian(3)[8:-8, 8:-8], psf.widefield(spacing=(0.05, 0.05), **OPTICS), aberrated,
    ):  # fmt: skip
        assert not notices(kernel)


def test_the_notice_reaches_the_result_and_an_uncleaned_file_gets_it_too():
    image = np.random.default_rng(0).poisson(50, (32, 32))
    assert "off centre" in deblur(image, np.roll(WIDE, 6, 0), iterations=1).notices[0]
    assert "off centre" in notices(Measured(np.roll(WIDE, 6, 0), clean=False))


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
        (np.fft.ifftshift(WIDE), "poor"),
        (WIDE + 0.1 * WIDE.max(), "poor"),
        (np.roll(WIDE, 5, -1), "check"),
        (Gaussian((0.2,)), "check"),
        (Microscope(**OPTICS), "good"),  # undersampled
    ],
)
def test_a_notice_says_how_far_to_trust_the_result_and_what_to_do(model, severity):
    (notice,) = build_blur(as_models(model)[0], Target(2, (0.15, 0.15)))[2]
    assert notice.severity == severity
    assert notice.remedy

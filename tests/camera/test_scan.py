"""A scan's lines each have an error of their own."""

import numpy as np
import pytest
from scenes import rms
from scipy import ndimage

from napari_epp import Settings, deblur, psf
from napari_epp.camera.noise import scan_noise
from napari_epp.numerics import taper

SIDE, SIGMA, LIGHT = 256, 4.0, 100
KERNEL = psf.gaussian(SIGMA)
FIBRES = np.arange(24, SIDE - 16, 32)


def scanned(scene, excess, seed=0):
    """Along each row, the noise's power is 1 + `excess` times the white one's at frequency 0."""
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(scene, SIGMA)
    lines = ndimage.gaussian_filter1d(rng.standard_normal(light.shape), SIGMA, axis=-1)
    return light + np.sqrt(light) * (rng.standard_normal(light.shape) + excess**0.5 * lines)


def measured(image, kernel=KERNEL):
    volume = image.reshape(-1, *image.shape[-2:])
    return scan_noise([volume], [taper(volume.shape)], kernel[None])


@pytest.fixture(scope="module")
def fibres():
    """Even ones, across the lines."""
    scene = np.full((SIDE, SIDE), 10.0)
    scene[:, FIBRES] = 6 * LIGHT
    return scene


@pytest.mark.parametrize("turned", [np.asarray, np.transpose])
def test_it_is_the_power_in_the_band_over_a_pixels_variance(turned):
    excess = 2
    in_band, variance = 1 + excess / 2**0.5, 1 + excess / (2 * np.pi**0.5 * SIGMA)
    image = turned(scanned(np.full((SIDE, SIDE), float(LIGHT)), excess))
    assert measured(image) == pytest.approx(in_band / variance, rel=0.2)  # 3 standard errors


@pytest.mark.parametrize("seed", range(3))
def test_a_specimen_with_one_direction_is_not_taken_for_it(fibres, seed):
    assert measured(scanned(fibres, 0, seed)) == 1


def test_nor_is_the_offset_between_odd_and_even_lines(fibres):
    image = scanned(fibres, 0)
    image[::2] = np.roll(image[::2], 2, axis=1)
    assert measured(image) == 1


def test_it_cannot_be_measured_under_a_psf_that_blocks_nothing(fibres):
    assert measured(scanned(fibres, 2), psf.gaussian(0.6)) == 1


def test_even_fibres_come_out_less_dashed_and_the_misfit_stays_one(fibres):
    image = scanned(fibres, 3)
    told, white = deblur(image, KERNEL), deblur(image, KERNEL, scan_noise=1)
    results = told, white, deblur(scanned(fibres, 0), KERNEL)
    dashes = [rms((x := r.restored[16:-16, FIBRES]) - x.mean(axis=0)) for r in results]
    assert dashes[0] ** 2 - dashes[2] ** 2 < 2 / 3 * (dashes[1] ** 2 - dashes[2] ** 2)
    assert told.misfit == pytest.approx(1, abs=0.15)
    assert told.verdict == "good"


def test_less_than_the_pixels_own_noise_is_refused():
    with pytest.raises(ValueError, match="scan_noise"):
        Settings(scan_noise=0.5)

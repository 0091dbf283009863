"""Imperfect acquisitions: regions that were never imaged, and an unsteady lamp."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import BLUR, OFFSET, brightfield, fluorescence, observe, rms
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.camera import measure_flicker, unseen_regions

Y, X = np.indices((96, 112))
REGIONS = {
    "deskewed": (X < 0.3 * Y) | (X > 85 + 0.3 * Y),
    "masked": np.hypot(Y - 48, X - 56) > 45,
    "missing tile": (Y > 48) & (X > 56),
    "drift": (Y < 2) | (X > 110),
}
BALL = psf.gaussian((1.5, 1.5, 1.5))
PLANE, STACK = brightfield((96, 112)), fluorescence((20, 48, 48), BALL)


@pytest.fixture(scope="module")
def clean_plane():
    return deblur(PLANE.image, BLUR).restored


@pytest.fixture(scope="module")
def clean_stack():
    return deblur(STACK.image, BALL).restored


@pytest.mark.parametrize("fill", [0, -1, 65535, 500, np.nan])
@pytest.mark.parametrize("region", REGIONS)
def test_a_filled_region_comes_back_and_harms_nothing(clean_plane, region, fill):
    (image, truth), gaps = PLANE, REGIONS[region]
    filled = np.where(gaps, fill, image)
    result = deblur(filled, BLUR)
    is_thin_nan = region == "drift" and np.isnan(fill)
    if not is_thin_nan:
        assert_array_equal(result.restored[gaps], filled[gaps])
        assert "not imaged" in " ".join(result.notices)
    inside = ndimage.distance_transform_edt(~gaps) > 4
    assert rms((result.restored - truth)[inside]) < 1.15 * rms((clean_plane - truth)[inside])
    rim = ~gaps & ~inside
    assert rms((result.restored - truth)[rim]) < rms((image - truth)[rim])


@pytest.mark.parametrize("planes", [[0, 1], [9], [18, 19]])
def test_blank_planes_are_left_out(clean_stack, planes):
    image, others = STACK.image.copy(), ~np.isin(np.arange(20), planes)
    image[planes] = 0
    restored = deblur(image, BALL).restored
    assert_array_equal(restored[planes], 0)
    assert rms((restored - STACK.truth)[others]) < 1.2 * rms((clean_stack - STACK.truth)[others])


@pytest.mark.parametrize("photons", [0.003, 0.05, 1])
def test_a_photon_counters_zeros_are_data(photons):
    light = (fluorescence((128, 128)).truth - OFFSET) * photons / 10
    assert not unseen_regions(np.random.default_rng(0).poisson(light.clip(0))[None]).any()


def test_saturation_rounding_and_noise_free_plateaus_are_data():
    image = brightfield((128, 128)).image
    coarse = np.rint(ndimage.gaussian_filter(np.random.default_rng(0).normal(2, 3, (128, 128)), 2))
    for data in (np.minimum(image, 200), coarse, brightfield((128, 128), noise=0).image.round()):
        assert not unseen_regions(data[None]).any()


def test_flicker_is_evened_out_and_can_be_left():
    scene = brightfield((20, 64, 64), BALL).image + 100
    jumps = np.random.default_rng(1).normal(0, 0.05, (20, 1, 1))
    lamp = 1 + jumps - ndimage.gaussian_filter1d(jumps, 3, axis=0)  # slow drift would stay
    image = (scene - OFFSET) * lamp / lamp.mean() + OFFSET
    clean, evened = deblur(scene, BALL), deblur(image, BALL)
    left = deblur(image, BALL, even_flicker=False)

    assert rms(evened.restored - clean.restored) < rms(left.restored - clean.restored) / 3
    assert ["flicker" in " ".join(r.notices) for r in (evened, left, clean)] == [True, False, False]


def test_a_time_series_keeps_its_brightness():
    frames = np.stack([(fluorescence().image - 100.0) * gain + 100 for gain in (1, 1.1, 0.9) * 4])
    assert_allclose(deblur(frames, BLUR).restored.mean((1, 2)), frames.mean((1, 2)), rtol=0.01)


def test_a_flat_specimen_is_not_taken_for_flicker():
    """A PSF cut off along z puts a step into every column above and below it."""
    kernel = psf.gaussian((9, 1.5, 1.5))[30:43]
    scene = np.zeros((32, 60, 60))
    scene[[12, 15, 21]] = 3e4 * (fluorescence((60, 60)).truth > OFFSET + 50)
    image = np.random.default_rng(0).poisson(observe(scene, kernel / kernel.sum())[0].clip(0) + 10)
    assert measure_flicker(image.astype(float), kernel / kernel.sum()) is None

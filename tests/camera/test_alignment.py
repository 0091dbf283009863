"""A bidirectional scan whose lines are offset, and planes that jitter sideways."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scenes import BLUR, BRIEF, OFFSET, Problem, fluorescence, rms, spots_through
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.camera import Correction, measure_jitter, measure_line_offset

BALL = psf.gaussian((1.5, 1.5, 1.5))
TRUTH = fluorescence((128, 128)).truth
STACK = spots_through(BALL, (16, 64, 64))


def scanned(offset, seed=0):
    light = ndimage.gaussian_filter(TRUTH - OFFSET, 1.5)
    for first, way in enumerate((0.5, -0.5)):
        light[first::2] = ndimage.shift(light[first::2], (0, way * offset), mode="reflect")
    return Problem(np.random.default_rng(seed).poisson(light.clip(0)) + OFFSET, TRUTH)


def jittered(size):
    shifts = np.random.default_rng(0).normal(0, size, (16, 2))
    shifts -= shifts.mean(axis=0)
    light = ndimage.gaussian_filter(STACK.truth, 1.5)
    moved = [ndimage.shift(x, by, mode="reflect") for x, by in zip(light, shifts, strict=True)]
    return Problem(np.random.default_rng(0).poisson(np.clip(moved, 0, None)), STACK.truth)


@pytest.mark.parametrize("offset", [0, 0.5, -1, 3, 7])
def test_the_offset_of_rows_or_columns_is_measured_in_any_crop(offset):
    image = scanned(offset).image[None]
    assert measure_line_offset([(image[:, 5:], (0, 5, 0))]) == pytest.approx((0, offset), abs=0.15)
    assert measure_line_offset([(image.mT, (0, 0, 0))]) == pytest.approx((offset, 0), abs=0.15)


@pytest.mark.parametrize("offset", [1, -4])
def test_offset_lines_are_deblurred_about_as_well_as_aligned_ones(offset):
    clean, combed = scanned(0), scanned(offset)
    best, result = deblur(clean.image, BLUR), deblur(combed.image, BLUR)
    assert rms(result.restored - TRUTH) < 1.15 * rms(best.restored - TRUTH)
    assert [any("other line" in n for n in r.notices) for r in (best, result)] == [False, True]
    assert result.verdict == "good"


def test_realigning_can_be_turned_off():
    result = deblur(scanned(1).image, BLUR, realign=False, **BRIEF)
    assert not any("other line" in notice for notice in result.notices)


def test_noise_gratings_and_a_leaning_specimen_are_not_misaligned():
    z, y, x = np.indices((12, 64, 64))
    leaning = np.array([np.roll(TRUTH[:64, :64], 2 * z, 0) for z in range(12)]) - OFFSET
    for seed, light in enumerate([0 * x, 50 * (1 + np.sin(x + 2 * y + z)), 50 * (y % 2), leaning]):
        volume = np.random.default_rng(seed).poisson(light.clip(0) + 5)
        assert measure_line_offset([(volume, (0, 0, 0))]) == (0, 0)
        assert measure_jitter(volume) is None


def test_stray_photons_and_one_restless_object_are_not_misaligned():
    for rng in map(np.random.default_rng, range(20)):
        assert measure_line_offset([(rng.poisson(0.01, (1, 36, 36)), (0, 0, 0))]) == (0, 0)
    y, x = np.indices((96, 96))
    bead = [
        500.0 * (np.hypot(y - 38 - dy, x - 38 - dx) < 4) for dy, dx in rng.normal(0, 2, (10, 2))
    ]
    assert measure_jitter(rng.poisson(np.add(bead, 5))) is None


@pytest.mark.parametrize("size", [0.6, 2])
def test_jitter_is_undone(size):
    shaken = jittered(size)
    result = deblur(shaken.image, BALL)
    assert "jittered" in " ".join(result.notices)
    # The slowest part of it stays, as a specimen may bend like that.
    assert shaken.gain(result.restored) > 0
    left = deblur(shaken.image, BALL, realign=False, fit_psf=False)
    assert rms(result.restored - STACK.truth) < rms(left.restored - STACK.truth)


def test_a_tile_is_corrected_as_the_whole_and_keeps_its_gaps_and_noise():
    rng = np.random.default_rng(0)
    volume, correction = (
        rng.normal(1e4, 1, (6, 60, 60)),
        Correction((0, 1), rng.normal(size=(6, 2))),
    )
    volume[2, 30, 30] = np.nan
    whole, tile = (
        correction.apply(volume, (0, 0, 0)),
        correction.apply(volume[1:, 7:, 9:], (1, 7, 9)),
    )
    assert tile[:, 9:, 9:] == pytest.approx(whole[1:, 16:, 18:], abs=1e-3, nan_ok=True)
    assert_array_equal(np.isnan(whole), np.isnan(volume))
    assert np.nanstd(whole) == pytest.approx(1, abs=0.05)


def test_what_is_left_as_it_is_keeps_every_pixel():
    lamp = 1 + np.random.default_rng(0).normal(0, 0.05, (16, 1, 1))
    image = np.rint((jittered(1).image + 500) * lamp)
    result = deblur(image, BALL, already_restored=True)
    assert_array_equal(result.restored, image)
    assert len(result.notices) == 1

"""Nothing real is erased, and nothing is invented."""

import numpy as np
import pytest
from scenes import BLUR, OFFSET, Problem, fluorescence, rms
from scipy import ndimage, signal, spatial

from napari_epp import deblur, psf
from napari_epp.analysis import baselines
from napari_epp.camera import measure_noise
from napari_epp.common import finish

SHAPE = (160, 160)
GRID = [(y, x) for y in range(20, 150, 30) for x in range(20, 150, 30)]


def shoot(scene, kernel=BLUR, glow=10.0, seed=0):
    rng = np.random.default_rng(seed)
    padded = np.pad(scene + glow, [(m // 2,) for m in kernel.shape], "edge")
    photons = rng.poisson(signal.fftconvolve(padded, kernel, "valid"))
    return Problem(photons + rng.normal(OFFSET, 1.5, scene.shape), scene + glow + OFFSET)


def spots(fluxes, shape=SHAPE, places=GRID):
    scene = np.zeros(shape)
    scene[tuple(np.transpose(places))] = fluxes
    return ndimage.gaussian_filter(scene, 0.7)


def test_a_sparse_volume_matches_lucy_at_its_best():
    kernel, shape = psf.gaussian((1.6, 1.4, 1.4)), (16, 48, 48)
    problem = shoot(
        spots(3e4, shape, np.random.default_rng(0).integers(shape, size=(25, 3))), kernel
    )
    result = deblur(problem.image, kernel)
    lucy = (finish(baselines.richardson_lucy(problem.image, kernel, n)) for n in (30, 100, 300))
    assert problem.gain(result.restored) > max(map(problem.gain, lucy)) - 0.5


@pytest.mark.parametrize("glow", [10.0, 10.0 + np.linspace(0, 20, 160)], ids=["even", "uneven"])
def test_flux_is_linear_from_faint_to_bright(glow):
    """Each spot is held to the flux that the image itself shows in the same aperture."""
    problem = shoot(spots(np.geomspace(1500, 1e5, len(GRID))), glow=glow)
    restored = deblur(problem.image, BLUR).restored
    for y, x in GRID:
        near = np.s_[y - 7 : y + 8, x - 7 : x + 8]
        before, after = (np.sum((v - OFFSET - glow)[near]) for v in (problem.image, restored))
        assert after == pytest.approx(before, rel=0.05)


def test_faint_spots_beside_a_bright_body_survive_and_none_are_added():
    is_body = np.hypot(*(np.indices(SHAPE) - 80)) < 25
    places = [place for place in GRID if np.hypot(*np.subtract(place, 80)) > 45]
    image = shoot(2e4 * is_body + spots(220, places=places)).image
    restored = ndimage.gaussian_filter(deblur(image, BLUR).restored, 1)
    heights = ndimage.maximum_filter(restored, 3)[tuple(np.transpose(places))] - OFFSET - 10
    elsewhere = ndimage.distance_transform_edt(~is_body & (spots(1, places=places) == 0)) > 8
    assert heights.min() > 1.5 * (restored[elsewhere].max() - OFFSET - 10)


@pytest.mark.parametrize("sigma", [1.0, 5.0])
def test_an_even_line_stays_even_and_a_real_bead_on_it_stays(sigma):
    kernel, scene = psf.gaussian(sigma), np.zeros((240, 100))
    scene[:, [30, 70]] = 120
    scene[120, 70] += 1500
    image = shoot(scene, kernel).image
    result = deblur(image, kernel)

    def along(x, column):
        return x[:, column - 8 : column + 9].sum(axis=1) - 17 * (OFFSET + 10)

    assert along(result.restored, 30).std() < 0.5 * along(image, 30).std()
    assert along(result.restored, 70)[105:136].sum() - 31 * 120 == pytest.approx(1500, rel=0.25)


def test_a_crop_or_a_little_haze_does_not_switch_the_result():
    image = fluorescence((192, 192)).image
    whole = deblur(image, BLUR)
    out_of_focus = np.random.default_rng(0).poisson(2, image.shape) * 2
    for other, box, added in (
        (image[30:, :160], np.s_[30:, :160], 0),
        (image + out_of_focus, ..., 4),
    ):
        result = deblur(other, BLUR)
        change = rms(whole.restored[box] - image[box])
        assert rms(result.restored - added - whole.restored[box]) < 0.25 * change


def test_converged_means_that_more_iterations_would_not_help():
    problem = fluorescence()
    recipe = deblur(problem.image, BLUR).recipe
    results = [deblur(problem.image, recipe, iterations=n) for n in (1, 2, 4, 8, 16, 32, 64)]
    gains = np.array([problem.gain(result.restored) for result in results])
    left = np.maximum.accumulate(gains[::-1])[::-1] - gains
    converged = np.array([result.converged for result in results])
    assert converged[-1]
    assert left[converged].max() < 0.3


def test_a_misfit_is_measured_and_pointed_out():
    kernel = psf.gaussian(1.5)
    image = shoot(spots(2e4), kernel).image
    right = deblur(image, kernel)
    assert right.misfit == pytest.approx(1, abs=0.15)
    wrong = deblur(image, psf.gaussian(2.5), settings=right.settings)
    assert wrong.misfit > 3
    assert f"{wrong.misfit:.1f} times the noise" in " ".join(wrong.notices)


def test_correlated_noise_in_an_empty_area_is_not_sharpened():
    kernel, rng = psf.gaussian(0.6), np.random.default_rng(0)
    scene = 100 + 60 * (np.arange(160) < 80) * ndimage.gaussian_filter(rng.normal(size=SHAPE), 1)
    image = ndimage.convolve(scene, kernel) + ndimage.gaussian_filter(rng.normal(0, 4, SHAPE), 0.7)
    restored = deblur(image, kernel).restored
    assert restored[:, 100:].std() < 1.02 * image[:, 100:].std()
    assert restored[:, :70].std() > 1.1 * image[:, :70].std()


def peaks(image, least):
    tops = image == ndimage.maximum_filter(image, 5)
    return np.argwhere(tops & (image > least))


def test_many_faint_spots_are_kept_and_noise_alone_gives_hardly_any():
    """Each stands about six standard deviations out of the noise, beside a dim body."""
    places = [(y, x) for y in range(12, 250, 24) for x in range(100, 250, 24)]
    body = 20.0 * (np.arange(256) < 80) * np.ones((256, 1))
    scenes = body + spots(170, body.shape, places), body
    full, empty = (deblur(shoot(scene, glow=20).image, BLUR) for scene in scenes)
    found = peaks(full.restored[:, 90:], OFFSET + 26) + np.array([0, 90])
    distances = spatial.KDTree(places).query(found)[0]
    assert np.sum(distances < 2.5) > 0.7 * len(places)
    # Such a field holds 0.8 peaks of noise of over four standard deviations, and rarely four.
    assert np.sum(distances >= 2.5) <= 3
    assert len(peaks(empty.restored[:, 90:], OFFSET + 26)) <= 3


def test_a_dark_speck_in_a_smooth_bright_field_is_kept():
    field, speck = 1000 + 300 * np.cos(np.arange(160) / 15), spots(1000, places=[(80, 110)])
    image = ndimage.convolve(field - speck, BLUR) + np.random.default_rng(0).normal(0, 20, SHAPE)
    darkening = field - deblur(image, BLUR, bounded=False).restored
    assert darkening[73:88, 103:118].sum() == pytest.approx(1000, abs=600)  # twice its noise
    assert darkening[80, 110] > 2 * darkening[10:-10, 10:90].max()


def test_texture_that_a_narrow_psf_lets_through_is_not_taken_for_noise():
    kernel, rng = psf.gaussian(0.55), np.random.default_rng(0)
    scene = np.geomspace(5, 2000, 200) * rng.gamma(3, 1 / 3, (200, 200))
    crops = [shoot(scene, kernel).image[None]]
    told, untold = (measure_noise(crops, [crops[0] < 0], k) for k in (kernel[None], None))
    assert 0.7 < told.gain < 0.5 * untold.gain


def test_a_dimmed_border_is_no_misfit():
    """As an Airyscan's reassignment leaves it."""
    image = np.random.default_rng(0).poisson(50 + 400 * spots(30), SHAPE) + 400.0
    image[[0, -1]] *= 0.6
    assert deblur(image, psf.gaussian(0.7)).misfit < 1.5

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scenes import BLUR, OFFSET, Problem, brightfield, fluorescence, observe, rms
from scipy import ndimage, signal

from napari_epp import deblur, psf
from napari_epp.analysis import baselines
from napari_epp.common import finish
from napari_epp.samples import phantom

COMET = psf.motion(9, 30) * np.linspace(0.1, 1, 9)
COMET /= COMET.sum()


@pytest.fixture(scope="module")
def clean():
    return deblur(fluorescence().image, BLUR)


def test_untuned_it_leads_wiener_and_lucy_tuned_on_the_truth():
    leads = []
    for make, kernel in product((brightfield, fluorescence), (BLUR, psf.disk(4), COMET)):
        problem = make((128, 128), kernel)
        volume = problem.image[None], kernel[None]
        rivals = [baselines.wiener(*volume, s) for s in range(-3, 4)]
        rivals += [baselines.richardson_lucy(*volume, n) for n in (10, 20, 40, 80, 160)]
        best = max(problem.gain(finish(rival)[0]) for rival in rivals)
        leads.append(problem.gain(deblur(problem.image, kernel).restored) - best)
    assert np.mean(leads) > 0.5
    assert min(leads) > -0.75


def test_a_volume_with_anisotropic_voxels():
    kernel = psf.gaussian((1.0, 1.6, 1.6))
    problem = fluorescence((14, 64, 64), kernel)
    result = deblur(problem.image, kernel, spacing=(0.15, 0.1, 0.1))
    assert result.settings.aspect == pytest.approx((1.5, 1, 1))
    assert problem.gain(result.restored) > 3


def test_the_camera_is_measured_and_the_bound_holds():
    result = deblur(fluorescence((256, 256)).image, BLUR)
    assert result.settings.gain == pytest.approx(2, rel=0.2)
    assert result.settings.background == pytest.approx(OFFSET, abs=3)
    assert result.settings.read_noise == pytest.approx(3, rel=0.4)
    assert result.restored.min() > OFFSET - 6


def test_white_noise_is_measured_and_dark_detail_is_not_clipped():
    scene = np.full((138, 138), 200.0)
    scene[:, 10::20] = 50
    light, truth = observe(scene, BLUR)
    image = light + np.random.default_rng(0).normal(0, 2, light.shape)
    result = deblur(image, BLUR)
    found = result.settings
    variance = found.read_noise**2 + found.gain * (image.mean() - found.background)
    assert variance**0.5 == pytest.approx(2, rel=0.1)
    assert result.restored[truth == 50].mean() < image[truth == 50].mean() - 20


def test_a_run_repeats_and_so_does_its_recipe(clean):
    image = fluorescence().image
    assert_array_equal(deblur(image, BLUR).restored, clean.restored)
    assert_array_equal(deblur(image, clean.recipe).restored, clean.restored)
    assert deblur(image, BLUR, gain=7, background=50).settings.gain == 7


def test_sharpness_orders_the_results(clean):
    softer, sharper = (deblur(fluorescence().image, BLUR, sharpness=s) for s in (-3, 3))
    results = softer, clean, sharper
    roughness = [rms(ndimage.laplace(result.restored)) for result in results]
    assert roughness[0] < roughness[1] < roughness[2]
    assert results[0].k < results[1].k < results[2].k


def test_smooth_carries_what_the_data_determine():
    """Another prior changes the correction, which the blur hides, more than the smooth part."""
    one, other = (deblur(brightfield().image, BLUR, p=p) for p in (0.6, 2))
    assert rms(one.smooth - other.smooth) < rms(one.correction - other.correction)
    result = deblur(brightfield().image, BLUR)
    # The parts cross where the PSF passes about a quarter of the amplitude.
    assert rms(ndimage.convolve(result.correction, BLUR)) < 0.25 * rms(result.correction)


@pytest.mark.parametrize("kernel", [BLUR, psf.disk(5), psf.gaussian((1.5, 2, 2))])
@pytest.mark.parametrize("photons", [3e4, 1e6])
@pytest.mark.parametrize("radius", [0, 4])
def test_an_isolated_object_keeps_its_light(kernel, photons, radius):
    shape = (96, 96) if kernel.ndim == 2 else (40, 56, 56)
    offsets = np.indices(shape) - np.reshape(shape, (-1, *[1] * len(shape))) // 2
    scene = 1.0 * (np.linalg.norm(offsets, axis=0) <= radius)
    light, truth = observe(scene / scene.sum() * photons + 10, kernel)
    image = np.random.default_rng(0).poisson(light) + OFFSET
    restored, near = deblur(image, kernel).restored, ndimage.distance_transform_edt(truth == 10) < 9
    assert np.sum(restored[near] - restored[~near].mean()) == pytest.approx(photons, rel=0.02)


@pytest.mark.parametrize("sigmas", [(0, 2.5, 2.5), (0, 4, 4), (2, 3, 3)])
def test_bright_lines_under_a_wide_psf_stay_even_and_get_no_side_lobes(sigmas):
    scene = np.full((16 if sigmas[0] else 1, 64, 128), 10.0)
    scene[..., 16::32] = 2000
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, sigmas)).squeeze()
    restored = deblur(image, psf.gaussian(sigmas[-image.ndim :])).restored.reshape(scene.shape)
    outwards, along = restored.mean(axis=(0, 1))[48:64], restored[..., 48].mean(axis=0)
    assert np.max(outwards - np.minimum.accumulate(outwards)) < 0.01 * outwards[0]
    assert along.std() < image[..., 48].std() / image[..., 48].mean() * along.mean()


def test_many_iterations_do_not_run_away_in_the_margin():
    scene = np.full((12, 32, 32), 10.0)
    scene[..., 16] = 2000
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, (2, 3, 3)))
    few, many = (deblur(image, psf.gaussian((2, 3, 3)), iterations=n) for n in (12, 200))
    assert rms(many.restored - scene) < rms(few.restored - scene)


@pytest.mark.parametrize("iterations", [1, 2, 60])
def test_a_widefield_stack_is_stable_at_any_count_of_iterations(iterations):
    kernel = psf.widefield(spacing=(0.25, 0.1, 0.1), na=1.4, emission=520, immersion=1.515)
    scene = np.zeros((16, 56, 56))
    scene[8, 8:48, 28] = scene[6, 20, 8:48] = 1e5
    light = signal.fftconvolve(scene, kernel, "same").clip(0)
    image = np.random.default_rng(0).poisson(light + 5)
    restored = deblur(image, kernel, iterations=iterations).restored
    assert rms(restored - scene) < rms(image - scene)


def test_objects_cut_by_the_border_get_no_rim():
    problem = brightfield((128, 128), psf.disk(4))
    error = deblur(problem.image, psf.disk(4)).restored - problem.truth
    rim = np.pad(np.zeros((120, 120), bool), 4, constant_values=True)
    assert rms(error[rim]) < 0.75 * rms((problem.image - problem.truth)[rim])
    assert abs(error[rim].mean()) < 1


@pytest.mark.parametrize("trouble", ["correlated", "noise-free", "too wide", "too narrow"])
def test_a_wrong_model_does_not_blow_up(trouble):
    kernel = psf.gaussian(2)
    image, truth = brightfield((128, 128), kernel, noise=2 * trouble.startswith("too"))
    if trouble == "correlated":
        image += 6 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=image.shape), 0.8)
    assumed = psf.gaussian({"too wide": 2.4, "too narrow": 1.6}.get(trouble, 2))
    assert Problem(image, truth).gain(deblur(image, assumed).restored) > 0


def test_the_solvers_come_to_rest_under_a_mild_blur():
    kernel = psf.gaussian(0.8)
    image = fluorescence((128, 128), kernel).image
    one, next_one = (deblur(image, kernel, iterations=n).restored for n in (60, 61))
    assert np.std(one - next_one) < 0.02 * one.std()


def test_a_psf_that_is_far_too_wide_is_pointed_out():
    image = fluorescence((128, 128), psf.gaussian(0.8)).image
    assert "too wide" in " ".join(deblur(image, psf.gaussian(3), fit_psf=False).notices)
    assert deblur(image, psf.gaussian(0.8)).notices == ()


@pytest.mark.parametrize(
    ("value", "notice"), [(np.nan, "3 NaN"), (np.inf, "3 NaN"), (6e4, "3 hot")]
)
def test_bad_pixels_are_left_out_without_rings(clean, value, notice):
    image = fluorescence().image.astype(float)
    image[[20, 50, 0], [30, 70, 5]] = value
    result = deblur(image, BLUR)
    assert notice in result.notices[0]
    assert result.settings.gain == pytest.approx(clean.settings.gain, rel=0.1)
    change = deblur(image, BLUR, settings=clean.settings).restored - clean.restored
    around = ndimage.distance_transform_edt(image < 5e4) > 6
    assert rms(change) < 0.01 * clean.restored.std()
    assert rms(change[around]) < 0.002 * clean.restored.std()


def test_a_hot_pixel_under_a_narrow_psf_does_not_spoil_the_estimates():
    kernel = psf.gaussian(0.4)
    image = fluorescence(kernel=kernel).image
    clean = deblur(image, kernel).restored
    image[20, 30] = 60000
    assert np.median(np.abs(deblur(image, kernel).restored - clean)) < 0.5


def test_saturated_pixels_only_count_as_a_lower_limit():
    image, truth = fluorescence()
    level = int(np.quantile(image, 0.98))
    clipped = np.minimum(image, level)
    result, naive = deblur(clipped, BLUR), deblur(clipped, BLUR, saturation=1e9)
    assert result.settings.saturation == level
    assert "saturated" in result.notices[0]
    assert rms(result.restored - truth) < 0.8 * rms(naive.restored - truth)


def test_dead_pixels_are_left_out():
    image, truth = (x + 1000 for x in brightfield())
    clean = deblur(image, BLUR).restored
    image[[20, 41], [30, 50]] = 0
    result = deblur(image, BLUR)
    assert "2 hot or dead" in result.notices[0]
    assert rms(result.restored - truth) < 1.02 * rms(clean - truth)


def test_single_photons_keep_their_light():
    light, truth = observe(3 * phantom((140, 140)), BLUR)
    image = np.random.default_rng(0).poisson(light)
    restored = deblur(image, BLUR).restored
    assert restored.sum() == pytest.approx(image.sum(), rel=0.02)
    assert Problem(image, truth).gain(restored) > 5


def test_an_option_of_the_other_method_is_pointed_out():
    assert "no use of k" in deblur(brightfield().image, BLUR, k=50).notices[0]

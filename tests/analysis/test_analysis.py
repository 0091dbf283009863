import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import BLUR, brightfield, fluorescence
from scipy import fft, ndimage
from skimage import metrics as reference

from napari_epp.analysis import baselines, metrics, simulation
from napari_epp.analysis.profiles import line_profile
from napari_epp.analysis.residuals import judge
from napari_epp.analysis.spectra import radial_frequency, radial_spectrum
from napari_epp.common import finish

NOISE = np.random.default_rng(0).normal(size=(256, 256))


def test_metrics_against_an_eight_bit_reference():
    image, truth = brightfield()
    found = metrics.against_reference(image, truth.astype("u1"))
    assert found["Rel. error"] == pytest.approx(
        np.linalg.norm(image - truth) / np.linalg.norm(truth)
    )
    assert found["PSNR"] == pytest.approx(
        reference.peak_signal_noise_ratio(truth, image, data_range=255)
    )
    assert 0.5 < found["MSSIM"] < 0.95
    assert metrics.against_reference(truth, truth) == {"Rel. error": 0, "PSNR": np.inf, "MSSIM": 1}


def test_noise_is_measured_past_slopes():
    assert metrics.noise_level(3 * NOISE + 5 * np.arange(256)) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("period", [4, 8])
def test_resolution_is_where_the_signal_ends(period):
    passed = radial_frequency(NOISE.shape) < 1 / period
    image = 20 * fft.ifft2(fft.fft2(NOISE.T) * passed).real + NOISE
    assert metrics.resolution(image) == pytest.approx(period, rel=0.1)


def test_spectrum_shows_a_grating_over_the_noise():
    frequency, power = radial_spectrum(
        2 * NOISE + np.sin(2 * np.pi * np.arange(256) / 8), (0.1, 0.1)
    )
    assert frequency[power.argmax()] == pytest.approx(1 / 0.8)
    assert np.median(power) == pytest.approx(4, rel=0.1)


def test_profile_gives_peak_widths_in_physical_units():
    ridge = np.tile(np.exp(-((np.arange(60) - 30) ** 2) / (2 * 3**2)), (40, 1))
    profile = line_profile(ridge, np.array([[0, 10], [40 - 1, 49]]), (0.2, 0.2))
    assert_allclose(profile.widths, [2.355 * 3 * 0.2 * np.sqrt(2)], rtol=0.01)


@pytest.mark.parametrize("make", [brightfield, fluorescence])
@pytest.mark.parametrize(
    "method", [baselines.richardson_lucy, baselines.wiener, baselines.total_variation]
)
def test_the_classic_methods_improve_the_image_untuned(method, make):
    problem = make()
    assert problem.gain(finish(method(problem.image[None], BLUR[None]))[0]) > 1


def test_a_residual_with_structure_is_told_from_noise():
    assert not judge(NOISE, "YX").shows_structure
    assert judge(NOISE + 3 * ndimage.gaussian_filter(NOISE.T, 2), "YX").shows_structure
    assert judge(2 * NOISE, "YX").shows_structure


def test_simulated_noise_has_the_level_asked_for():
    flat, rng = np.full((200, 200), 50.0), np.random.default_rng(0)
    assert simulation.with_white_noise(flat, 0.1, rng).std() == pytest.approx(5, rel=0.02)
    assert simulation.with_shot_noise(flat, 400, rng).std() == pytest.approx(2.5, rel=0.02)

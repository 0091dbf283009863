import numpy as np
import pytest
from scenes import BLUR, OFFSET, brightfield, observe, rms
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.samples import phantom

TAKES = 12
FACTOR = 1.5


def photons(shape, kernel, brightness, make=phantom):
    """A way to take the same specimen again and again."""
    padded = tuple(n + m - 1 for n, m in zip(shape, kernel.shape, strict=True))
    light, _ = observe(np.maximum(make(padded) - 0.01, 0) * brightness, kernel)

    def take(seed):
        rng = np.random.default_rng(seed)
        return 2 * rng.poisson(np.maximum(light, 0)) + rng.normal(OFFSET, 3, shape)

    return take


def spots(shape):
    scene, rng = np.zeros(shape), np.random.default_rng(0)
    scene[tuple(rng.integers(shape, size=(30, len(shape))).T)] = rng.uniform(1, 10, 30)
    return scene


def even_noise(seed):
    return brightfield(noise=0).image + np.random.default_rng(seed).normal(0, 3, (64, 80))


VOLUME_BLUR = psf.gaussian((1.2, 1.2, 1.2))
CASES = {
    "bright filaments": (photons((64, 64), BLUR, 1000), BLUR, {}),
    "dim filaments": (photons((64, 64), BLUR, 40), BLUR, {}),
    "spots": (photons((64, 64), BLUR, 300, spots), BLUR, {}),
    "volume": (photons((12, 32, 32), VOLUME_BLUR, 500), VOLUME_BLUR, {}),
    "brightfield": (even_noise, BLUR, {}),
    "projection": (even_noise, BLUR, {"method": "projection", "k": 500}),
}


def predicted_over_real(take, kernel, options):
    """In the image's dark half, its bright parts and its brightest; and the maps' likeness."""
    repeated = np.array([deblur(take(s), kernel, **options).restored for s in range(1, TAKES + 1)])
    real = repeated.std(axis=0, ddof=1)
    # From other takes, or the dark half would be the pixels that these happened to leave quiet.
    mean = np.mean([take(seed) for seed in range(100, 200)], axis=0)
    predicted = deblur(take(0), kernel, uncertainty=True, **options).uncertainty
    zones = np.digitize(mean, np.quantile(mean, [0.5, 0.95]))
    ratios = [rms(predicted[zones == zone]) / rms(real[zones == zone]) for zone in range(3)]
    soft = (ndimage.gaussian_filter(x, 1).ravel() for x in (predicted, real))
    return ratios, np.corrcoef(*soft)[0, 1]


@pytest.mark.parametrize("case", CASES)
def test_it_predicts_how_repeated_acquisitions_differ(case):
    ratios, likeness = predicted_over_real(*CASES[case])
    assert all(1 / FACTOR < ratio < FACTOR for ratio in ratios), ratios
    assert likeness > 0.6


def test_it_repeats_and_leaves_the_result_as_it_is():
    image = even_noise(0)
    first, second = (deblur(image, BLUR, uncertainty=True) for _ in range(2))
    assert np.array_equal(first.uncertainty, second.uncertainty)
    assert np.array_equal(first.restored, deblur(image, BLUR).restored)

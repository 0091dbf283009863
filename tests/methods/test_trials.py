"""How the sparse solver's trials are weighed."""

import numpy as np
import pytest
from scenes import OFFSET
from scipy import ndimage, signal

from napari_epp import deblur, psf
from napari_epp.methods.adaptive.trials import CHECKS, TrialTuning, _weighed

SIZES = np.array([0.55, 0.0])
NOISE = np.random.default_rng(0).normal(size=2000) ** 2


def trial(excess, best_at=4):
    """Squared errors that are least, and `excess` above the noise, at one of the checks."""
    return np.array([NOISE + excess + 0.01 * abs(check - best_at) for check in range(7)])


def test_a_few_bright_pixels_do_not_choose_the_spot_size():
    few, all_over = np.zeros(len(NOISE)), np.full(len(NOISE), 0.02)
    few[:3] = 80, -30, -10  # as much χ² in all
    by_chance, surely = (
        _weighed(SIZES, [trial(e), trial(0)], 30, TrialTuning()) for e in (few, all_over)
    )
    assert by_chance["spot_size"] > 0.45
    assert surely["spot_size"] < 0.1


def test_evidence_sets_the_iterations_and_a_tie_leaves_the_usual_ones():
    assert _weighed(SIZES[:1], [trial(0, 5)], 30, TrialTuning())["sparse_iterations"] == CHECKS[5]
    tie = np.array([NOISE] * len(CHECKS))
    assert _weighed(SIZES[:1], [tie], 30, TrialTuning())["sparse_iterations"] == pytest.approx(
        30, abs=1
    )


def test_the_haze_of_a_sparse_stack_is_not_taken_for_its_background():
    whole = psf.widefield(spacing=(0.25, 0.1, 0.1), na=1.3, emission=520, immersion=1.515)
    sides = zip(whole.shape, (8, 16, 16), strict=True)
    kernel = whole[tuple(slice(n // 2 - half, n // 2 + half + 1) for n, half in sides)]
    rng, scene = np.random.default_rng(0), np.zeros((32, 72, 72))
    scene[tuple(rng.integers(scene.shape, size=(130, 3)).T)] = 4e4
    light = signal.fftconvolve(ndimage.gaussian_filter(scene, 0.6), kernel / kernel.sum(), "valid")
    image = rng.poisson(light + 20) + rng.normal(OFFSET, 1.5, light.shape)
    sparse, dense = (
        deblur(
            image, kernel, sparsity=share, spot_size=0.6, sparse_iterations=1
        ).settings.background
        for share in (1, 0)
    )
    assert abs(sparse - OFFSET - 20) < abs(dense - OFFSET - 20) - 3

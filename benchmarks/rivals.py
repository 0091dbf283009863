"""What a microscopist would run instead. They use SciPy's transforms on all cores."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from problems import Problem
from scipy import fft
from skimage import restoration

from napari_epp.common import Array

MOST_ITERATIONS = 300


def accelerated_lucy(image: Array, kernel: Array, offset: float) -> Iterator[Array]:
    """Richardson-Lucy's iterates with the momentum of Biggs and Andrews, and an unknown border."""
    shape = [fft.next_fast_len(n + m, True) for n, m in zip(image.shape, kernel.shape, strict=True)]
    seen = tuple(map(slice, image.shape))
    counts, mask, centred = np.zeros((3, *shape), np.float32)
    counts[seen], mask[seen] = np.maximum(image - np.float32(offset), 0), 1
    centred[np.ix_(*(np.arange(m) - m // 2 for m in kernel.shape))] = kernel
    forward = fft.rfftn(centred)
    backward = forward.conj()

    def through(x: Array, response: Array) -> Array:
        return fft.irfftn(fft.rfftn(x, workers=-1) * response, shape, workers=-1, overwrite_x=True)

    per_coverage = 1 / np.maximum(through(mask, backward), 0.01)
    x = guess = np.full(shape, counts[seen].mean(), np.float32)
    earlier = None
    while True:
        ratio = counts / np.maximum(through(guess, forward), 1e-6)
        last, x = x, guess * np.maximum(through(ratio, backward), 0) * per_coverage
        yield x[seen] + np.float32(offset)
        step, momentum = x - guess, 0.0
        if earlier is not None:
            momentum = np.clip(
                np.vdot(step, earlier) / (np.vdot(earlier, earlier) + 1e-30), 0, 0.99
            )
        guess, earlier = np.maximum(x + momentum * (x - last), 0.1 * x), step


def best_lucy(problem: Problem) -> tuple[Array, int]:
    """Stopped by looking at the truth, and the iterations that it took."""
    iterates = accelerated_lucy(problem.image, problem.kernel, problem.offset)
    best, score, count = problem.image, -np.inf, 0
    for iteration, x in enumerate(islice(iterates, MOST_ITERATIONS), 1):
        if problem.psnr(x) > score:
            best, score, count = x, problem.psnr(x), iteration
        elif iteration > count + 20:
            break
    return best, count


def wieners(image: Array, kernel: Array) -> Iterator[Array]:
    """scikit-image's filter, with a mirrored margin, over a wide range of weights."""
    padded = np.pad(image.astype("f4"), [(m, m) for m in kernel.shape], "symmetric")
    inside = tuple(slice(m, -m) for m in kernel.shape)
    for weight in np.geomspace(1e-5, 100, 15):
        yield restoration.wiener(padded, kernel, weight, clip=False)[inside]


def best_wiener(problem: Problem) -> Array:
    """With the weight that comes nearest to the truth."""
    return max(wieners(problem.image, problem.kernel), key=problem.psnr)

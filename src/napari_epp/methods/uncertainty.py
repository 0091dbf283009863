"""How much a result would change if its image were taken again."""

import numpy as np
from scipy import ndimage

from napari_epp.common import Array, Steps, share
from napari_epp.methods.interface import Method, Solution
from napari_epp.methods.settings import Settings
from napari_epp.methods.table import solve_volume
from napari_epp.psf import Blur

REPEATS = 6
CHANCE = 1 + (2 / (REPEATS - 1)) ** 0.5  # a sample variance's relative error, as a factor


def uncertainty_of(
    solution: Solution, method: Method, image: Array, blur: Blur, settings: Settings, seed: int
) -> Steps[Array]:
    """Each pixel's standard deviation over a few solves of `image` with fresh noise added.

    The noise is added to the data, not to the re-blurred result, which has already lost the
    doubtful objects whose coming and going matters most.
    """
    rng, noise = np.random.default_rng(seed), solution.noise()
    total, squares = np.zeros((2, *image.shape))
    for repeat in range(REPEATS):
        again = image + noise * rng.standard_normal(image.shape, np.float32)
        steps = solve_volume(method, again, blur, settings)
        change = (yield from share(steps, repeat, REPEATS)).restored - solution.restored
        total += change
        squares += np.square(change, dtype=float)
    variance = np.nan_to_num(squares - total**2 / REPEATS).clip(0) / (REPEATS - 1)
    # So few repeats leave each pixel's own figure rough, and its neighbours steady it. They may
    # only move it by what chance explains, or a spot would lend its doubt to the dark around it.
    steadied = ndimage.gaussian_filter(variance, (0, 1, 1))
    return np.sqrt(np.clip(steadied, variance / CHANCE, variance * CHANCE))

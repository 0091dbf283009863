"""Tell a z stack from a time-lapse by its pixels: only the stack passes through focus."""

import numpy as np

from napari_epp.common import Array
from napari_epp.images import Excerpt, Image

FEWEST_PLANES, MOST_PLANES = 5, 16
SMALLEST_SIDE, LARGEST_SIDE = 24, 256
FINE, COARSE = 1, 4  # the scales that are compared, in pairs of pixels
FADED = 0.25  # of the sharpest plane's detail, which is all that the first and last may keep
SOFTER = 0.8  # fine over coarse detail out of focus, against the same in focus
SIGNIFICANT = 20  # five standard errors, as about 16 filtered pixels count as one


def passes_through_focus(image: Image, axis: int) -> bool:
    """Whether fine detail rises and falls along `axis`, and does so more than coarse detail.

    Bleaching only falls, and a flash brightens every scale alike. The middle of a few planes is
    read, in the first channel.
    """
    count, side = image.data.shape[axis], min(image.size("Y"), image.size("X"))
    if count < FEWEST_PLANES or side < SMALLEST_SIDE:
        return False
    numbers = np.unique(np.linspace(0, count - 1, MOST_PLANES).round().astype(int))
    planes = [_middle(image, axis, number) for number in numbers.tolist()]
    (fine, noise), (coarse, _) = (
        np.transpose([_detail(plane, scale) for plane in planes]) for scale in (FINE, COARSE)
    )
    peak = fine.max()
    is_clear = peak > SIGNIFICANT * noise[fine.argmax()] / np.sqrt(planes[0].size / 4)
    if not is_clear or max(fine[0], fine[-1]) > FADED * peak:
        return False
    sharp = fine > peak / 2
    return bool(
        fine[~sharp].sum() * coarse[sharp].sum() < SOFTER * fine[sharp].sum() * coarse[~sharp].sum()
    )


def _middle(image: Image, axis: int, number: int) -> Array:
    index: list[int | slice] = [0] * len(image.axes)
    index[axis] = number
    for letter in "YX":
        side = min(image.size(letter) // 2 * 2, LARGEST_SIDE)
        start = (image.size(letter) - side) // 2
        index[image.axes.index(letter)] = slice(start, start + side)
    plane = np.asarray(Excerpt(image.data, tuple(index)), float)
    is_seen = np.isfinite(plane)
    return np.where(is_seen, plane, plane[is_seen].mean() if is_seen.any() else 0)


def _detail(plane: Array, scale: float) -> tuple[float, float]:
    """The specimen's and the noise's power in one octave.

    The two colours of a chessboard see the same specimen with independent noise.
    """
    from scipy.ndimage import gaussian_filter

    halves = plane[::2, ::2] + plane[1::2, 1::2], plane[1::2, ::2] + plane[::2, 1::2]
    black, white = (gaussian_filter(x, scale) - gaussian_filter(x, 2 * scale) for x in halves)
    return float(np.mean(black * white)), float(np.mean((black - white) ** 2) / 2)

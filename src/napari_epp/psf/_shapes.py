"""PSFs of a simple shape, sized in pixels."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from napari_epp.common import Array
from napari_epp.errors import InputError, check_number
from napari_epp.psf._kernel import normalised

LARGEST = 500  # pixels
MOST_ELEMENTS = 2**26


def gaussian(sigma: float | Sequence[float]) -> Array:
    """A Gaussian blur, which reaches 4 σ from its middle.

    Parameters
    ----------
    sigma : float or sequence of float
        In pixels. One number gives a 2D PSF; a sequence gives one σ for each axis.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> gaussian((1.0, 2.0)).shape
    (9, 17)
    """
    widths = check_sigmas([sigma] * 2 if np.ndim(sigma) == 0 else sigma)
    offsets = (np.arange(-round(4 * s), round(4 * s) + 1) / (s or 1) for s in widths)
    return normalised(reduce(np.multiply.outer, (np.exp(-(x**2) / 2) for x in offsets)))


def check_sigmas(sigmas: Any) -> list[float]:
    widths = [check_number("sigma", s, 0, LARGEST, unit="of pixels") for s in sigmas]
    if not 1 <= len(widths) <= 3 or math.prod(8 * s + 1 for s in widths) > MOST_ELEMENTS:
        raise InputError(f"sigma is {sigmas!r:.60}; give one to three widths of a few pixels each.")
    return widths


def disk(radius: float) -> Array:
    """Out-of-focus blur: every pixel whose centre lies within `radius` gets the same light.

    Parameters
    ----------
    radius : float
        In pixels.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> disk(1)
    array([[0. , 0.2, 0. ],
           [0.2, 0.2, 0.2],
           [0. , 0.2, 0. ]])
    """
    half = int(check_number("radius", radius, 0, LARGEST, above=True, unit="of pixels"))
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    return normalised(x**2 + y**2 <= radius**2)


def motion(length: float, angle: float = 0.0) -> Array:
    """The blur of steady movement along a straight line.

    Parameters
    ----------
    length : float
        In pixels.
    angle : float
        In degrees, anticlockwise from the x axis.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> motion(4)
    array([[0.125, 0.25 , 0.25 , 0.25 , 0.125]])
    """
    check_number("length", length, 0, LARGEST, above=True, unit="of pixels")
    radians = math.radians(check_number("angle", angle, unit="of degrees"))
    count = 64 * math.ceil(length)
    path = ((np.arange(count) + 0.5) / count - 0.5) * length
    places = -path * math.sin(radians), path * math.cos(radians)
    # The moving point's light is shared between the two nearest pixels on each axis.
    halves = (math.ceil(np.abs(place).max() - 1e-9) for place in places)
    rows, columns = (
        np.maximum(1 - np.abs(place - np.arange(-half, half + 1)[:, None]), 0)
        for place, half in zip(places, halves, strict=True)
    )
    return normalised(rows @ columns.T)

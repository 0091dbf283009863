"""Make PSF arrays from a few parameters, and estimate a blur's size from an image."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_epp.common import Array
from napari_epp.errors import InputError, check_choice, check_number
from napari_epp.numerics import Bins, binned_spectra, inpaint, standardised
from napari_epp.psf._kernel import normalised
from napari_epp.psf._microscope import Microscope

LARGEST_SIZE = 500  # pixels
MOST_ELEMENTS = 2**24
LARGEST_CROP = 384


def gaussian(sigma: float | Sequence[float]) -> Array:
    """Return a Gaussian PSF, which extends 4 σ from its centre.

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
    widths = [check_number("sigma", s, 0, LARGEST_SIZE, unit="of pixels") for s in sigmas]
    if not 1 <= len(widths) <= 3 or math.prod(8 * s + 1 for s in widths) > MOST_ELEMENTS:
        raise InputError(f"sigma is {sigmas!r:.60}; give one to three widths of a few pixels each.")
    return widths


def disk(radius: float) -> Array:
    """Return an out-of-focus blur: equal weights on the pixels within `radius` of the centre.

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
    half = int(check_number("radius", radius, 0, LARGEST_SIZE, above=True, unit="of pixels"))
    y, x = np.ogrid[-half : half + 1, -half : half + 1]
    return normalised(x**2 + y**2 <= radius**2)


def motion(length: float, angle: float = 0.0) -> Array:
    """Return the blur of steady movement along a straight line.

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
    check_number("length", length, 0, LARGEST_SIZE, above=True, unit="of pixels")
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


def widefield(
    *,
    spacing: Sequence[float],
    na: float,
    emission: float,
    immersion: float,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Array:
    """Return a widefield fluorescence microscope's PSF, integrated over each pixel.

    An array is used as it is. Give `deblur` a `Microscope` to have it fitted to the image.

    Parameters
    ----------
    spacing : sequence of float
        The pixel size in µm: (y, x) for the focal plane, or (z, y, x) for a volume whose later
        planes lie deeper in the sample.
    na : float
        The objective's numerical aperture.
    emission : float
        The wavelength in nm.
    immersion : float
        The immersion's refractive index.
    sample_index : float, optional
        The specimen's refractive index, if it differs.
    depth : float
        How far the point lies under the coverslip, in µm.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> widefield(spacing=(0.1, 0.1), na=1.2, emission=520, immersion=1.33).shape
    (31, 31)
    """
    return Microscope(
        "widefield",
        na=na,
        emission=emission,
        immersion=immersion,
        sample_index=sample_index,
        depth=depth,
    ).array(spacing)


def confocal(
    *,
    spacing: Sequence[float],
    na: float,
    emission: float,
    immersion: float,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample_index: float | None = None,
    depth: float = 0.0,
) -> Array:
    """Return a confocal microscope's PSF, integrated over each pixel.

    Parameters
    ----------
    spacing, na, emission, immersion, sample_index, depth
        As in `widefield`.
    excitation : float, optional
        The wavelength in nm, which is 92% of `emission` if not given.
    pinhole : float
        Its diameter, in Airy units of the emission.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> confocal(spacing=(0.1, 0.1), na=1.2, emission=520, immersion=1.33, pinhole=0.8).shape
    (15, 15)
    """
    return Microscope(
        "confocal", na=na, emission=emission, immersion=immersion, excitation=excitation,
        pinhole=pinhole, sample_index=sample_index, depth=depth,
    ).array(spacing)  # fmt: skip


def estimate_size(image: ArrayLike, shape: Literal["gaussian", "disk"] = "gaussian") -> float:
    """Estimate the blur's σ or radius in pixels, by maximum likelihood on a plane's spectrum.

    The scene is taken to have a power-law spectrum, so a soft specimen counts as blur. Treat the
    result as a starting value that tends to be too large.

    Parameters
    ----------
    image : array
        One plane of at least 16 × 16 pixels.
    shape : {"gaussian", "disk"}
        The kind of blur.

    Returns
    -------
    float

    Examples
    --------
    >>> from scipy import ndimage
    >>> rng = np.random.default_rng(0)
    >>> blocks = np.kron(rng.random((12, 12)), np.ones((11, 11)))
    >>> round(estimate_size(rng.normal(ndimage.gaussian_filter(blocks, 2), 0.002)))
    2
    """
    check_choice("shape", shape, ("gaussian", "disk"))
    plane = np.asarray(image)
    if plane.ndim != 2 or min(plane.shape) < 16:
        raise InputError(
            f"The image has shape {plane.shape}; the blur can only be estimated from "
            "one plane of at least 16 × 16, so give its size."
        )
    starts = (max(n - LARGEST_CROP, 0) // 2 for n in plane.shape)
    plane = plane[tuple(slice(s, s + LARGEST_CROP) for s in starts)].astype(float)
    plane = inpaint(plane, ~np.isfinite(plane))
    if not np.ptp(plane):
        raise InputError(
            "The image is blank, so it shows no blur; give its size, or choose another plane."
        )
    (crop,), _, _ = standardised([plane[None]], spread=0.2)
    make, sizes = (
        (gaussian, np.geomspace(0.5, 10, 25))
        if shape == "gaussian"
        else (disk, np.geomspace(1, 20, 41))
    )

    def misfit(size: float) -> float:
        return _power_law_misfit(binned_spectra([crop], make(size)[None]))

    coarse = min(sizes, key=misfit)
    return round(float(min(coarse * np.geomspace(0.92, 1.08, 7), key=misfit)), 2)


def _power_law_misfit(bins: Bins) -> float:
    """Return the negative log-likelihood of the best fit of blur × power law + noise."""
    from scipy import optimize  # slow to import

    log_frequency = np.log(bins.first.sum(axis=0))

    def cost(parameters: np.ndarray) -> float:
        level, slope, noise = parameters
        total = bins.blur * np.exp(level - slope * log_frequency) + np.exp(noise)
        return float(100 * bins.weight @ (np.log(total) + bins.power / total))

    noise = np.log(bins.power[log_frequency >= np.quantile(log_frequency, 0.9)].mean())
    return float(
        optimize.minimize(cost, [-1, 1.2, noise], bounds=[(-20, 10), (0.8, 1.6), (-16, 2)]).fun
    )

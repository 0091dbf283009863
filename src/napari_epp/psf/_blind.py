"""Guess the size of the blur from the image alone."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_epp.errors import InputError, check_choice
from napari_epp.numerics import Bins, binned_spectra, filled, standardised
from napari_epp.psf._models import Gaussian
from napari_epp.psf._shapes import disk, gaussian
from napari_epp.psf._target import Spacing

LARGEST_CROP = 384
SHRINKAGE = 0.85  # of the estimate, which counts the specimen's softness as blur
ELONGATION = 2.0  # along z; even the best objectives have more


def estimate_size(image: ArrayLike, shape: Literal["gaussian", "disk"] = "gaussian") -> float:
    """The σ or radius, in pixels, under which a plane's spectrum is most likely.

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
    plane = filled(plane, ~np.isfinite(plane))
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


def starting_gaussian(planes: Iterable[ArrayLike], spacing: Spacing, is_volume: bool) -> Gaussian:
    """A cautious guess, as a PSF that is too narrow does no harm and one that is too wide does."""
    sigma = round(SHRINKAGE * min(map(estimate_size, planes)), 2)
    if not is_volume:
        return Gaussian((sigma,))
    depth = ELONGATION * spacing[2] / spacing[0] if spacing and len(spacing) == 3 else 1
    return Gaussian((round(sigma * depth, 2), sigma, sigma))


def _power_law_misfit(bins: Bins) -> float:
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

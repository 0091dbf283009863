"""Turn whatever was given as a PSF into the kernel that the solvers expect."""

import numpy as np
from numpy.typing import ArrayLike

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.notices import Kind, Notice


def checked(psf: ArrayLike) -> Array:
    """A float64 copy of a PSF that can be used."""
    try:
        given = np.asarray(psf)
    except ValueError:
        given = np.empty(0)
    if given.dtype.kind not in "biuf" or given.ndim == 0 or given.size == 0:
        raise InputError("The PSF is not an array of real numbers; try psf.gaussian(2.0).")
    kernel = given.astype(np.float64, order="C")
    if not np.isfinite(kernel).all():
        raise InputError("The PSF holds NaN or infinite values; replace them with zero.")
    if kernel.sum() <= 1e-9 * np.abs(kernel).sum():
        raise InputError(
            f"The PSF sums to {kernel.sum():.3g}, so it passes no light; "
            "give one that is brighter than zero."
        )
    return kernel


def normalised(psf: ArrayLike) -> Array:
    """The PSF in float64 with sum 1 and odd sizes, so that its origin is its middle."""
    kernel = checked(psf)
    kernel /= kernel.sum()
    if all(size % 2 for size in kernel.shape):
        return kernel
    return np.pad(kernel, [(0, 1 - size % 2) for size in kernel.shape])


def matched(psf: ArrayLike, image_ndim: int) -> tuple[Array, tuple[Notice, ...]]:
    """The normalised PSF with no more axes than the image, and notices of what was done."""
    kernel = normalised(psf)
    while kernel.ndim > min(image_ndim, 3) and len(kernel) == 1:
        kernel = kernel[0]
    if kernel.ndim == 3 and image_ndim == 2:
        change = "The PSF is 3D and the image 2D, so its focal plane was used."
        return _focal_plane(kernel), (Notice(change, Kind.PSF),)
    if kernel.ndim == 2 and image_ndim == 1:
        change = "The PSF is 2D and the signal 1D, so its rows were summed."
        return kernel.sum(axis=0), (Notice(change, Kind.PSF),)
    if kernel.ndim > min(image_ndim, 3):
        raise InputError(
            f"The PSF has {kernel.ndim} axes, but only {min(image_ndim, 3)} can be deblurred in "
            "this image; give a PSF with no more axes than that."
        )
    return kernel, ()


def _focal_plane(kernel: Array) -> Array:
    """The plane of a 3D PSF in which the light is most concentrated."""
    return normalised(kernel[np.argmax(kernel.max(axis=(1, 2)))])


def flattened(kernel: Array, shape: Shape) -> Array:
    """The kernel with no extent along axes on which the image has a single sample."""
    if len(shape) == 3 and shape[0] == 1:
        kernel = _focal_plane(kernel)[None]
    single = tuple(axis for axis, size in enumerate(shape) if size == 1)
    return kernel.sum(axis=single, keepdims=True)


def of_one_shape(kernels: list[Array]) -> list[Array]:
    """Kernels of odd sizes, padded to the largest."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return [np.pad(kernel, (shape - kernel.shape)[:, None] // 2) for kernel in kernels]


def reach(kernel: Array, light: float = 0.99) -> Shape:
    """For each axis, the distance from the origin that holds the share `light` of the PSF."""
    distances, magnitudes = [], np.abs(kernel)
    for size in kernel.shape:  # each axis is summed away in turn, so that later ones cost little
        profile, magnitudes = magnitudes.reshape(size, -1).sum(axis=1), magnitudes.sum(axis=0)
        within = np.bincount(np.abs(np.arange(size) - size // 2), profile).cumsum()
        distances.append(int(np.searchsorted(within, light * within[-1])))
    return tuple(distances)


def haze(kernel: Array) -> float:
    """The share of light in the PSF's faint surround: 0.1 for a Gaussian, 0.9 in widefield."""
    return float(np.clip(kernel[kernel < 0.05 * kernel.max()].sum(), 0, 1))

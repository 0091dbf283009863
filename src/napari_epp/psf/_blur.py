"""The PSF as the methods see it: one that can be asked for at any plane."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.notices import Notice
from napari_epp.psf._kernel import flattened, matched, of_one_shape
from napari_epp.psf._microscope import Microscope
from napari_epp.psf._models import NoBlur, PsfModel
from napari_epp.psf._sampling import sampling_notice
from napari_epp.psf._target import Target

LARGEST_STEP = 0.4  # the relative difference between neighbouring kernels
MOST_KERNELS = 5


@dataclass(frozen=True, eq=False)
class Blur:
    """`kernels[i]` is the image of a point in the plane `planes[i]`, and between them they blend.

    The kernels are normalised volumes (z, y, x) of one shape, and the planes ascend.
    """

    kernels: tuple[Array, ...]
    planes: tuple[float, ...] = (0.0,)

    @property
    def middle(self) -> Array:
        """The kernel at mid depth, which stands for all where one has to."""
        return self.at((self.planes[0] + self.planes[-1]) / 2)

    def shares(self, planes: Array) -> Array:
        """Each kernel's share (rows) in each of `planes` (columns)."""
        return np.array([np.interp(planes, self.planes, own) for own in np.eye(len(self.planes))])

    def at(self, plane: float) -> Array:
        if len(self.kernels) == 1:
            return self.kernels[0]
        return np.tensordot(self.shares(np.array(plane)), self.kernels, 1)

    def from_plane(self, first: int) -> "Blur":
        """The same blur for a tile that starts at the plane `first`."""
        return Blur(self.kernels, tuple(plane - first for plane in self.planes))

    def flattened(self, shape: Shape) -> "Blur":
        """With no extent along axes on which a frame of this shape has a single sample."""
        return Blur(tuple(flattened(kernel, shape) for kernel in self.kernels), self.planes)


def build_blur(model: PsfModel, target: Target) -> tuple[Blur, int, tuple[Notice, ...]]:
    """The blur, the number of axes on which it acts, and notices."""
    psf = model.build(target)
    kernel, changes = matched(psf.array, target.ndim)
    notices = psf.notices + changes
    if not isinstance(model, NoBlur) and (notice := sampling_notice(model, target, kernel)):
        notices += (notice,)
    if isinstance(model, Microscope) and kernel.ndim == 3 and model.changes_along_z:
        return _along_z(model, target, kernel), 3, notices
    return Blur((kernel[(None,) * (3 - kernel.ndim)],)), kernel.ndim, notices


def _along_z(model: Microscope, target: Target, middle: Array) -> Blur:
    """As few kernels as follow the PSF through the stack, since each costs a solve."""
    last = target.planes - 1

    @cache
    def at(plane: float) -> Array:
        return model.at_plane(target, plane)

    change = sum(_difference(at(end), middle) for end in (0, last))
    count = min(math.ceil(change / LARGEST_STEP), MOST_KERNELS, target.planes)
    if count <= 1:
        return Blur((middle,))
    planes = tuple(float(plane) for plane in (np.arange(count) + 0.5) * last / count)
    return Blur(tuple(of_one_shape([at(plane) for plane in planes])), planes)


def _difference(first: Array, second: Array) -> float:
    first, second = of_one_shape([first, second])
    return float(np.linalg.norm(first - second) / np.linalg.norm(second))

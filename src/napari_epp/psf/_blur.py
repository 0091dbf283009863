"""The PSF as the methods see it: one that can be asked for at any plane."""

from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.psf._kernel import flattened, matched
from napari_epp.psf._models import PsfModel, Target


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


def build_blur(model: PsfModel, target: Target) -> tuple[Blur, int, tuple[str, ...]]:
    """The blur, the number of axes on which it acts, and notices."""
    psf = model.build(target)
    kernel, changes = matched(psf.array, target.ndim)
    return Blur((kernel[(None,) * (3 - kernel.ndim)],)), kernel.ndim, psf.notices + changes

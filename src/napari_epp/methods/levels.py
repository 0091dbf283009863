"""Split a widefield PSF into a compact core and a haze that is smooth enough for a coarse grid.

The haze holds most of the light, and would set every margin, halo and count of iterations. So the
whole frame is first solved on a grid that is coarse in y and x. The far light of that scene is then
known, and tiles solve for the detail under the core alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.numerics import f32, single_threaded_blas
from napari_epp.psf import core_sigmas, is_sheared, reach

BIN_WIDTHS = 4.7  # the coarse pixel, in units of the PSF's σ
CORE_DEPTH = 7.0  # in the same units
CORE_BINS = 5  # the core's radius, in coarse pixels
LEAST_SIDE = 2  # of a frame that gains from two levels, in core radii
MOST_IN_CORE = 0.4  # of the light; a widefield PSF has about 0.2 there, and a spinning disk 0.5
HALOS = 3.0, 1.2, 1.2  # in units of the core's reach; the missing cone ties planes together
SPARE = 2  # coarse pixels around a tile, that interpolation needs


@dataclass(frozen=True)
class Levels:
    """A coarse pixel is `factor` pixels on a side, and the core reaches `reach` (z, y, x)."""

    factor: int
    reach: Shape

    @staticmethod
    def of(kernel: Array) -> "Levels | None":
        """None where the PSF is compact already.

        A sheared PSF would leave an upright core while it is still sharp, so it has one level too.
        """
        if len(kernel) == 1 or is_sheared(kernel):
            return None
        depth, *sigmas = np.maximum(core_sigmas(kernel), 0.5)
        factor = round(BIN_WIDTHS * min(sigmas))
        radius = CORE_BINS * factor
        if min(reach(kernel)[1:]) < 1.5 * radius:
            return None
        levels = Levels(factor, (round(CORE_DEPTH * depth), radius, radius))
        return levels if levels.core(kernel).sum() < MOST_IN_CORE else None

    def suit(self, frame: Shape) -> bool:
        """Whether it is wide enough to gain from them."""
        return min(frame[1:]) >= LEAST_SIDE * self.reach[1]

    def core(self, kernel: Array) -> Array:
        """It keeps its share of the light, so it sums to less than 1."""
        sides = zip(kernel.shape, self.reach, strict=True)
        middle = tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in sides)
        return kernel[middle] * self._window(kernel[middle].shape)

    @single_threaded_blas()
    def coarse(self, kernel: Array) -> Array:
        """The light that one coarse pixel gets from another."""
        along_y, along_x = map(self._shares, kernel.shape[1:], kernel.shape[1:])
        return along_y @ kernel @ along_x.T

    @single_threaded_blas()
    def coarse_haze(self, kernel: Array) -> Array:
        """That part of it which comes from beyond the core."""
        haze, core = self.coarse(kernel), self.core(kernel)
        along_y, along_x = map(self._shares, core.shape[1:], kernel.shape[1:])
        first = (len(kernel) - len(core)) // 2
        haze[first : first + len(core)] -= along_y @ core @ along_x.T
        return haze

    def coarse_shape(self, shape: Shape) -> Shape:
        return shape[0], *(-(-n // self.factor) for n in shape[1:])

    def coarse_box(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        """The coarse pixels from which those in `box` are interpolated. It may end too far."""
        ends = ((own.start // self.factor, -(-own.stop // self.factor)) for own in box[1:])
        return box[0], *(slice(max(first - SPARE, 0), end + SPARE) for first, end in ends)

    @property
    def halo(self) -> Shape:
        """How far beyond itself a tile must see."""
        return tuple(round(h * r) for h, r in zip(HALOS, self.reach, strict=True))

    def binned(self, volume: Array) -> Array:
        """The mean of each coarse pixel's known ones. It is NaN unless they are the most."""
        known = np.isfinite(volume)
        share = self._means(known)
        return self._means(np.where(known, volume, 0)) / np.where(share > 0.5, share, np.nan)

    def _means(self, volume: Array) -> Array:
        for axis in (1, 2):
            starts = np.arange(0, volume.shape[axis], self.factor)
            counts = np.diff(starts, append=volume.shape[axis]).reshape(-1, *[1] * (2 - axis))
            volume = np.add.reduceat(volume, starts, axis, dtype=float) / counts
        return volume

    def _shares(self, size: int, span: int) -> Array:
        """Of each of `size` pixels, in each of the coarse ones that cover `span` pixels."""
        half = -(-(span // 2) // self.factor)
        offsets = (np.arange(size) - size // 2) / self.factor
        return np.maximum(1 - np.abs(np.arange(-half, half + 1)[:, None] - offsets), 0)

    def _window(self, shape: Shape) -> Array:
        """It fades over its outer half, so that what it leaves is smooth."""
        z, y, x = np.ix_(*(np.arange(n) - n // 2 for n in shape))
        depth, radius = np.abs(z) / (self.reach[0] + 1), np.hypot(y, x) / (self.reach[1] + 1)
        axial, lateral = (np.sin(np.pi * np.clip(1 - d, 0, 0.5)) ** 2 for d in (depth, radius))
        return axial * lateral


@dataclass(frozen=True)
class Haze:
    """What the coarse level knows of one tile, as light above the background in the image's units.

    `coarse` has the axes (the blur's kernel, z, y, x). The tile, of this `shape`, starts `offset`
    pixels (y, x) into it.
    """

    levels: Levels
    coarse: Array
    offset: Shape
    shape: Shape

    @staticmethod
    def cut(levels: Levels, whole: Array, box: tuple[slice, ...]) -> "Haze":
        """For the tile at `box` of the frame whose coarse level is `whole`."""
        factor = levels.factor
        _, y, x = levels.coarse_box(box)
        offset = box[1].start - factor * y.start, box[2].start - factor * x.start
        shape = tuple(own.stop - own.start for own in box)
        return Haze(levels, np.array(whole[:, box[0], y, x]), offset, shape)

    def of_kernel(self, number: int) -> "Haze":
        return Haze(self.levels, self.coarse[number : number + 1], self.offset, self.shape)

    @single_threaded_blas()
    def light(self) -> Array:
        """That which reaches each pixel from beyond the core."""
        return self._cubics[0] @ (self.coarse[0] @ self._cubics[1].T)

    @cached_property
    def _cubics(self) -> list[Array]:
        """Keys's interpolation along y and x. It is local, so all tiles agree."""
        matrices = []
        for count, first, size in zip(
            self.coarse.shape[2:], self.offset, self.shape[1:], strict=True
        ):
            places = (first + np.arange(size) + 0.5) / self.levels.factor - 0.5
            d = np.abs(places[:, None] - np.arange(-SPARE, count + SPARE))
            weights = np.where(
                d < 1, (1.5 * d - 2.5) * d * d + 1, -0.5 * (d - 1) * (d - 2) ** 2 * (d < 2)
            )
            # Beyond the frame, the haze goes on as it ended.
            mirror = np.pad(np.eye(count), ((SPARE, SPARE), (0, 0)), "reflect", reflect_type="odd")
            matrices.append((weights @ mirror).astype(f32))
        return matrices

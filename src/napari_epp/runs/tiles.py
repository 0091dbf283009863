"""Cut frames into the overlapping tiles that take the least work within the memory budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.images import Box, readable_size
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import allowed_threads
from napari_epp.plans import Plan

# Bytes. Larger tiles are no faster, so any budget above these gives the same tiles and pixels.
PLANE_TILE = 90_000_000  # beyond it, a tile no longer fits the processor's cache
STACK_TILE = 640_000_000  # for the fine grid of a two-grid solve
COARSE_TILE = 1_000_000_000
PER_CORE = 330_000_000  # cores share a larger tile, which is as fast as one each, in less memory
WIDEST_PLANE_TILE = 720  # pixels; longer rows take up to three times as long to transform
SMALLEST_SIDE = 16
MOST_TRIED = 24  # counts of tiles along one axis
OVERLAPS = (1.0, 0.7, 0.5, 0.25, 0.0)  # shares of the halo
CRAMPED = Notice(
    "The memory allowed only tiles that overlap too little, so seams may show.",
    Kind.SETTINGS,
    "check",
    "Allow more memory.",
)

Size = Callable[[Shape], int]  # the bytes that solving a tile takes


@dataclass(frozen=True)
class Tiling:
    """How a frame is cut. Each tile's core is solved with `halo` more pixels on every side.

    `coarse` has the tiling of the coarse grid, for each channel that has one.
    """

    frame: Shape
    core: Shape
    halo: Shape
    parallel: int = 1
    coarse: dict[int, "Tiling"] = field(default_factory=dict)
    is_cramped: bool = False  # whether the halo is less than the method asked for

    @property
    def notices(self) -> tuple[Notice, ...]:
        return (CRAMPED,) if any(t.is_cramped for t in (self, *self.coarse.values())) else ()

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // c) for n, c in zip(self.frame, self.core, strict=True))

    def box(self, tile: int) -> Box:
        places = zip(np.unravel_index(tile, self.counts), self.core, self.frame, strict=True)
        return tuple(slice(int(i) * c, min(int(i + 1) * c, n)) for i, c, n in places)

    def touching(self, box: Box) -> list[int]:
        """Return the numbers of the tiles whose cores overlap the box."""
        sides = zip(box, self.core, self.counts, strict=True)
        spans = (range(s.start // c, min(-(-s.stop // c), count)) for s, c, count in sides)
        return [int(np.ravel_multi_index(place, self.counts)) for place in product(*spans)]


def with_halo(core: Box, halos: Shape, frame: Shape) -> tuple[Box, Box]:
    """Return the box to read for `core`, and where the core lies within that."""
    sides = zip(core, halos, frame, strict=True)
    outer = tuple(slice(max(c.start - h, 0), min(c.stop + h, n)) for c, h, n in sides)
    pairs = zip(core, outer, strict=True)
    return outer, tuple(slice(c.start - o.start, c.stop - o.start) for c, o in pairs)


def check_fits(plan: Plan, budget: int) -> None:
    """Refuse a job that cannot keep to the budget, before anything is read."""
    _cut(plan, budget, None, overlaps=(1.0,))


def cut(plan: Plan, budget: int, earlier_core: Shape | None = None) -> Tiling:
    """Return the tiling of a frame. An interrupted run's core is kept as long as it still fits.

    The fit and the estimates may ask for a wider halo than `check_fits` could know of. Their work
    is not thrown away for that: the halo gives way, and the tiling says so.
    """
    return _cut(plan, budget, earlier_core, OVERLAPS)


def cut_for_box(plan: Plan, budget: int, box: Box) -> Tiling:
    """Return the tiling for part of a frame: the whole frame's, but always with a halo.

    A method without tiles sees the whole frame. So does a part that would see most of it anyway,
    as that costs little more and leaves no difference at all.
    """
    whole = cut(plan, budget)
    if any(whole.halo):
        return whole
    if all(channel.method.tiles for channel in plan.channels):
        tiled = cut(plan, budget, whole.core)
        outer, _ = with_halo(box, tiled.halo, tiled.frame)
        if 2 * math.prod(side.stop - side.start for side in outer) < math.prod(tiled.frame):
            return tiled
    return replace(whole, halo=whole.frame)


def _cut(
    plan: Plan, budget: int, earlier_core: Shape | None, overlaps: tuple[float, ...]
) -> Tiling:
    frame, numbers = plan.layout.frame_shape, range(plan.layout.channels)
    channels = [(plan.channels[n].method, _tile_kernel(plan, n), plan.settings(n)) for n in numbers]
    needs = [method.memory(kernel, settings) for method, kernel, settings in channels]

    def size(shape: Shape) -> int:
        return max(need(shape) for need in needs)

    if untiled := [method for method, _, _ in channels if not method.tiles]:
        if size(frame) > budget:
            raise InputError(
                f"The {untiled[0].name} method cannot work in tiles, and needs "
                f"{readable_size(size(frame))} for this image; the budget is "
                f"{readable_size(budget)}. Allow more memory, crop the image, or use the adaptive "
                "method."
            )
        return _tiling(frame, frame, (0, 0, 0), size, budget)

    coarse = {n: _coarse(plan, n, budget, overlaps) for n in numbers if plan.two_grid(n)}
    largest = STACK_TILE if coarse else PLANE_TILE if frame[0] == 1 else budget
    if not earlier_core and size(frame) <= min(budget, largest if coarse else 1.5 * largest):
        return replace(_tiling(frame, frame, (0, 0, 0), size, budget), coarse=coarse)
    halo = tuple(np.max([plan.halo(n) for n in numbers], axis=0).tolist())
    if earlier_core and size(_outer(earlier_core, halo, frame)) <= budget:
        return replace(_tiling(frame, earlier_core, halo, size, budget), coarse=coarse)
    if not coarse:  # a tile that is mostly halo is slower than one that is too large for the cache
        largest = max(largest, size(tuple(map(min, frame, (12 * h for h in halo)))))
    return replace(_least_work(frame, halo, size, largest, budget, overlaps), coarse=coarse)


def _tile_kernel(plan: Plan, channel: int) -> Array:
    """Return the PSF that tiles work with, which in a two-grid solve is only its core."""
    kernel, two_grid = plan.kernel(channel), plan.two_grid(channel)
    return two_grid.core(kernel) if two_grid else kernel


def _coarse(plan: Plan, channel: int, budget: int, overlaps: tuple[float, ...]) -> Tiling:
    two_grid = plan.two_grid(channel)
    assert two_grid is not None
    frame = two_grid.coarse_shape(plan.layout.frame_shape)
    kernel = two_grid.coarse(plan.kernel(channel))
    size = plan.channels[channel].method.memory(kernel, plan.settings(channel))
    halo = frame[0], *(n // 2 for n in kernel.shape[1:])
    return _least_work(frame, halo, size, COARSE_TILE, budget, overlaps)


def _tiling(frame: Shape, core: Shape, halo: Shape, size: Size, budget: int) -> Tiling:
    need = size(_outer(core, halo, frame))
    parallel = min(budget // need, allowed_threads() // math.ceil(need / PER_CORE))
    return Tiling(frame, core, halo, max(parallel, 1))


def _outer(core: Shape, halos: Shape, frame: Shape) -> Shape:
    """Return the largest tile with its halo. Of two tiles, each has only one neighbour."""
    sides = zip(core, halos, frame, strict=True)
    return tuple(min(n, c + h * (1 if 2 * c >= n else 2)) for c, h, n in sides)


def _least_work(
    frame: Shape, halo: Shape, size: Size, wanted: int, budget: int, overlaps: tuple[float, ...]
) -> Tiling:
    """Return the tiling that needs the least memory in total, as work is in proportion to that.

    Each keeps to the `wanted` bytes if any can, and else to the budget. They have the first share
    of the halo, among `overlaps`, with which that is possible.
    """
    for overlap in overlaps:
        kept = tuple(math.ceil(overlap * h) for h in halo)
        widest = max(WIDEST_PLANE_TILE, 10 * kept[2]) if frame[0] == 1 else frame[2]
        options = [
            (size(_outer(core, kept, frame)), math.prod(Tiling(frame, core, kept).counts), core)
            for core in product(*map(_sides, frame, kept))
            if core[2] <= widest
        ]
        for limit in (min(wanted, budget), budget):
            if fitting := [(need * _paired(n), core) for need, n, core in options if need <= limit]:
                tiling = _tiling(frame, min(fitting)[1], kept, size, budget)
                return replace(tiling, is_cramped=overlap < 1)
    raise InputError(
        f"With this PSF, even the smallest tiles need {readable_size(min(options)[0])}, and the "
        f"budget is {readable_size(budget)}. Allow more memory, or use a smaller PSF."
    )


def _paired(count: int) -> int:
    """Round a count of tiles up to an even one: during an odd tile, a second core would idle."""
    return count + count % 2 if count > 1 else count


def _sides(length: int, halo: int) -> set[int]:
    """Return the side lengths that divide an axis evenly."""
    most = max(length // max(SMALLEST_SIDE, halo // 2), 1) if halo < length else 1
    counts = np.rint(np.geomspace(1, most, min(most, MOST_TRIED))).astype(int).tolist()
    return {-(-length // count) for count in (*counts, *range(1, min(most, 6) + 1))}

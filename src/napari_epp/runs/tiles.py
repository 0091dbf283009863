"""Cut frames into the overlapping tiles that take the least work within the memory budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from napari_epp.common import Shape
from napari_epp.errors import InputError
from napari_epp.images import Box, readable_size
from napari_epp.methods import Levels
from napari_epp.numerics import allowed_threads
from napari_epp.plans import Plan

# Bytes. Larger tiles are no faster, so any budget above these gives the same tiles and pixels.
PLANE_TILE = 90_000_000  # as they fall out of the cache
STACK_TILE = 350_000_000  # under a compact core
COARSE_TILE = 1_000_000_000
WIDEST_PLANE_TILE = 720  # pixels; longer rows take up to three times as long to transform
SMALLEST_SIDE = 16
MOST_TRIED = 24  # counts of tiles along one axis


@dataclass(frozen=True)
class Tiling:
    """Cores cover a frame once, and each is solved with `halo` more pixels on every side.

    `coarse` has the tiling of the coarse level, for each channel that has one.
    """

    frame: Shape
    core: Shape
    halo: Shape
    parallel: int = 1
    coarse: dict[int, "Tiling"] = field(default_factory=dict)

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // c) for n, c in zip(self.frame, self.core, strict=True))

    def box(self, tile: int) -> Box:
        places = zip(np.unravel_index(tile, self.counts), self.core, self.frame, strict=True)
        return tuple(slice(int(i) * c, min(int(i + 1) * c, n)) for i, c, n in places)

    def touching(self, box: Box) -> list[int]:
        """The tiles whose cores hold any of it."""
        sides = zip(box, self.core, self.counts, strict=True)
        spans = (range(own.start // c, min(-(-own.stop // c), count)) for own, c, count in sides)
        return [int(np.ravel_multi_index(place, self.counts)) for place in product(*spans)]


def with_halo(core: Box, halos: Shape, frame: Shape) -> tuple[Box, Box]:
    """The box to read for `core`, and where the core lies within that."""
    sides = zip(core, halos, frame, strict=True)
    outer = tuple(slice(max(c.start - h, 0), min(c.stop + h, n)) for c, h, n in sides)
    pairs = zip(core, outer, strict=True)
    return outer, tuple(slice(c.start - o.start, c.stop - o.start) for c, o in pairs)


def check_fits(plan: Plan, budget: int) -> None:
    """Refuse a job that cannot keep to the budget, before anything is read."""
    cut(plan, budget)


def cut(plan: Plan, budget: int, earlier_core: Shape | None = None) -> Tiling:
    """An interrupted run's core is kept as long as it still fits."""
    frame, numbers = plan.layout.frame_shape, range(plan.layout.channels)
    channels = [(plan.method(n), plan.detail_kernel(n), plan.recipe.settings[n]) for n in numbers]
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

    coarse = {n: _coarse(plan, n, own, budget) for n in numbers if (own := plan.levels(n))}
    largest = STACK_TILE if coarse else PLANE_TILE if frame[0] == 1 else budget
    if not earlier_core and size(frame) <= min(budget, 1.5 * largest):
        return _tiling(frame, frame, (0, 0, 0), size, budget, coarse)
    halo = tuple(np.max([plan.halo(n) for n in numbers], axis=0).tolist())
    if earlier_core and size(_outer(earlier_core, halo, frame)) <= budget:
        return _tiling(frame, earlier_core, halo, size, budget, coarse)
    # A tile that is mostly halo would be slower than one that is too large for the cache.
    largest = max(
        largest,
        size(tuple(min(n, 12 * h) for n, h in zip(frame, halo, strict=True))) * (not coarse),
    )
    core = _least_work(frame, halo, size, min(largest, budget), budget)
    return _tiling(frame, core, halo, size, budget, coarse)


def _coarse(plan: Plan, channel: int, levels: Levels, budget: int) -> Tiling:
    frame, kernel = levels.coarse_shape(plan.layout.frame_shape), plan.blurs[channel].middle
    kernel = levels.coarse(kernel)
    size = plan.method(channel).memory(kernel, plan.recipe.settings[channel])
    halo = frame[0], *(n // 2 for n in kernel.shape[1:])
    core = _least_work(frame, halo, size, min(COARSE_TILE, budget), budget)
    return _tiling(frame, core, halo, size, budget)


def _tiling(
    frame: Shape,
    core: Shape,
    halo: Shape,
    size: Callable[[Shape], int],
    budget: int,
    coarse: dict[int, Tiling] | None = None,
) -> Tiling:
    parallel = np.clip(budget // size(_outer(core, halo, frame)), 1, allowed_threads())
    return Tiling(frame, core, halo, int(parallel), coarse or {})


def _outer(core: Shape, halos: Shape, frame: Shape) -> Shape:
    """The largest tile with its halo. Of two cores, each has a neighbour on one side only."""
    sides = zip(core, halos, frame, strict=True)
    return tuple(min(n, c + h * (1 if 2 * c >= n else 2)) for c, h, n in sides)


def _least_work(
    frame: Shape, halo: Shape, size: Callable[[Shape], int], wanted: int, budget: int
) -> Shape:
    """The core whose tiles need the least memory in all, as their work is in proportion to that.

    Each tile keeps to the `wanted` bytes if any can, and else to the budget.
    """
    cores = product(*map(_sides, frame, halo))
    widest = max(WIDEST_PLANE_TILE, 10 * halo[2]) if frame[0] == 1 else frame[2]
    options = [
        (size(_outer(core, halo, frame)), math.prod(Tiling(frame, core, halo).counts), core)
        for core in cores
        if core[2] <= widest
    ]
    for limit in (wanted, budget):
        if fitting := [(own * _paired(n), core) for own, n, core in options if own <= limit]:
            return min(fitting)[1]
    raise InputError(
        f"With this PSF, even the smallest tiles need {readable_size(min(options)[0])}, and the "
        f"budget is {readable_size(budget)}. Allow more memory, or use a smaller PSF."
    )


def _paired(count: int) -> int:
    """Cores come in pairs, and one would wait while the other solved an odd tile."""
    return count + count % 2 * (count > 1)


def _sides(length: int, halo: int) -> set[int]:
    """Those that part an axis evenly."""
    most = max(length // max(SMALLEST_SIDE, halo // 2), 1) if halo < length else 1
    counts = np.rint(np.geomspace(1, most, min(most, MOST_TRIED))).astype(int).tolist()
    return {-(-length // count) for count in (*counts, *range(1, min(most, 6) + 1))}

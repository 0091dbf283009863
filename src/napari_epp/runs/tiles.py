"""Cut frames into overlapping tiles that fit the memory budget and the processor's cache."""

import math
from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.images import Box, readable_size
from napari_epp.methods import Method, Settings
from napari_epp.numerics import allowed_threads
from napari_epp.plans import Plan

FASTEST_SIDE = 720  # of a plane's tiles; larger ones fall out of the cache
SMALLEST_SIDE = 16


@dataclass(frozen=True)
class Tiling:
    """Cores cover a frame once, and each is solved with `halo` more pixels on every side."""

    frame: Shape
    core: Shape
    halo: Shape
    parallel: int = 1

    @property
    def counts(self) -> Shape:
        return tuple(-(-n // c) for n, c in zip(self.frame, self.core, strict=True))

    def box(self, tile: int) -> Box:
        places = zip(np.unravel_index(tile, self.counts), self.core, self.frame, strict=True)
        return tuple(slice(int(i) * c, min(int(i + 1) * c, n)) for i, c, n in places)


def with_halo(core: Box, halos: Shape, frame: Shape) -> tuple[Box, Box]:
    """The box to read for `core`, and where the core lies within that."""
    sides = zip(core, halos, frame, strict=True)
    outer = tuple(slice(max(c.start - h, 0), min(c.stop + h, n)) for c, h, n in sides)
    pairs = zip(core, outer, strict=True)
    return outer, tuple(slice(c.start - o.start, c.stop - o.start) for c, o in pairs)


def check_fits(plan: Plan, budget: int) -> None:
    """Refuse what tiles cannot help with, before anything is read."""
    for method, kernel, settings in _channels(plan):
        if (
            not method.tiles
            and (size := method.memory(plan.layout.frame_shape, kernel, settings)) > budget
        ):
            raise InputError(
                f"The {method.name} method cannot work in tiles, and needs {readable_size(size)} "
                f"for this image; the budget is {readable_size(budget)}. Allow more memory, "
                "crop the image, or use the adaptive method."
            )


def cut(plan: Plan, budget: int, earlier_core: Shape | None = None) -> Tiling:
    """Tile an estimated plan. An interrupted run's core is kept as long as it still fits."""
    frame, channels = plan.layout.frame_shape, _channels(plan)

    def size(core: Shape, halos: Shape) -> int:
        outer = _outer(core, halos, frame)
        return max(method.memory(outer, kernel, s) for method, kernel, s in channels)

    core: Shape = frame
    halos: Shape = (0, 0, 0)
    exceeds_cache = frame[0] == 1 and math.prod(frame) > 2 * FASTEST_SIDE**2
    if all(method.tiles for method, _, _ in channels) and (
        exceeds_cache or earlier_core or size(core, halos) > budget
    ):
        halos = tuple(np.max([method.halo(k, s) for method, k, s in channels], axis=0).tolist())
        if exceeds_cache:
            side = max(FASTEST_SIDE, FASTEST_SIDE**2 // min(frame[1:]), 16 * max(halos))
            core = tuple(-(-n // -(-n // side)) for n in frame)
        while size(core, halos) > budget:
            if (smaller := _split(core, halos, frame)) is None:
                raise InputError(
                    f"With this PSF, even the smallest tiles need "
                    f"{readable_size(size(core, halos))}, and the budget is "
                    f"{readable_size(budget)}. Allow more memory, or use a smaller PSF."
                )
            core = smaller
        if earlier_core and size(earlier_core, halos) <= budget:
            core = earlier_core
    return Tiling(
        frame, core, halos, int(np.clip(budget // size(core, halos), 1, allowed_threads()))
    )


def _channels(plan: Plan) -> list[tuple[Method, Array, Settings]]:
    pairs = enumerate(zip(plan.blurs, plan.recipe.settings, strict=True))
    return [(plan.method(channel), blur.middle, settings) for channel, (blur, settings) in pairs]


def _outer(core: Shape, halos: Shape, frame: Shape) -> Shape:
    """The largest tile with its halo. Of two cores, each has a neighbour on one side only."""
    sides = zip(core, halos, frame, strict=True)
    return tuple(min(n, c + h * (1 if 2 * c >= n else 2)) for c, h, n in sides)


def _split(core: Shape, halos: Shape, frame: Shape) -> Shape | None:
    """Shrink the core along the axis where that adds the least overlap."""
    options = []
    for axis, (c, h, n) in enumerate(zip(core, halos, frame, strict=True)):
        side = -(-n // math.ceil(1.1 * -(-n // c)))
        if side >= max(SMALLEST_SIDE, h // 2):
            options.append((*core[:axis], side, *core[axis + 1 :]))
    return min(
        options, key=lambda c: math.prod(_outer(c, halos, frame)) / math.prod(c), default=None
    )

"""Deblur some time points, some planes or a region, to the pixels that the whole would get."""

import math
import time
from dataclasses import dataclass, replace

from napari_epp.common import Progress, Sliceable, Steps, within
from napari_epp.images import FREE_SHARE, Box, Image, Layout, free_memory, sliceable_lazily
from napari_epp.plans import Plan, Recipe, estimate, prepare
from napari_epp.runs import tiles
from napari_epp.runs.blocks import Blocks
from napari_epp.runs.lazy import LazyOutputs
from napari_epp.runs.result import Result
from napari_epp.runs.running import ESTIMATING_SHARE, solve_blocks
from napari_epp.runs.store import OUTPUTS


@dataclass(frozen=True, kw_only=True)
class PartBlocks(Blocks):
    """Blocks whose cores cover only `box`. Their halos reach into the rest of the image."""

    box: Box  # a slice with start and stop for each of the image's axes

    @property
    def layout(self) -> Layout:
        return replace(self.plan.layout, shape=tuple(one.stop - one.start for one in self.box))

    @property
    def cores(self) -> tiles.Tiling:
        frame = self.layout.frame_shape
        return replace(self.tiling, frame=frame, core=tuple(map(min, self.tiling.core, frame)))

    def covered(self, data: Sliceable) -> Sliceable:
        return sliceable_lazily(data)[self.box]

    def _place(self, number: int) -> tuple[int, int, Box]:
        whole, spans = self.plan.layout, []
        for own, part in zip(self.index(number), self.box, strict=True):
            first, end = (own, own + 1) if isinstance(own, int) else (own.start, own.stop)
            spans.append(slice(part.start + first, part.start + end))
        return *whole.locate(tuple(span.start for span in spans)), whole.in_frame(spans)


def run_part(
    image: Image, recipe: Recipe, budget: int, box: Box, names: tuple[str, ...] = OUTPUTS
) -> Steps[Result]:
    """The outputs within `box`, which spans all channels, from the whole image's estimates.

    They go to disk if they would not fit in memory.
    """
    yield Progress(0, "Building the PSF")
    start, data, plan = time.perf_counter(), image.data, prepare(image, recipe)
    tiles.check_fits(plan, budget)
    plan = yield from within(estimate(plan, data), 0, ESTIMATING_SHARE)
    blocks = PartBlocks(plan, _tiling(plan, budget, box), names, box=box)
    shape = blocks.layout.shape
    if len(names) * plan.dtype.itemsize * math.prod(shape) <= free_memory() * FREE_SHARE:
        return (yield from solve_blocks(blocks, data, budget, start))
    lazy = LazyOutputs(names, plan.dtype)
    lazy.store.check_room(shape)
    result = yield from solve_blocks(replace(blocks, store=lazy.store), data, budget, start)
    return replace(result, **{name: lazy.wrap(lazy.store.arrays[name]) for name in names})


def _tiling(plan: Plan, budget: int, box: Box) -> tiles.Tiling:
    """The whole's, with a tile's halos even if the whole is one tile.

    A method without tiles sees the whole frame. So does a part that would see most of it anyway,
    as that costs little more and leaves no difference at all.
    """
    whole, layout = tiles.cut(plan, budget), plan.layout
    if any(whole.halo):
        return whole
    if all(plan.method(channel).tiles for channel in range(layout.channels)):
        tiled = tiles.cut(plan, budget, whole.core)
        outer, _ = tiles.with_halo(layout.in_frame(box), tiled.halo, tiled.frame)
        if 2 * math.prod(one.stop - one.start for one in outer) < math.prod(tiled.frame):
            return tiled
    return replace(whole, halo=whole.frame)

"""Deblur some time points, some planes or a region, to the pixels that the whole would get."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_epp.common import Array, Progress, Steps, within
from napari_epp.images import FREE_SHARE, Box, Image, Index, Layout, free_memory, sliceable_lazily
from napari_epp.methods import Report
from napari_epp.plans import Plan, Recipe, estimate, prepare
from napari_epp.runs import tiles
from napari_epp.runs.blocks import Blocks
from napari_epp.runs.lazy import LazyOutputs
from napari_epp.runs.pace import with_time_left
from napari_epp.runs.result import Result
from napari_epp.runs.running import ESTIMATING_SHARE, keep_alpha
from napari_epp.runs.store import OUTPUTS


@dataclass(frozen=True, kw_only=True)
class PartBlocks(Blocks):
    """Blocks whose cores cover only `box`. Their halos reach into the rest of the image."""

    box: Box  # a slice with start and stop for each of the image's axes

    @property
    def layout(self) -> Layout:
        """Of the outputs."""
        return replace(self.plan.layout, shape=tuple(one.stop - one.start for one in self.box))

    @property
    def cores(self) -> tiles.Tiling:
        frame = self.layout.frame_shape
        return replace(self.tiling, frame=frame, core=tuple(map(min, self.tiling.core, frame)))

    def index(self, number: int) -> Index:
        frame, channel, tile = map(int, np.unravel_index(number, self._counts))
        return self.layout.index(channel, frame, self.cores.box(tile))

    @property
    def _counts(self) -> tuple[int, int, int]:
        return self.layout.frames, self.layout.channels, math.prod(self.cores.counts)

    def _place(self, number: int) -> tuple[int, int, Box]:
        whole, spans = self.plan.layout, []
        for own, part in zip(self.index(number), self.box, strict=True):
            first, end = (own, own + 1) if isinstance(own, int) else (own.start, own.stop)
            spans.append(slice(part.start + first, part.start + end))
        return *whole.locate(tuple(span.start for span in spans)), _in_frame(whole, spans)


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
    layout, lazy = blocks.layout, None
    if len(names) * plan.dtype.itemsize * math.prod(layout.shape) > free_memory() * FREE_SHARE:
        lazy = LazyOutputs(names, plan.dtype)
        lazy.store.check_room(layout.shape)
        lazy.store.begin(layout, blocks.cores.core)
        blocks = replace(blocks, store=lazy.store)
    arrays = {name: np.empty(layout.shape, plan.dtype) for name in names if lazy is None}
    reports: dict[int, Report] = {}

    def collect(number: int, solved: tuple[Report, dict[str, Array]]) -> None:
        reports[number], outputs = solved
        for name, values in outputs.items():
            arrays[name][blocks.index(number)] = values

    numbers = range(len(blocks))
    solving = with_time_left(blocks.run(data, numbers, collect, budget))
    yield from within(solving, ESTIMATING_SHARE, 1)
    keep_alpha(layout, blocks.cores, sliceable_lazily(data)[box], blocks.store, arrays)
    report = sum(map(reports.__getitem__, numbers), Report())
    outputs: dict[str, Any] = dict.fromkeys(OUTPUTS) | arrays
    if lazy is not None:
        outputs |= {name: lazy.wrap(lazy.store.arrays[name]) for name in names}
    return Result(
        **outputs,
        psf=plan.blurs[0].middle[(0,) * (3 - len(layout.space))],
        misfit=report.misfit,
        widest_psf=plan.widest_psf,
        k=max(round(report.k * plan.layout.frames / layout.frames), 1),
        iterations=report.iterations,
        converged=report.converged,
        seconds=time.perf_counter() - start,
        notices=plan.notices + report.notices,
        recipe=plan.recipe,
    )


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
        outer, _ = tiles.with_halo(_in_frame(layout, box), tiled.halo, tiled.frame)
        if 2 * math.prod(one.stop - one.start for one in outer) < math.prod(tiled.frame):
            return tiled
    return replace(whole, halo=whole.frame)


def _in_frame(layout: Layout, box: Sequence[slice]) -> Box:
    """From a slice for each of the image's axes to (z, y, x)."""
    return tuple(box[layout.axes.index(a)] if a in layout.space else slice(0, 1) for a in "ZYX")

"""The one path from an image and a recipe to a result, for widget, command and Python alike."""

import math
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Progress, Sliceable, Steps, named, share, within
from napari_epp.images import FREE_SHARE, Excerpt, Image, Layout, free_memory
from napari_epp.methods import Report
from napari_epp.numerics import is_first_run
from napari_epp.plans import Plan, Recipe, estimate, prepare
from napari_epp.runs import tiles
from napari_epp.runs.blocks import Blocks
from napari_epp.runs.lazy import LazyOutputs
from napari_epp.runs.pace import with_time_left
from napari_epp.runs.pyramid import add_levels
from napari_epp.runs.result import Result
from napari_epp.runs.store import OUTPUTS, Store

COMPILING = "Compiling for the first run"
ESTIMATING_SHARE = 0.1  # of the progress bar
SOLVING_SHARE = 0.94  # of it, if coarser levels follow


def run(
    image: Image,
    recipe: Recipe,
    budget: int,
    folder: Path | None = None,
    names: tuple[str, ...] = OUTPUTS,
) -> Steps[Result]:
    """Deblur into memory, or onto disk if there is a `folder` or the outputs are too large."""
    yield Progress(0, "Building the PSF")
    plan = prepare(image, recipe)
    if folder is None and _fits_in_memory(plan, image.data, names, budget / 2):
        return (yield from execute(plan, image.data, budget, names=names))
    lazy = LazyOutputs(names, plan.dtype, folder)
    result = yield from execute(plan, image.data, budget, lazy.store)
    return replace(result, **{name: lazy.wrap(lazy.store.arrays[name]) for name in names})


def run_for_viewing(
    image: Image, recipe: Recipe, budget: int, names: tuple[str, ...] = OUTPUTS
) -> Steps[Result]:
    """As `run`, but an image that is not in memory goes to disk, and comes back as pyramids."""
    yield Progress(0, "Building the PSF")
    plan = prepare(image, recipe)
    if _fits_in_memory(plan, image.data, names, room_if_lazy=0):
        return (yield from execute(plan, image.data, budget, names=names))
    lazy = LazyOutputs(names, plan.dtype)
    result = yield from within(execute(plan, image.data, budget, lazy.store), 0, SOLVING_SHARE)
    pyramids: dict[str, Any] = {}
    for done, name in enumerate(names):
        halving = share(add_levels(lazy.store.folder / name, plan.layout.axes), done, len(names))
        pyramids[name] = list(map(lazy.wrap, (yield from within(halving, SOLVING_SHARE, 1))))
    return replace(result, **pyramids)


def _fits_in_memory(
    plan: Plan, data: Sliceable, names: tuple[str, ...], room_if_lazy: float
) -> bool:
    room = free_memory() * FREE_SHARE if isinstance(data, np.ndarray) else room_if_lazy
    return len(names) * plan.dtype.itemsize * math.prod(plan.layout.shape) <= room


def execute(
    plan: Plan,
    data: Sliceable,
    budget: int,
    store: Store | None = None,
    names: tuple[str, ...] = OUTPUTS,
) -> Steps[Result]:
    """Estimate, tile and solve, leaving out the blocks that `store` already holds.

    The result holds the store's arrays, or without one the outputs in `names`; others are None.
    """
    steps = _execute(plan, data, budget, store, names)
    return named(steps, COMPILING) if is_first_run() else steps


def _execute(
    plan: Plan, data: Sliceable, budget: int, store: Store | None, names: tuple[str, ...]
) -> Steps[Result]:
    start = time.perf_counter()
    tiles.check_fits(plan, budget)
    if store is not None:
        store.check_room(plan.layout.shape)
    plan = yield from within(estimate(plan, data), 0, ESTIMATING_SHARE)
    tiling = tiles.cut(plan, budget, store.earlier_core() if store else None)
    blocks = Blocks(plan, tiling, tuple(store.dtypes) if store else names, store)
    return (yield from solve_blocks(blocks, data, budget, start))


def solve_blocks(blocks: Blocks, data: Sliceable, budget: int, start: float) -> Steps[Result]:
    """Those that their store does not hold yet, for a run that began at `start`."""
    plan, layout, store = blocks.plan, blocks.layout, blocks.store
    reports = store.begin(layout, blocks.cores.core) if store else {}
    arrays = {name: np.empty(layout.shape, plan.dtype) for name in blocks.names if store is None}

    def collect(number: int, solved: tuple[Report, dict[str, Array]]) -> None:
        reports[number], outputs = solved
        for name, values in outputs.items():
            arrays[name][blocks.index(number)] = values

    left = [number for number in range(len(blocks)) if number not in reports]
    resumed = (1 - ESTIMATING_SHARE) * len(reports) / len(blocks)
    solving = with_time_left(blocks.run(data, left, collect, budget))
    yield from within(solving, ESTIMATING_SHARE + resumed, 1)
    if store is not None:
        store.check_complete(len(blocks))
    _keep_alpha(layout, blocks.cores, blocks.covered(data), store, arrays)
    report, notices = blocks.summed(reports)
    middle = plan.blurs[0].middle
    return Result(
        **{**dict.fromkeys(OUTPUTS), **(store.arrays if store else arrays)},
        psf=middle[(0,) * (3 - len(plan.layout.space))],
        misfit=report.misfit,
        widest_psf=plan.widest_psf,
        frames_used=report.frames_used,
        k=max(round(report.k * (plan.layout.frames / layout.frames)), 1),
        iterations=report.iterations,
        converged=report.converged,
        seconds=time.perf_counter() - start,
        notices=notices,
        recipe=plan.recipe,
    )


def _keep_alpha(
    layout: Layout,
    tiling: tiles.Tiling,
    data: Sliceable,
    store: Store | None,
    arrays: dict[str, Array],
) -> None:
    for index in layout.alpha_indices(map(tiling.box, range(math.prod(tiling.counts)))):
        alpha = np.asarray(Excerpt(data, index))
        outputs = defaultdict(
            alpha.copy, correction=0 * alpha, residual=0 * alpha, uncertainty=0 * alpha
        )
        if store is not None:
            store.write(index, outputs)
        for name, array in arrays.items():
            array[index] = outputs[name]

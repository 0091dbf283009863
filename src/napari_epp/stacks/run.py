"""The one path from an image and a recipe to a result, for widget, command and Python alike."""

import math
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Progress, Sliceable, Steps, share, within
from napari_epp.stacks import memory, tiles
from napari_epp.stacks.blocks import Blocks
from napari_epp.stacks.image import Image
from napari_epp.stacks.layout import Layout
from napari_epp.stacks.lazy import LazyLayers
from napari_epp.stacks.plan import Plan, estimate, prepare
from napari_epp.stacks.pyramid import add_levels
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.report import Report
from napari_epp.stacks.result import Result
from napari_epp.stacks.schedule import Tasks
from napari_epp.stacks.store import LAYERS, Store
from napari_epp.stacks.window import Window

ESTIMATING_SHARE = 0.1  # of the progress bar


@dataclass(frozen=True)
class Outcome:
    plan: Plan  # with the estimates
    report: Report
    arrays: dict[str, Array]  # empty if the layers went to a store
    seconds: float

    @property
    def notices(self) -> tuple[str, ...]:
        return self.plan.notices + self.report.notices


def run(
    image: Image, recipe: Recipe, budget: int, folder: Path | None = None, pyramids: bool = False
) -> Steps[Result]:
    """Deblur into memory, or onto disk if there is a `folder` or a lazy image is large.

    With `pyramids`, an image that is not in memory always goes to disk, and each layer comes
    back as a list of levels.
    """
    yield Progress(0, "Building the PSF")
    plan = prepare(image, recipe)
    size = len(LAYERS) * plan.dtype.itemsize * math.prod(plan.layout.shape)
    if isinstance(image.data, np.ndarray):
        fits = size <= memory.free() * memory.FREE_SHARE
    else:
        fits = size <= budget / 2 and not pyramids
    if folder is None and fits:
        outcome = yield from execute(plan, image.data, budget)
        return _result(outcome, outcome.arrays)

    lazy, layers = LazyLayers(plan.dtype, folder), {}
    steps = execute(plan, image.data, budget, lazy.store)
    outcome = yield from within(steps, 0, 0.94 if pyramids else 1)
    for done, name in enumerate(LAYERS):
        layers[name] = lazy.wrap(lazy.store.arrays[name])
        if pyramids:
            halving = add_levels(lazy.store, name, plan.layout.axes)
            levels = yield from within(share(halving, done, len(LAYERS)), 0.94, 1)
            layers[name] = [lazy.wrap(level) for level in levels]
    return _result(outcome, layers)


def execute(
    plan: Plan,
    data: Sliceable,
    budget: int,
    store: Store | None = None,
    names: tuple[str, ...] = LAYERS,
) -> Steps[Outcome]:
    """Estimate, tile and solve, leaving out the blocks that `store` already holds.

    Without a store, the layers in `names` are kept in memory. One of them may be "residual".
    """
    start = time.perf_counter()
    tiles.check_fits(plan, budget)
    if store is not None:
        store.check_room(plan.layout.shape)
    plan = yield from within(estimate(plan, data), 0, ESTIMATING_SHARE)
    tiling = tiles.cut(plan, budget, store.earlier_core() if store else None)
    blocks = Blocks(plan, tiling, tuple(store.dtypes) if store else names, store)
    reports = store.begin(plan.layout, tiling.core) if store else {}
    arrays = {name: np.empty(plan.layout.shape, plan.dtype) for name in names if store is None}

    def collect(number: int, solved: tuple[Report, dict[str, Array]]) -> None:
        reports[number], layers = solved
        for name, values in layers.items():
            arrays[name][blocks.index(number)] = values

    left = [number for number in range(len(blocks)) if number not in reports]
    tasks = Tasks("Deblurring", left, lambda n: blocks.window(data, n), blocks.solve, collect)
    resumed = (1 - ESTIMATING_SHARE) * len(reports) / len(blocks)
    yield from within(tasks.run(tiling.parallel), ESTIMATING_SHARE + resumed, 1)
    _keep_alpha(plan.layout, tiling, data, store, arrays)
    report = sum((reports[number] for number in sorted(reports)), Report())
    return Outcome(plan, report, arrays, time.perf_counter() - start)


def _result(outcome: Outcome, layers: dict[str, Any]) -> Result:
    return Result(
        **layers,
        k=max(round(outcome.report.k), 1),
        iterations=outcome.report.iterations,
        converged=outcome.report.converged,
        seconds=outcome.seconds,
        notices=outcome.notices,
        recipe=outcome.plan.recipe,
    )


def _keep_alpha(
    layout: Layout,
    tiling: tiles.Tiling,
    data: Sliceable,
    store: Store | None,
    arrays: dict[str, Array],
) -> None:
    for index in layout.alpha_indices(map(tiling.box, range(math.prod(tiling.counts)))):
        alpha = np.asarray(Window(data, index))
        layers = defaultdict(alpha.copy, correction=0 * alpha, residual=0 * alpha)
        if store is not None:
            store.write(index, layers)
        for name, array in arrays.items():
            array[index] = layers[name]

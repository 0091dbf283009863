"""The coarse level of a widefield stack: each frame's haze, which all of its tiles share."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_epp.camera import unseen_regions
from napari_epp.common import Array, Shape, Sliceable, Steps, share
from napari_epp.images import Box, Excerpt
from napari_epp.methods import Haze, Levels
from napari_epp.plans import Plan
from napari_epp.runs.schedule import Tasks
from napari_epp.runs.tiles import Tiling, with_halo

Place = tuple[int, int, Box]  # a channel, a frame of it, and a box in that
HAZE_SHARE = 0.1  # of the budget, for the coarse levels that wait for their tiles
SLAB = 2**21  # pixels that are binned at once


def haze_size(plan: Plan, channel: int) -> int:
    """The bytes of one frame's coarse level."""
    return 4 * math.prod(_haze_shape(plan, channel)) if plan.levels(channel) else 0


class Hazes:
    """The coarse levels of some frames, solved as far as they are needed."""

    def __init__(self, plan: Plan, tiling: Tiling, budget: int) -> None:
        self.plan, self._tiling, self._room = plan, tiling, HAZE_SHARE * budget
        self._frames: dict[tuple[int, int], Array] = {}
        self._done: set[_Job] = set()

    def solve(self, data: Sliceable, places: Sequence[Place]) -> Steps[None]:
        """Make ready what `at` needs for those places, and forget all other frames."""
        plan, places = self.plan, [place for place in places if self.plan.levels(place[0])]
        frames = {place[:2] for place in places}
        on_disk = sum(haze_size(plan, channel) for channel, _ in frames) > self._room
        self._frames = {frame: self._frames[frame] for frame in frames & self._frames.keys()}
        for frame in frames - self._frames.keys():
            self._frames[frame] = _empty(_haze_shape(plan, frame[0]), on_disk)
        self._done = {job for job in self._done if job[:2] in frames}
        jobs = sorted({job for place in places for job in self._jobs(*place)} - self._done)
        work = _Work(plan, self._tiling, jobs)

        def excerpt(number: int) -> Excerpt:
            job = jobs[number]
            return Excerpt(data, plan.layout.index(job.channel, job.frame, work.boxes(job)[0]))

        def collect(number: int, solved: Array) -> None:
            job = jobs[number]
            self._frames[job[:2]][:, *self._tiling.coarse[job.channel].box(job.tile)] = solved
            self._done.add(job)

        if jobs:
            tasks = Tasks("Clearing the haze", range(len(jobs)), excerpt, work, collect)
            yield from tasks.run(min(own.parallel for own in self._tiling.coarse.values()))

    def at(self, channel: int, frame: int, box: Box) -> Haze | None:
        """None for a channel with one level."""
        levels = self.plan.levels(channel)
        return Haze.cut(levels, self._frames[channel, frame], box) if levels else None

    def _jobs(self, channel: int, frame: int, box: Box) -> list["_Job"]:
        tiles = self._tiling.coarse[channel].touching(_levels(self.plan, channel).coarse_box(box))
        return [_Job(channel, frame, tile) for tile in tiles]


class _Job(NamedTuple):
    channel: int
    frame: int
    tile: int


@dataclass(frozen=True)
class _Work:
    plan: Plan
    tiling: Tiling
    jobs: list[_Job]

    def boxes(self, job: _Job) -> tuple[Box, Box]:
        """The frame's pixels that it reads, and where its core lies once they are binned."""
        own, factor = self.tiling.coarse[job.channel], _levels(self.plan, job.channel).factor
        (planes, *outer), inner = with_halo(own.box(job.tile), own.halo, own.frame)
        return (planes, *(slice(factor * s.start, factor * s.stop) for s in outer)), inner

    def __call__(self, number: int, pixels: Any) -> Steps[Array]:
        plan, job = self.plan, self.jobs[number]
        (planes, _, _), inner = self.boxes(job)
        binned = self._binned(job, plan.layout.as_volume(np.asarray(pixels)), planes.start)
        kernels, settings = plan.blurs[job.channel].kernels, plan.recipe.settings[job.channel]
        levels, found = _levels(plan, job.channel), []
        for done, kernel in enumerate(kernels):
            steps = plan.method(job.channel).haze(binned, kernel, settings, levels)
            found.append((yield from share(steps, done, len(kernels)))[inner])
        return np.array(found)

    def _binned(self, job: _Job, volume: Array, first_plane: int) -> Array:
        """With NaN where it was not imaged, or where any of it saturated."""
        levels, is_unseen = _levels(self.plan, job.channel), unseen_regions(volume)
        saturation = self.plan.recipe.settings[job.channel].saturation
        binned, step = np.empty(levels.coarse_shape(volume.shape)), -(-SLAB // volume[0].size)
        for z in range(0, len(volume), step):
            own = slice(z, z + step)
            slab = self.plan.evened(volume[own], job.channel, job.frame, first_plane + z)
            binned[own] = levels.binned(np.where(is_unseen[own], np.nan, slab))
            if saturation is not None:
                binned[own][levels.binned(volume[own] >= np.float64(saturation)) > 0] = np.nan
        return binned


def _levels(plan: Plan, channel: int) -> Levels:
    levels = plan.levels(channel)
    assert levels is not None
    return levels


def _haze_shape(plan: Plan, channel: int) -> Shape:
    levels = _levels(plan, channel)
    return len(plan.blurs[channel].kernels), *levels.coarse_shape(plan.layout.frame_shape)


def _empty(shape: Shape, on_disk: bool) -> Array:
    if not on_disk:
        return np.empty(shape, np.float32)
    with tempfile.TemporaryFile() as file:  # the map keeps it for as long as it is needed
        return np.memmap(file, np.float32, "w+", shape=shape)

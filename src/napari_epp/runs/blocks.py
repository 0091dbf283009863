"""The unit of work: one tile of one frame of one channel."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from napari_epp.camera import Fault
from napari_epp.common import Array, Sliceable, Steps, within
from napari_epp.images import Excerpt, Index, Layout
from napari_epp.methods import REPEATS, Haze, Observed, Report, solve_volume, uncertainty_of
from napari_epp.plans import Plan, TimeWindow
from napari_epp.runs.borders import border_report
from napari_epp.runs.coarse import HAZE_SHARE, Hazes, Place, haze_size
from napari_epp.runs.schedule import Tasks
from napari_epp.runs.store import Store
from napari_epp.runs.tiles import Tiling, with_halo

COARSE_SHARE = 0.17  # of a run's time
MERGING_SHARE = 0.35  # of a solve's


@dataclass(frozen=True)
class Blocks:
    """All of a run's blocks, by number. It holds no pixels, so it is cheap to send to workers.

    With a `store`, each block writes its own chunks there.
    """

    plan: Plan
    tiling: Tiling
    names: tuple[str, ...]  # of the outputs to make
    store: Store | None = None

    def run(
        self,
        data: Sliceable,
        numbers: Sequence[int],
        collect: Callable[[int, tuple[Report, dict[str, Array]]], None],
        budget: int,
    ) -> Steps[None]:
        """Solve those blocks, with as many frames at a time as there is room for the haze of."""
        hazes = Hazes(self.plan, self.tiling, budget)
        first = COARSE_SHARE if self.tiling.coarse else 0.0

        def haze_of(number: int) -> tuple[Haze | None]:
            return (hazes.at(*self._seen(number)),)

        def run_wave(wave: Sequence[int]) -> Steps[None]:
            if self.tiling.coarse:
                yield from within(hazes.solve(data, list(map(self._seen, wave))), 0, first)
            excerpt = partial(self.excerpt, data)
            tasks = Tasks("Deblurring", wave, excerpt, self.solve, collect, haze_of)
            yield from within(tasks.run(self.tiling.parallel), first, 1)

        done = 0
        for wave in self._waves(numbers, HAZE_SHARE * budget):
            yield from within(
                run_wave(wave), done / len(numbers), (done + len(wave)) / len(numbers)
            )
            done += len(wave)

    def summed(self, reports: Mapping[int, Report]) -> tuple[Report, tuple[str, ...]]:
        """The blocks' reports as one, and all of the run's notices."""
        each = [Report()] * self.plan.layout.channels
        for number in sorted(reports):
            each[self._place(number)[0]] += reports[number]
        whole = sum(each, Report())
        notices = self.plan.with_notices(own.doubts for own in each).notices
        return whole, notices + self.tiling.notices + whole.notices

    def _waves(self, numbers: Sequence[int], room: float) -> list[list[int]]:
        waves: list[list[int]] = []
        size = np.inf
        for (channel, _), own in groupby(numbers, lambda number: self._place(number)[:2]):
            if (size := size + haze_size(self.plan, channel)) > room:
                waves, size = [*waves, []], haze_size(self.plan, channel)
            waves[-1] += own
        return waves

    @property
    def layout(self) -> Layout:
        """Of the outputs."""
        return self.plan.layout

    @property
    def cores(self) -> Tiling:
        """How they cover a frame of the outputs."""
        return self.tiling

    def covered(self, data: Sliceable) -> Sliceable:
        """What the outputs cover of the image."""
        return data

    def __len__(self) -> int:
        return math.prod(self._counts)

    def index(self, number: int) -> Index:
        """Where the block's result belongs."""
        frame, channel, tile = map(int, np.unravel_index(number, self._counts))
        return self.layout.index(channel, frame, self.cores.box(tile))

    def excerpt(self, data: Sliceable, number: int) -> Excerpt:
        return Excerpt(data, TimeWindow(self.plan, *self._seen(number)).index)

    def solve(
        self, number: int, pixels: Any, haze: Haze | None = None
    ) -> Steps[tuple[Report, dict[str, Array]]]:
        """Deblur what `excerpt` selected. The outputs are returned unless they were stored."""
        layout, (channel, frame, core) = self.plan.layout, self._place(number)
        outer, inner = with_halo(core, self.tiling.halo, self.tiling.frame)
        first_share = 1 / (1 + REPEATS) if "uncertainty" in self.names else 1
        merged_at = MERGING_SHARE * first_share * (self.plan.time_window(channel) > 1)
        merging = TimeWindow(self.plan, channel, frame, outer).merged(pixels)
        volume, exposures = yield from within(merging, 0, merged_at)
        blur = self.plan.blurs[channel].from_plane(outer[0].start)
        settings = self.plan.recipe.settings[channel]
        problem = self.plan.method(channel), Observed(volume, haze, exposures), blur, settings
        solution = yield from within(solve_volume(*problem), merged_at, first_share)

        def cut(x: Array) -> Array:
            return layout.from_volume(x[inner]).astype(self.plan.dtype, copy=False)

        outputs = {"restored": cut(solution.restored), "smooth": cut(solution.smooth)}
        outputs["correction"] = outputs["restored"] - outputs["smooth"]
        if "residual" in self.names:
            outputs["residual"] = cut(solution.residual())
        if "uncertainty" in self.names:
            repeats = uncertainty_of(solution, *problem, seed=number)
            outputs["uncertainty"] = cut((yield from within(repeats, first_share, 1)))
        faults = np.zeros(0) if solution.faults is None else solution.faults[inner]
        own_share = outputs["restored"].size / volume.size / (layout.frames * layout.channels)
        report = replace(
            solution.report,
            k=solution.report.k * own_share,
            missing=int(np.count_nonzero(faults == Fault.MISSING)),
            saturated=int(np.count_nonzero(faults == Fault.SATURATED)),
            hot=int(np.count_nonzero(faults == Fault.HOT)),
        )
        if exposures is not None:
            own = exposures[inner]
            report += Report(merged=own.size, exposures=float(own.sum(dtype=float)))
        report += border_report(volume, settings, blur.middle, outer, self.tiling.frame)
        outputs = {name: outputs[name] for name in self.names}
        if self.store is None:
            return report, outputs
        clipped, zeroed = self.store.write(self.index(number), outputs)
        report = replace(report, clipped=clipped, zeroed=zeroed)
        self.store.mark_done(number, self.index(number), report)
        return report, {}

    @property
    def _counts(self) -> tuple[int, int, int]:
        return self.layout.frames, self.layout.channels, math.prod(self.cores.counts)

    def _seen(self, number: int) -> Place:
        """Its place with the halo."""
        channel, frame, core = self._place(number)
        return channel, frame, with_halo(core, self.tiling.halo, self.tiling.frame)[0]

    def _place(self, number: int) -> Place:
        frame, channel, tile = map(int, np.unravel_index(number, self._counts))
        return channel, frame, self.tiling.box(tile)

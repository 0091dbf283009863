"""The unit of work: one tile of one frame of one channel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_epp.camera import Fault
from napari_epp.common import Array, Sliceable, Steps, within
from napari_epp.images import Box, Excerpt, Index
from napari_epp.methods import REPEATS, Report, solve_volume, uncertainty_of
from napari_epp.plans import Plan
from napari_epp.runs.borders import border_report
from napari_epp.runs.store import Store
from napari_epp.runs.tiles import Tiling, with_halo


@dataclass(frozen=True)
class Blocks:
    """All of a run's blocks, by number. It holds no pixels, so it is cheap to send to workers.

    With a `store`, each block writes its own chunks there.
    """

    plan: Plan
    tiling: Tiling
    names: tuple[str, ...]  # of the outputs to make
    store: Store | None = None

    def __len__(self) -> int:
        return math.prod(self._counts)

    def index(self, number: int) -> Index:
        """Where the block's result belongs."""
        return self.plan.layout.index(*self._place(number))

    def excerpt(self, data: Sliceable, number: int) -> Excerpt:
        channel, frame, core = self._place(number)
        outer, _ = with_halo(core, self.tiling.halo, self.tiling.frame)
        return Excerpt(data, self.plan.layout.index(channel, frame, outer))

    def solve(self, number: int, pixels: Any) -> Steps[tuple[Report, dict[str, Array]]]:
        """Deblur what `excerpt` selected. The outputs are returned unless they were stored."""
        layout, (channel, frame, core) = self.plan.layout, self._place(number)
        outer, inner = with_halo(core, self.tiling.halo, self.tiling.frame)
        volume = self.plan.evened(
            layout.as_volume(np.asarray(pixels)), channel, frame, outer[0].start
        )
        blur = self.plan.blurs[channel].from_plane(outer[0].start)
        problem = self.plan.method(channel), volume, blur, self.plan.recipe.settings[channel]
        first_share = 1 / (1 + REPEATS) if "uncertainty" in self.names else 1
        solution = yield from within(solve_volume(*problem), 0, first_share)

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
        if (background := problem[3].background) is not None:
            report += border_report(volume, background, blur.middle, outer, self.tiling.frame)
        outputs = {name: outputs[name] for name in self.names}
        if self.store is None:
            return report, outputs
        clipped, zeroed = self.store.write(self.index(number), outputs)
        report = replace(report, clipped=clipped, zeroed=zeroed)
        self.store.mark_done(number, self.index(number), report)
        return report, {}

    @property
    def _counts(self) -> tuple[int, int, int]:
        return self.plan.layout.frames, self.plan.layout.channels, math.prod(self.tiling.counts)

    def _place(self, number: int) -> tuple[int, int, Box]:
        frame, channel, tile = map(int, np.unravel_index(number, self._counts))
        return channel, frame, self.tiling.box(tile)

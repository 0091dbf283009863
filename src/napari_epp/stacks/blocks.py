"""The unit of work: one tile of one frame of one channel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_epp.common import Array, Sliceable, Steps
from napari_epp.solver import methods
from napari_epp.solver.adaptive.outliers import Fault
from napari_epp.stacks.layout import Box, Index
from napari_epp.stacks.plan import Plan
from napari_epp.stacks.report import Report
from napari_epp.stacks.store import Store
from napari_epp.stacks.tiles import Tiling, with_halo
from napari_epp.stacks.window import Window


@dataclass(frozen=True)
class Blocks:
    """All of a run's blocks, by number. It holds no pixels, so it is cheap to send to workers.

    With a `store`, each block writes its own chunks there.
    """

    plan: Plan
    tiling: Tiling
    names: tuple[str, ...]  # of the layers to make
    store: Store | None = None

    def __len__(self) -> int:
        return math.prod(self._counts)

    def index(self, number: int) -> Index:
        """Where the block's result belongs."""
        return self.plan.layout.index(*self._place(number))

    def window(self, data: Sliceable, number: int) -> Window:
        channel, frame, core = self._place(number)
        outer, _ = with_halo(core, self.tiling.halo, self.tiling.frame)
        return Window(data, self.plan.layout.index(channel, frame, outer))

    def solve(self, number: int, pixels: Any) -> Steps[tuple[Report, dict[str, Array]]]:
        """Deblur what `window` selected. The layers are returned unless they were stored."""
        layout, (channel, _, core) = self.plan.layout, self._place(number)
        volume = layout.as_volume(np.asarray(pixels))
        kernel, settings = self.plan.kernels[channel], self.plan.recipe.settings[channel]
        solution = yield from methods.solve(volume, kernel, settings)

        _, inner = with_halo(core, self.tiling.halo, self.tiling.frame)

        def cut(x: Array) -> Array:
            return layout.from_volume(x[inner]).astype(self.plan.dtype, copy=False)

        restored, smooth = cut(solution.restored), cut(solution.smooth)
        layers = {"restored": restored, "smooth": smooth, "correction": restored - smooth}
        layers = {
            name: layers[name] if name in layers else cut(solution.residual())
            for name in self.names
        }
        faults = np.zeros(0) if solution.faults is None else solution.faults[inner]
        report = Report(
            k=solution.k * restored.size / volume.size / (layout.frames * layout.channels),
            iterations=solution.iterations,
            converged=solution.converged,
            missing=int(np.count_nonzero(faults == Fault.MISSING)),
            saturated=int(np.count_nonzero(faults == Fault.SATURATED)),
            hot=int(np.count_nonzero(faults == Fault.HOT)),
            remarks=solution.notices,
        )
        if self.store is None:
            return report, layers
        report = replace(report, clipped=self.store.write(self.index(number), layers))
        self.store.mark_done(number, report)
        return report, {}

    @property
    def _counts(self) -> tuple[int, int, int]:
        return self.plan.layout.frames, self.plan.layout.channels, math.prod(self.tiling.counts)

    def _place(self, number: int) -> tuple[int, int, Box]:
        frame, channel, tile = map(int, np.unravel_index(number, self._counts))
        return channel, frame, self.tiling.box(tile)

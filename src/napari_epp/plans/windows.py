"""Read a part of a frame as its method is to see it: evened out, and merged over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_epp.common import Array, Sliceable, Steps
from napari_epp.images import Box, Excerpt, Index
from napari_epp.plans.plan import Plan


@dataclass(frozen=True)
class Window:
    """One box in a frame, and in the time points that it draws on.

    Those lie evenly around it, with the odd one in the past. The film's ends cut them short.
    """

    plan: Plan
    channel: int
    frame: int
    box: Box

    @property
    def index(self) -> Index:
        """What is to be read of the image."""
        if len(times := self._times) == 1:
            return self._at(None)
        return self._at(slice(times.start, times.stop))

    def read(self, data: Sliceable) -> Steps[tuple[Array, Array | None]]:
        return self.merged(Excerpt(data, self.index))

    def merged(self, pixels: Any) -> Steps[tuple[Array, Array | None]]:
        """From what `index` selects: a volume, and its exposures unless it is on its own."""
        plan, layout, times = self.plan, self.plan.layout, self._times
        film = np.asarray(pixels)
        if len(times) == 1:
            return self._evened(film, self.frame), None
        before = self.index[: layout.time_axis]
        film = np.moveaxis(film, sum(isinstance(part, slice) for part in before), 0)

        points = ([0 if isinstance(i, slice) else i for i in self._at(time)] for time in times)
        frames = map(self._evened, film, (layout.locate(tuple(point))[1] for point in points))
        kernel, settings = plan.blurs[self.channel].middle, plan.recipe.settings[self.channel]
        own, corner = times.index(self._now), tuple(part.start for part in self.box)
        return (yield from plan.method(self.channel).merge(frames, own, corner, kernel, settings))

    def _evened(self, pixels: Array, frame: int) -> Array:
        volume = self.plan.layout.as_volume(pixels)
        return self.plan.evened(volume, self.channel, frame, self.box[0].start)

    def _at(self, time: int | slice | None) -> Index:
        index, axis = self.plan.layout.index(self.channel, self.frame, self.box), self._axis
        return index if time is None else (*index[:axis], time, *index[axis + 1 :])

    @property
    def _axis(self) -> int:
        return self.plan.layout.time_axis or 0

    @property
    def _now(self) -> Any:
        return self._at(None)[self._axis]

    @property
    def _times(self) -> range:
        if (length := self.plan.time_window(self.channel)) == 1:
            return range(1)
        first = self._now - length // 2
        return range(max(first, 0), min(first + length, self.plan.layout.shape[self._axis]))

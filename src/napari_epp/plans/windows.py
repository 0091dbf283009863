"""Read a part of a frame as its method is to see it: evened out, and merged over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_epp.common import Array, Sliceable, Steps
from napari_epp.images import Box, Excerpt, Index
from napari_epp.plans.plan import Plan


@dataclass(frozen=True)
class TimeWindow:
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
        layout, index = self.plan.layout, self.plan.layout.index(self.channel, self.frame, self.box)
        if (axis := layout.time_axis) is None or self._length == 1:
            return index
        first = layout.time_of(self.frame) - self._length // 2
        times = slice(max(first, 0), min(first + self._length, layout.shape[axis]))
        return (*index[:axis], times, *index[axis + 1 :])

    def read(self, data: Sliceable) -> Steps[tuple[Array, Array | None]]:
        return self.merged(Excerpt(data, self.index))

    def merged(self, pixels: Any) -> Steps[tuple[Array, Array | None]]:
        """From what `index` selects: a volume, and with a time window its exposures."""
        plan, layout, film = self.plan, self.plan.layout, np.asarray(pixels)
        if self._length == 1:
            return self._evened(film, self.frame), None
        place = sum(isinstance(part, slice) for part in self.index[: layout.time_axis])
        now = layout.time_of(self.frame)
        own = min(now, self._length // 2)
        frames = (
            self._evened(one, layout.at_time(self.frame, time))
            for time, one in enumerate(np.moveaxis(film, place, 0), now - own)
        )
        kernel, settings = plan.blurs[self.channel].middle, plan.recipe.settings[self.channel]
        corner = tuple(part.start for part in self.box)
        return (yield from plan.method(self.channel).merge(frames, own, corner, kernel, settings))

    @property
    def _length(self) -> int:
        return self.plan.time_window(self.channel)

    def _evened(self, pixels: Array, frame: int) -> Array:
        volume = self.plan.layout.as_volume(pixels)
        return self.plan.evened(volume, self.channel, frame, self.box[0].start)

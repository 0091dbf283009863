"""Which axes are deblurred together, which share their estimates, and which are channels."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from napari_epp.common import Array, Shape

Box: TypeAlias = tuple[slice, ...]  # (z, y, x)
Index: TypeAlias = tuple[int | slice, ...]
WHOLE: Box = (slice(None),) * 3


@dataclass(frozen=True)
class Layout:
    """An image as channels × frames, where a frame is one signal, plane or volume.

    `space` names the axes of a frame: "X", "YX" or "ZYX".
    """

    shape: Shape
    axes: str
    space: str

    @property
    def frame_shape(self) -> Shape:
        """As a volume, with length 1 on the axes that a frame does not have."""
        return tuple(self.shape[self.axes.index(a)] if a in self.space else 1 for a in "ZYX")

    @property
    def frames(self) -> int:
        return math.prod(self.shape[axis] for axis in self._frame_axes)

    @property
    def channels(self) -> int:
        """How many there are, leaving out alpha."""
        return math.prod(self._channel_shape)

    @property
    def time_axis(self) -> int | None:
        """The first axis T with more than one entry, if there is one."""
        return next((i for i, a in enumerate(self.axes) if a == "T" and self.shape[i] > 1), None)

    @property
    def alpha_axis(self) -> int | None:
        """The axis of colours whose last one is alpha, if there is one."""
        axis = self.axes.find("S")
        return axis if axis >= 0 and self.shape[axis] in (2, 4) else None

    def alpha_indices(self, boxes: Iterable[Box]) -> Iterator[Index]:
        """Where alpha is in each of `boxes`, for every frame."""
        if (axis := self.alpha_axis) is None:
            return
        for box, frame, channel in product(boxes, range(self.frames), range(self.channels)):
            if (index := self.index(channel, frame, box))[axis] == 0:
                yield (*index[:axis], self.shape[axis] - 1, *index[axis + 1 :])

    def index(self, channel: int, frame: int, box: Box = WHOLE) -> Index:
        index: list[Any] = [box["ZYX".find(letter)] for letter in self.axes]
        frame_sizes = [self.shape[axis] for axis in self._frame_axes]
        places = (
            *np.unravel_index(channel, self._channel_shape),
            *np.unravel_index(frame, frame_sizes),
        )
        for axis, place in zip(self._channel_axes + self._frame_axes, places, strict=True):
            index[axis] = int(place)
        return tuple(index)

    def locate(self, point: Shape) -> tuple[int, int]:
        """The channel and the frame in which a pixel lies."""
        channel = frame = 0
        for axis, size in zip(self._channel_axes, self._channel_shape, strict=True):
            channel = channel * size + min(point[axis], size - 1)
        for axis in self._frame_axes:
            frame = frame * self.shape[axis] + point[axis]
        return channel, frame

    def time_of(self, frame: int) -> int:
        """Its place on the time axis, which there must be."""
        return frame // self._time_stride % self.shape[self.time_axis or 0]

    def at_time(self, frame: int, time: int) -> int:
        """The frame that differs from this one only in being at that time."""
        return frame + (time - self.time_of(frame)) * self._time_stride

    def in_frame(self, spans: Sequence[slice]) -> Box:
        """From a slice for each of the image's axes to (z, y, x)."""
        return tuple(spans[self.axes.index(a)] if a in self.space else slice(0, 1) for a in "ZYX")

    def as_volume(self, pixels: Array) -> Array:
        """What `index` selected, with the axes (z, y, x)."""
        return pixels.transpose(self._order)[(None,) * (3 - len(self.space))]

    def from_volume(self, volume: Array) -> Array:
        return volume[(0,) * (3 - len(self.space))].transpose(np.argsort(self._order))

    @property
    def _time_stride(self) -> int:
        later = (axis for axis in self._frame_axes if axis > (self.time_axis or 0))
        return math.prod(self.shape[axis] for axis in later)

    @property
    def _order(self) -> list[int]:
        stored = [letter for letter in self.axes if letter in self.space]
        return [stored.index(letter) for letter in self.space]

    @property
    def _channel_axes(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.axes) if letter in "CS"]

    @property
    def _channel_shape(self) -> list[int]:
        return [self.shape[axis] - (axis == self.alpha_axis) for axis in self._channel_axes]

    @property
    def _frame_axes(self) -> list[int]:
        return [axis for axis, letter in enumerate(self.axes) if letter not in "CS" + self.space]

"""Read and score crops of one channel, so that no estimate has to load a large image whole."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_epp.camera import Flicker
from napari_epp.common import Array, Progress, Shape, Sliceable, Steps, T, finish
from napari_epp.images import Box, Excerpt, Layout


def side_by_side(length: int, side: int) -> Sequence[int]:
    """Where crops start that cover an axis. The last is moved back to end with it."""
    return [min(start, length - side) for start in range(0, length, side)]


def centred(length: int, side: int) -> Sequence[int]:
    """Where a single crop starts that lies in the middle of an axis."""
    return [(length - side) // 2]


def evenly_spread(length: int, side: int) -> Sequence[int]:
    """Where crops start that span an axis. No crop is added for less than a quarter of one."""
    count = math.ceil(length / side - 0.25)
    if count == 1:
        return centred(length, side)
    return [int(start) for start in np.linspace(0, length - side, count)]


def _contrast(crop: Array) -> float:
    values = crop[np.isfinite(crop)].astype(float)
    return float(values.std()) if values.size else 0.0


@dataclass(frozen=True)
class Crops:
    """A channel's crops, numbered through all its frames. None is read until it is asked for.

    They have the `shape` (z, y, x), or less where a frame is smaller, and `placing` says where they
    start along each axis. `flicker`, by channel and frame, is taken out of them.
    """

    data: Sliceable
    layout: Layout
    channel: int
    shape: Shape
    placing: Callable[[int, int], Sequence[int]] = side_by_side
    flicker: Mapping[tuple[int, int], Flicker] = field(default_factory=dict)

    def __len__(self) -> int:
        return math.prod(self._counts)

    def place(self, number: int) -> tuple[int, Shape]:
        """The crop's frame, and its first pixel (z, y, x) there."""
        frame, *places = np.unravel_index(number, self._counts)
        return int(frame), tuple(own[int(i)] for own, i in zip(self._starts, places, strict=True))

    def box(self, number: int) -> tuple[int, Box]:
        """The crop's frame, and what it covers there."""
        frame, corner = self.place(number)
        return frame, tuple(slice(i, i + n) for i, n in zip(corner, self.shape, strict=True))

    def read(self, number: int) -> Array:
        frame, box = self.box(number)
        pixels = np.asarray(Excerpt(self.data, self.layout.index(self.channel, frame, box)))
        volume, flicker = self.layout.as_volume(pixels), self.flicker.get((self.channel, frame))
        return volume if flicker is None else flicker.evened(volume, box[0].start)

    def scan(
        self, score: Callable[[Array], T], most: int, stage: str = "Looking over the image"
    ) -> Steps[dict[int, T]]:
        """The scores of at most `most` crops, by number. They are drawn alike on every run."""
        drawn = np.random.default_rng(0).choice(len(self), min(len(self), most), replace=False)
        scores = {}
        for done, number in enumerate(sorted(drawn.tolist())):
            yield Progress(done / len(drawn), stage)
            scores[number] = score(self.read(number))
        return scores

    def busiest(self, most: int) -> Array | None:
        """Of at most `most` crops, that with the most contrast, unless all are blank."""
        contrasts = finish(self.scan(_contrast, most))
        number = max(contrasts, key=contrasts.__getitem__)
        return self.read(number) if contrasts[number] else None

    @cached_property
    def _starts(self) -> list[Sequence[int]]:
        sides = zip(self.layout.frame_shape, self.shape, strict=True)
        return [self.placing(length, min(side, length)) for length, side in sides]

    @property
    def _counts(self) -> Shape:
        return self.layout.frames, *map(len, self._starts)

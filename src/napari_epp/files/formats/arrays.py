"""Pixels that stay in their file until a part is asked for. All of these can go to a worker."""

import math
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.files.formats.damage import claims_too_much, explained


@dataclass(frozen=True)
class MappedArray:
    """Uncompressed pixels. Each read maps the file anew, so that its pages leave memory."""

    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    strides: Shape | None = None  # bytes; by default those of rows without padding

    def __post_init__(self) -> None:
        is_negative = self.offset < 0 or min(self.shape, default=0) < 0
        if is_negative or self.offset + self._length > self.path.stat().st_size:
            raise claims_too_much(self.shape)

    @property
    def _length(self) -> int:
        if self.strides is None:
            return math.prod(map(int, self.shape)) * self.dtype.itemsize
        steps = zip(self.shape, self.strides, strict=True)
        return sum((size - 1) * stride for size, stride in steps) + self.dtype.itemsize

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        mapped = np.memmap(self.path, np.uint8, "r", self.offset, self._length)
        return np.array(np.ndarray(self.shape, self.dtype, mapped, strides=self.strides)[index])


class Handle:
    """A file that `opener` opens on first use, and that one thread uses at a time."""

    def __init__(self, path: Path, opener: Callable[[], Any]) -> None:
        self._path, self._opener, self._lock = path, opener, threading.Lock()
        self._file: Any = None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with self._lock, explained(self._path):
            if self._file is None:
                self._file = self._opener()
                weakref.finalize(self, self._file.close)
            yield self._file

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path, self._opener)


@dataclass(frozen=True, eq=False)
class Frames:
    """`read(place, box)` gives a box of the frame at a place on the first `leading` axes."""

    read: Callable[[Shape, tuple[slice, ...]], Array]
    shape: Shape
    dtype: np.dtype[Any]
    leading: int

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        given = index if isinstance(index, tuple) else (index,)
        parts = (*given, *[slice(None)] * (self.ndim - len(given)))
        picks: list[Any] = [range(n)[part] for n, part in zip(self.shape, parts, strict=True)]
        ranges = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        out = np.empty([len(one) for one in ranges], self.dtype)
        if out.size:
            outer, inner = ranges[: self.leading], ranges[self.leading :]
            box = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in inner)
            steps = tuple(slice(None, None, r.step) for r in inner)
            frames = out.reshape(-1, *out.shape[self.leading :])
            for number, place in enumerate(product(*outer)):
                frames[number] = self.read(place, box)[steps]
        return out.reshape([len(pick) for pick in picks if isinstance(pick, range)])

"""What every reader builds on: series, arrays that are read on demand, and incomplete images.

All of these arrays can be pickled, and so sent to a cluster's workers.
"""

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape, Sliceable
from napari_epp.files.formats.damage import DamageError, GapError, explained, size_error
from napari_epp.images import GUESSED, Image, sliceable_lazily, unnamed_axes
from napari_epp.notices import Kind, Notice

MOST_SERIES = 10**6


@dataclass(frozen=True)
class Series:
    """One of the images that a file holds: a scene, position or well.

    `files` are all those that `read` may need, and a folder stands for everything in it.
    `is_primary` is false for a thumbnail, and for an image of which the opened file holds no part.
    """

    name: str
    read: Callable[[], Image]
    files: tuple[Path, ...]
    is_primary: bool = True


def series_indices(
    letters: Sequence[str], shape: Sequence[int], series_axes: str
) -> list[dict[str, int]]:
    """Return each combination of indices on `series_axes`, the axes that separate images."""
    sizes = {a: n for a, n in zip(letters, shape, strict=True) if a in series_axes}
    if math.prod(sizes.values()) > MOST_SERIES:
        raise size_error(tuple(shape))
    return [dict(zip(sizes, place, strict=True)) for place in np.ndindex(*sizes.values())]


def series_name(name: str, place: dict[str, int]) -> str:
    return " ".join([name, *(f"{letter}{index}" for letter, index in place.items())]).strip()


def with_well(name: str, well: str | None) -> str:
    return f"{well} {name}".strip() if well and well not in name else name


def image_from(
    levels: Sequence[Sliceable],
    letters: str,
    place: dict[str, int] | None = None,
    *,
    squeeze: str = "",
    **fields: Any,
) -> Image:
    """Build the image at `place` from pyramid levels whose axes are `letters`.

    Axes in `squeeze` are dropped if they have length 1. An xz scan gains a y of length 1.
    """
    index: list[Any] = [
        (place or {}).get(letter, 0 if size == 1 and letter in squeeze else slice(None))
        for letter, size in zip(letters, levels[0].shape, strict=True)
    ]
    axes = "".join(a for a, part in zip(letters, index, strict=True) if part == slice(None))
    if "Y" not in axes and len(axes) > 1:
        index.insert(letters.index("X"), None)
        axes = axes.replace("X", "YX")
    if any(part != slice(None) for part in index):
        levels = [sliceable_lazily(level)[tuple(index)] for level in levels]
    return Image(levels[0], axes, levels=tuple(levels[1:]), **fields)


def unlabelled_image(data: Sliceable) -> Image:
    """Return an array that names no axes as an image. A last axis of 3 or 4 is taken as colours."""
    if (ndim := len(data.shape)) > 2 and data.shape[-1] in (3, 4):
        return Image(data, unnamed_axes(ndim - 1) + "S", origins={"axes": GUESSED})
    return Image(data, unnamed_axes(ndim))


def with_corner_position(image: Image) -> Image:
    """Turn a position that is the centre of the field into that of the first pixel."""
    if not (image.position and image.spacing):
        return image
    pairs = zip("YX", image.position[-2:], image.spacing[-2:], strict=True)
    corner = (round(centre - step * (image.size(a) - 1) / 2, 6) for a, centre, step in pairs)
    return replace(image, position=(*image.position[:-2], *corner))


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
            raise size_error(self.shape)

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


class LazyFile:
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
class FrameArray:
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
        out = np.empty([len(span) for span in ranges], self.dtype)
        if out.size:
            outer, inner = ranges[: self.leading], ranges[self.leading :]
            box = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in inner)
            steps = tuple(slice(None, None, r.step) for r in inner)
            frames = out.reshape(-1, *out.shape[self.leading :])
            for number, place in enumerate(product(*outer)):
                frames[number] = self.read(place, box)[steps]
        return out.reshape([len(pick) for pick in picks if isinstance(pick, range)])


def complete_time_points(
    image: Image, is_present: Array, *, is_cut: bool, planned: int | None = 0
) -> Image:
    """Keep the complete time points of an acquisition that was stopped, or a file that was cut.

    `is_present` marks the planes along the image's first axes. `planned` counts the time points if
    they were more than the image's, and is None if a cut has taken an unknown number.
    """
    axis = image.axes.find("T", 0, is_present.ndim)
    by_time = np.moveaxis(is_present, axis, 0) if axis >= 0 else is_present[None]
    is_complete = by_time.reshape(len(by_time), -1).all(axis=1)
    count = int(np.argmin(np.append(is_complete, False)))
    if not count or by_time[count + 1 :].any():
        raise missing_planes_error(int(is_present.sum()), is_present.size, is_cut=is_cut)
    if planned is None:
        finding = f"The file was cut short, and holds only the first {count} of its time points."
    elif count < (planned := max(planned, len(by_time))):
        finding = f"The file holds only the first {count} of its {planned} time points."
    else:
        return image
    return cropped(image, (*[slice(None)] * axis, slice(count)) if axis >= 0 else (), finding)


def missing_planes_error(held: int, wanted: int, *, is_cut: bool) -> ValueError:
    return (DamageError if is_cut else GapError)(f"it holds {held} of this image's {wanted} planes")


def cropped(image: Image, box: tuple[slice, ...], finding: str) -> Image:
    """Return that box on the image's first axes, with a notice of what is missing."""
    data, *levels = (sliceable_lazily(level)[box] for level in (image.data, *image.levels))
    along = dict(zip(image.axes, box, strict=False))
    channels = tuple(map(image.channel, range(image.size("C"))))[along.get("C", slice(None))]
    notices = (*image.notices, Notice(finding, Kind.FILE, "check"))
    return replace(image, data=data, levels=tuple(levels), channels=channels, notices=notices)

"""Find the file behind a layer, as napari's readers and Split Stack drop what it says."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from napari.utils.history import get_open_history

from napari_epp.common import METADATA_KEY, Array, Sliceable
from napari_epp.errors import InputError
from napari_epp.files import SUFFIXES, list_series, open_image, stem
from napari_epp.images import Excerpt, Image

WITHOUT_METADATA = (".png", ".jpg", ".jpeg", ".npy")
PATCH = 48  # the side of the part on which a layer and a file must agree
MOST_TRIED = 16  # series of a file, and channels of a series
MOST_LISTED = 5000  # files of a folder


class Found(NamedTuple):
    path: Path
    number: int  # of the series
    image: Image


_seen_paths: dict[Path, None] = {}  # Split Stack's layers forget theirs
_found: WeakKeyDictionary[Any, tuple[int, Found | None]] = WeakKeyDictionary()


def file_behind(layer: Any, data: Sliceable) -> Found | None:
    """The file that holds a layer's pixels, and its description of just those."""
    if layer not in _found or _found[layer][0] != id(data):
        matches = (_match(path, data, layer) for path in _candidates(layer))
        _found[layer] = id(data), next(filter(None, matches), None)
    return _found[layer][1]


def series_names(path: Path) -> list[str]:
    try:
        return _names(path, path.stat().st_mtime_ns)
    except (InputError, OSError):  # it has been moved since
        return []


def _candidates(layer: Any) -> Iterator[Path]:
    """Its own path, or else the files that it may be named after, in the folders last opened."""
    parent = layer.source.parent and layer.source.parent()
    known = layer.metadata.get(METADATA_KEY, {}).get("path")
    if path := layer.source.path or known or (parent and parent.source.path):
        _seen_paths[Path(path)] = None
        yield Path(path)
    elif " layer " in layer.name:
        yield from reversed(list(_seen_paths)[-MOST_TRIED:])
        for folder in get_open_history():
            for path in islice(Path(folder).glob("*.*"), MOST_LISTED):
                if path.suffix.lower() in SUFFIXES and layer.name.startswith(stem(path)):
                    yield path


def _match(path: Path, data: Sliceable, layer: Any) -> Found | None:
    if not path.exists() or path.suffix.lower() in WITHOUT_METADATA:
        return None
    try:
        fitting = [
            (number, *part)
            for number, image in enumerate(_series(path, path.stat().st_mtime_ns))
            for part in _parts_shaped_like(image, tuple(data.shape))
        ]
        # Pixels may have been edited since, which does not matter if there is no other candidate.
        is_sole = len(fitting) == 1 and layer.source.path
        own = _patch(data, tuple(data.shape))
        for number, image, place in fitting:
            if is_sole or np.array_equal(_patch(image.data, place), own, equal_nan=True):
                return Found(path, number, _described(image, place, data))
    except (InputError, OSError):
        pass
    return None


@lru_cache(maxsize=8)
def _names(path: Path, _modified: int) -> list[str]:
    return list_series(path)


@lru_cache(maxsize=8)
def _series(path: Path, modified: int) -> list[Image]:
    numbers = range(min(len(_names(path, modified)), MOST_TRIED))
    return [open_image(path, number, lazy=True) for number in numbers]


Place = tuple[int | range, ...]  # for each axis: its length if kept, or the one index taken


def _parts_shaped_like(image: Image, shape: tuple[int, ...]) -> Iterator[tuple[Image, Place]]:
    """The whole image, or each of its slices along one axis. Axes of length 1 do not count."""
    own, wanted = tuple(image.data.shape), [n for n in shape if n > 1]
    if [n for n in own if n > 1] == wanted:
        yield image, own
    for axis, length in enumerate(own):
        rest = own[:axis] + own[axis + 1 :]
        if length > 1 and image.axes[axis] not in "YX" and [n for n in rest if n > 1] == wanted:
            for index in range(min(length, MOST_TRIED)):
                yield image, (*own[:axis], range(index, index + 1), *own[axis + 1 :])


def _patch(data: Sliceable, place: Place) -> Array:
    long = [axis for axis, part in enumerate(place) if isinstance(part, int) and part > 4][-2:]
    starts = (part.start if isinstance(part, range) else part // 2 for part in place)
    box = (slice(i, i + (PATCH if axis in long else 1)) for axis, i in enumerate(starts))
    return np.asarray(Excerpt(data, tuple(box)), float).ravel()


def _described(image: Image, place: Place, data: Sliceable) -> Image:
    pairs = list(zip(image.axes, place, strict=True))
    kept = [(letter, part) for letter, part in pairs if isinstance(part, int)]
    if len(kept) != len(data.shape):
        letters = iter(letter for letter, length in kept if length > 1)
        kept = [(next(letters) if length > 1 else "T", length) for length in data.shape]
    taken = [part.start for letter, part in pairs if letter == "C" and isinstance(part, range)]
    return replace(
        image,
        data=data,
        axes="".join(letter for letter, _ in kept),
        channels=(image.channel(taken[0]),) if taken else image.channels,
        levels=(),
    )

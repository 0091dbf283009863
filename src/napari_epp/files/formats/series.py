"""The several images that one file may hold: its scenes, positions or wells."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Sliceable
from napari_epp.files.formats.damage import claims_too_much
from napari_epp.images import Image, sliceable_lazily

MOST_SERIES = 10**6


@dataclass(frozen=True)
class Series:
    """`files` are all those that `read` may need, and a folder stands for everything in it.

    `is_own` is false for a thumbnail, and for an image of which the opened file holds no part.
    """

    name: str
    read: Callable[[], Image]
    files: tuple[Path, ...]
    is_own: bool = True


def positions(letters: Sequence[str], shape: Sequence[int], apart: str) -> list[dict[str, int]]:
    """Each combination of indices on the axes in `apart`, which separate images."""
    sizes = {a: n for a, n in zip(letters, shape, strict=True) if a in apart}
    if math.prod(sizes.values()) > MOST_SERIES:
        raise claims_too_much(tuple(shape))
    return [dict(zip(sizes, place, strict=True)) for place in np.ndindex(*sizes.values())]


def position_name(name: str, place: dict[str, int]) -> str:
    return " ".join([name, *(f"{letter}{index}" for letter, index in place.items())]).strip()


def at_position(data: Sliceable, letters: Sequence[str], place: dict[str, int]) -> tuple[Any, str]:
    """One of `positions`, and its axes. A scan without y, such as xz, gains a y of length 1."""
    index: list[Any] = [place.get(letter, slice(None)) for letter in letters]
    axes = "".join(letter for letter in letters if letter not in place)
    if "Y" not in axes and len(axes) > 1:
        index.insert(list(letters).index("X"), None)
        axes = axes.replace("X", "YX")
    is_whole = all(part == slice(None) for part in index)
    return (data if is_whole else sliceable_lazily(data)[tuple(index)]), axes

"""Files of one plane each, taken together as a stack."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.files.formats.arrays import Frames
from napari_epp.images import Excerpt, Image
from napari_epp.notices import Kind, Notice

_WORDS = {"T": "t|time|frame", "C": "c|ch|channel|w", "Z": "z|slice|plane"}


def natural_order(path: Path) -> list[tuple[int, int | str]]:
    """A key that puts z2 before z10."""
    parts = re.split(r"(\d+)", path.name.lower())
    return [(0, int(part)) if part.isdecimal() else (1, part) for part in parts]


def common_name(paths: Sequence[Path]) -> str:
    shared = os.path.commonprefix([path.stem for path in paths])  # noqa: RUF071
    words = "|".join(_WORDS.values())
    return re.sub(rf"(?i)([\W_]+({words})?|^({words})?)?\d*$", "", shared) or paths[0].parent.name


def stack_of(paths: Sequence[Path], read: Callable[[Path], Image]) -> Image:
    """Numbers after t, c and z in the names give those axes. Otherwise the files are z planes."""
    first = read(paths[0])
    axes, grid = _grid(paths, first.axes)
    frame, dtype = tuple(first.data.shape), np.dtype(first.data.dtype).newbyteorder("=")
    channels = first.channels
    if "C" in axes:
        starts = grid[tuple(slice(None) if letter == "C" else 0 for letter in axes)]
        channels = tuple(read(path).channel(0) for path in starts)
    spacing = first.spacing
    if "Z" in axes and spacing and len(spacing) == 2:
        second = read(grid[tuple(int(letter == "Z") for letter in axes)])
        heights = [x.position[0] for x in (first, second) if x.position and len(x.position) == 3]
        if len(heights) == 2 and (step := round(abs(heights[1] - heights[0]), 6)):
            spacing = (step, *spacing)
    sizes = ", ".join(f"{n} along {a.lower()}" for a, n in zip(axes, grid.shape, strict=True))
    notice = f"{len(paths)} files were taken as one image, by their names: {sizes}."
    return replace(
        first,
        data=Frames(
            partial(_read_plane, read, grid, frame, dtype), grid.shape + frame, dtype, grid.ndim
        ),
        axes=axes + first.axes,
        spacing=spacing,
        channels=channels,
        levels=(),
        notices=(Notice(notice, Kind.AXES), *first.notices),
    )


def _grid(paths: Sequence[Path], taken: str) -> tuple[str, Array]:
    numbers = {}
    for letter, words in _WORDS.items():
        found = [re.findall(rf"(?<![a-z])(?:{words})_?(\d+)", path.stem.lower()) for path in paths]
        if all(found) and len(values := {int(one[-1]) for one in found}) > 1:
            ranks = {value: rank for rank, value in enumerate(sorted(values))}
            numbers[letter] = [ranks[int(one[-1])] for one in found]
            if letter == "Z" and len(set(np.diff(sorted(values)))) > 1:
                raise InputError(
                    f"The z numbers of the files beside {paths[0].name} have a gap; add the "
                    "missing planes."
                )
    if not numbers:
        numbers = {"T" if "Z" in taken else "Z": list(range(len(paths)))}
    shape = tuple(max(ranks) + 1 for ranks in numbers.values())
    places = set(zip(*numbers.values(), strict=True))
    if len(places) != len(paths) or math.prod(shape) != len(paths) or set(numbers) & set(taken):
        raise InputError(
            f"The {len(paths)} files from {paths[0].name} on do not make one stack along "
            f"{', '.join(numbers).lower()}; give the planes of one stack, with none missing."
        )
    grid = np.empty(shape, object)
    for path, *place in zip(paths, *numbers.values(), strict=True):
        grid[tuple(place)] = path
    return "".join(numbers), grid


def _read_plane(
    read: Callable[[Path], Image],
    grid: Array,
    frame: Shape,
    dtype: np.dtype[np.generic],
    place: Shape,
    box: tuple[slice, ...],
) -> Array:
    data = read(grid[place]).data
    if tuple(data.shape) != frame or data.dtype.newbyteorder("=") != dtype:
        raise InputError(
            f"{grid[place].name} has the shape {tuple(data.shape)} and type {data.dtype}, unlike "
            f"the first plane's {frame} and {dtype}; leave it out of the stack."
        )
    return np.asarray(Excerpt(data, box))

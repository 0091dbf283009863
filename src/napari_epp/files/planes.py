"""Files of one plane each, taken together as a stack."""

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
from napari_epp.files.numbering import WORDS, relative
from napari_epp.files.ordering import Clue, Order, order_of
from napari_epp.images import Excerpt, Image
from napari_epp.notices import Kind, Notice

LONGEST_SHOWN = 40  # letters of a path


def common_name(paths: Sequence[Path]) -> str:
    shared = os.path.commonprefix([path.stem for path in paths])  # noqa: RUF071
    words = "|".join(WORDS[letter] for letter in "TCZ")
    folder = Path(os.path.commonpath([path.parent for path in paths])).name
    return re.sub(rf"(?i)([\W_]+({words})?|^({words})?)?\d*$", "", shared) or folder


def stack_of(paths: Sequence[Path], read: Callable[[Path], Image], axes: str | None) -> Image:
    """`paths` are in natural order. `axes` are the user's, for what nothing else settles."""
    first, names = read(paths[0]), relative(paths)
    # Each file is opened only if the first shows that it would tell something.
    is_telling = first.position or first.channel(0).name or first.channel(0).emission
    pairs = zip(names, paths, strict=True)
    clues = [_clue(name, read(path)) if is_telling else Clue(name) for name, path in pairs]
    order = order_of(clues, first.axes, axes)
    grid = np.array(paths, object)[order.grid]
    first = first if grid.flat[0] == paths[0] else read(grid.flat[0])
    frame, dtype = tuple(first.data.shape), np.dtype(first.data.dtype).newbyteorder("=")
    channels, spacing, origins = first.channels, first.spacing, dict(first.origins)
    if "C" in order.axes:
        starts = grid[tuple(slice(None) if letter == "C" else 0 for letter in order.axes)]
        channels = tuple(read(path).channel(0) for path in starts.flat)
    if order.z_step and spacing:
        spacing = (order.z_step, *spacing[-2:])
        origins["spacing"] = f"{origins.get('spacing')}, and the stage positions"
    return replace(
        first,
        data=Frames(
            partial(_read_plane, read, grid, frame, dtype), grid.shape + frame, dtype, grid.ndim
        ),
        axes=order.axes + first.axes,
        spacing=spacing,
        channels=channels,
        levels=(),
        origins=origins,
        notices=(_account(order, names), *first.notices),
    )


def _clue(name: str, image: Image) -> Clue:
    channel, position = image.channel(0), image.position or ()
    width = image.spacing and image.spacing[-1] * max(image.size("X"), image.size("Y"))
    return Clue(
        name,
        (channel.name, channel.emission),
        position[0] if len(position) == 3 else None,
        tuple(length / width for length in position[-2:]) if width else None,
    )


def _account(order: Order, names: list[str]) -> Notice:
    listed = [names[number] for number in order.grid.flat]
    shown = [name if len(name) <= LONGEST_SHOWN else f"{name[:LONGEST_SHOWN]}…" for name in listed]
    shown[3:-1] = ["…"] * (len(shown) > 4)
    sizes = (f"{n} along {a.lower()}" for a, n in zip(order.axes, order.grid.shape, strict=True))
    finding = (
        f"{len(names)} files were taken as one image, by {order.evidence}: {', '.join(sizes)}, "
        f"in the order {', '.join(shown)}."
    )
    if not order.doubt:
        return Notice(finding, Kind.AXES)
    return Notice(f"{finding} {order.doubt}", Kind.AXES, "check", "Check the order and the axes.")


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

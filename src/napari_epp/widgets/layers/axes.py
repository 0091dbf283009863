"""What a layer's labels, units and scale say about its axes and pixel size."""

from dataclasses import replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from napari_epp.images import Image
from napari_epp.plans import with_depth
from napari_epp.psf import Spacing

MOST_GUESSED_CHANNELS = 4
_LETTERS = {
    **dict.fromkeys(("t", "time", "frame", "frames"), "T"),
    **dict.fromkeys(("c", "ch", "channel", "channels"), "C"),
    **dict.fromkeys(("z", "depth", "plane", "slice"), "Z"),
    **dict.fromkeys(("y", "row", "rows"), "Y"),
    **dict.fromkeys(("x", "col", "column", "columns"), "X"),
}

_deep: WeakKeyDictionary[Any, tuple[tuple[object, ...], str]] = WeakKeyDictionary()


def layer_axes(layer: Any, in_file: str | None) -> str:
    """A letter for each axis: by its label, the file, or its unit. "Q" where none of them says."""
    letters = [_LETTERS.get(str(label).strip().lower(), "Q") for label in layer.axis_labels]
    if not letters.count("Y") == letters.count("X") == 1:
        letters = [letter.replace("Y", "Q").replace("X", "Q") for letter in letters[:-2]]
        letters += "YX"
    if in_file and in_file.endswith("YXS" if layer.rgb else "YX") and letters[-2:] == ["Y", "X"]:
        letters = [
            own.replace("Q", from_file) for own, from_file in zip(letters, in_file, strict=False)
        ]
    for axis, unit in enumerate(layer.units):
        if letters[axis] == "Q" and _is_time(unit):
            letters[axis] = "T"
    if "Z" not in letters and (depth := _depth_axis(layer, letters)) is not None:
        letters[depth] = "Z"
    before, z, after = "".join(letters).rpartition("Z")
    return before.replace("Z", "Q") + z + after + "S" * layer.rgb


def _depth_axis(layer: Any, letters: list[str]) -> int | None:
    """A step of exactly 1 counts only in a real unit, and only if the pixels are calibrated too."""
    unnamed = [axis for axis, letter in enumerate(letters) if letter == "Q"]
    lengths = [axis for axis in unnamed if _microns(layer.units[axis])]
    scaled = [axis for axis in lengths or unnamed[-1:] if layer.scale[axis] != 1]
    found = scaled or lengths * bool(layer.scale[letters.index("X")] != 1)
    return found[-1] if found else None


def layer_spacing(layer: Any, axes: str) -> Spacing:
    """A scale without a unit is taken as µm if x's is below 1, as few other things would be.

    Programs write a pixel size of exactly 1 when they have none, so that counts as unknown.
    """
    across = abs(layer.scale[axes.index("X")])
    sizes = {}
    for letter, scale, unit in zip(axes, np.abs(layer.scale), layer.units, strict=False):
        is_bare = str(unit) == "pixel" and across < 1 and scale != 1
        if factor := 1.0 if is_bare else _microns(unit):
            sizes[letter] = float(f"{scale * factor:.9g}")
    if across == 1 or "X" not in sizes:
        return None
    lateral = sizes.get("Y", sizes["X"]), sizes["X"]
    return (sizes["Z"], *lateral) if "Z" in sizes else lateral


def guessed_axes(layer: Any, image: Image, has_z_step: bool = False) -> str:
    """An unnamed axis is z as in a plan, or else channels if it is short, or else time."""
    axes = image.axes
    if "Q" in axes:
        key = id(image.data), axes, image.spacing, has_z_step
        if _deep.get(layer, ((), ""))[0] != key:  # finding out reads pixels
            stepped = replace(image, spacing=(1, 1, 1)) if has_z_step else image
            _deep[layer] = key, with_depth(stepped).axes
        axes = _deep[layer][1]
    for place, size in enumerate(image.data.shape):
        if axes[place] == "Q":
            is_channel = 1 < size <= MOST_GUESSED_CHANNELS and "C" not in axes
            axes = axes[:place] + ("C" if is_channel else "T") + axes[place + 1 :]
    return axes


def steps_of(image: Image) -> list[float | None]:
    """Each axis's step in µm, where that is known."""
    sizes = dict(zip("XYZ", reversed(image.spacing or ()), strict=False))
    return [sizes.get(letter) for letter in image.axes.removesuffix("S")]


@cache  # pint is slow, and the forms ask at each change
def _is_time(unit: Any) -> bool:
    return (1 * unit).check("[time]")


@cache
def _microns(unit: Any) -> float | None:
    return float((1 * unit).m_as("micrometer")) if (1 * unit).check("[length]") else None

"""An array with what is known about it, whether it came from a layer, a file or a caller."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_epp.common import Sliceable
from napari_epp.errors import InputError, check_number
from napari_epp.images.channel import Channel
from napari_epp.psf import Spacing

# The origins of a value that no file states.
GIVEN = "given"
GUESSED = "guessed"
# The fields that describe the pixels, and so go wherever those do.
DESCRIPTION = ("spacing", "channels", "position", "time_step", "restored_by", "skew")
AXIS_NAMES = {
    "T": "time",
    "C": "channel",
    "S": "colour",
    "Z": "z",
    "Y": "y",
    "X": "x",
    "Q": "unnamed",
}


@dataclass(frozen=True)
class Image:
    """`axes` has a letter of AXIS_NAMES for each axis.

    `spacing` and `position` are (y, x) or (z, y, x) in µm. `channels` has an entry for each index
    of the axis C, or one for the whole image, or none. `origins` says where the axes, spacing,
    position, time step and the following came from. `restored_by` names what has sharpened the
    pixels already, such as "Airyscan processing". `skew` is the angle between its planes and the
    stage's travel, as in `psf.Microscope`. Only our own files state its sign.
    """

    data: Sliceable
    axes: str
    spacing: Spacing = None
    name: str = "image"
    channels: tuple[Channel, ...] = ()
    time_step: float | None = None  # seconds
    position: tuple[float, ...] | None = None
    levels: tuple[Sliceable, ...] = ()  # ever coarser copies of `data`
    origins: Mapping[str, str] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    restored_by: str = ""
    skew: float | None = None  # degrees

    def __post_init__(self) -> None:
        shape, dtype = tuple(self.data.shape), np.dtype(self.data.dtype)
        if dtype.kind not in "biuf":
            raise InputError(f"The image holds {dtype} values; give an array of real numbers.")
        if not shape or 0 in shape:
            raise InputError(f"The image has shape {shape}; give one with pixels on every axis.")
        if len(check_axes(self.axes)) != len(shape):
            raise InputError(
                f"The axes {self.axes!r} do not fit an image of shape {shape}; "
                "give one letter for each axis."
            )

    def size(self, letter: str) -> int:
        """The length of that axis, which is 1 if there is none."""
        pairs = zip(self.axes, self.data.shape, strict=True)
        return math.prod(length for axis, length in pairs if axis == letter)

    def channel(self, number: int) -> Channel:
        """What is known of the channel at that index of the axis C."""
        if len(self.channels) not in (1, self.size("C")):
            return Channel()
        return self.channels[number % len(self.channels)]

    @property
    def has_pixel_size(self) -> bool:
        """Many programs state 1 µm when they know nothing, which must not decide a PSF."""
        is_doubtful = set(self.spacing or ()) == {1} and self.origins.get("spacing") != GIVEN
        return self.spacing is not None and not is_doubtful

    @property
    def channel_names(self) -> tuple[str, ...]:
        names = tuple(channel.name for channel in self.channels)
        return names if any(names) else ()


def check_axes(axes: object) -> str:
    if (
        not isinstance(axes, str)
        or not set(axes) <= set(AXIS_NAMES)
        or any(axes.count(letter) > 1 for letter in "ZYX")
        or "X" not in axes
        or ("Z" in axes and "Y" not in axes)
    ):
        raise InputError(
            f"axes is {axes!r}; give capital letters such as 'TZCYX': T for time or separate "
            "planes, C for channels, S for RGB colours, and each of Z, Y and X at most once."
        )
    return axes


def unnamed_axes(ndim: int) -> str:
    return ("Q" * ndim + "YX")[-ndim:]


def as_image(array: Any, axes: str | None = None, channel_axis: int | None = None) -> Image:
    """A caller's array. One that is read on demand, such as dask's or zarr's, stays that way."""
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    if isinstance(array, np.ndarray) or not isinstance(getattr(array, "dtype", None), np.dtype):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise InputError("The image's rows differ in length; give a regular array.") from error
    ndim = len(array.shape)
    if axes is not None and channel_axis is not None:
        raise InputError("Both axes and channel_axis are given; mark the channels with C in axes.")
    if channel_axis is None:
        return Image(array, unnamed_axes(ndim) if axes is None else axes)
    if ndim < 2:
        raise InputError("A 1D signal has no room for channels; leave channel_axis out.")
    place = int(check_number("channel_axis", channel_axis, -ndim, ndim - 1, whole=True)) % ndim
    is_rgba = place == ndim - 1 and array.shape[-1] == 4 and array.dtype == np.uint8
    others = unnamed_axes(ndim - 1)
    return Image(array, others[:place] + ("S" if is_rgba else "C") + others[place:])

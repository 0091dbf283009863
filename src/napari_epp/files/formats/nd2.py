"""Read Nikon ND2, a frame at a time. Each stage position is a series."""

import math
import re
import struct
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.files import units
from napari_epp.files.formats.base import (
    FrameArray,
    LazyFile,
    Series,
    complete_time_points,
    series_indices,
    series_name,
    with_corner_position,
)
from napari_epp.files.formats.damage import (
    BEST_COMPRESSION,
    MOST_PLANES,
    DamageError,
    check_size,
    size_error,
)
from napari_epp.files.formats.metadata import (
    BY_CAMERA,
    kind_from,
    named,
    with_objective_name,
    with_pinhole,
)
from napari_epp.images import TRANSMITTED, Assumption, Channel, Image

ORIGIN = "the ND2 metadata"
UNIX_EPOCH = 2440587.5  # as a Julian day
MAGIC = b"\xda\xce\xbe\x0a"
_END = struct.Struct("<32sQ")
_CONTRASTS = {"brightfield", "phaseContrast", "diContrast"}


def nd2_series(path: Path) -> list[Series]:
    held = _frames_held(path)
    with _open(path) as file:
        loops = _loops(file)
        _check_sizes(file, loops, path.stat().st_size)
        stages = [loop.parameters.points for loop in file.experiment if loop.type == "XYPosLoop"]
    names = {number: point.name for points in stages for number, point in enumerate(points)}
    series_axes = "".join(letter for letter in loops if letter not in "TZ")
    return [
        Series(
            names.get(place.get("P", -1)) or series_name("", place),
            partial(_read, path, place, held),
            (path,),
        )
        for place in series_indices(list(loops), list(loops.values()), series_axes)
    ]


def _open(path: Path) -> Any:
    import nd2

    return nd2.ND2File(path)


def _loops(file: Any) -> dict[str, int]:
    return {letter: size for letter, size in file.sizes.items() if letter not in "CYXS"}


def _frames_held(path: Path) -> set[int] | None:
    """Return the frames in the file's map (None if legacy), as nd2 gives zeros for others."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            return None
        file.seek(max(size - _END.size, 0))
        signature, start = _END.unpack(file.read(_END.size))
        if not signature.startswith(b"ND2 CHUNK MAP") or start > size:
            raise DamageError("it lacks the map of its frames, which is written last")
        file.seek(start)
        found = re.findall(rb"ImageDataSeq\|(\d+)!(.{16})", file.read(), re.DOTALL)
    spans = {int(number): struct.unpack("<QQ", span) for number, span in found}
    # Some versions repeat the offset in place of the length.
    return {n for n, (at, length) in spans.items() if at + length * (length != at) < size}


def _check_sizes(file: Any, loops: dict[str, int], size: int) -> None:
    """Refuse a frame larger than the file. A stopped run may hold fewer frames than its loops."""
    frame = tuple(length for letter, length in file.sizes.items() if letter not in loops)
    is_packed = file.is_legacy or file.attributes.compressionType in ("lossless", "lossy")
    check_size(frame, file.dtype.itemsize, size, BEST_COMPRESSION if is_packed else 1)
    if math.prod(loops.values()) > MOST_PLANES:
        raise size_error(tuple(file.sizes.values()))
    if file.attributes.compressionType == "lossy" and not file.is_legacy:
        raise ValueError("its lossy compression is not supported")


def _read(path: Path, place: dict[str, int], held: set[int] | None) -> Image:
    with _open(path) as file:
        loops = _loops(file)
        frame = {a: file.sizes.get(a, 1) for a in "CYXS" if a in file.sizes or a in "YX"}
        numbers = np.arange(math.prod(loops.values())).reshape(tuple(loops.values()))
        numbers = numbers[(*(place.get(letter, slice(None)) for letter in loops), ...)]
        leading = "".join(letter for letter in loops if letter not in place)
        is_present = np.asarray(numbers < file.attributes.sequenceCount)
        if held is not None:
            is_present &= np.isin(numbers, list(held))
        read = partial(_read_frame, LazyFile(path, partial(_open, path)), numbers, frame)
        described = list(getattr(file.metadata, "channels", None) or ())
        image = Image(
            FrameArray(read, (*numbers.shape, *frame.values()), file.dtype, len(leading)),
            leading + "".join(frame),
            _spacing(file, described, "Z" in leading),
            channels=_channels(described),
            origins=dict.fromkeys(("spacing", "time_step", "position"), ORIGIN),
        )
        image = complete_time_points(image, is_present, is_cut=False)
        taken = numbers[tuple(map(slice, image.data.shape[: len(leading)]))]
        fields = _stage_and_times(file, np.asarray(taken), leading)
        return with_corner_position(replace(image, **fields))


def _read_frame(
    handle: LazyFile, numbers: Array, sizes: dict[str, int], place: Shape, box: tuple[slice, ...]
) -> Array:
    with handle.opened() as file:
        frame = file.read_frame(int(numbers[place])).reshape(tuple(sizes.values()))
        return np.array((frame[..., ::-1] if "S" in sizes else frame)[box])  # stored as BGR


def _spacing(file: Any, described: list[Any], is_stack: bool) -> tuple[float, ...] | None:
    is_calibrated = described[0].volume.axesCalibrated if described else (True,) * 3
    sizes = zip("XYZ" if is_stack else "XY", file.voxel_size(), is_calibrated, strict=False)
    return units.spacing_from({letter: (size, "µm") for letter, size, known in sizes if known})


def _stage_and_times(file: Any, numbers: Array, axes: str) -> dict[str, Any]:
    """Return the position, date and mean time step, as the planned step is often zero."""
    if file.is_legacy:
        return {}
    times = numbers[tuple(slice(None) if letter == "T" else 0 for letter in axes)].ravel()
    try:
        with warnings.catch_warnings(action="ignore"):
            first, last = (file.frame_metadata(int(n)).channels[0] for n in times[[0, -1]])
    except IndexError:  # a file that a program has processed may have no times
        return {}
    passed = (last.time.relativeTimeMs - first.time.relativeTimeMs) / max(len(times) - 1, 1)
    stage = zip("XYZ", first.position.stagePositionUm, strict=True)
    return {
        "time_step": units.seconds(passed, "ms"),
        "acquired": units.iso_date(
            "1970-01-01T00:00Z", first.time.absoluteJulianDayNumber - UNIX_EPOCH
        ),
        "position": units.position_from({letter: (value, "µm") for letter, value in stage}),
    }


def _channels(described: list[Any]) -> tuple[Channel, ...]:
    """Return the channels, from the `channels` of the library's metadata."""
    channels = [_channel(entry.channel, entry.microscope) for entry in described]
    if not any(channel.emission for channel in channels):
        return tuple(channels)
    # NIS-Elements calls a camera's brightfield channel fluorescence unless it is told otherwise.
    reason = Assumption("it is white and has no wavelengths, unlike the other channels")
    return tuple(
        entry.overridden(reason, kind=TRANSMITTED)
        if entry.kind == "widefield"
        and entry.colour == "#FFFFFF"
        and not (entry.emission or entry.excitation)
        else entry
        for entry in channels
    )


def _channel(info: Any, microscope: Any) -> Channel:
    flags = set(microscope.modalityFlags or ())
    flags -= _CONTRASTS if "fluorescence" in flags else set()
    channel = named(Channel(), info.name, info.color).with_optics(
        ORIGIN,
        kind=kind_from(*flags),
        na=microscope.objectiveNumericalAperture,
        immersion=microscope.immersionRefractiveIndex,
        emission=info.emissionLambdaNm,
        excitation=info.excitationLambdaNm,
    )
    if "camera" in flags:  # NIS-Elements may not know of a spinning disk before it
        channel = channel.with_optics(BY_CAMERA, kind="widefield")
    channel = with_objective_name(channel, microscope.objectiveName)
    diameter, magnification = microscope.pinholeDiameterUm, microscope.objectiveMagnification
    return with_pinhole(channel, ORIGIN, units.positive(diameter), units.positive(magnification))

"""Read Imaris IMS from version 5.5: HDF5 with a pyramid for each time point and channel."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.files import units
from napari_epp.files.formats.base import (
    FrameArray,
    LazyFile,
    Series,
    complete_time_points,
    image_from,
)
from napari_epp.files.formats.damage import BEST_COMPRESSION, check_size, size_error
from napari_epp.files.formats.metadata import kind_from, named
from napari_epp.images import Channel, Image

ORIGIN = "the Imaris attributes"


def imaris_series(path: Path) -> list[Series]:
    with _open(path) as file:
        # Further images are in DataSet1 and DataSetInfo1, and so on.
        endings = [name[7:] for name in file if name.rstrip("0123456789") == "DataSet"]
    if not endings:
        raise InputError(f"{path.name} is HDF5, but no Imaris file; export it as OME-TIFF.")
    endings.sort(key=lambda ending: int(ending or 0))
    return [Series("", partial(_read, path, ending), (path,)) for ending in endings]


def _open(path: Path) -> Any:
    import h5py
    import hdf5plugin  # noqa: F401 (importing it registers LZ4)

    return h5py.File(path, "r")


def _texts(file: Any, name: str) -> dict[str, str]:
    """Return a group's attributes as text, which Imaris stores as arrays of single characters."""
    attributes = file[name].attrs if name in file else {}
    return {
        key: value
        if isinstance(value, str)
        else np.asarray(value).tobytes().rstrip(b"\0").decode(errors="replace")
        for key, value in attributes.items()
    }


def _read(path: Path, ending: str) -> Image:
    handle, levels = LazyFile(path, partial(_open, path)), []
    with _open(path) as file:
        for level in range(len(file[f"DataSet{ending}"])):
            name = f"DataSet{ending}/ResolutionLevel {level}"
            first = f"{name}/TimePoint 0/Channel 0"
            # The arrays are padded to whole chunks.
            sides = tuple(int(_texts(file, first)[f"ImageSize{letter}"]) for letter in "ZYX")
            shape = (len(file[name]), len(file[f"{name}/TimePoint 0"]), *sides)
            _check(data := file[first]["Data"], sides, path.stat().st_size)
            levels.append(FrameArray(partial(_read_box, handle, name), shape, data.dtype, 2))
        is_present = _written(file[f"DataSet{ending}/ResolutionLevel 0"], levels[0].shape)
        sizes = dict(zip("TCZYX", levels[0].shape, strict=True))
        info = {
            group: _texts(file, f"DataSetInfo{ending}/{group}")
            for group in ("Image", "TimeInfo", *(f"Channel {c}" for c in range(sizes["C"])))
        }
    image = image_from(levels, "TCZYX", squeeze="TCZ", **imaris_fields(info, sizes))
    return complete_time_points(image, np.asarray(is_present.squeeze()), is_cut=False)


def _check(data: Any, sides: Shape, size: int) -> None:
    import h5py

    check_size(sides, data.dtype.itemsize, size, BEST_COMPRESSION)
    if np.greater(sides, data.shape).any():
        raise size_error(sides)
    settings = data.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ValueError(f"its compression, HDF5 filter {code}, is not supported")


def _written(level: Any, shape: Shape) -> Array:
    """Mark the time points and channels that were written; HDF5 gives zeros for the others."""
    is_present = np.zeros(shape[:2], bool)
    for t, c in np.ndindex(shape[:2]):
        if (data := level.get(f"TimePoint {t}/Channel {c}/Data")) is not None:
            is_present[t, c] = (
                data.id.get_storage_size() and np.less_equal(shape[2:], data.shape).all()
            )
    return is_present


def _read_box(handle: LazyFile, level: str, place: Shape, box: tuple[slice, ...]) -> Array:
    with handle.opened() as file:
        return file[f"{level}/TimePoint {place[0]}/Channel {place[1]}/Data"][box]


def imaris_fields(info: dict[str, dict[str, str]], sizes: dict[str, int]) -> dict[str, Any]:
    """Return the fields of `Image` from the attributes of the groups in DataSetInfo."""
    image = info["Image"]
    unit, steps, corner = image.get("Unit") or "um", {}, {}
    for number, letter in enumerate("XYZ" if sizes["Z"] > 1 else "XY"):
        low, high = (units.finite(image.get(f"Ext{end}{number}")) or 0 for end in ("Min", "Max"))
        steps[letter], corner[letter] = ((high - low) / sizes[letter], unit), (low, unit)
    return {
        "spacing": units.spacing_from(steps),
        "channels": tuple(
            _channel(image | {"Name": ""} | info[f"Channel {c}"]) for c in range(sizes["C"])
        ),
        "time_step": _time_step(info["TimeInfo"], sizes["T"]),
        "position": units.position_from(corner),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), ORIGIN),
    }


def _channel(texts: dict[str, str]) -> Channel:
    def number(key: str) -> float | None:
        return units.positive(texts.get(key, "").removesuffix("nm"))

    colour = [255 * (units.positive(part) or 0) for part in texts.get("Color", "").split()]
    name = texts.get("Name", "").replace("(name not specified)", "")
    return named(Channel(), name, colour).told(
        ORIGIN,
        kind=kind_from(texts.get("MicroscopeMode")),
        na=number("NumericalAperture"),
        immersion=number("RefractionIndexImmersion"),
        emission=number("LSMEmissionWavelength"),
        excitation=number("LSMExcitationWavelength"),
    )


def _time_step(texts: dict[str, str], count: int) -> float | None:
    try:
        first, last = (datetime.fromisoformat(texts[f"TimePoint{n}"]) for n in (1, count))
        return units.positive((last - first).total_seconds() / max(count - 1, 1))
    except (KeyError, ValueError, TypeError):
        return None

"""Read HDF5: plain datasets, and Imaris IMS from version 5.5."""

import json
from dataclasses import replace
from datetime import datetime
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
    image_from,
    unlabelled_image,
)
from napari_epp.files.formats.damage import BEST_COMPRESSION, check_size, size_error
from napari_epp.files.formats.metadata import kind_from, named
from napari_epp.images import Channel, Image

SHORTEST_SIDE = 5  # a dataset with fewer rows or columns is a table
ORIGIN = "the Imaris attributes"


def hdf5_series(path: Path) -> list[Series]:
    """List an Imaris file's images, or else every dataset that may be one."""
    with _open(path) as file:
        # Further images are in DataSet1 and DataSetInfo1, and so on.
        endings = [name[7:] for name in file if name.rstrip("0123456789") == "DataSet"]
        if endings and "DataSetInfo" in file:
            endings.sort(key=lambda ending: int(ending or 0))
            return [Series("", partial(_read_imaris, path, ending), (path,)) for ending in endings]
        names: list[str] = []
        file.visititems(lambda name, node: names.append(name) if _is_image(node) else None)
    return [Series(name, partial(_read_dataset, path, name), (path,)) for name in names]


def _is_image(node: Any) -> bool:
    sides = getattr(node, "shape", None) or ()
    return sum(side >= SHORTEST_SIDE for side in sides) >= 2 and node.dtype.kind in "biuf"


def _read_dataset(path: Path, name: str) -> Image:
    """Read a dataset, with the axes and voxel size that h5py, ilastik or Fiji gave it."""
    with _open(path) as file:
        _check(data := file[name], data.shape, path.stat().st_size)
        tags = json.loads(_texts(file, name).get("axistags", "{}")).get("axes", ())
        labels = [tag["key"] for tag in tags] or [axis.label for axis in data.dims]
        voxel = np.ravel(data.attrs.get("element_size_um", ())).tolist()
        read = partial(_read_box, LazyFile(path, partial(_open, path)), name)
        pixels = FrameArray(read, data.shape, data.dtype, 0)
    axes = "".join(labels).upper()
    is_named = len(set(axes) & set("TCZYX")) == len(axes) == pixels.ndim and "X" in axes
    image = Image(pixels, axes) if is_named else unlabelled_image(pixels)
    sizes = {a: (f"{size:.6g}", "µm") for a, size in zip("XYZ", voxel[::-1], strict=False)}
    origins = {**image.origins, "spacing": "the attribute element_size_um"}
    return replace(image, spacing=units.spacing_from(sizes), origins=origins)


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


def _read_imaris(path: Path, ending: str) -> Image:
    handle, levels = LazyFile(path, partial(_open, path)), []
    with _open(path) as file:
        for level in range(len(file[f"DataSet{ending}"])):
            name = f"DataSet{ending}/ResolutionLevel {level}"
            first = f"{name}/TimePoint 0/Channel 0"
            # The arrays are padded to whole chunks.
            sides = tuple(int(_texts(file, first)[f"ImageSize{letter}"]) for letter in "ZYX")
            shape = (len(file[name]), len(file[f"{name}/TimePoint 0"]), *sides)
            _check(data := file[first]["Data"], sides, path.stat().st_size)
            read = partial(_read_box, handle, name + "/TimePoint {}/Channel {}/Data")
            levels.append(FrameArray(read, shape, data.dtype, 2))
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


def _read_box(handle: LazyFile, name: str, place: Shape, box: tuple[slice, ...]) -> Array:
    with handle.opened() as file:
        return file[name.format(*place) if place else name][box]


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
        "acquired": units.iso_date(
            image.get("RecordingDate") or info["TimeInfo"].get("TimePoint1")
        ),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), ORIGIN),
    }


def _channel(texts: dict[str, str]) -> Channel:
    def number(key: str) -> float | None:
        return units.positive(texts.get(key, "").removesuffix("nm"))

    colour = [255 * (units.positive(part) or 0) for part in texts.get("Color", "").split()]
    name = texts.get("Name", "").replace("(name not specified)", "")
    return named(Channel(), name, colour).with_optics(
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

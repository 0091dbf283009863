"""OME-Zarr from 0.1 to 0.5: an image, a plate, a well, or bioformats2raw's numbered images."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.errors import InputError
from napari_epp.files import units
from napari_epp.files.formats.damage import DamageError
from napari_epp.files.formats.ome_xml import read_ome_metadata
from napari_epp.files.formats.series import Series
from napari_epp.files.formats.vocabulary import named
from napari_epp.files.formats.zarr_pixels import CheckedZarr
from napari_epp.images import Image, unnamed_axes

PROVENANCE_KEY = "napari_epp"
DESCRIPTIONS = ("zarr.json", ".zattrs", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in DESCRIPTIONS)


def zarr_series(path: Path) -> list[Series]:
    groups = _image_groups(path)
    if not groups:
        return [Series("", partial(_read_array, path), (path,))]
    xml = path / "OME" / "METADATA.ome.xml"
    is_numbered = xml.is_file() and "plate" not in _ome(path)
    order = _ome(path / "OME").get("series") or (groups if is_numbered else [])
    return [
        Series(
            name,
            partial(_read, path / name, xml, order.index(name) if name in order else None),
            (path / name, xml),
        )
        for name in groups
    ]


def zarr_provenance(path: Path) -> dict[str, str]:
    return dict(_attributes(path).get(PROVENANCE_KEY, {}))


def _attributes(group: Path) -> dict[str, Any]:
    """Read as plain JSON, which lists a plate's thousands of fields far sooner than zarr does."""
    if (file := group / "zarr.json").is_file():
        return json.loads(file.read_bytes()).get("attributes", {})
    return json.loads(file.read_bytes()) if (file := group / ".zattrs").is_file() else {}


def _ome(group: Path) -> dict[str, Any]:
    attributes = _attributes(group)
    return attributes.get("ome", attributes)


def _image_groups(path: Path) -> list[str]:
    ome = _ome(path)
    if "multiscales" in ome:
        return [""]
    if "well" in ome:
        return [image["path"] for image in ome["well"]["images"]]
    if "plate" in ome:
        wells = [well["path"] for well in ome["plate"]["wells"]]
        fields = (_ome(path / well).get("well", {}).get("images", []) for well in wells)
        return [f"{w}/{one['path']}" for w, own in zip(wells, fields, strict=True) for one in own]
    numbers = sorted((one.name for one in path.iterdir() if one.name.isdecimal()), key=int)
    return [number for number in numbers if "multiscales" in _ome(path / number)]


def _read_array(path: Path) -> Image:
    import zarr

    if not isinstance(node := zarr.open(path, mode="r"), zarr.Array):
        raise InputError(f"{path.name} holds no OME-Zarr image; give the group that does.")
    return Image(CheckedZarr(path, path, node), unnamed_axes(node.ndim))


def _read(group: Path, xml: Path, number: int | None) -> Image:
    import zarr

    datasets = (ome := _ome(group))["multiscales"][0]["datasets"]
    finest, *coarser = (group / one["path"] for one in datasets)
    if not is_zarr(finest):
        raise DamageError("it lacks its finest level")
    data, *levels = (
        CheckedZarr(group, level, zarr.open_array(level, mode="r"))
        for level in (finest, *filter(is_zarr, coarser))
    )
    known = (
        {} if number is None or not xml.is_file() else read_ome_metadata(xml.read_bytes(), number)
    )
    return replace(_ngff_image(ome, data, known), levels=tuple(levels))


def _ngff_image(ome: dict[str, Any], data: Any, known: dict[str, Any]) -> Image:
    """`data` as its group's attributes describe it. They go before what is `known` from XML."""
    multiscale = ome["multiscales"][0]
    # Version 0.3 has names alone, and those before it always have five axes.
    listed = multiscale.get("axes", list("tczyx"))
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for part in (multiscale["datasets"][0], multiscale):
        for step in part.get("coordinateTransformations", []):
            factor = np.array(step.get("scale", 1), float)
            scale, shift = scale * factor, shift * factor + step.get("translation", 0)
    letters, own_units = _letters(axes), [axis.get("unit") for axis in axes]
    steps, places = (
        dict(zip(letters, zip(values, own_units, strict=True), strict=True))
        for values in (scale, shift)
    )
    found: dict[str, Any] = {
        "spacing": units.spacing_from({a: steps[a] for a in "ZYX" if a in steps}, stated=True),
        "time_step": units.seconds(*steps.get("T", (None, None))),
        "position": units.position_from(places) if shift.any() else None,
    }
    found = {name: value for name, value in found.items() if value}
    origins = known.get("origins", {}) | dict.fromkeys(found, "the NGFF transformations")
    image = Image(data, letters, **known | found | {"origins": origins})
    looks = ome.get("omero", {}).get("channels", [])
    if len(looks) != image.size("C"):
        return image
    channels = (
        named(image.channel(c), x.get("label"), x.get("color")) for c, x in enumerate(looks)
    )
    return replace(image, channels=tuple(channels))


def _letters(axes: list[dict[str, str]]) -> str:
    """By name, or else by type, where the spatial axes are the last of z, y, x."""
    names = "".join(axis["name"].upper() for axis in axes)
    if len(names) == len(axes) and set(names) <= set("TCZYX"):
        return names
    space = iter("ZYX"[-sum(axis.get("type") == "space" for axis in axes) :])
    others = {"time": "T", "channel": "C"}
    kinds = [axis.get("type", "") for axis in axes]
    return "".join(next(space) if kind == "space" else others.get(kind, "Q") for kind in kinds)

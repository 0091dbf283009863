"""OME-Zarr: read 0.4 and 0.5, and describe stored levels as 0.5."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.errors import InputError
from napari_epp.files import ome_xml, units
from napari_epp.files.series import choose_series
from napari_epp.stacks import Image, unnamed_axes

AXIS_ORDER = "TCSZYX"
PROVENANCE_KEY = "napari_epp"
_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_RGBA = ("FF0000", "00FF00", "0000FF", "FFFFFF")


def read_zarr(path: Path, series: int | None) -> Image:
    import zarr

    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        choose_series(series, 1)
        return Image(node, unnamed_axes(node.ndim))
    # bioformats2raw keeps each series in a numbered group, and the optics in an XML file.
    count = 1 if "multiscales" in _ome(node) else sum(map(str.isdigit, node.group_keys()))
    if not count:
        raise InputError(f"{path.name} holds no OME-Zarr image; give the group that does.")
    number, notices = choose_series(series, count)
    group = node if "multiscales" in _ome(node) else node[str(number)]
    xml = path / "OME" / "METADATA.ome.xml"
    metadata = ome_xml.read_ome_metadata(xml.read_bytes(), number) if xml.is_file() else {}

    multiscale = _ome(group)["multiscales"][0]
    finest, axes = multiscale["datasets"][0], multiscale["axes"]
    scale = np.ones(len(axes))
    for part in (multiscale, finest):
        for step in part.get("coordinateTransformations", []):
            scale *= step.get("scale", 1)
    letters = _letters(axes)
    steps = {a: (s, axis.get("unit")) for a, s, axis in zip(letters, scale, axes, strict=True)}
    metadata["spacing"] = units.spacing_from(steps)
    metadata["time_step"] = units.seconds(*steps.get("T", (None, None)))
    names = tuple(str(c.get("label", "")) for c in _ome(group).get("omero", {}).get("channels", []))
    if any(names):
        metadata["channel_names"] = names
    return Image(group[finest["path"]], letters, notices=notices, **metadata)


def _ome(group: Any) -> dict[str, Any]:
    attributes = dict(group.attrs)
    return attributes.get("ome", attributes)


def _letters(axes: list[dict[str, str]]) -> str:
    """By name, or else by type, where the spatial axes are the last of z, y, x."""
    names = "".join(axis["name"].upper() for axis in axes)
    if len(names) == len(axes) and set(names) <= set("TCZYX"):
        return names
    space = iter("ZYX"[-sum(axis.get("type") == "space" for axis in axes) :])
    others = {"time": "T", "channel": "C"}
    kinds = [axis.get("type", "") for axis in axes]
    return "".join(next(space) if kind == "space" else others.get(kind, "Q") for kind in kinds)


def check_axes(axes: str) -> None:
    if "Y" not in axes or axes.count("T") > 1 or axes.count("C") + axes.count("S") > 1:
        raise InputError(f"OME-Zarr cannot hold the axes {axes}; write an OME-TIFF instead.")


def describe(folder: Path, image: Image, levels: list[Any], provenance: dict[str, str]) -> None:
    """Turn `folder`, which holds `levels` as the arrays 0, 1, …, into an OME-Zarr image."""
    import zarr

    steps = dict(zip("XYZ", reversed(image.spacing or ()), strict=False))
    unit = dict.fromkeys(steps, "micrometer")
    if image.time_step:
        steps["T"], unit["T"] = image.time_step, "second"
    axes = [
        {"name": name, "type": _TYPES[a], **({"unit": unit[a]} if a in unit else {})}
        for a, name in zip(image.axes, levels[0].metadata.dimension_names, strict=True)
    ]
    finest = np.array([steps.get(a, 1.0) for a in image.axes])
    datasets = []
    for level in range(len(levels)):
        scale = finest * [2**level if a in "YX" else 1 for a in image.axes]
        transformations = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": ((scale - finest) / 2).tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    ome = {
        "version": "0.5",
        "multiscales": [{"name": image.name, "axes": axes, "datasets": datasets}],
        "omero": {"channels": _channels(image, levels[-1])},
    }
    zarr.open_group(folder, mode="a").attrs.put({"ome": ome, PROVENANCE_KEY: provenance})


def _channels(image: Image, coarsest: Any) -> list[dict[str, Any]]:
    """Names, colours, and a display range from each channel's middle plane."""
    sizes = list(zip(image.axes, coarsest.shape, strict=True))
    count = math.prod(n for a, n in sizes if a in "CS")
    colours = _RGBA if "S" in image.axes else _COLOURS if count > 1 else ("FFFFFF",)
    channels = []
    for c in range(count):
        plane = coarsest[
            tuple(c if a in "CS" else slice(None) if a in "YX" else n // 2 for a, n in sizes)
        ]
        low, high = (float(np.nan_to_num(extreme(plane))) for extreme in (np.min, np.max))
        window = {"min": low, "max": high, "start": low, "end": high}
        label = {"label": image.channel_names[c]} if len(image.channel_names) == count else {}
        channels.append({"color": colours[c % len(colours)], "window": window, **label})
    return channels


def read_provenance(path: Path) -> dict[str, str]:
    import zarr

    return dict(zarr.open_group(path, mode="r").attrs.get(PROVENANCE_KEY, {}))

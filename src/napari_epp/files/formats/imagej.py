"""Calibration as ImageJ reads it from a TIFF's description and resolution tags."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_epp.files import units
from napari_epp.files.formats.fiji_info import info_channels, info_entries, info_history
from napari_epp.files.formats.processing import merged
from napari_epp.files.formats.vocabulary import named
from napari_epp.images import Channel, Image
from napari_epp.psf import Spacing

FINEST_PRINT = 10.0  # µm; resolution tags coarser than this describe paper, not a specimen
INFO_PREFIX = "napari-epp "
_TAG_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def imagej_fields(imagej: dict[str, Any], page: Any, image: Image) -> dict[str, Any]:
    """Fields of `Image`. A plain TIFF has an empty description."""
    spacing = _spacing(imagej, page, image.size("Z") > 1)
    origin = "ImageJ's calibration" if imagej else "the TIFF's resolution tags"
    fields = {
        "spacing": spacing,
        "channels": _channels(imagej, image.size("C")),
        "time_step": units.seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
        "position": _position(imagej, spacing),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), origin),
    }
    return merged(fields, info_history(imagej.get("Info")))


def imagej_provenance(imagej: dict[str, Any]) -> dict[str, str]:
    entries = info_entries(imagej.get("Info"))
    return {k.removeprefix(INFO_PREFIX): v for k, v in entries.items() if k.startswith(INFO_PREFIX)}


def tag_spacing(page: Any) -> Spacing:
    """(y, x) from the resolution tags alone."""
    return _spacing({}, page, is_stack=False)


def _spacing(imagej: dict[str, Any], page: Any, is_stack: bool) -> Spacing:
    tag_unit = _TAG_UNITS.get(page.resolutionunit)
    unit = imagej.get("unit") or tag_unit
    # ImageJ leaves out a step of 1.
    step = imagej.get("spacing", 1 if is_stack and "unit" in imagej else None)
    sizes: dict[str, tuple[object, object]] = {"Z": (step, imagej.get("zunit", unit))}
    # Micro-Manager and others give the tags in cm and the description in um.
    lateral_unit = "cm" if (tag_unit, unit) == ("cm", "um") else unit
    for letter in "YX":
        pixels, length = page.tags.valueof(f"{letter}Resolution", (0, 0))
        own_unit = imagej.get(f"{letter.lower()}unit", lateral_unit)
        sizes[letter] = length / pixels if pixels else None, own_unit
    found = units.spacing_from(sizes, stated="unit" in imagej)
    is_print = found and (unit == "inch" or "unit" not in imagej) and found[-1] > FINEST_PRINT
    return None if is_print else found


def _position(imagej: dict[str, Any], spacing: Spacing) -> tuple[float, ...] | None:
    """ImageJ stores the pixel at which the coordinates are zero."""
    origins = [units.finite(imagej.get(f"{letter}origin")) or 0.0 for letter in "zyx"]
    if not spacing or not any(origins):
        return None
    pairs = zip("XYZ", reversed(origins), reversed(spacing), strict=False)
    return units.position_from({a: (0 - origin * step, "µm") for a, origin, step in pairs})


def _channels(imagej: dict[str, Any], count: int) -> tuple[Channel, ...]:
    def listed(key: str) -> list[Any]:
        values = imagej.get(key)
        values = values if isinstance(values, list) else [values]
        return values if len(values) == count else [None] * count

    labels = listed("Labels") if "channels" in imagej else [None] * count
    colours = [lut[:, -1].tolist() if np.shape(lut) == (3, 256) else None for lut in listed("LUTs")]
    channels = []
    for optics, label, colour in zip(
        info_channels(imagej.get("Info"), count), labels, colours, strict=True
    ):
        is_counter = str(label).startswith("c:")  # as Bio-Formats writes them
        name = label if label and not is_counter else optics.name
        own = replace(optics, name="", colour=None)
        channels.append(named(named(own, name, colour), None, optics.colour))
    return tuple(channels)

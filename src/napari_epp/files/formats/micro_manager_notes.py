"""The calibration and optics in the JSON notes that Micro-Manager keeps with each plane."""

import re
from dataclasses import replace
from typing import Any

from napari_epp.files import units
from napari_epp.files.formats.vocabulary import named, with_lens_name
from napari_epp.images import Channel, Image

ORIGIN = "Micro-Manager's metadata"
METADATA_TAG = 51123


def note_fields(
    summary: dict[str, Any], notes: dict[str, list[dict[str, Any]]], values: dict[str, list[Any]]
) -> dict[str, Any]:
    """Fields of `Image`. For each axis there are some of its planes' `notes`, and its `values`."""

    def stage(note: dict[str, Any], letter: str) -> float | None:
        return units.finite(
            note.get(f"{letter}Position_um_Intended", note.get(f"{letter}PositionUm"))
        )

    def mean_step(axis: str, first: float | None, last: float | None) -> float | None:
        steps = len(values[axis]) - 1
        return (last - first) / steps if steps and first is not None and last is not None else None

    first = notes["time"][0]
    sizes = (one.get(key) for one in (first, summary) for key in ("PixelSizeUm", "PixelSize_um"))
    z_step = summary.get("z-step_um") or mean_step("z", *(stage(note, "Z") for note in notes["z"]))
    interval = summary.get("Interval_ms", summary.get("WaitInterval")) or mean_step(
        "time", *(units.finite(note.get("ElapsedTime-ms")) for note in notes["time"])
    )
    listed = summary.get("ChNames")
    listed = dict(enumerate(listed)) if isinstance(listed, list) else {}
    names = (
        value if isinstance(value, str) else listed.get(value) or note.get("Channel")
        for value, note in zip(values["channel"], notes["channel"], strict=True)
    )
    lengths = {"X": next(filter(None, sizes), None), "Z": z_step if len(values["z"]) > 1 else None}
    return {
        "spacing": units.spacing_from({a: (length, "µm") for a, length in lengths.items()}),
        "time_step": units.seconds(interval, "ms"),
        "position": units.position_from({a: (stage(first, a), "µm") for a in "ZYX"}),
        "channels": tuple(named(Channel(), name) for name in names),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), ORIGIN),
    }


def with_objective(image: Image, devices: object) -> Image:
    """In a plane's metadata, the label of the nosepiece's position usually names the objective."""
    for key, value in devices.items() if isinstance(devices, dict) else ():
        if re.fullmatch(r".*(nosepiece|objective).*-label", key.lower()):
            label = value.get("PropVal") if isinstance(value, dict) else value
            channels = (with_lens_name(image.channel(c), label) for c in range(image.size("C")))
            image = replace(image, channels=tuple(channels))
    return image

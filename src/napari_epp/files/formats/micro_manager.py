"""What Micro-Manager keeps outside OME-XML, which its stacks lack after a crash and as NDTiff."""

import glob
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_epp.files import units
from napari_epp.files.formats.vocabulary import named, with_lens_name
from napari_epp.images import Channel, Image


def micro_manager_files(path: Path, tiff: Any) -> tuple[Path, ...]:
    """This file and those that tifffile may join to it."""
    if tiff.is_ndtiff:
        patterns = ["NDTiff.index", "*NDTiffStack*.tif"]
    elif tiff.is_mmstack:
        patterns = [f"{glob.escape(path.name.split('_MMStack')[0])}_MMStack*.tif"]
    else:
        return (path,)
    return tuple(sorted({path, *(other for one in patterns for other in path.parent.glob(one))}))


def own_positions(tiff: Any) -> set[int]:
    """The stage positions of which this file holds planes, if it says."""
    return set(tiff.micromanager_metadata["IndexMap"][:, 3].tolist()) if tiff.is_mmstack else set()


def with_objective(image: Image, page: Any) -> Image:
    """The label of the nosepiece's position usually names the objective."""
    devices = page.tags.valueof("MicroManagerMetadata")
    for key, value in devices.items() if isinstance(devices, dict) else ():
        if re.fullmatch(r".*(nosepiece|objective).*-label", key.lower()):
            label = value.get("PropVal") if isinstance(value, dict) else value
            channels = (with_lens_name(image.channel(c), label) for c in range(image.size("C")))
            image = replace(image, channels=tuple(channels))
    return image


def micro_manager_fields(summary: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    """What the acquisition's summary adds to the fields that are `known` from ImageJ's tags."""
    lateral = known["spacing"][-1] if known["spacing"] else summary.get("PixelSize_um")
    sizes = {"X": (lateral, "µm"), "Z": (summary.get("z-step_um"), "µm")}
    names = summary.get("ChNames")
    interval = summary.get("Interval_ms", summary.get("WaitInterval"))
    return {
        "spacing": units.spacing_from(sizes),
        "time_step": units.seconds(interval, "ms"),
        "channels": tuple(named(Channel(), n) for n in names) if isinstance(names, list) else (),
        "origins": dict.fromkeys(("spacing", "time_step"), "Micro-Manager's summary"),
    }

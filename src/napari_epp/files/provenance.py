"""The record in an output of how it was made, and of the optics that its input had."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from napari_epp.files.formats.imagej import imagej_provenance
from napari_epp.files.formats.ome_xml import NAMESPACE, ome_provenance
from napari_epp.files.formats.ome_zarr import zarr_provenance
from napari_epp.files.formats.pictures import png_provenance
from napari_epp.files.formats.tiff_pixels import refusing_damage
from napari_epp.files.formats.vocabulary import named
from napari_epp.images import OPTICS_NAMES, Channel, Image
from napari_epp.plans import Recipe
from napari_epp.psf import KIND_FIELDS, Microscope
from napari_epp.version import version


def record(image: Image, **entries: str) -> dict[str, str]:
    """The optics are in it because no output format has a place for all of them."""
    optics = [
        {key: value for key, value in vars(channel).items() if value} for channel in image.channels
    ]
    return {"version": version(), "source": image.name, "channels": json.dumps(optics), **entries}


def read_provenance(path: Path) -> dict[str, str]:
    """The record, which is empty for anything that napari-epp did not write."""
    try:
        if path.is_dir():
            return zarr_provenance(path)
        if path.suffix.lower() == ".png":
            return png_provenance(path)
        with refusing_damage(), tifffile.TiffFile(path) as tiff:
            if not tiff.is_ome:
                return imagej_provenance(tiff.imagej_metadata or {})
            return ome_provenance(tiff.ome_metadata) if NAMESPACE in tiff.ome_metadata else {}
    except Exception:  # whatever is wrong with it, it is not one of ours
        return {}


def is_result(path: Path) -> bool:
    return "recipe" in read_provenance(path)


def with_recipe_optics(image: Image, recipe: Recipe) -> Image:
    """With what the file left open of each channel's optics filled in from the recipe."""
    count = image.size("C")
    if len(recipe.psf) not in (1, count) or not any(isinstance(m, Microscope) for m in recipe.psf):
        return image
    channels = []
    for number in range(count):
        channel, model = image.channel(number), recipe.psf[number % len(recipe.psf)]
        if isinstance(model, Microscope):
            own = vars(model.of_channel(number))
            values = {n: np.ravel(own[n])[0] for n in OPTICS_NAMES if n in KIND_FIELDS[model.model]}
            channel = channel.told("the recipe", kind=model.model, **values)
        channels.append(channel)
    return replace(image, channels=tuple(channels))


def with_recorded_optics(image: Image, path: Path) -> Image:
    """The record is ignored once another program has changed the number of channels."""
    try:
        entries = json.loads(read_provenance(path).get("channels", "[]"))
        channels = tuple(map(_channel, entries))
    except (ValueError, TypeError, AttributeError):
        return image
    is_same = len(channels) == image.size("C")
    return replace(image, channels=channels) if is_same else image


def _channel(entry: dict[str, object]) -> Channel:
    channel = named(Channel(), entry.get("name"), entry.get("colour"))
    origins: dict[str, object] = entry.get("origins", {})  # type: ignore[assignment]
    for name in OPTICS_NAMES:
        channel = channel.told(str(origins.get(name, "its record")), **{name: entry.get(name)})
    return channel

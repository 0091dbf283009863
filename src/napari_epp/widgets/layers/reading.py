"""What a layer says about its image: pixels, axes, calibration and optics."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from napari import layers

from napari_epp.common import METADATA_KEY, Sliceable
from napari_epp.errors import InputError
from napari_epp.files import (
    TIFF_SUFFIXES,
    is_zarr,
    microns,
    open_image,
    positive,
    read_ome_metadata,
    seconds,
    spacing_from,
)
from napari_epp.psf import IMMERSIONS, Microscope, Spacing
from napari_epp.stacks import Image

MOST_GUESSED_CHANNELS = 4
_AXIS_LABELS = {
    "t": "T",
    "time": "T",
    "c": "C",
    "ch": "C",
    "channel": "C",
    "channels": "C",
    "z": "Z",
}
_OPTICS_KEYS = {
    "na": ("na", "numerical_aperture"),
    "immersion": ("immersion", "refractive_index"),
    "emission": ("emission", "emission_wavelength", "wavelength"),
    "excitation": ("excitation", "excitation_wavelength"),
}


def image_layers(viewer: Any) -> list[Any]:
    """From the top of the layer list down."""
    return [layer for layer in reversed(viewer.layers) if isinstance(layer, layers.Image)]


def notes(layer: Any) -> dict[str, Any]:
    """What this plugin has recorded on a layer."""
    return layer.metadata.get(METADATA_KEY, {})


def source_of(layer: Any, viewer: Any) -> Any:
    """The layer that one of ours was made from, or None if that is gone."""
    wanted = notes(layer).get("source_id")
    return next((other for other in viewer.layers if str(other.unique_id) == wanted), None)


def pixels_of(layer: Any) -> Sliceable:
    """At full resolution. As an array, multiscale data would give its coarsest level."""
    return layer.data[0] if layer.multiscale else layer.data


def image_of(layer: Any) -> Image:
    """An axis that nothing names is "Q"; `guessed_axes` settles those."""
    data, on_disk = pixels_of(layer), _file_behind(layer)
    axes = _axes(layer, on_disk)
    spacing = _spacing(layer, axes) or notes(layer).get("spacing") or (on_disk and on_disk.spacing)
    optics = notes(layer).get("optics") or _optics(layer, on_disk)
    return Image(data, axes, spacing or None, optics, layer.name)


def guessed_axes(image: Image) -> str:
    """A short unnamed axis is taken for channels, and any other for separate planes."""
    axes = image.axes
    for place, size in enumerate(image.data.shape):
        if axes[place] == "Q":
            is_channel = 1 < size <= MOST_GUESSED_CHANNELS and "C" not in axes
            axes = axes[:place] + ("C" if is_channel else "T") + axes[place + 1 :]
    return axes


def _file_behind(layer: Any) -> Image | None:
    """napari's own reader drops the metadata, so look at the file's header."""
    path = Path(layer.source.path or "")
    if not layer.source.path or not path.exists():
        return None
    image = _header(path, path.stat().st_mtime_ns)
    return image if image and tuple(image.data.shape) == tuple(pixels_of(layer).shape) else None


@lru_cache(maxsize=32)
def _header(path: Path, _modified: int) -> Image | None:
    try:
        has_metadata = path.suffix.lower() in TIFF_SUFFIXES or is_zarr(path)
        return open_image(path, lazy=True) if has_metadata else None
    except (InputError, OSError):
        return None


def _axes(layer: Any, on_disk: Image | None) -> str:
    ending = "YXS" if layer.rgb else "YX"
    if len(own := notes(layer).get("axes", "")) == layer.ndim + layer.rgb:
        return own
    in_file = on_disk.axes if on_disk and on_disk.axes.endswith(ending) else "Q" * layer.ndim
    leading = ""
    for place in range(layer.ndim - 2):
        unit = str(layer.units[place])
        letter = _AXIS_LABELS.get(layer.axis_labels[place].lower(), in_file[place])
        if letter == "Q" and seconds(1, unit):
            letter = "T"
        elif (
            letter == "Q"
            and layer.scale[place] != 1
            and (microns(1, unit) or place == layer.ndim - 3)
        ):
            letter = "Z"
        leading += "Q" if letter == "Z" and "Z" in leading else letter
    return leading + ending


def _spacing(layer: Any, axes: str) -> Spacing:
    """A scale without a unit is taken as µm if it is below 1, as few other things would be."""
    sizes: dict[str, tuple[object, object]] = {}
    for letter, scale, unit in zip(axes, np.abs(layer.scale), layer.units, strict=False):
        has_unit = str(unit) != "pixel" or abs(layer.scale[-1]) >= 1
        sizes[letter] = scale, unit if has_unit else "µm"
    return spacing_from(sizes)


def _optics(layer: Any, on_disk: Image | None) -> Microscope:
    """From plain entries in the metadata, then from OME metadata there, then from the file."""
    entries = {str(key).lower(): value for key, value in layer.metadata.items()}
    found: dict[str, Any] = {}
    for name, keys in _OPTICS_KEYS.items():
        value: Any = next((entries[key] for key in keys if key in entries), None)
        values = np.atleast_1d(
            IMMERSIONS.get(value.lower(), value) if isinstance(value, str) else value
        )
        if values.size and all(numbers := tuple(map(positive, values))):
            found[name] = numbers if name in ("emission", "excitation") else numbers[0]
    described = _ome_optics(layer) or (on_disk.optics if on_disk else Microscope())
    return replace(described, **found)


def _ome_optics(layer: Any) -> Microscope | None:
    """Readers attach an ome-types object or its XML, and often split the channels into layers."""
    for value in layer.metadata.values():
        xml = value.to_xml() if type(value).__name__ == "OME" else value
        if isinstance(xml, str) and "<OME" in xml[:500] and (found := read_ome_metadata(xml, 0)):
            own = [
                c for c, name in enumerate(found["channel_names"]) if name and name in layer.name
            ]
            return found["optics"].of_channel(own[0]) if len(own) == 1 else found["optics"]
    return None

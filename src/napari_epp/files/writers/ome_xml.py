"""The OME-XML of an output."""

import re
from typing import Any

from napari_epp.files.formats.ome_xml import NAMESPACE
from napari_epp.images import TRANSMITTED, Channel, Image

_PIXEL_TYPES = {"float32": "float", "float64": "double"}
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "light-sheet": "SPIM",
    "sted": "STED",
    "structured illumination": "StructuredIllumination",
}
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def ome_description(image: Image, provenance: dict[str, str]) -> str:
    """For an OME-TIFF whose pages follow `image.axes`, which end in YX or YXS."""
    from ome_types import model  # slow to import

    sizes = {letter: image.size(letter) for letter in "XYZCTS"}
    channels = [image.channel(number) for number in range(sizes["C"])]
    place = _lengths("position", image.position)
    pixels = model.Pixels(
        id="Pixels:0",
        dimension_order="".join(dict.fromkeys(image.axes.replace("S", "")[::-1] + "ZCT")),
        type=_PIXEL_TYPES.get(image.data.dtype.name, image.data.dtype.name),
        size_c=sizes["C"] * sizes["S"],
        interleaved=sizes["S"] > 1,
        time_increment=image.time_step,
        channels=[
            model.Channel(id=f"Channel:0:{n}", samples_per_pixel=sizes["S"], **_channel(channel))
            for n, channel in enumerate(channels)
        ],
        tiff_data_blocks=[model.TiffData(plane_count=sizes["Z"] * sizes["C"] * sizes["T"])],
        planes=[model.Plane(the_z=0, the_c=0, the_t=0, **place)] if place else [],
        **{f"size_{letter.lower()}": sizes[letter] for letter in "XYZT"},
        **_lengths("physical_size", image.spacing),
    )
    entries = {key: _NOT_IN_XML.sub(" ", text) for key, text in provenance.items()}
    note = model.MapAnnotation(id="Annotation:0", namespace=NAMESPACE, value=entries)
    described = model.Image(
        id="Image:0",
        name=_NOT_IN_XML.sub(" ", image.name),
        pixels=pixels,
        annotation_refs=[model.AnnotationRef(id=note.id)],
    )
    instruments = []
    na, immersion = (_shared(channels, name) for name in ("na", "immersion"))
    if na or immersion:
        lens = model.Objective(id="Objective:0", lens_na=na)
        instruments = [model.Instrument(id="Instrument:0", objectives=[lens])]
        described.instrument_ref = model.InstrumentRef(id=instruments[0].id)
        described.objective_settings = model.ObjectiveSettings(
            id=lens.id, refractive_index=immersion
        )
    return model.OME(
        creator=f"napari-epp {provenance['version']}",
        instruments=instruments,
        images=[described],
        structured_annotations=[note],
    ).to_xml()


def _lengths(name: str, values: tuple[float, ...] | None) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for letter, value in zip("xyz", reversed(values or ()), strict=False):
        entries |= {f"{name}_{letter}": value, f"{name}_{letter}_unit": "µm"}
    return entries


def _shared(channels: list[Channel], name: str) -> float | None:
    """The schema has one objective for an image."""
    values = {getattr(channel, name) for channel in channels} - {None}
    return values.pop() if len(values) == 1 else None


def _channel(channel: Channel) -> dict[str, Any]:
    entries = {
        "name": _NOT_IN_XML.sub(" ", channel.name),
        "color": channel.colour,
        "acquisition_mode": _MODES.get(channel.kind or ""),
        "illumination_type": "Transmitted" if channel.kind == TRANSMITTED else None,
        "emission_wavelength": channel.emission,
        "excitation_wavelength": channel.excitation,
    }
    return {key: value for key, value in entries.items() if value}

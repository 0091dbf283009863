"""The OME-XML of an output. The tests hold it to the schema, whose model is slow to import."""

import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from napari_epp.files.formats.ome_xml import NAMESPACE
from napari_epp.images import TRANSMITTED, Channel, Image

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_HEADER = {
    "xmlns": _SCHEMA,
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:schemaLocation": f"{_SCHEMA} {_SCHEMA}/ome.xsd",
}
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
    channels = [image.channel(number) for number in range(image.size("C"))]
    na, immersion = (_shared(channels, name) for name in ("na", "immersion"))
    root = Element("OME", _HEADER, Creator=f"napari-epp {provenance['version']}")
    if has_lens := na or immersion:
        _add(_add(root, "Instrument", ID="Instrument:0"), "Objective", ID="Objective:0", LensNA=na)
    described = _add(root, "Image", ID="Image:0", Name=image.name)
    if has_lens:
        _add(described, "InstrumentRef", ID="Instrument:0")
        _add(described, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=immersion)
    _add_pixels(described, image, channels)
    _add(described, "AnnotationRef", ID="Annotation:0")
    notes = _add(root, "StructuredAnnotations")
    entries = _add(_add(notes, "MapAnnotation", ID="Annotation:0", Namespace=NAMESPACE), "Value")
    for key, text in provenance.items():
        _add(entries, "M", K=key).text = text
    indent(root)
    return _NOT_IN_XML.sub(" ", tostring(root, encoding="unicode"))


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    known = {name: str(value) for name, value in attributes.items() if value is not None}
    return SubElement(parent, tag, known)


def _add_pixels(parent: Element, image: Image, channels: list[Channel]) -> None:
    sizes, colours = {f"Size{letter}": image.size(letter) for letter in "XYZT"}, image.size("S")
    pixels = _add(
        parent,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="".join(dict.fromkeys(image.axes.replace("S", "")[::-1] + "ZCT")),
        Type=_PIXEL_TYPES.get(image.data.dtype.name, image.data.dtype.name),
        Interleaved="true" if colours > 1 else "false",
        **sizes,
        SizeC=len(channels) * colours,
        **_lengths("PhysicalSize", image.spacing),
        TimeIncrement=image.time_step,
    )
    for n, channel in enumerate(channels):
        _add(pixels, "Channel", ID=f"Channel:0:{n}", SamplesPerPixel=colours, **_channel(channel))
    _add(pixels, "TiffData", PlaneCount=sizes["SizeZ"] * sizes["SizeT"] * len(channels))
    if image.position:
        _add(pixels, "Plane", TheZ=0, TheT=0, TheC=0, **_lengths("Position", image.position))


def _lengths(name: str, values: tuple[float, ...] | None) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for letter, value in zip("XYZ", reversed(values or ()), strict=False):
        entries |= {f"{name}{letter}": float(value), f"{name}{letter}Unit": "µm"}
    return entries


def _shared(channels: list[Channel], name: str) -> float | None:
    """The schema has one objective for an image."""
    values = {getattr(channel, name) for channel in channels} - {None}
    return values.pop() if len(values) == 1 else None


def _channel(channel: Channel) -> dict[str, Any]:
    rgba = bytes.fromhex(f"{channel.colour[1:]}FF") if channel.colour else None
    return {
        "Name": channel.name or None,
        "Color": rgba and int.from_bytes(rgba, signed=True),
        "AcquisitionMode": _MODES.get(channel.kind or ""),
        "IlluminationType": "Transmitted" if channel.kind == TRANSMITTED else None,
        "EmissionWavelength": channel.emission,
        "ExcitationWavelength": channel.excitation,
    }

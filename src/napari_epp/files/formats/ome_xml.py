"""The calibration and optics in OME-XML. It is not validated, as microscopes often break it."""

from typing import Any
from xml.etree.ElementTree import Element

from napari_epp.files import units
from napari_epp.files.formats.elements import child, parsed
from napari_epp.files.formats.processing import merged, restoration, restorer_named_in
from napari_epp.files.formats.vocabulary import (
    immersion_from,
    kind_from,
    lens_from,
    named,
    with_band,
    with_lens_name,
    with_pinhole,
)
from napari_epp.images import Assumption, Channel

NAMESPACE = "napari-epp"
WIDEST_IN_SPECIMEN = 8.0  # µm; no real pinhole is as narrow, and no projected one wider


def read_ome_metadata(xml: str | bytes, series: int) -> dict[str, Any]:
    """Fields of `Image` for the Image element with that number; none if it is not there."""
    images = (root := parsed(xml)).findall("{*}Image")
    return ome_fields(root, images[series]) if series < len(images) else {}


def ome_fields(root: Element, image: Element) -> dict[str, Any]:
    pixels = child(image, "Pixels")
    sizes = {a: _quantity(pixels, f"PhysicalSize{a}", "µm") for a in "ZYX"}
    instruments = root.findall("{*}Instrument")
    instruments = _referred(instruments, child(image, "InstrumentRef")) or instruments
    channels = pixels.findall("{*}Channel") or [Element("empty")]
    fields = {
        "spacing": units.spacing_from(sizes, stated="PhysicalSizeXUnit" in pixels.attrib),
        "channels": tuple(_channel(one, image, instruments) for one in channels),
        "time_step": units.seconds(*_quantity(pixels, "TimeIncrement", "s")) or _time_step(pixels),
        "position": _position(image),
        "origins": {
            "spacing": "OME PhysicalSize",
            "time_step": "OME TimeIncrement or DeltaT",
            "position": "OME Plane or StageLabel",
        },
    }
    return merged(fields, restoration(restorer_named_in(image.get("Name", "")), "OME Image Name"))


def ome_provenance(xml: str | None) -> dict[str, str]:
    path = f".//{{*}}MapAnnotation[@Namespace='{NAMESPACE}']/{{*}}Value/{{*}}M"
    return {entry.get("K", ""): entry.text or "" for entry in parsed(xml).iterfind(path)}


def _quantity(element: Element, name: str, unit: str) -> tuple[str | None, str]:
    return element.get(name), element.get(f"{name}Unit", unit)


def _referred(elements: list[Element], reference: Element) -> list[Element]:
    return [one for one in elements if one.get("ID") == reference.get("ID", "")]


def _time_step(pixels: Element) -> float | None:
    """From the time of each time point's first plane."""
    times = {}
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        value, unit = _quantity(plane, "DeltaT", "s")
        if all(plane.get(f"The{a}", "0") == "0" for a in "ZC"):
            seconds = (units.finite(value) or 0) * (units.seconds(1, unit) or 0)
            times[units.finite(plane.get("TheT")) or 0] = seconds
    return units.mean_step([times[t] for t in sorted(times)])


def _position(image: Element) -> tuple[float, ...] | None:
    """Stages count in µm, although the schema's default unit leaves that open."""
    planes = child(image, "Pixels").findall("{*}Plane")
    first = [plane for plane in planes if all(plane.get(f"The{a}", "0") == "0" for a in "ZCT")]
    for element, prefix in (*((p, "Position") for p in first), (child(image, "StageLabel"), "")):
        places = {a: _quantity(element, prefix + a, "µm") for a in "ZYX"}
        if found := units.position_from(
            {a: (v, unit.replace("reference frame", "µm")) for a, (v, unit) in places.items()}
        ):
            return found
    return None


def _channel(element: Element, image: Element, instruments: list[Element]) -> Channel:
    settings = child(image, "ObjectiveSettings")
    lenses = [lens for one in instruments for lens in one.findall("{*}Objective")]
    lenses = _referred(lenses, settings) or lenses
    lens = lenses[0] if len(lenses) == 1 else Element("empty")
    modes = map(element.get, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    source = child(element, "LightSourceSettings")
    channel = (
        named(Channel(), element.get("Name") or element.get("Fluor"), _colour(element))
        .told(
            "OME Channel",
            kind=kind_from(*modes),
            emission=units.nanometres(*_quantity(element, "EmissionWavelength", "nm")),
            excitation=units.nanometres(*_quantity(element, "ExcitationWavelength", "nm")),
        )
        .told(
            "OME light source", excitation=units.nanometres(*_quantity(source, "Wavelength", "nm"))
        )
        .told("OME RefractiveIndex", immersion=units.positive(settings.get("RefractiveIndex")))
        .told(
            "OME Objective",
            na=units.positive(lens.get("LensNA")),
            immersion=immersion_from(lens.get("Immersion")),
        )
        .told("OME Medium", immersion=immersion_from(settings.get("Medium")))
    )
    channel = with_lens_name(channel, lens.get("Model"))
    filters = [one for instrument in instruments for one in instrument.findall("{*}Filter")]
    for used in _referred(filters, child(element, "LightPath/EmissionFilterRef")):
        band = child(used, "TransmittanceRange")
        low, high = (units.nanometres(*_quantity(band, edge, "nm")) for edge in ("CutIn", "CutOut"))
        channel = with_band(channel, low, high)
    diameter = units.microns(*_quantity(element, "PinholeSize", "µm"))
    power = units.positive(lens.get("NominalMagnification")) or lens_from(lens.get("Model"))[0]
    if diameter and diameter < WIDEST_IN_SPECIMEN:
        return with_pinhole(channel, "OME PinholeSize", diameter, 1)
    origin = Assumption("OME gives no magnification but the objective's")
    return with_pinhole(channel, origin, diameter, power)


def _colour(channel: Element) -> str | None:
    """The schema packs RGBA into a signed integer."""
    packed = units.finite(channel.get("Color"))
    return None if packed is None else f"{int(packed) >> 8 & 0xFFFFFF:06X}"

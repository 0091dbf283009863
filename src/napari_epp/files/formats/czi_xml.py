"""The calibration and optics in a CZI file's XML."""

from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree.ElementTree import Element

from napari_epp.files import units
from napari_epp.files.formats.elements import child, parsed
from napari_epp.files.formats.processing import (
    merged,
    restoration,
    restorer_named_in,
    zen_restorer,
    zen_skew,
)
from napari_epp.files.formats.vocabulary import (
    immersion_from,
    kind_from,
    named,
    with_airyscan,
    with_band,
    with_lens_name,
)
from napari_epp.images import Channel

ORIGIN = "the CZI metadata"
_IMAGE = "Metadata/Information/Image"


def scene_names(root: Element) -> dict[int, str]:
    names = {number: scene.get("Name", "") for number, scene in _scenes(root).items()}
    return {number: name for number, name in names.items() if name}


def is_airyscan(root: Element, channel: int) -> bool:
    element = _described(root, channel)
    return "airyscan" in element.findtext("ChannelType", "").lower() or bool(zoom_of(root, channel))


def zoom_of(root: Element, channel: int) -> str | None:
    """How much the specimen is enlarged on that channel's Airyscan detector."""
    return _described(root, channel).findtext("AiryscanSettings/Magnification")


def is_preview(root: Element, channel: int) -> bool:
    """ZEN keeps a plain sum beside each raw Airyscan channel, to show while it scans."""
    element = _described(root, channel)
    name = element.get("Name", "")
    is_bare = not name and element.find("AcquisitionMode") is None
    return is_bare or "#" in name or element.findtext("ChannelType") == "AiryScanSum"


def _described(root: Element, channel: int) -> Element:
    return dict(enumerate(child(root, f"{_IMAGE}/Dimensions/Channels"))).get(
        channel, Element("empty")
    )


def czi_fields(
    root: Element, scene: int, channels: Sequence[int], stamps: Iterable[float], is_stack: bool
) -> dict[str, Any]:
    distances = child(root, "Metadata/Scaling/Items")
    sizes = {one.get("Id", ""): (one.findtext("Value"), "m") for one in distances}
    described = [_described(root, c) for c in channels]
    times = child(root, f"{_IMAGE}/Dimensions/T/Positions")
    types = [one.findtext("ChannelType") for one in described]
    fields = {
        "spacing": units.spacing_from({a: v for a, v in sizes.items() if is_stack or a != "Z"}),
        "channels": tuple(_channel(root, one) for one in described),
        "time_step": units.seconds(times.findtext("Interval/Increment"), "s")
        or units.mean_step(times.findtext("List/Offsets", "").split())
        or units.mean_step(stamps),
        "position": _position(_scenes(root).get(scene, Element("empty"))),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), ORIGIN),
    }
    shear = child(root, f"{_IMAGE}/Dimensions/Z/ZAxisShear").text if is_stack else None
    return merged(fields, restoration(_restorer(root, types), ORIGIN), zen_skew(shear, ORIGIN))


def _restorer(root: Element, types: list[str | None]) -> str | None:
    """Information/Processing is no sign: raw files hold the settings for later processing there."""
    trail = child(root, "Metadata/CustomAttributes/AuditTrail")
    steps = [step.tag for step in (trail if len(trail) else parsed(trail.text))]
    title = child(root, "Metadata/Information/Document/Name").text or ""
    return zen_restorer(types, steps) or restorer_named_in(title)


def _scenes(root: Element) -> dict[int, Element]:
    scenes = child(root, f"{_IMAGE}/Dimensions/S/Scenes")
    return {int(units.finite(one.get("Index")) or 0): one for one in scenes}


def _position(scene: Element) -> tuple[float, ...] | None:
    centre = zip("XY", scene.findtext("CenterPosition", "").split(","), strict=False)
    stage = {**dict(centre), **child(scene, "Positions/Position").attrib}
    return units.position_from({letter: (stage.get(letter), "µm") for letter in "ZYX"})


def _channel(root: Element, element: Element) -> Channel:
    settings = child(root, f"{_IMAGE}/ObjectiveSettings")
    lenses = list(child(root, "Metadata/Information/Instrument/Objectives"))
    used = [one for one in lenses if one.get("Id") == child(settings, "ObjectiveRef").get("Id")]
    lens = (used or lenses)[0] if len(used or lenses) == 1 else Element("empty")
    looks = child(root, "Metadata/DisplaySetting/Channels")
    colours = [one.findtext("Color") for one in looks if one.get("Id") == element.get("Id")]
    modes = map(element.findtext, ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    name, colour = element.get("Name"), [*colours, element.findtext("Color")][0]
    low, _, high = element.findtext("DetectionWavelength/Ranges", "").split(",")[0].partition("-")
    channel = named(Channel(), name, colour)
    if element.findtext("AcquisitionMode") == "SpectralImaging":  # its bands may share one dye
        channel = with_band(channel, low, high).told(ORIGIN, kind="confocal")
    channel = channel.told(
        ORIGIN,
        kind=kind_from(*modes),
        na=units.positive(lens.findtext("LensNA")),
        immersion=units.positive(settings.findtext("RefractiveIndex"))
        or units.positive(lens.findtext("ImmersionRefractiveIndex"))
        or immersion_from(lens.findtext("Immersion") or settings.findtext("Medium")),
        emission=units.positive(element.findtext("EmissionWavelength")),
        excitation=units.positive(element.findtext("ExcitationWavelength")),
        pinhole=units.positive(element.findtext("PinholeSizeAiry")),
    )
    lens_name = lens.findtext("Manufacturer/Model") or lens.get("Name")
    channel = with_airyscan(channel, element.findtext("ChannelType"))
    return with_lens_name(with_band(channel, low, high), lens_name)

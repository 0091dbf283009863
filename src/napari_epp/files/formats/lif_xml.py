"""The calibration and optics in the XML element of one image of a Leica LIF."""

from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

from napari_epp.files import units
from napari_epp.files.formats.elements import child
from napari_epp.files.formats.vocabulary import (
    immersion_from,
    kind_from,
    named,
    with_band,
    with_lens_name,
)
from napari_epp.images import TRANSMITTED, Channel

ORIGIN = "the LIF hardware settings"
_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_TRANSMISSION_DETECTOR = "100"
_EMISSION_SCAN, _EXCITATION_SCAN = "5", "9"
_MOST_BANDS = 10_000
_BAND_WIDTH = "LambdaDetectionBandWidth"
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"

Band = tuple[float, float]  # nm


def lif_fields(
    element: Element, place: dict[str, int], order: list[int], *, is_rgb: bool
) -> dict[str, Any]:
    """At that place on the axes that separate series. `order` numbers the channels as stored."""
    image, tile = child(element, "Data/Image"), place.get("M", 0)
    steps: dict[str, tuple[object, object]] = {}
    for axis in child(image, "ImageDescription/Dimensions"):
        # The length runs from the first sample to the last.
        count, length = (units.finite(axis.get(k)) or 0 for k in ("NumberOfElements", "Length"))
        if count > 1 and (letter := _DIMENSIONS.get(axis.get("DimID", ""))):
            steps[letter] = length / (count - 1), axis.get("Unit")
    settings = _settings(image)
    tiles = image.findall("Attachment/Tile")[tile : tile + 1]
    stage = {a: tiles[0].get(f"Pos{a}") if tiles else settings.get(f"StagePos{a}") for a in "YX"}
    # A scan of the emission gives the lower end of each band.
    width = (
        units.positive(next(image.iter("LambdaDefinition"), Element("empty")).get(_BAND_WIDTH)) or 0
    )
    bands: list[Band | None] = [
        (low, low + width) for low in _wavelengths(image, _EMISSION_SCAN)
    ] or [None]
    bands = [bands[place["λ"]]] if "λ" in place else bands
    laser = dict(enumerate(_wavelengths(image, _EXCITATION_SCAN))).get(place.get("Λ", 0))
    return {
        "time_step": units.seconds(*steps.pop("T", (None, None))),
        "spacing": units.spacing_from(steps),
        "channels": tuple(
            replace(channels[number], colour=None) if is_rgb else channels[number]
            for channels in (_channels(image, settings, band, laser) for band in bands)
            for number in order
        ),
        "position": units.position_from({a: (value, "m") for a, value in stage.items()}),
        "origins": {
            **dict.fromkeys(("spacing", "time_step"), "the LIF dimensions"),
            "position": ORIGIN,
        },
    }


def _wavelengths(image: Element, dimension: str) -> list[float]:
    """In nm, along that axis if there is one."""
    for axis in image.iterfind(f"ImageDescription/Dimensions/*[@DimID='{dimension}']"):
        first, length = (units.finite(axis.get(key)) or 0 for key in ("Origin", "Length"))
        factor = units.nanometres(1, axis.get("Unit") or "m") or 0
        count = min(int(units.positive(axis.get("NumberOfElements")) or 0), _MOST_BANDS)
        return [factor * (first + length * n / max(count - 1, 1)) for n in range(count)]
    return []


def _settings(image: Element) -> Element:
    for tag in (_CONFOCAL, _CAMERA):
        for path in (f"Attachment/{tag}", f".//{tag}"):
            if (found := image.find(path)) is not None:
                return found
    return Element("empty")


def _channels(
    image: Element, settings: Element, band: Band | None, laser: float | None
) -> tuple[Channel, ...]:
    """A `band` or `laser` of a spectral scan goes before the settings, which show its last step."""
    common = Channel().told(
        ORIGIN,
        na=units.positive(settings.get("NumericalAperture")),
        immersion=units.positive(settings.get("RefractionIndex"))
        or immersion_from(settings.get("Immersion")),
    )
    # LAS AF, before LAS X, keeps a flat list.
    records = {x.get("Attribute"): x.get("Variant") for x in image.iter("FilterSettingRecord")}
    common = common.told(ORIGIN, na=units.positive(records.get("NumericalAperture")))
    common = with_lens_name(common, settings.get("ObjectiveName") or records.get("Objective"))
    if settings.tag == _CONFOCAL:
        scans = image.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [settings]
        channels = [one for scan in scans for one in _scanned(common, scan, settings, band, laser)]
        common = common.told(ORIGIN, kind="confocal")
    else:
        channels = [_exposed(common, one) for one in settings.iter("WideFieldChannelInfo")]
    looks = list(child(image, "ImageDescription/Channels"))
    if len(channels) != len(looks):
        common = with_band(common, band[0], band[1]) if band else common
        channels = [common.told(ORIGIN, excitation=laser)] * len(looks)
    pairs = zip(channels, looks, strict=True)
    return tuple(named(channel, None, look.get("LUTName")) for channel, look in pairs)


def _scanned(
    common: Channel, scan: Element, master: Element, swept: Band | None, laser: float | None
) -> list[Channel]:
    """A channel for each detector that was on in one scan of a sequence."""
    setting = {**master.attrib, **scan.attrib}
    earlier = {*master.iterfind(".//PreLambdaSpectro//*"), *scan.iterfind(".//PreLambdaSpectro//*")}
    every = (band for part in (master, scan) for band in part.iter("MultiBand"))
    bands = {band.get("Channel"): band for band in every if band not in earlier}
    lines = scan.iter("LaserLineSetting")
    lasers = [line.get("LaserLine") for line in lines if units.positive(line.get("IntensityDev"))]
    kind = "sted" if setting.get("IsSTEDActive") == "1" else "confocal"
    airy = units.positive(setting.get("PinholeAiry"))
    reference = units.positive(setting.get("EmissionWavelengthForPinholeAiryCalculation"))
    channels = []
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        if detector.get("Channel") == _TRANSMISSION_DETECTOR or detector.get("ScanType") == "TLD":
            channels.append(named(common.told(ORIGIN, kind=TRANSMITTED), detector.get("Name")))
            continue
        band = bands.get(detector.get("Channel"), Element("empty"))
        low, high = swept or (band.get("LeftWorld"), band.get("RightWorld"))
        channel = with_band(common, low, high, [laser] if laser else lasers)
        own_units = reference / channel.emission if reference and channel.emission else 1
        channel = channel.told(ORIGIN, kind=kind, pinhole=airy and airy * own_units)
        channels.append(named(channel, band.get("DyeName", "").rpartition("/")[2]))
    return channels


def _exposed(common: Channel, light: Element) -> Channel:
    channel = common.told(
        ORIGIN,
        kind=kind_from(light.get("ContrastingMethodName")) or "widefield",
        emission=units.positive(light.get("EmissionWavelength")),
    )
    return named(channel, light.get("UserDefName") or light.get("FluoCubeName"))

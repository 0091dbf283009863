"""The calibration and optics in a Zeiss LSM file's tags, as tifffile unpacks them."""

from typing import Any

from napari_epp.files import units
from napari_epp.files.formats.vocabulary import (
    lens_from,
    named,
    with_band,
    with_lens_name,
    with_pinhole,
)
from napari_epp.images import ASSUMED, TRANSMITTED, Channel

# The scan head enlarges the objective's image again before the pinhole: 10/3 times in the LSM 5
# series, whose main beam splitters are called HFT, and 1.9 times in the LSM 710 and later.
LSM_5_RELAY, LSM_7_RELAY = 10 / 3, 1.9


def lsm_fields(lsm: dict[str, Any], place: dict[str, int]) -> dict[str, Any]:
    sizes = {a: (lsm.get(f"VoxelSize{a}"), "m") for a in "ZYX"}
    if lsm.get("DimensionZ") == 1:
        del sizes["Z"]
    key, index = ("TilePositions", place["M"]) if "M" in place else ("Positions", place.get("P", 0))
    stage = list(lsm.get(key, ()))[index : index + 1]
    return {
        "spacing": units.spacing_from(sizes),
        "channels": _channels(lsm),
        "time_step": units.seconds(lsm.get("TimeIntervall"), "s"),
        "position": units.position_from(
            {a: (value, "m") for xyz in stage for a, value in zip("XYZ", xyz, strict=False)}
        ),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), "the LSM header"),
    }


def _channels(lsm: dict[str, Any]) -> tuple[Channel, ...]:
    scan, look = lsm.get("ScanInformation") or {}, lsm.get("ChannelColors") or {}
    lens, count = scan.get("Objective"), lsm.get("DimensionChannels", 1)
    common = with_lens_name(Channel(), lens)
    channels = [
        _detected(common, track, detector, lens_from(lens)[0])
        for track in scan.get("Tracks", ())
        if track.get("Acquire")
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    if len(channels) != count:  # a spectral scan, or channels that were computed afterwards
        channels = [common.told("the LSM format", kind="confocal")] * count
    names, colours = (dict(enumerate(look.get(key, ()))) for key in ("ColorNames", "Colors"))
    return tuple(named(one, names.get(n), colours.get(n)) for n, one in enumerate(channels))


def _detected(
    channel: Channel, track: dict[str, Any], detector: dict[str, Any], power: float | None
) -> Channel:
    if detector.get("ChannelName") == "ChD" or detector.get("PointDetectorName") == "PmtD":
        return channel.told("the LSM detector's name", kind=TRANSMITTED)
    band = detector.get("SpiWavelengthStart"), detector.get("SpiWavelengthStop")
    # Behind a fixed filter, such as "BP 505-530", the spectral detector's range means nothing.
    kind, _, edges = str(detector.get("FilterName", "")).partition(" ")
    if kind == "BP":
        band = edges.split(" ")[0].partition("-")[::2]
    lasers = [one.get("Wavelength") for one in track.get("IlluminationChannels", ())]
    channel = with_band(channel.told("the LSM format", kind="confocal"), *band, lasers)
    splitters = " ".join(str(one.get("Filter")) for one in track.get("BeamSplitters", ()))
    relay = LSM_5_RELAY if "HFT" in splitters else LSM_7_RELAY
    diameter = units.positive(detector.get("PinholeDiameter"))
    origin = f"{ASSUMED}the scan head usually enlarges {relay:.2g} times"
    return with_pinhole(channel, origin, diameter, power and power * relay)

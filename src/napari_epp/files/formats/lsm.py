"""The calibration and optics in a Zeiss LSM file's tags, as tifffile unpacks them."""

from itertools import pairwise
from typing import Any

import numpy as np

from napari_epp.files import units
from napari_epp.files.formats.vocabulary import (
    lens_from,
    named,
    with_band,
    with_lens_name,
    with_pinhole,
)
from napari_epp.images import TRANSMITTED, Assumption, Channel

# The scan head enlarges the objective's image again before the pinhole: 10/3 times in the LSM 5
# series, whose main beam splitters are called HFT, and 1.9 times in the LSM 710 and later.
LSM_5_RELAY, LSM_7_RELAY = 10 / 3, 1.9
SPECTRAL = 1  # of SpectralScan
_EDGES = ("SpiWavelengthStart", "SpiWavelengthStop")

Detector = tuple[dict[str, Any], dict[str, Any]]  # its track's settings, and its own


def lsm_fields(lsm: dict[str, Any], place: dict[str, int]) -> dict[str, Any]:
    sizes = {a: (lsm.get(f"VoxelSize{a}"), "m") for a in "ZYX"}
    if lsm.get("DimensionZ") == 1:
        del sizes["Z"]
    key, index = ("TilePositions", place["M"]) if "M" in place else ("Positions", place.get("P", 0))
    stage = list(lsm.get(key, ()))[index : index + 1]
    return {
        "spacing": units.spacing_from(sizes),
        "channels": _channels(lsm),
        "time_step": units.seconds(lsm.get("TimeIntervall"), "s")
        or units.mean_step(list(lsm.get("TimeStamps", ()))[: lsm.get("DimensionTime", 1)]),
        "position": units.position_from(
            {a: (value, "m") for xyz in stage for a, value in zip("XYZ", xyz, strict=False)}
        ),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), "the LSM header"),
    }


def _channels(lsm: dict[str, Any]) -> tuple[Channel, ...]:
    scan, look = lsm.get("ScanInformation") or {}, lsm.get("ChannelColors") or {}
    lens, count = scan.get("Objective"), lsm.get("DimensionChannels", 1)
    common = with_lens_name(Channel(), lens)
    detectors = [
        (track, detector)
        for track in scan.get("Tracks", ())
        if track.get("Acquire")
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    if lsm.get("SpectralScan") == SPECTRAL:
        detectors = _by_band(detectors, lsm.get("ChannelWavelength", ()), count)
    channels = [_detected(common, *pair, lens_from(lens)[0]) for pair in detectors]
    if len(channels) != count:  # channels that were computed afterwards
        channels = [common.told("the LSM format", kind="confocal")] * count
    names, colours = (dict(enumerate(look.get(key, ()))) for key in ("ColorNames", "Colors"))
    return tuple(named(one, names.get(n), colours.get(n)) for n, one in enumerate(channels))


def _by_band(detectors: list[Detector], bands: Any, count: int) -> list[Detector]:
    """One for each band of a spectral scan. `bands` are in metres, and -1 for transmitted light."""
    stated = (1e9 * np.reshape(bands, (-1, 2))).tolist()
    spectral = [pair for pair in detectors if pair[1].get("SpectralScanChannels", 0) > 1]
    track, detector = (spectral or detectors or [({}, {})])[0]
    if len(stated) != count:
        low, high = (units.positive(detector.get(key)) for key in _EDGES)
        steps = detector.get("SpectralScanChannels", 0)
        edges = np.linspace(low, high, steps + 1).tolist() if low and high else []
        stated = [*map(list, pairwise(edges)), *[[-1, -1]] * (len(detectors) - 1)]
    others = iter(pair for pair in reversed(detectors) if pair[1] is not detector)
    return [
        (track, {**detector, **dict(zip(_EDGES, band, strict=True)), "FilterName": ""})
        if band[0] > 0
        else next(others, ({}, {}))
        for band in stated
    ]


def _detected(
    channel: Channel, track: dict[str, Any], detector: dict[str, Any], power: float | None
) -> Channel:
    if detector.get("ChannelName") == "ChD" or detector.get("PointDetectorName") == "PmtD":
        return channel.told("the LSM detector's name", kind=TRANSMITTED)
    band = detector.get(_EDGES[0]), detector.get(_EDGES[1])
    # Behind a fixed filter, such as "BP 505-530", the spectral detector's range means nothing.
    kind, _, edges = str(detector.get("FilterName", "")).partition(" ")
    if kind == "BP":
        band = edges.split(" ")[0].partition("-")[::2]
    lasers = [one.get("Wavelength") for one in track.get("IlluminationChannels", ())]
    channel = with_band(channel.told("the LSM format", kind="confocal"), *band, lasers)
    splitters = " ".join(str(one.get("Filter")) for one in track.get("BeamSplitters", ()))
    relay = LSM_5_RELAY if "HFT" in splitters else LSM_7_RELAY
    diameter = units.positive(detector.get("PinholeDiameter"))
    origin = Assumption(f"the scan head usually enlarges {relay:.2g} times")
    return with_pinhole(channel, origin, diameter, power and power * relay)

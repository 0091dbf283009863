"""Read any TIFF: plain, LSM and MetaMorph here, and the other kinds through their own modules."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Array
from napari_epp.files import units
from napari_epp.files.formats.base import Series, image_from, series_indices, series_name
from napari_epp.files.formats.damage import (
    BAD_PAGE,
    BEST_COMPRESSION,
    captured_logs,
    check_size,
    damage_in,
)
from napari_epp.files.formats.imagej import SIGNED_OFFSET, imagej_fields, is_signed
from napari_epp.files.formats.metadata import (
    named,
    parse_objective,
    with_band,
    with_objective_name,
    with_pinhole,
)
from napari_epp.files.formats.micro_manager import (
    METADATA_TAG,
    NDTIFF_MARK,
    STACK_MARK,
    header_mark,
    ndtiff_series,
    stack_series,
    with_nosepiece_label,
)
from napari_epp.files.formats.ome_tiff import ome_series
from napari_epp.files.formats.scanimage import UNKNOWN_ORDER, read_scanimage, scanimage_header
from napari_epp.files.formats.tiff_pixels import (
    POSITION_AXES,
    axes_of,
    check_complete,
    pyramid_levels,
)
from napari_epp.images import GUESSED, TRANSMITTED, Assumption, Channel, Image, sliceable_lazily
from napari_epp.notices import Kind, Notice

_NO_OME_DESCRIPTION = Notice(
    "The file's OME description is missing, damaged or about other files, so only its own planes "
    "were read.",
    Kind.FILE,
    "check",
)
# The scan head enlarges the objective's image again before the pinhole: 10/3 times in the LSM 5
# series, whose main beam splitters are called HFT, and 1.9 times in the LSM 710 and later.
LSM_5_RELAY, LSM_7_RELAY = 10 / 3, 1.9
SPECTRAL = 1  # of SpectralScan
_EDGES = ("SpiWavelengthStart", "SpiWavelengthStop")

Detector = tuple[dict[str, Any], dict[str, Any]]  # its track's settings, and its own
METASERIES_ORIGIN = "the MetaSeries tags"


def tiff_series(path: Path) -> list[Series]:
    if (mark := header_mark(path)) == NDTIFF_MARK:
        return ndtiff_series(path)
    if mark == STACK_MARK:
        with captured_logs() as messages, suppress(*BAD_PAGE), _open(path) as tiff:
            if (found := _as_ome(path, tiff)) and not damage_in(messages):
                return found
        return stack_series(path)
    with _open(path) as tiff:
        if found := _as_ome(path, tiff):
            return found
        notices: tuple[Notice, ...] = (_NO_OME_DESCRIPTION,) if tiff.pages.first.is_ome else ()
        if header := scanimage_header(tiff):
            return [Series("", partial(read_scanimage, path, header), (path,))]
        if tiff.pages.first.is_scanimage and not tiff.is_imagej:
            notices += (UNKNOWN_ORDER,)
        stacks = tiff.series[:1] if tiff.is_lsm else tiff.series  # LSM adds a thumbnail
        largest = max(stack.keyframe.size for stack in stacks)
        for stack in stacks:  # before its positions are listed
            check_size(stack.shape, 1 / 8, tiff.filehandle.size, BEST_COMPRESSION)
        return [
            Series(
                series_name(stack.name or "", place),
                partial(_read, path, number, place, notices),
                (path,),
                not stack.keyframe.is_reduced or stack.keyframe.size == largest,
            )
            for number, stack in enumerate(stacks)
            for place in series_indices(stack.axes, stack.shape, POSITION_AXES)
        ]


def _as_ome(path: Path, tiff: Any) -> list[Series]:
    page = tiff.pages.first
    return ome_series(path, page.description) if page.is_ome else []


def _open(path: Path) -> Any:
    """Open the file without tifffile's handling of the kinds that have their own readers here."""
    return tifffile.TiffFile(
        path, is_ome=False, is_mmstack=False, is_ndtiff=False, is_scanimage=False
    )


def _read(path: Path, number: int, place: dict[str, int], notices: tuple[str, ...]) -> Image:
    with _open(path) as tiff:
        stack = tiff.series[number]
        check_complete(stack)
        letters, page = axes_of(stack), stack.keyframe
        levels = pyramid_levels(stack, partial(_open, path), number)
        if (palette := _palette(tiff, page)) is not None:
            levels, letters = [palette[stack.asarray()]], letters + "S"
        if stack.dtype == np.uint16 and is_signed(tiff.imagej_metadata or {}):
            levels = [(sliceable_lazily(level) ^ SIGNED_OFFSET).astype("i2") for level in levels]
        image = image_from(levels, letters, place, notices=notices)
        image = with_nosepiece_label(
            replace(image, **_vendor_fields(tiff, stack, image, place)),
            page.tags.valueof(METADATA_TAG),
        )
        if (
            stack.kind == "shaped"
            and "C" in image.axes
            and "axes" not in tiff.shaped_metadata[number]
        ):
            # tifffile stores any array with 3 or 4 planes as colours.
            image = replace(image, origins={**image.origins, "axes": GUESSED})
        # In ImageJ's own files, that tag is only a way to show intensities.
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and not tiff.is_imagej:
            image = _inverted(image, page.bitspersample)
    return image


def _vendor_fields(tiff: Any, stack: Any, image: Image, place: dict[str, int]) -> dict[str, Any]:
    if tiff.is_lsm:
        return lsm_fields(tiff.lsm_metadata, place)
    if tiff.is_metaseries:
        pages = tiff.pages[:2] if image.axes == "QYX" else [tiff.pages.first]
        texts = (page.aspage().description for page in pages)
        return metaseries_fields(*map(tifffile.tifffile.metaseries_description_metadata, texts))
    if tiff.is_stk:
        return stk_fields(tiff.stk_metadata or {})
    return imagej_fields(tiff.imagej_metadata or {}, stack.keyframe, image)


def _palette(tiff: Any, page: Any) -> Array | None:
    """Return the colours of a paletted picture, or None if the palette is only a lookup table."""
    if page.photometric != tifffile.PHOTOMETRIC.PALETTE or tiff.is_imagej or tiff.is_lsm:
        return None
    colours = page.colormap.T
    if (np.diff(colours.astype(int), axis=0) >= 0).all():
        return None
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _inverted(image: Image, bits: int) -> Image:
    if image.data.dtype.kind not in "bu":
        return image
    white = image.data.dtype.type(2**bits - 1)
    data, *levels = (sliceable_lazily(level) ^ white for level in (image.data, *image.levels))
    notice = "The file stores white as 0, so its values were inverted to make light bright."
    return replace(
        image, data=data, levels=tuple(levels), notices=(*image.notices, Notice(notice, Kind.FILE))
    )


def lsm_fields(lsm: dict[str, Any], place: dict[str, int]) -> dict[str, Any]:
    """Return the fields of `Image` from a Zeiss LSM file's tags, as tifffile unpacks them."""
    sizes = {a: (lsm.get(f"VoxelSize{a}"), "m") for a in "ZYX"}
    if lsm.get("DimensionZ") == 1:
        del sizes["Z"]
    key, index = ("TilePositions", place["M"]) if "M" in place else ("Positions", place.get("P", 0))
    stage = list(lsm.get(key, ()))[index : index + 1]
    return {
        "spacing": units.spacing_from(sizes),
        "channels": _lsm_channels(lsm),
        "time_step": units.seconds(lsm.get("TimeIntervall"), "s")
        or units.mean_step(list(lsm.get("TimeStamps", ()))[: lsm.get("DimensionTime", 1)]),
        "position": units.position_from(
            {a: (value, "m") for xyz in stage for a, value in zip("XYZ", xyz, strict=False)}
        ),
        "acquired": units.iso_date("1899-12-30", lsm.get("ScanInformation", {}).get("Sample0time")),
        "origins": dict.fromkeys(("spacing", "time_step", "position"), "the LSM header"),
    }


def _lsm_channels(lsm: dict[str, Any]) -> tuple[Channel, ...]:
    scan, display = lsm.get("ScanInformation") or {}, lsm.get("ChannelColors") or {}
    lens, count = scan.get("Objective"), lsm.get("DimensionChannels", 1)
    common = with_objective_name(Channel(), lens)
    detectors = [
        (track, detector)
        for track in scan.get("Tracks", ())
        if track.get("Acquire")
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire")
    ]
    if lsm.get("SpectralScan") == SPECTRAL:
        detectors = _spectral_detectors(detectors, lsm.get("ChannelWavelength", ()), count)
    channels = [_lsm_channel(common, *pair, parse_objective(lens)[0]) for pair in detectors]
    if len(channels) != count:  # channels that were computed afterwards
        channels = [common.with_optics("the LSM format", kind="confocal")] * count
    names, colours = (dict(enumerate(display.get(key, ()))) for key in ("ColorNames", "Colors"))
    return tuple(named(channel, names.get(n), colours.get(n)) for n, channel in enumerate(channels))


def _spectral_detectors(detectors: list[Detector], bands: Any, count: int) -> list[Detector]:
    """Return a detector for each band of a spectral scan. A band is in m, or -1 for none."""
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


def _lsm_channel(
    channel: Channel, track: dict[str, Any], detector: dict[str, Any], magnification: float | None
) -> Channel:
    if detector.get("ChannelName") == "ChD" or detector.get("PointDetectorName") == "PmtD":
        return channel.with_optics("the LSM detector's name", kind=TRANSMITTED)
    band = detector.get(_EDGES[0]), detector.get(_EDGES[1])
    # Behind a fixed filter, such as "BP 505-530", the spectral detector's range means nothing.
    kind, _, edges = str(detector.get("FilterName", "")).partition(" ")
    if kind == "BP":
        band = edges.split(" ")[0].partition("-")[::2]
    lasers = [part.get("Wavelength") for part in track.get("IlluminationChannels", ())]
    channel = with_band(channel.with_optics("the LSM format", kind="confocal"), *band, lasers)
    splitters = " ".join(str(part.get("Filter")) for part in track.get("BeamSplitters", ()))
    relay = LSM_5_RELAY if "HFT" in splitters else LSM_7_RELAY
    diameter = units.positive(detector.get("PinholeDiameter"))
    origin = Assumption(f"the scan head usually enlarges {relay:.2g} times")
    return with_pinhole(channel, origin, diameter, magnification and magnification * relay)


def metaseries_fields(
    metadata: dict[str, Any], second: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Return the fields of `Image`. If the `second` plane is at another height, it is a z stack."""
    plane = metadata.get("PlaneInfo") or {}
    unit = (
        plane.get("spatial-calibration-units") if plane.get("spatial-calibration-state") else None
    )
    sizes = {a: (plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    stage = {"Z": "z-position", "Y": "stage-position-y", "X": "stage-position-x"}
    channel = named(Channel(), plane.get("_IllumSetting_")).with_optics(
        METASERIES_ORIGIN,
        na=units.positive(plane.get("_MagNA_")),
        immersion=units.positive(plane.get("_MagRI_")),
        emission=units.positive(plane.get("wavelength")),
    )
    heights = (tags.get("PlaneInfo") or {} for tags in (metadata, second or metadata))
    low, high = (units.finite(tags.get("z-position")) for tags in heights)
    step = 0 if low is None or high is None else round(high - low, 6)
    return {
        **({"axes": "ZYX"} if step else {}),
        "spacing": units.spacing_from({**sizes, "Z": (step, "µm")}),
        "channels": (with_objective_name(channel, plane.get("_MagSetting_")),),
        "position": units.position_from({a: (plane.get(key), "µm") for a, key in stage.items()}),
        "series_name": str(plane.get("stage-label") or ""),
        "acquired": units.iso_date(plane.get("acquisition-time-local")),
        "origins": dict.fromkeys(("spacing", "position"), METASERIES_ORIGIN),
    }


def stk_fields(stk: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `Image` from the tags of a MetaMorph STK."""

    def first(key: str) -> object:
        return next(iter(np.ravel(stk.get(key, ()))), None)

    unit = stk.get("CalibrationUnits") if stk.get("SpatialCalibration") else None
    sizes = {a: (stk.get(f"{a}Calibration"), unit) for a in "YX"}
    channel = Channel().with_optics("the STK tags", emission=units.positive(first("Wavelengths")))
    return {
        "spacing": units.spacing_from({**sizes, "Z": (first("ZDistance"), "µm")}),
        "channels": (channel,),
        "origins": {"spacing": "the STK tags"},
    }

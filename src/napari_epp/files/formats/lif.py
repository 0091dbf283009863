"""Read Leica LIF. Each of its images is a series, and so is each tile of an unmerged scan.

liffile finds the blocks of pixels. Their layout is taken from the description here, as the library
assumes rows without padding, and keeps one image of each name.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.files import units
from napari_epp.files.formats.base import (
    FrameArray,
    MappedArray,
    Series,
    complete_time_points,
    image_from,
    series_indices,
    series_name,
)
from napari_epp.files.formats.damage import MOST_PLANES, DamageError, size_error
from napari_epp.files.formats.metadata import (
    BY_CAMERA,
    LEICA_CLEARING,
    child,
    immersion_from,
    kind_from,
    merge_fields,
    named,
    restoration_fields,
    with_band,
    with_objective_name,
)
from napari_epp.images import TRANSMITTED, Channel, Image

HEADER_BYTES = 13
# By DimID: λ and Λ are scans of the emission and the excitation, and M counts tiles.
_LETTERS = dict(enumerate("XYZTλANQΛML", 1))
_RED, _GREEN, _BLUE = 1, 2, 3  # ChannelTag
ORIGIN = "the LIF hardware settings"
_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_TRANSMISSION_DETECTOR = "100"
_EMISSION_SCAN, _EXCITATION_SCAN = "5", "9"
_MOST_BANDS = 10_000
_BAND_WIDTH = "LambdaDetectionBandWidth"
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"

Band = tuple[float, float]  # nm


@dataclass(frozen=True)
class _Axis:
    letter: str
    size: int
    stride: int  # bytes


@dataclass(frozen=True)
class _Sample:
    """A channel, or one colour of it."""

    number: int
    offset: int
    dtype: np.dtype[Any]
    tag: int


@dataclass(frozen=True)
class _Block:
    """A block of pixels in the file. `held` is less than `size` if the file ends within it."""

    path: Path
    offset: int = 0
    size: int = 0
    held: int = 0


def lif_series(path: Path) -> list[Series]:
    root, blocks = _read_header(path)
    images, found = list(_images(child(root, "Element"))), []
    names = {name for name, _ in images}
    for name, element in images:
        memory = child(element, "Memory")
        block = blocks.get(
            memory.get("MemoryBlockID"), _Block(path, size=int(memory.get("Size", 0)))
        )
        axes = _axes(element)
        if not any(axis.letter == "X" for axis in axes):  # a spectrum
            continue
        series_axes = [axis for axis in axes if axis.letter not in "TCZYX"]
        if math.prod(axis.size for axis in series_axes) > block.size // _plane_size(axes):
            series_axes = []  # too many to list, which reading it will say
        letters = "".join(axis.letter for axis in series_axes)
        # The same letters are short for immunocytochemistry, so they count only beside the raw.
        is_cleared = name.endswith("_ICC") and name.removesuffix("_ICC") in names
        for place in series_indices(letters, [axis.size for axis in series_axes], letters):
            read = partial(_read, block, element, place, is_cleared)
            found.append(Series(series_name(name, place), read, (path,), block.size > 0))
    if not found and root.find(".//SingleMoleculeDetection") is not None:
        raise InputError(f"{path.name} holds only FLIM records; export their images as OME-TIFF.")
    return found


def _read_header(path: Path) -> tuple[Element, dict[Any, _Block]]:
    import liffile

    size = path.stat().st_size
    with path.open("rb") as file:
        if HEADER_BYTES + 2 * int.from_bytes(file.read(HEADER_BYTES)[-4:], "little") > size:
            raise DamageError("it ends within its description")
    with liffile.LifFile(path) as file:
        return file.xml_element, {
            name: _Block(path, block.offset, block.size, min(block.size, size - block.offset))
            for name, block in file.memory_blocks.items()
        }


def _images(parent: Element, folder: str = "") -> Iterator[tuple[str, Element]]:
    if not folder and parent.find("Data/Image") is not None:  # the root is itself an image
        yield parent.get("Name", ""), parent
    for element in parent.iterfind("Children/Element"):
        name = folder + element.get("Name", "")
        if element.find("Data/Image") is not None:
            yield name, element
        yield from _images(element, f"{name}/")


def _axes(element: Element) -> list[_Axis]:
    """Return the axes longer than 1, from the slowest. A scan along the spectrum gives channels."""
    axes: list[_Axis] = []
    spectrum = "C" if len(child(element, "Data/Image/ImageDescription/Channels")) == 1 else "λ"
    for dimension in child(element, "Data/Image/ImageDescription/Dimensions"):
        letter = _LETTERS.get(int(dimension.get("DimID", 0)), "?").replace("λ", spectrum)
        if any(axis.letter == letter for axis in axes):
            letter = str(len(axes))
        axes.append(
            _Axis(
                letter, int(dimension.attrib["NumberOfElements"]), int(dimension.attrib["BytesInc"])
            )
        )
    return sorted((axis for axis in axes if axis.size != 1), key=lambda axis: -axis.stride)


def _plane_size(axes: list[_Axis]) -> int:
    return max(math.prod(axis.size for axis in axes if axis.letter in "YX"), 1)


def _samples(element: Element, pixel_bytes: int) -> list[list[_Sample]]:
    """Return the colours of each channel, of which a grey channel has one."""
    samples = []
    for number, description in enumerate(child(element, "Data/Image/ImageDescription/Channels")):
        itemsize = next(n for n in (1, 2, 4, 8) if 8 * n >= int(description.attrib["Resolution"]))
        dtype = np.dtype(f"<{'uf'[int(description.get('DataType', 0))]}{itemsize}")
        samples.append(
            _Sample(
                number,
                int(description.get("BytesInc", 0)),
                dtype,
                int(description.get("ChannelTag", 0)),
            )
        )
    samples.sort(key=lambda sample: sample.offset)
    triples = [samples[start : start + 3] for start in range(0, len(samples), 3)]
    if all(
        {sample.tag for sample in triple} == {_RED, _GREEN, _BLUE}
        and triple[-1].offset - triple[0].offset < pixel_bytes
        for triple in triples
    ):
        return [sorted(triple, key=lambda sample: sample.tag) for triple in triples]
    return [[sample] for sample in samples]


def _read(block: _Block, element: Element, place: dict[str, int], is_cleared: bool) -> Image:
    axes = _axes(element)
    kept = [axis for axis in axes if axis.letter not in place]
    channels = _samples(element, next(axis.stride for axis in axes if axis.letter == "X"))
    if not block.size:
        raise ValueError("that image was saved without its pixels")
    shape = tuple(axis.size for axis in axes)
    is_sound = all(a.letter in "TCZYX" and a.size > 0 and a.stride > 0 for a in kept)
    outer, inner = kept[:-2], kept[-2:]
    if (
        not (channels and is_sound)
        or math.prod(a.size for a in outer) * len(channels) > MOST_PLANES
    ):
        raise size_error(shape)
    _check_strides(kept, channels[0][0].dtype.itemsize, shape)

    # Where the first colour of each plane begins in the block. Channels have offsets, no stride.
    steps = {axis.letter: np.arange(axis.size) * axis.stride for axis in outer}
    if len(channels) > 1:
        steps["C"] = np.array([samples[0].offset for samples in channels]) - channels[0][0].offset
    order = sorted(steps, key=lambda letter: -steps[letter][1])
    starts = sum(np.ix_(*(steps[letter] for letter in order)), np.zeros((), int))
    starts = starts + sum(a.stride * place[a.letter] for a in axes if a.letter in place)
    reach = sum((axis.size - 1) * axis.stride for axis in inner)
    reach += max(sample.offset + sample.dtype.itemsize for sample in channels[0])
    is_present = np.asarray(starts + reach <= block.held)
    if not is_present.any():
        raise size_error(shape)

    colours = len(channels[0])
    sizes = (*is_present.shape, *(axis.size for axis in inner))
    letters = "".join([*order, *(axis.letter for axis in inner)])
    if colours > 1:
        sizes, letters = (*sizes, colours), letters + "S"
    dtype = np.result_type(*(sample.dtype for samples in channels for sample in samples))
    read = partial(_read_plane, block, np.asarray(starts), letters.find("C"), channels, inner)
    fields = lif_fields(
        element, place, [samples[0].number for samples in channels], is_rgb=colours > 1
    )
    fields = merge_fields(
        fields, restoration_fields(LEICA_CLEARING if is_cleared else None, "its name")
    )
    image = image_from([FrameArray(read, sizes, dtype, len(order))], letters, **fields)
    return complete_time_points(image, is_present, is_cut=True)


def _check_strides(axes: list[_Axis], itemsize: int, shape: Shape) -> None:
    """Refuse strides by which pixels would share their bytes."""
    reach = itemsize
    for axis in reversed(axes):
        if axis.stride < reach:
            raise size_error(shape)
        reach += (axis.size - 1) * axis.stride


def _read_plane(
    block: _Block,
    starts: Array,
    channel_axis: int,
    channels: list[list[_Sample]],
    inner: list[_Axis],
    place: Shape,
    box: tuple[slice, ...],
) -> Array:
    samples = channels[place[channel_axis] if len(channels) > 1 else 0]
    start = block.offset + int(starts[place]) + channels[0][0].offset - samples[0].offset
    shape, strides = zip(*((axis.size, axis.stride) for axis in inner), strict=True)
    colours = [
        MappedArray(block.path, start + sample.offset, shape, sample.dtype, strides)[
            box[: len(inner)]
        ]
        for sample in samples
    ]
    return colours[0] if len(samples) == 1 else np.stack(colours, -1)[..., box[-1]]


def lif_fields(
    element: Element, place: dict[str, int], order: list[int], *, is_rgb: bool
) -> dict[str, Any]:
    """Return the fields of `Image` at `place`. `order` numbers the channels as stored."""
    image = child(element, "Data/Image")
    steps: dict[str, tuple[object, object]] = {}
    for axis in child(image, "ImageDescription/Dimensions"):
        # The length runs from the first sample to the last.
        count, length = (units.finite(axis.get(k)) or 0 for k in ("NumberOfElements", "Length"))
        if count > 1 and (letter := _DIMENSIONS.get(axis.get("DimID", ""))):
            steps[letter] = length / (count - 1), axis.get("Unit")
    settings = _settings(image)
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
        "position": _position(image, settings, place.get("M", 0)),
        "acquired": _acquired(image),
        "origins": {
            **dict.fromkeys(("spacing", "time_step"), "the LIF dimensions"),
            "position": ORIGIN,
        },
    }


def _position(image: Element, settings: Element, tile: int) -> tuple[float, ...] | None:
    """Return the stage position along the image's axes, which the scanner may swap and flip."""
    stage = {a: settings.get(f"StagePos{a}") for a in "YX"}
    flags = settings.attrib
    for element in image.findall("Attachment/Tile")[tile : tile + 1]:
        stage = {a: element.get(f"Pos{a}") for a in "YX"}
        flags = flags | image.findall("Attachment/Tile/..")[0].attrib
    if not (found := units.position_from({a: (value, "m") for a, value in stage.items()})):
        return None
    pairs = zip("YX", found[::-1] if flags.get("SwapXY") == "1" else found, strict=True)
    return tuple(-length if flags.get(f"Flip{a}") == "1" else length for a, length in pairs)


def _acquired(image: Element) -> str:
    """Return the first time stamp, which counts steps of 100 ns from 1601 in hexadecimal."""
    found = re.match(r"\s*([0-9a-f]{1,16})\b", child(image, "TimeStampList").text or "")
    return units.iso_date("1601-01-01T00:00Z", found and int(found[1], 16) / 864e9)


def _wavelengths(image: Element, dimension: str) -> list[float]:
    """Return the wavelengths in nm along that dimension, if the image has it."""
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
    """Return the channels. A spectral scan's `band` or `laser` goes before the settings."""
    common = Channel().with_optics(
        ORIGIN,
        na=units.positive(settings.get("NumericalAperture")),
        immersion=units.positive(settings.get("RefractionIndex"))
        or immersion_from(settings.get("Immersion")),
    )
    # LAS AF, before LAS X, keeps a flat list.
    records = {x.get("Attribute"): x.get("Variant") for x in image.iter("FilterSettingRecord")}
    common = common.with_optics(ORIGIN, na=units.positive(records.get("NumericalAperture")))
    common = with_objective_name(common, settings.get("ObjectiveName") or records.get("Objective"))
    if settings.tag == _CONFOCAL:
        scans = image.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}") or [settings]
        channels = [
            entry
            for scan in scans
            for entry in _confocal_channels(common, scan, settings, band, laser)
        ]
        common = common.with_optics(ORIGIN, kind="confocal")
    else:
        channels = [
            _camera_channel(common, entry) for entry in settings.iter("WideFieldChannelInfo")
        ]
    displays = list(child(image, "ImageDescription/Channels"))
    if len(channels) != len(displays):
        common = with_band(common, band[0], band[1]) if band else common
        channels = [common.with_optics(ORIGIN, excitation=laser)] * len(displays)
    pairs = zip(channels, displays, strict=True)
    return tuple(named(channel, None, display.get("LUTName")) for channel, display in pairs)


def _confocal_channels(
    common: Channel, scan: Element, master: Element, swept: Band | None, laser: float | None
) -> list[Channel]:
    """Return a channel for each detector that was on in one scan of a sequence."""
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
            channels.append(
                named(common.with_optics(ORIGIN, kind=TRANSMITTED), detector.get("Name"))
            )
            continue
        band = bands.get(detector.get("Channel"), Element("empty"))
        low, high = swept or (band.get("LeftWorld"), band.get("RightWorld"))
        channel = with_band(common, low, high, [laser] if laser else lasers)
        to_emission = reference / channel.emission if reference and channel.emission else 1
        channel = channel.with_optics(ORIGIN, kind=kind, pinhole=airy and airy * to_emission)
        channels.append(named(channel, band.get("DyeName", "").rpartition("/")[2]))
    return channels


def _camera_channel(common: Channel, info: Element) -> Channel:
    channel = common.with_optics(
        ORIGIN,
        kind=kind_from(info.get("ContrastingMethodName")),
        emission=units.positive(info.get("EmissionWavelength")),
    ).with_optics(BY_CAMERA, kind="widefield")
    return named(channel, info.get("UserDefName") or info.get("FluoCubeName"))

"""OME-XML: the calibration and optics in it, and the description of an output."""

import re
from typing import Any
from xml.etree import ElementTree

from napari_epp.files import units
from napari_epp.psf import IMMERSIONS, Microscope
from napari_epp.stacks import Image

NAMESPACE = "napari-epp"
_PIXEL_TYPES = {"float32": "float"}
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def read_ome_metadata(xml: str | bytes, series: int) -> dict[str, Any]:
    """Fields of `Image`. The XML is not validated, because microscopes often break the schema."""
    try:
        root = ElementTree.fromstring(xml)
        image = root.findall("{*}Image")[series]
        (pixels,) = image.findall("{*}Pixels")
    except (ElementTree.ParseError, IndexError, ValueError):
        return {}
    channels = pixels.findall("{*}Channel")
    sizes = {
        a: (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"
    }
    names = tuple(channel.get("Name", "") for channel in channels)
    return {
        "spacing": units.spacing_from(sizes),
        "optics": _optics(root, image, channels),
        "channel_names": names if any(names) else (),
        "time_step": units.seconds(
            pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")
        ),
    }


def _optics(
    root: ElementTree.Element, image: ElementTree.Element, channels: list[ElementTree.Element]
) -> Microscope:
    used, instrument = (
        {} if (found := image.find(f"{{*}}{tag}")) is None else found.attrib
        for tag in ("ObjectiveSettings", "InstrumentRef")
    )
    instruments = root.findall("{*}Instrument")
    instruments = [
        one for one in instruments if one.get("ID") == instrument.get("ID")
    ] or instruments
    objectives = [lens.attrib for one in instruments for lens in one.findall("{*}Objective")]
    matches = [lens for lens in objectives if lens.get("ID") == used.get("ID")] or objectives
    lens = matches[0] if len(matches) == 1 else {}
    medium = IMMERSIONS.get(lens.get("Immersion", "").lower().removesuffix("dipping"))

    def nanometres(name: str) -> tuple[float, ...] | None:
        values = [units.microns(c.get(name), c.get(f"{name}Unit", "nm")) for c in channels]
        known = tuple(round(1000 * value, 3) for value in values if value)
        return known if known and len(known) == len(values) else None

    is_confocal = any("Confocal" in channel.get("AcquisitionMode", "") for channel in channels)
    return Microscope(
        model="confocal" if is_confocal else "widefield",
        na=units.positive(lens.get("LensNA")),
        immersion=units.positive(used.get("RefractiveIndex")) or medium,
        emission=nanometres("EmissionWavelength"),
        excitation=nanometres("ExcitationWavelength"),
    )


def read_provenance(xml: str) -> dict[str, str]:
    path = f".//{{*}}MapAnnotation[@Namespace='{NAMESPACE}']/{{*}}Value/{{*}}M"
    return {
        entry.get("K", ""): entry.text or "" for entry in ElementTree.fromstring(xml).iterfind(path)
    }


def describe(image: Image, provenance: dict[str, str]) -> str:
    """The XML for an OME-TIFF whose pages follow `image.axes`, which end in YX or YXS."""
    from ome_types import model  # slow to import

    sizes = dict.fromkeys("XYZCTS", 1)
    for letter, size in zip(image.axes, image.data.shape, strict=True):
        sizes[letter] *= size

    def entry(values: tuple[Any, ...] | None, channel: int) -> Any:
        return values[channel] if values and len(values) == sizes["C"] else None

    channels = [
        model.Channel(
            id=f"Channel:0:{c}",
            name=_NOT_IN_XML.sub(" ", entry(image.channel_names, c) or "") or None,
            samples_per_pixel=sizes["S"],
            emission_wavelength=entry(image.optics.emission, c),
            excitation_wavelength=entry(image.optics.excitation, c),
        )
        for c in range(sizes["C"])
    ]
    steps = zip("xyz", reversed(image.spacing or ()), strict=False)
    pixels = model.Pixels(
        id="Pixels:0",
        dimension_order="".join(dict.fromkeys(image.axes.replace("S", "")[::-1] + "ZCT")),
        type=_PIXEL_TYPES.get(image.data.dtype.name, image.data.dtype.name),
        size_c=sizes["C"] * sizes["S"],
        interleaved=sizes["S"] > 1,
        time_increment=image.time_step,
        channels=channels,
        tiff_data_blocks=[model.TiffData(plane_count=sizes["Z"] * sizes["C"] * sizes["T"])],
        **{f"size_{letter.lower()}": sizes[letter] for letter in "XYZT"},
        **{f"physical_size_{letter}": step for letter, step in steps},
    )
    entries = {key: _NOT_IN_XML.sub(" ", text) for key, text in provenance.items()}
    note = model.MapAnnotation(id="Annotation:0", namespace=NAMESPACE, value=entries)
    described = model.Image(
        id="Image:0",
        name=_NOT_IN_XML.sub(" ", image.name),
        pixels=pixels,
        annotation_refs=[model.AnnotationRef(id=note.id)],
    )
    creator = f"napari-epp {provenance['version']}"
    return model.OME(creator=creator, images=[described], structured_annotations=[note]).to_xml()

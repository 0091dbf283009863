"""The words and numbers in which files describe optics, as ours."""

import re
from collections.abc import Iterable
from dataclasses import replace

from napari_epp.files.units import positive
from napari_epp.images import TRANSMITTED, Assumption, Channel, Origin
from napari_epp.psf import IMMERSIONS

SHORTEST_TWO_PHOTON = 680.0  # nm
_KINDS = {  # the first that fits
    TRANSMITTED: r"transmit|bright ?field|\bphase|\bdic\b|dicontrast|hoffman|darkfield|\btl-",
    "sted": r"\bsted\b",
    "structured illumination": r"structuredillumination|\bi?sim\b",
    "single-molecule localisation": r"\bpalm\b|\bstorm\b|singlemolecule",
    "two-photon": r"multi.?photon|two.?photon|nonlinear|secondharmonic",
    "light-sheet": r"\bspim\b|light.?sheet",
    "spinning-disk": r"spinning|sweptfield|\bsora\b",
    "confocal": r"confocal",
    "widefield": r"wide.?field|totalinternal|\btirf\b",
}
_TRANSMITTED_NAME = re.compile(
    r"(tl[ _-]?)?(bf|dic|bright[ _-]?field|phase([ _-]?contrast)?|trans(mitted|mission)?( light)?"
    r"|td|t[ _-]?pmt|esid)([ _-]?t?\d+x?)?"
)
_STED_NAME = re.compile(r"(?<![a-z])(?<!no[ _-])(?<!non[ _-])g?sted(?![a-z]|[ _-]?off)")
_MEDIA = {
    "silicone": r"\bsil",
    "oil": r"\boil",
    "glycerol": r"\bgly",
    "water": r"\bwater|\bwi?\b",
    "air": r"\bair\b|\bdry\b",
}
_COLOURS = {
    "red": "#FF0000",
    "green": "#00FF00",
    "blue": "#0000FF",
    "cyan": "#00FFFF",
    "magenta": "#FF00FF",
    "yellow": "#FFFF00",
    "gray": "#FFFFFF",
    "grey": "#FFFFFF",
}


def kind_from(*words: object) -> str | None:
    text = " ".join(map(str, words)).lower()
    return next((kind for kind, signs in _KINDS.items() if re.search(signs, text)), None)


def immersion_from(text: object) -> float | None:
    """The refractive index of a medium that is named in `text`."""
    found = (name for name, signs in _MEDIA.items() if re.search(signs, str(text).lower()))
    return IMMERSIONS.get(next(found, ""))


def lens_from(name: object) -> tuple[float | None, float | None]:
    """The magnification and NA in an objective's name, such as "Plan-Apo 63x/1.4 Oil"."""
    text = str(name).lower().replace(",", ".")
    power = re.search(r"(\d{1,3}(?:\.\d)?) ?[x×]", text)
    na = re.search(r"(?:\d ?[x×][ /]+|\bna[ :=]*)([01]\.\d{1,3})", text)
    return positive(power and power[1]), positive(na and na[1])


def with_lens_name(channel: Channel, name: object) -> Channel:
    _, na = lens_from(name)
    return channel.told("the objective's name", na=na, immersion=immersion_from(name))


def with_pinhole(
    channel: Channel, origin: Origin, diameter: float | None, magnification: float | None
) -> Channel:
    """From a `diameter` in µm, at a place where the specimen is enlarged by `magnification`."""
    if not (diameter and magnification and channel.na and channel.emission):
        return channel
    airy_disc = 1.22 * channel.emission / 1000 / channel.na
    sizes = f": {diameter:.3g} µm at {magnification:.3g}×"
    origin = Assumption(origin.reason + sizes) if isinstance(origin, Assumption) else origin + sizes
    return channel.told(origin, pinhole=diameter / magnification / airy_disc)


def with_airyscan(channel: Channel, mode: object) -> Channel:
    """Its pinhole is that of the whole array of detectors, whose images ZEN combines."""
    if "airyscan" not in str(mode).lower() or channel.pinhole is None:
        return channel
    return channel.overridden(
        Assumption("Airyscan has no model of its own"), pinhole=channel.pinhole
    )


def with_band(
    channel: Channel, low: object, high: object, lasers: Iterable[object] = ()
) -> Channel:
    """From the band that a detector took, and the laser lines that were on, all in nm."""
    if not (start := positive(low)) or not (end := positive(high)):
        return channel
    channel = channel.told("the middle of the detector's band", emission=(start + end) / 2)
    lines = [line for line in map(positive, lasers) if line]
    below = [line for line in lines if line < (start + end) / 2]
    infrared = [line for line in lines if line >= SHORTEST_TWO_PHOTON]
    return channel.told("the laser line", excitation=max(below or infrared, default=None))


def with_inferred_kind(channel: Channel) -> Channel:
    """What any format's names and wavelengths give away."""
    if channel.kind != TRANSMITTED and _TRANSMITTED_NAME.fullmatch(channel.name.strip().lower()):
        return channel.overridden("its name", kind=TRANSMITTED)
    if channel.kind in (None, "confocal") and _STED_NAME.search(channel.name.lower()):
        return channel.overridden("its name", kind="sted")
    excitation = channel.excitation or 0
    is_infrared = excitation >= SHORTEST_TWO_PHOTON and excitation > (channel.emission or 2000)
    if is_infrared and channel.kind in (None, "confocal"):
        return channel.overridden("an excitation above the emission", kind="two-photon")
    return channel


def colour_from(value: object) -> str | None:
    """ "#RRGGBB" from that, from "#AARRGGBB", from a name, or from three numbers up to 255."""
    if isinstance(value, str):
        found = re.fullmatch(r"#?(?:[0-9A-F]{2})?([0-9A-F]{6})", value.strip().upper())
        colour = f"#{found[1]}" if found else _COLOURS.get(value.strip().lower())
    elif isinstance(value, list | tuple) and len(value) >= 3:
        colour = "#" + "".join(f"{round(min(positive(part) or 0, 255)):02X}" for part in value[:3])
    else:
        return None
    return None if colour == "#000000" else colour


def named(channel: Channel, name: object, colour: object = None) -> Channel:
    """A copy with a name and colour, where it has none."""
    text = name.strip() if isinstance(name, str) else ""
    return replace(channel, name=channel.name or text, colour=channel.colour or colour_from(colour))

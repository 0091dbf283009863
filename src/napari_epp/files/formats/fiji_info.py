"""The optics in a TIFF's Info, where Fiji leaves the vendor's metadata as lines of key = value.

The keys are Bio-Formats' own for each vendor. It numbers a key that occurs several times (#1, #2)
without saying which channels had none, and Fiji keeps all lines when channels are split off.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from napari_epp.files.formats.processing import (
    merged,
    restoration,
    restorer_named_in,
    softworx_restorer,
    zen_restorer,
    zen_skew,
)
from napari_epp.files.formats.vocabulary import (
    immersion_from,
    kind_from,
    named,
    with_airyscan,
    with_lens_name,
)
from napari_epp.files.units import positive
from napari_epp.images import TRANSMITTED, Assumption, Channel, Origin

ORIGIN = "Fiji's Info"
_CHANNEL = r"Information\|Image\|Channel\|"
_LEICA = r"ATL(Confocal|Camera)SettingDefinition\|"
_KEYS: list[tuple[str, str, Callable[[str], Any]]] = [  # the first that is found counts
    ("kind", _CHANNEL + "AcquisitionMode|Modality", kind_from),
    ("na", r"Information\|Instrument\|Objective\|LensNA", positive),
    ("na", rf"{_LEICA}NumericalAperture|Numerical Aperture|dObjectiveNA|_MagNA_", positive),
    ("na", r"Objective Lens na|objectiveLens naValue|ObjectiveLens NAValue", positive),
    ("immersion", rf"Information\|Image\|RefractiveIndex|{_LEICA}RefractionIndex", positive),
    ("immersion", r"Refractive Index|dRefractIndex1|Objective Lens refractive index", positive),
    ("immersion", r"Information\|(Instrument\|Objective\|Immersion|Image\|Medium)", immersion_from),
    ("emission", _CHANNEL + "EmissionWavelength", positive),
    ("emission", r"(dyeData |\[Channel \d+ Parameters\] )?Emission ?Wavelength", positive),
    ("excitation", _CHANNEL + "ExcitationWavelength", positive),
    ("excitation", r"(dyeData |\[Channel \d+ Parameters\] )?Excitation ?Wavelength", positive),
    ("pinhole", rf"{_CHANNEL}PinholeSizeAiry|{_LEICA}PinholeAiry", positive),
]
_LENS_NAME = (
    rf"Information\|Instrument\|Objective\|(Manufacturer\|Model|Name)|{_LEICA}ObjectiveName"
    r"|Recording Objective|wsObjectiveName|sObjective"
)
_SIGNS_OF_SCANNING = r"ATLConfocalSettingDefinition\|Pinhole|.* pinhole ?Diameter"
_PER_CHANNEL = ("emission", "excitation")


def info_entries(info: object) -> dict[str, str]:
    lines = (line.partition("=") for line in info.split("\n")) if isinstance(info, str) else ()
    return {key.strip(): value.strip() for key, sign, value in lines if sign}


def info_channels(info: object, count: int) -> list[Channel]:
    """The optics of `count` channels, as far as the lines can be matched to them."""
    groups = defaultdict(list)
    for key, value in sorted(info_entries(info).items(), key=lambda entry: _number(entry[0])):
        groups[re.sub(r"^- | #\d+$", "", key[:300]).lower()].append(value)

    def values(pattern: str) -> list[str]:
        ending = re.compile(rf"(.*[ |])??({pattern})", re.IGNORECASE)
        last_words = re.findall(r"[a-z]{3,}", pattern.lower())
        keys = [key for key in groups if any(word in key[-40:] for word in last_words)]
        return [value for key in keys if ending.fullmatch(key) for value in groups[key]]

    def each(pattern: str) -> list[Any]:
        return found if len(found := values(pattern)) == count else [None] * count

    names, colours = each(_CHANNEL + "Name"), each(r"DisplaySetting\|Channel\|Color")
    light = map(kind_from, each(_CHANNEL + "IlluminationType"), each(_CHANNEL + "ContrastMethod"))
    channels = [
        named(Channel(), name, colour).told(ORIGIN, kind=kind if kind == TRANSMITTED else None)
        for name, colour, kind in zip(names, colours, light, strict=True)
    ]
    for name, pattern, read in _KEYS:
        channels = _spread(channels, name, [read(text) for text in values(pattern)])
    channels = list(map(with_airyscan, channels, each(_CHANNEL + "ChannelType")))
    if len(set(lenses := values(_LENS_NAME))) == 1:
        channels = [with_lens_name(channel, lenses[0]) for channel in channels]
    if values(_SIGNS_OF_SCANNING):
        channels = [
            channel.told(f"the pinhole in {ORIGIN}", kind="confocal") for channel in channels
        ]
    return channels


def info_history(info: object) -> dict[str, Any]:
    """Fields of `Image` for what was done to it before Fiji opened it."""
    entries = info_entries(info)

    def values(pattern: str) -> list[str]:
        return [text for key, text in entries.items() if re.search(pattern, key[:300])]

    trail = " ".join(values("AuditTrail"))
    who = (
        zen_restorer(values(_CHANNEL + "ChannelType"), re.findall(r"<(\w+) Timestamp=", trail))
        or softworx_restorer(" ".join(values(r"^Title\b")))
        or restorer_named_in(*values(r"(^| )Image name$"))
    )
    shear = next(iter(values(r"\|ZAxisShear\b")), None)
    return merged(restoration(who, ORIGIN), zen_skew(shear, ORIGIN))


def _number(key: str) -> int:
    return int(found[1]) if (found := re.search(r"#(\d{1,6})$", key)) else 0


def _spread(channels: list[Channel], name: str, values: list[Any]) -> list[Channel]:
    """Give each channel its value, unless it is unclear whose the values are."""
    lit = [number for number, channel in enumerate(channels) if channel.kind != TRANSMITTED]
    origin: Origin = ORIGIN
    own = {}
    if len(values) == len(channels):
        own = dict(enumerate(values))
    elif len(values) == len(lit):
        own = dict(zip(lit, values, strict=True))
    elif len(set(values)) == 1:
        own = dict.fromkeys(lit, values[0])
        if name in _PER_CHANNEL and len(values) < len(lit):
            origin = Assumption(f"{ORIGIN} gives one value for all channels")
    return [channel.told(origin, **{name: own.get(n)}) for n, channel in enumerate(channels)]

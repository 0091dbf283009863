"""What was done to an image before it was saved: restoration, and the skew of a stage scan."""

import re
from collections.abc import Iterable
from typing import Any

OURS = "napari-epp"
LEICA_CLEARING = "Leica THUNDER"
# What each program adds to the name of its result. Users' own words, such as "decon", say as
# often that an image is meant for it.
_NAMES = {
    LEICA_CLEARING: r"_[SL]VCC(?![a-zA-Z])",
    "Leica Lightning": r"_Lng(?![a-zA-Z])",
    "deconvolution in NIS-Elements": r" - Deconvolved\b",
    "deconvolution in Huygens": r"_[cgq]mle(?![a-zA-Z])",
    "deconvolution in softWoRx": r"R3D_D3D",
    "Airyscan processing": r"[-_]Airyscan Processing",
}
_ZEN_CHANNELS = {
    "Airyscan processing": r"airyscan(?!.*(raw|sum))",
    "SIM reconstruction": r"simhr",
    "deconvolution in ZEN": r"simdwf",
}
_ZEN_STEPS = {
    "Airyscan processing": r"airyscan(?!.*(sum|sheppard))",
    "SIM reconstruction": r"sim(?![a-z])|.*structuredillumination",
    "deconvolution in ZEN": r".*(deconvol|deblurring|lsmplus)",
}


def restoration(program: str | None, origin: str) -> dict[str, Any]:
    """Fields of `Image`, for `merged`."""
    return {"restored_by": program, "origins": {"restored_by": origin}} if program else {}


def merged(*fields: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Image` from several sources, of which later ones win, with all their origins."""
    origins = {name: where for one in fields for name, where in one.get("origins", {}).items()}
    return {name: value for one in fields for name, value in one.items()} | {"origins": origins}


def restorer_named_in(*names: str) -> str | None:
    return next((who for who, sign in _NAMES.items() if re.search(sign, " | ".join(names))), None)


def zen_restorer(channel_types: Iterable[object], steps: Iterable[str] = ()) -> str | None:
    """From each channel's ChannelType, and the names of the steps in the audit trail."""
    for table, words in ((_ZEN_CHANNELS, channel_types), (_ZEN_STEPS, steps)):
        for word in words:
            for who, sign in table.items():
                if re.match(sign, str(word).lower()):
                    return who
    return None


def softworx_restorer(titles: str) -> str | None:
    """Each step of DeltaVision's software adds a line to the header's titles."""
    return "deconvolution in softWoRx" if re.search(r"\bDECON(3D|2D)?\b", titles) else None


def zen_skew(shear: object, origin: str) -> dict[str, Any]:
    """ZEN gives the angle from the coverslip's normal, as in "Skew60"; ours is from its plane."""
    if not (found := re.fullmatch(r"(?:Skew|Shift)(\d\d)", str(shear).strip())):
        return {}
    return {"skew": 90.0 - int(found[1]), "origins": {"skew": f"ZAxisShear {found[0]} in {origin}"}}

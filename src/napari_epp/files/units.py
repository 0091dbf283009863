"""Lengths and times as files spell them."""

import math
from collections.abc import Mapping

from napari_epp.psf import Spacing

_MICRONS = {
    1e-6: ("pm", "picometer"),
    1e-4: ("å", "angstrom"),
    1e-3: ("nm", "nanometer", "nanometre"),
    1.0: ("µm", "μm", "um", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1e3: ("mm", "millimeter", "millimetre"),
    1e4: ("cm", "centimeter", "centimetre"),
    25400.0: ("in", "inch"),
    1e6: ("m", "meter", "metre"),
}
_SECONDS = {
    1e-3: ("ms", "msec", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hour"),
}


def microns(value: object, unit: object) -> float | None:
    """A positive length in µm, or None if the value or the unit makes no sense as one."""
    return _converted(value, unit, _MICRONS)


def seconds(value: object, unit: object) -> float | None:
    return _converted(value, unit, _SECONDS)


def positive(value: object) -> float | None:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def spacing_from(sizes: Mapping[str, tuple[object, object]]) -> Spacing:
    """The spacing from a (value, unit) for "X", "Y" and "Z", as far as they are there.

    Programs write a pixel size of exactly 1 when they have none, so that counts as unknown.
    """
    z, y, x = (microns(*sizes.get(letter, (None, None))) for letter in "ZYX")
    if x is None or positive(sizes["X"][0]) == 1:
        return None
    return (y or x, x) if z is None else (z, y or x, x)


def _converted(value: object, unit: object, table: dict[float, tuple[str, ...]]) -> float | None:
    name, number = str(unit).strip().lower(), positive(value)
    for factor, names in table.items():
        if number and (name in names or (len(name) > 3 and name.removesuffix("s") in names)):
            return float(f"{number * factor:.9g}")
    return None

"""Lengths and times as files spell them."""

import math
from collections.abc import Iterable, Mapping

from napari_epp.psf import Spacing

FINEST_PIXEL = 1e-9  # µm; less is a garbled value, which OME's 32-bit numbers may not even hold
_MICRONS = {
    1e-6: ("pm", "picometer"),
    1e-4: ("å", "\\u00c5", "angstrom"),
    1e-3: ("nm", "nanometer", "nanometre"),
    1.0: ("µm", "μm", "um", "\\u00b5m", "micron", "micrometer", "micrometre"),
    1e3: ("mm", "millimeter", "millimetre"),
    1e4: ("cm", "centimeter", "centimetre"),
    25400.0: ("in", "inch"),
    1e6: ("m", "meter", "metre"),
}
_SECONDS = {
    1e-12: ("ps", "picosecond"),
    1e-9: ("ns", "nsec", "nanosecond"),
    1e-6: ("µs", "μs", "us", "\\u00b5s", "usec", "µsec", "microsecond"),
    1e-3: ("ms", "msec", "millisecond"),
    1.0: ("s", "sec", "second"),
    60.0: ("min", "minute"),
    3600.0: ("h", "hr", "hrs", "hour"),
    86400.0: ("d", "day"),
}


def microns(value: object, unit: object) -> float | None:
    """A positive length in µm, or None if the value or the unit makes no sense as one."""
    return _converted(value, unit, _MICRONS)


def seconds(value: object, unit: object) -> float | None:
    return _converted(value, unit, _SECONDS)


def nanometres(value: object, unit: object = "nm") -> float | None:
    length = microns(value, unit)
    return length and 1000 * length


def finite(value: object) -> float | None:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def positive(value: object) -> float | None:
    number = finite(value)
    return number if number and number > 0 else None


def mean_step(times: Iterable[object]) -> float | None:
    """Between those that are numbers, if they increase."""
    known = [number for time in times if (number := finite(time)) is not None]
    return positive(f"{(known[-1] - known[0]) / (len(known) - 1):.9g}") if known[1:] else None


def spacing_from(sizes: Mapping[str, tuple[object, object]], *, stated: bool = False) -> Spacing:
    """The spacing from a (value, unit) for "X", "Y" and "Z", as far as they are there.

    Programs write sizes of exactly 1 when they have none, so those count only if the file has
    `stated` their unit. A stack taken downwards has a negative step.
    """
    lengths = {a: (abs(finite(value) or 0), unit) for a, (value, unit) in sizes.items()}
    found = (microns(*lengths.get(letter, (None, None))) for letter in "ZYX")
    z, y, x = (size if size and size > FINEST_PIXEL else None for size in found)
    if x is None:
        return None
    is_all_ones = all(lengths[a][0] == 1 for a, size in zip("ZYX", (z, y, x), strict=True) if size)
    if is_all_ones and not (stated and x == 1):
        return None
    return (y or x, x) if z is None else (z, y or x, x)


def position_from(places: Mapping[str, tuple[object, object]]) -> tuple[float, ...] | None:
    """(y, x) or (z, y, x) in µm from a (value, unit) for each, if y and x are there."""
    found = {}
    for letter, (value, unit) in places.items():
        if (number := finite(value)) is not None and (factor := microns(1, unit)):
            found[letter] = finite(f"{number * factor:.12g}")
    z, y, x = map(found.get, "ZYX")
    if y is None or x is None:
        return None
    return (y, x) if z is None else (z, y, x)


def _converted(value: object, unit: object, table: dict[float, tuple[str, ...]]) -> float | None:
    name, number = str(unit).strip().lower(), positive(value)
    for factor, names in table.items():
        if number and (name in names or (len(name) > 3 and name.removesuffix("s") in names)):
            return positive(f"{number * factor:.9g}")
    return None

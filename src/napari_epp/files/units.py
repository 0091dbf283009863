"""Convert the lengths and times that files state, however they spell their units."""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from functools import cache

from napari_epp.psf import Spacing

STAGE_PRECISION = 0.02  # µm; a smaller step is the stage's jitter
UNEVEN_STEP = 0.3  # the share by which a z step may differ from the others
EARLIEST_YEAR = 1970  # programs write the start of their calendar when they have no date
FINEST_PIXEL = 1e-9  # µm; less is a garbled value, which OME's 32-bit numbers may not even hold


def microns(value: object, unit: object) -> float | None:
    """Return a positive length in µm, or None if the value or the unit is not that of one."""
    return _converted(value, unit, "µm")


def seconds(value: object, unit: object) -> float | None:
    return _converted(value, unit, "s")


def nanometres(value: object, unit: object) -> float | None:
    return _converted(value, unit, "nm")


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
    """Return the mean step between those times that are numbers, if it is positive."""
    known = [number for time in times if (number := finite(time)) is not None]
    return positive(f"{(known[-1] - known[0]) / (len(known) - 1):.9g}") if known[1:] else None


def iso_date(value: object, days_later: object = 0) -> str:
    """Return a date and time in ISO 8601, or "" if `value` or `days_later` is not one."""
    text = re.sub(r"^(\d{4})[:/](\d\d)[:/]", r"\1-\2-", str(value).strip("' "))
    try:
        date = datetime.fromisoformat(text) + timedelta(days_later)  # type: ignore[arg-type]
    except (ValueError, TypeError, OverflowError):
        return ""
    return date.isoformat(timespec="seconds") if date.year > EARLIEST_YEAR else ""


def spacing_from(sizes: Mapping[str, tuple[object, object]], *, stated: bool = False) -> Spacing:
    """Return the spacing from a (value, unit) for "X", "Y" and "Z", as far as they are there.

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
    """Return (y, x) or (z, y, x) in µm from a (value, unit) for each, if y and x are there."""
    found = {}
    for letter, (value, unit) in places.items():
        if (number := finite(value)) is not None and (factor := microns(1, unit)):
            found[letter] = finite(f"{number * factor:.12g}")
    z, y, x = map(found.get, "ZYX")
    if y is None or x is None:
        return None
    return (y, x) if z is None else (z, y, x)


def _converted(value: object, unit: object, target: str) -> float | None:
    if not (number := positive(value)):
        return None
    return positive(f"{number * (1 if unit == target else _factor(str(unit), target)):.9g}")


@cache
def _factor(unit: str, target: str) -> float:
    """Return how many of `target` make one `unit`, or 0 if that is no unit of the same kind."""
    import pint

    # ImageJ escapes what is not ASCII, and programs differ in their use of capitals.
    name = re.sub(r"(?i)\\u([0-9a-f]{4})", lambda code: chr(int(code[1], 16)), unit)
    name = name.strip().lower().replace("å", "angstrom")
    registry = pint.get_application_registry()
    try:
        return registry.convert(1, registry.get_name(name), target)
    except pint.PintError:
        return 0

"""Convert the lengths and times that files state, however they spell their units."""

import html
import math
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from functools import cache
from typing import Any, cast

from napari_epp.psf import Spacing

STAGE_PRECISION = 0.02  # µm; a smaller step is the stage's jitter
UNEVEN_STEP = 0.3  # the share by which a z step may differ from the others
EARLIEST_YEAR = 1970  # programs write the start of their calendar when they have no date
FINEST_PIXEL = 1e-9  # µm; less is a garbled value, which OME's 32-bit numbers may not even hold
# pint also takes "px" and "point" as lengths on paper, and "au" as the distance to the sun.
_UNITS = ("meter", "micron", "angstrom", "inch", "second", "minute", "hour", "day")
_SPELLINGS = {  # in lower case
    r"\s*(/|per )\s*(pixel|px|voxel)$": "",
    r"^(âµ|î¼|[?\ufffd]+|mi[ck]ro[ -]?)(?=m)": "µ",  # after a wrong encoding, or spelt out
    r"^mikron$": "micron",
    r"^å(ngstr[oö]ms?)?$": "angstrom",
}

Lengths = Mapping[str, object]  # by axis: a value, or a tuple of a value and its own unit


def seconds(value: object, unit: object) -> float | None:
    """Return a positive time in seconds, or None if the value or the unit is not that of one."""
    return positive(converted(value, unit, "s"))


def finite(value: object) -> float | None:
    try:
        # Programs that follow the computer's language write a decimal comma.
        number = float(value.replace(",", ".") if isinstance(value, str) else cast(Any, value))
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def positive(value: object) -> float | None:
    number = finite(value)
    return number if number and number > 0 else None


def mean_step(values: Iterable[object], count: int = 0) -> float | None:
    """Return the size of the mean step between numbers, or between the ends of `count` samples."""
    known = [number for value in values if (number := finite(value)) is not None]
    steps = (count or len(known)) - 1
    return positive(f"{abs(known[-1] - known[0]) / steps:.9g}") if known and steps else None


def iso_date(value: object, days_later: object = 0) -> str:
    """Return a date and time in ISO 8601, or "" if `value` or `days_later` is not one."""
    text = re.sub(r"^(\d{4})[:/](\d\d)[:/]", r"\1-\2-", str(value).strip("' "))
    text = re.sub(r" (?=[+-]\d+$)", "", text)  # Micro-Manager sets the time zone apart
    try:
        date = datetime.fromisoformat(text) + timedelta(days_later)  # type: ignore[arg-type]
    except (ValueError, TypeError, OverflowError):
        return ""
    return date.isoformat(timespec="seconds") if date.year > EARLIEST_YEAR else ""


def spacing_from(sizes: Lengths, unit: object = "µm", *, stated: bool = False) -> Spacing:
    """Return the spacing from the sizes along "X", "Y" and "Z", as far as they are there.

    Programs write sizes of exactly 1 when they have none, so those count only if the file has
    `stated` their unit. A stack taken downwards has a negative step.
    """
    given = [_with_unit(sizes.get(letter), unit) for letter in "ZYX"]
    values = [abs(finite(value) or 0) or None for value, _ in given]
    found = (converted(value, unit, "µm") for value, (_, unit) in zip(values, given, strict=True))
    z, y, x = (size if size and size > FINEST_PIXEL else None for size in found)
    if x is None:
        return None
    is_all_ones = all(value == 1 for value, size in zip(values, (z, y, x), strict=True) if size)
    if is_all_ones and not (stated and x == 1):
        return None
    return (y or x, x) if z is None else (z, y or x, x)


def position_from(places: Lengths, unit: object = "µm") -> tuple[float, ...] | None:
    """Return (y, x) or (z, y, x) in µm from the places along "X", "Y" and "Z", if there."""
    given = (_with_unit(places.get(letter), unit) for letter in "ZYX")
    z, y, x = (converted(value, unit, "µm", digits=12) for value, unit in given)
    if y is None or x is None:
        return None
    return (y, x) if z is None else (z, y, x)


def by_axis(lengths: tuple[float, ...] | None) -> dict[str, float]:
    """Return a spacing or position by the letters of its axes."""
    return dict(zip("XYZ", reversed(lengths or ()), strict=False))


def _with_unit(length: object, unit: object) -> tuple[object, object]:
    return length if isinstance(length, tuple) else (length, unit)


def converted(value: object, unit: object, target: str, digits: int = 9) -> float | None:
    """Return the value in the unit `target`, or None if it is no number or not of that kind."""
    if (number := finite(value)) is None:
        return None
    factor = 1 if unit == target else _factor(str(unit), target)
    return finite(f"{number * factor:.{digits}g}") if factor else None


@cache
def _factor(unit: str, target: str) -> float:
    """Return how many of `target` make one `unit`, or 0 if that is no unit of the same kind."""
    import pint

    # ImageJ and Python escape what is not ASCII.
    name = html.unescape(re.sub(r"(?i)\\(?:u(\w{4})|x(\w\w))", r"&#x\1\2;", unit))
    name = name.strip("\0 \t\r\n").lower()
    for spelling, usual in _SPELLINGS.items():
        name = re.sub(spelling, usual, name)
    registry = pint.get_application_registry()
    try:
        name = registry.get_name(name)
        return registry.convert(1, name, target) if name.endswith(_UNITS) else 0
    except pint.PintError:
        return 0

"""Read numbers as people type them: with decimal commas, with units, or as a word."""

import re
from collections.abc import Mapping

from napari_epp.errors import InputError
from napari_epp.files import microns

_ENTRY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(°|[^\W\d]*)[\s,;×]*")
_DECIMAL_COMMA = re.compile(r"(?<![\d.])(?<!\d,)(\d+),(\d+)(?![\d.]|,\d)")
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


def read_numbers(
    name: str,
    text: str,
    *,
    most: int | None = None,
    unit: str = "",
    words: Mapping[str, float] | None = None,
    thousands: bool = False,
) -> tuple[float, ...] | None:
    """The numbers in `text`, in `unit`; None if it is empty.

    A lone comma between digits is a decimal point, except in a list of wavelengths (450,650) and
    where `thousands` are usual (16,000). A unit at the end of a list counts for all of it.
    """
    rest = text.strip().lower().replace("−", "-")
    if words and rest in words:
        return (words[rest],)
    if thousands and _GROUPED.fullmatch(rest):
        rest = rest.replace(",", "")
    rest = _DECIMAL_COMMA.sub(lambda found: _with_point(found, most), rest)
    entries = []
    while found := _ENTRY.match(rest):
        entries.append(found.groups())
        rest = rest[found.end() :]
    numbers = [_in_unit(float(number), own or entries[-1][1], unit) for number, own in entries]
    known = tuple(number for number in numbers if number is not None)
    if rest or len(known) < len(numbers) or len(known) > (most or len(known)):
        wanted = {1: "one number", None: "numbers"}.get(most, f"at most {most} numbers")
        others = f", or one of {', '.join(words)}" if words else ""
        raise InputError(f"{name} is {text!r}; give {wanted}{unit and f' in {unit}'}{others}.")
    return known or None


def _with_point(found: re.Match[str], most: int | None) -> str:
    is_list = most is None and len(found[1]) == len(found[2]) == 3
    return found[0] if is_list else f"{found[1]}.{found[2]}"


def _in_unit(number: float, typed: str, wanted: str) -> float | None:
    if typed in ("", wanted.lower()):
        return number
    own, target = microns(1, typed), microns(1, wanted)
    return float(f"{number * own / target:.9g}") if own and target else None

"""The error for input that cannot be used, and the checks that raise it."""

import difflib
import math
from collections.abc import Collection, Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> from napari_epp import psf
    >>> try:
    ...     psf.disk(-1)
    ... except InputError as error:
    ...     print(error)
    radius is -1; give a finite number above 0 and at most 500 of pixels.
    """


def check_number(
    name: str,
    value: object,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    above: bool = False,
    whole: bool = False,
    unit: str = "",
) -> float:
    """Return `value` if it is finite and from `low` (excluded if `above`) to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            number = float(value)
            is_within = low <= number <= high and not (above and number == low)
            if math.isfinite(number) and is_within and (number.is_integer() or not whole):
                return number
    limits = []
    if low > -math.inf:
        limits.append(f"{'above' if above else 'of at least'} {low:g}")
    if high < math.inf:
        limits.append(f"at most {high:g}")
    wanted = f"{'whole' if whole else 'finite'} number {' and '.join(limits)} {unit}"
    raise InputError(f"{name} is {value!r}; give a {' '.join(wanted.split())}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")


def describe(error: BaseException) -> str:
    """One readable line for an error of any kind."""
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or set a smaller memory budget."
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {text}"


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give true or false.")
    return bool(value)


def check_keys(kind: str, given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            remedy = f"did you mean {close[0]!r}?" if close else f"use {', '.join(known)}."
            raise InputError(f"There is no {kind} called {key!r}; {remedy}")


def parse_numbers(name: str, text: str, most: int | None = None) -> tuple[float, ...] | None:
    """The numbers that a user typed, with commas or spaces between them; None for no text."""
    try:
        numbers = tuple(map(float, text.replace(",", " ").split()))
    except ValueError:
        numbers = None
    if numbers is None or len(numbers) > (most or len(numbers)):
        wanted = {1: "one number", None: "numbers"}.get(most, f"at most {most} numbers")
        raise InputError(f"{name} is {text!r}; give {wanted}, written like 1.25.")
    return numbers or None


def check_sizes(name: str, sizes: Any) -> tuple[float, ...]:
    """One positive size for each of up to three axes."""
    is_listed = isinstance(sizes, list | tuple | np.ndarray) and getattr(sizes, "ndim", 1) == 1
    if not is_listed or not 1 <= len(sizes) <= 3:
        raise InputError(
            f"{name} is {sizes!r}; give one size for each axis, as (y, x) or (z, y, x)."
        )
    return tuple(check_number(name, size, 0, above=True) for size in sizes)

"""The error for input that cannot be used, and the checks that raise it."""

import difflib
import math
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cache
from numbers import Real
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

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


@dataclass(frozen=True)
class Number:
    """The range of a number, or with `count`, of each entry of a tuple. See `validate`."""

    low: float = -math.inf
    high: float = math.inf
    above: bool = False  # whether `low` itself is excluded
    whole: bool = False
    unit: str = ""
    count: tuple[int, int] | None = None  # the fewest and the most entries

    def __str__(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append(f"{'above' if self.above else 'of at least'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"at most {self.high:g}")
        words = f"a {'whole' if self.whole else 'finite'} number {' and '.join(limits)} {self.unit}"
        return " ".join(words.split())


SIZES = Number(0, above=True, count=(1, 3))  # one for each axis


def validate(instance: Any) -> None:
    """Check a dataclass's fields with pydantic, and store them as plain Python values.

    It checks the booleans, the text, the `Literal`s, and the fields that have a `Number`.
    """
    from pydantic import ValidationError

    model, rules = _validator(instance.__class__)
    given = {name: _plain(getattr(instance, name), rule) for name, rule in rules.items()}
    try:
        vars(instance).update(vars(model(**given)))
    except ValidationError as error:
        name, *entry = error.errors()[0]["loc"]
        value = given[name][entry[0]] if entry else getattr(instance, str(name))
        raise InputError(f"{name} is {value!r}; {_remedy(rules[name], bool(entry))}.") from None


@cache
def _validator(owner: type) -> tuple[Any, dict[Any, Any]]:
    """Return a pydantic model of the fields to check, and the rule for each."""
    from pydantic import ConfigDict, Field, create_model

    rules, types = {}, {}
    for field in fields(owner):
        hint: Any = field.type
        rule = getattr(hint, "__metadata__", [hint])[0]
        if get_origin(rule) in (Union, UnionType):
            rule = get_args(rule)[0]
        checked: Any = rule
        if isinstance(rule, Number):
            limits: Any = {"gt" if rule.above else "ge": rule.low, "le": rule.high}
            limits = {name: limit for name, limit in limits.items() if math.isfinite(limit)}
            number = int if rule.whole else float
            checked = Annotated[number, Field(**limits)]
            if rule.count:
                length = Field(min_length=rule.count[0], max_length=rule.count[1])
                checked = Annotated[tuple[checked, ...], length]
        elif rule not in (bool, str) and get_origin(rule) is not Literal:
            continue
        rules[field.name] = rule
        types[field.name] = (checked | None if field.default is None else checked), ...
    config = ConfigDict(strict=True, allow_inf_nan=False, protected_namespaces=())
    return create_model(owner.__name__, __config__=config, **types), rules  # type: ignore[call-overload]


def _plain(value: Any, rule: Any) -> Any:
    """Return a value in the type that strict validation expects, if that loses nothing."""
    if value is None:
        return None
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if not isinstance(rule, Number):
        return value
    if rule.count:
        entries = value if isinstance(value, list | tuple | range) else [value]
        return tuple(_plain(entry, replace(rule, count=None)) for entry in entries)
    return int(value) if rule.whole and isinstance(value, float) and value.is_integer() else value


def _remedy(rule: Any, is_entry: bool) -> str:
    if rule in (bool, str):
        return "give true or false" if rule is bool else "give text"
    if not isinstance(rule, Number):
        return f"choose one of {', '.join(map(repr, get_args(rule)))}"
    if rule.count and not is_entry:
        return f"give {' to '.join(map(str, dict.fromkeys(rule.count)))} numbers"
    return f"give {rule}"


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
    """Return an argument if it is finite and from `low` (excluded if `above`) to `high`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            number = float(value)
            is_within = low <= number <= high and not (above and number == low)
            if math.isfinite(number) and is_within and (number.is_integer() or not whole):
                return number
    raise InputError(f"{name} is {value!r}; give {Number(low, high, above, whole, unit)}.")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}.")


def describe(error: BaseException) -> str:
    """Return one readable line for an error of any kind."""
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


def check_sizes(name: str, sizes: Any) -> tuple[float, ...]:
    """Return one positive size for each of up to three axes."""
    is_listed = isinstance(sizes, list | tuple | np.ndarray) and getattr(sizes, "ndim", 1) == 1
    if not is_listed or not 1 <= len(sizes) <= 3:
        raise InputError(
            f"{name} is {sizes!r}; give one size for each axis, as (y, x) or (z, y, x)."
        )
    return tuple(check_number(name, size, 0, above=True) for size in sizes)

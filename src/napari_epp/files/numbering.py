"""The numbers in the paths of a stack's files, and the axes that words or instruments give them."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

PLACE = "P"  # a well, site or tile: what separates one stack from another
WORDS = {
    "T": "t|tp|time|timepoint|frame",
    "C": "c|ch|chan|channel|w|wave|wavelength",
    "Z": "z|zstep|zslice|slice|plane",
    PLACE: "pos|position|site|field|fld|fov|well|tile|stage|scene|xy",
}
_PLACE_LETTERS = "s|p|f|m"  # alone, these may as well be slices, planes or frames
_GUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_SCHEMES = (
    r"r(?P<P>\d+c\d+f\d+)p(?P<Z>\d+)-ch(?P<C>\d+)(?:sk|t)(?P<T>\d+)",  # Opera and Operetta
    r"_(?P<P>[a-p]\d\d(?:_s\d+|(?=_w\d|#)))(?:_w(?P<C>\d+))?",  # ImageXpress
    r"img_(?P<T>\d{9})_(?P<C>.+)_(?P<Z>\d{3,})$",  # Micro-Manager 1.4
)

Column = list[Any]  # a value for each file


def natural_order(path: Path | str) -> list[tuple[int, int | str]]:
    """A key that puts z2 before z10."""
    parts = re.split(r"(\d+)", str(path).lower())
    return [(0, int(part)) if part.isdecimal() else (1, part) for part in parts]


def relative(paths: Sequence[Path]) -> list[str]:
    """From the folder that holds them all."""
    folder = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(folder).as_posix() for path in paths]


def plain(name: str) -> str:
    """In lower case, without its suffix, and with # for an identifier whose digits mean nothing."""
    return re.sub(_GUID, "#", re.sub(r"(\.ome)?\.\w+$", "", name.lower()))


def named_numbers(texts: list[str]) -> dict[str, Column]:
    """Those that vary, by their letter in WORDS."""
    found: dict[str, Column] = {}
    for scheme in _SCHEMES:
        if len(matches := [*filter(None, (re.search(scheme, one) for one in texts))]) == len(texts):
            for letter in matches[0].groupdict():
                parts = (match[letter] or "" for match in matches)
                found[letter] = [int(part) if part.isdecimal() else part for part in parts]
            texts = [re.sub(scheme, "/", text) for text in texts]
    found = {letter: values for letter, values in found.items() if len(set(values)) > 1}
    for letter, words in WORDS.items():
        number = r"-?\d+(?:\.\d+)?" if letter == "Z" else r"-?\d+"
        if values := _last_varying(texts, rf"(?<![a-z])(?:{words})[_ =]?({number})"):
            found.setdefault(letter, values)
    if depths := _last_varying(texts, r"(-?\d+(?:\.\d+)?) ?[uµ]m\b"):
        found.setdefault("Z", depths)
    if found and (places := _last_varying(texts, rf"(?<![a-z])(?:{_PLACE_LETTERS})(\d+)")):
        found.setdefault(PLACE, places)
    return found


def _last_varying(texts: list[str], pattern: str) -> Column | None:
    for column in zip(*(re.findall(pattern, text)[::-1] for text in texts), strict=False):
        if len(set(values := list(map(float, column)))) > 1:
            is_hyphen = all(number.startswith("-") for number in column)
            return list(map(abs, values)) if is_hyphen else values
    return None


def all_numbers(texts: list[str]) -> list[Column]:
    """Those that every path has between the same letters, which rules out random identifiers."""
    tables = []
    for text in texts:
        seen: Counter[tuple[str, str]] = Counter()
        table = {}
        for before, digits, after in re.findall(r"([a-z]*)(\d+)(?=([a-z]*))", text):
            seen[before, after] += 1
            table[before, after, seen[before, after]] = int(digits)
        tables.append(table)
    shared = [key for key in tables[0] if all(key in table for table in tables)]
    return [[table[key] for table in tables] for key in shared]


def varying_parts(texts: list[str]) -> list[Column]:
    """The words and numbers that vary, from the left, without any that only repeat another."""
    for pattern in (r"\d+|[^\W\d_]+", r"[^\W_]+"):
        parts = [re.findall(pattern, text) for text in texts]
        if len(set(map(len, parts))) == 1:
            break
    columns: list[Column] = []
    for column in zip(*parts, strict=False):
        known = set(zip(*columns, strict=True)) or {()}
        if len(set(zip(*columns, column, strict=True))) > len(known):
            columns.append(list(column))
    return columns

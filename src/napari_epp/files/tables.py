"""Measurements as CSV."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """With a BOM, so that spreadsheets read µ, and no text that they would run as a formula."""
    with path.open("w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
        csv.writer(file).writerows(map(_cell, row) for row in rows)


def as_text(text: str) -> str:
    """As `write_csv` writes it."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _cell(value: object) -> object:
    return as_text(value) if isinstance(value, str) else value

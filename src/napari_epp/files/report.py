"""Describe plans and results in words, and as the rows of a batch's CSV table."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, Literal

from napari_epp.files.output import replacing
from napari_epp.images import OPTICS_NAMES
from napari_epp.notices import Notice, gravest, verdict_of
from napari_epp.plans import Plan
from napari_epp.psf import (
    IMMERSIONS,
    KIND_FIELDS,
    Gaussian,
    Measured,
    Microscope,
    NoBlur,
    PsfModel,
)

MICROSCOPES = {
    "widefield": "Widefield",
    "confocal": "Confocal",
    "spinning-disk": "Spinning disk",
    "two-photon": "Two-photon",
    "light-sheet": "Light sheet",
    "sted": "STED",
}
ESTIMATED = "estimated from the image"

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

TABLE_NAME = "napari-epp.csv"
COLUMNS = (
    "Image", "Series", "Status", "Verdict", "Seconds", "Axes", "Pixel size (µm)", "Optics",
    "Guessed", "Remark", "Output", "Folder",
)  # fmt: skip


def verdict_line(gravest: Notice | None, about: str = "") -> str:
    """Return the verdict, and the finding that decides it."""
    word = (gravest.severity if gravest else "good").capitalize() + (f" ({about})" if about else "")
    return f"{word}: {gravest.finding if gravest else 'Nothing casts doubt on this result.'}"


def describe_psfs(models: Iterable[tuple[PsfModel, str]]) -> str:
    """Describe PSFs with their origins, joining those that differ only in colour or width."""
    values: dict[str, list[str]] = {}
    for model, origin in (pair for pair in models if not isinstance(pair[0], NoBlur)):
        numbers = values.setdefault(_phrase(model, origin), [])
        if isinstance(model, Microscope):
            numbers += [f"{nm:.0f}" for nm in model.emission or model.excitation or ()]
        elif isinstance(model, Gaussian):
            numbers.append(" × ".join(f"{sigma:g}" for sigma in model.sigma))
    phrases = (
        phrase.replace("{}", ", ".join(dict.fromkeys(numbers)), 1)
        for phrase, numbers in values.items()
    )
    return "; ".join(phrases) or "none"


def _phrase(model: PsfModel, origin: str) -> str:
    if isinstance(model, Measured):
        return origin or "measured"
    return ", ".join(filter(None, (_model(model), origin)))


def _model(model: PsfModel) -> str:
    if isinstance(model, Microscope):
        return ", ".join(filter(None, _optics(model)))
    return "Gaussian, σ {} px" if isinstance(model, Gaussian) else str(model)


def _optics(model: Microscope) -> list[Any]:
    name, index = MICROSCOPES[model.kind], model.immersion
    media = (name for name, usual in IMMERSIONS.items() if index and abs(usual - index) < 0.01)
    return [
        name if name.isupper() else name.lower(),
        model.na
        and f"NA {model.na:g} {next(media, f'in index {index:g}' if index else '')}".strip(),
        "emission {} nm" if model.emission else model.excitation and "excited at {} nm",
        "pinhole" in KIND_FIELDS[model.kind] and f"pinhole {model.pinhole or 1:.2g} AU",
        model.kind == "sted" and model.resolution and f"resolution {model.resolution:g} nm",
        model.is_skewed and f"sheared for a skew of {model.skew:g}°",
        model.sample_index and f"sample index {model.sample_index:g}",
        model.specimen_thickness and f"specimen {model.specimen_thickness:g} µm thick",
        model.width_scale not in (None, 1) and f"scaled to {model.width_scale:.0%} of its width",
    ]


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Write rows that a spreadsheet reads as they are: with a BOM, and no text as a formula."""
    with path.open("w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
        csv.writer(file).writerows(map(_cell, row) for row in rows)


def as_text(text: str) -> str:
    """Return the text as `write_csv` writes it."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _cell(value: object) -> object:
    return as_text(value) if isinstance(value, str) else value


@dataclass(frozen=True)
class Entry:
    """One image of a batch, and what became of it."""

    source: Path
    output: Path
    status: Literal["to do", "done", "already done", "skipped", "failed"]
    messages: tuple[str, ...] = ()
    series: int | None = None
    facts: Mapping[str, str] = field(default_factory=dict)  # by column
    seconds: float | None = None

    @property
    def is_done(self) -> bool:
        return self.status in ("done", "already done")

    def row(self) -> dict[str, str]:
        has_reason = self.status in ("skipped", "failed")
        cells = {
            "Image": self.source.name,
            "Series": "" if self.series is None else str(self.series),
            "Status": self.status,
            "Verdict": verdict_of(self.messages) if self.is_done else "",
            "Seconds": "" if self.seconds is None else f"{self.seconds:.1f}",
            "Remark": self.messages[0] if has_reason else gravest(self.messages) or "",
            "Output": "" if has_reason else self.output.name,
            "Folder": str(self.source.absolute().parent),
            **self.facts,
        }
        return {column: cells.get(column, "") for column in COLUMNS}


def facts_of(plan: Plan) -> dict[str, str]:
    """Return the table's cells for a plan: its axes, pixel size and optics, and its guesses."""
    guessed = ["axes"] if plan.axes.source in ("assumed", "measured") else []
    models = []
    for channel in plan.channels:
        is_estimate = channel.psf.source == "measured" and not channel.skipped
        models.append((channel.model, ESTIMATED if is_estimate else ""))
        guessed += ["PSF"] if is_estimate else []
        assumed = [name for name, found in channel.optics.items() if found.source == "assumed"]
        guessed += [words for name, words in OPTICS_NAMES.items() if name in assumed]
    return {
        "Axes": f"{plan.axes.value}, {' × '.join(map(str, plan.layout.shape))}",
        "Pixel size (µm)": " × ".join(f"{size:.3g}" for size in plan.image.spacing or ()),
        "Optics": describe_psfs(models),
        "Guessed": ", ".join(dict.fromkeys(guessed)),
    }


def write_table(folder: Path, entries: Sequence[Entry]) -> None:
    """Write the batch's table. Earlier runs' rows stay, unless their image was worked on again."""
    if not entries:
        return
    path, rows = _earlier_table(folder)
    for entry in entries:
        row = {column: as_text(cell) for column, cell in entry.row().items()}
        if entry.status != "already done" or rows.get(_key(row), {}).get("Status") != "done":
            rows[_key(row)] = row
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(path) as draft:
        write_csv(draft, [COLUMNS, *([row[name] for name in COLUMNS] for row in rows.values())])


def _key(row: Mapping[str, str]) -> tuple[str, ...]:
    return row["Folder"], row["Image"], row["Series"]


def _earlier_table(folder: Path) -> tuple[Path, dict[tuple[str, ...], dict[str, str]]]:
    """Return the table's path and rows. If its columns were changed, begin a numbered one."""
    for number in count(1):
        path = folder / (TABLE_NAME if number == 1 else TABLE_NAME.replace(".", f"_{number}."))
        if not path.exists():
            break
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            reader = csv.DictReader(file, restval="")
            if tuple(reader.fieldnames or ()) == COLUMNS:
                return path, {_key(row): row for row in reader}
    return path, {}

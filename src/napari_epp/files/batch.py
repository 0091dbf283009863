"""Deblur many files, past any that fail and any that are already done."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from napari_epp.common import Progress, Steps, named, share
from napari_epp.errors import InputError, describe
from napari_epp.files.conversion import FileOptions, convert, destination
from napari_epp.files.destination import OUTPUT_SUFFIXES, RESTORED_ENDING, Destination
from napari_epp.files.reading import SUFFIXES, is_zarr, stem
from napari_epp.stacks import Recipe


@dataclass(frozen=True)
class Entry:
    source: Path
    output: Path
    status: Literal["done", "already done", "failed"]
    messages: tuple[str, ...] = ()


def pair_up(inputs: Sequence[Path], folder: Path, suffix: str) -> dict[Path, Path]:
    """An output in `folder` for each file, and for each image directly in each input folder."""
    if folder.suffix.lower() in OUTPUT_SUFFIXES or folder.is_file():
        raise InputError(f"{folder} names one file; give a folder for a batch's outputs.")
    sources: list[Path] = []
    for path in inputs:
        if path.is_dir() and not is_zarr(path):
            images = (p for p in path.iterdir() if p.suffix.lower() in SUFFIXES or is_zarr(p))
            sources += sorted(p for p in images if not p.name.startswith("."))
        else:
            sources.append(path)
    sources = list({path.resolve(): path for path in sources}.values())
    if not sources:
        raise InputError(
            f"There are no images in {inputs[0]}; give TIFF, OME-Zarr, PNG, JPEG or NPY."
        )

    names = {path: stem(path) for path in sources}
    for fuller in (lambda p: p.name, lambda p: f"{p.absolute().parent.name}_{p.name}"):
        counts = Counter(name.casefold() for name in names.values())
        names |= {p: fuller(p).replace(".", "_") for p in names if counts[names[p].casefold()] > 1}
    if len({name.casefold() for name in names.values()}) < len(names):
        raise InputError(
            "Several inputs would get the same output; deblur their folders one by one."
        )
    outputs = {path: folder / f"{name}{RESTORED_ENDING}{suffix}" for path, name in names.items()}
    # When the outputs go beside the inputs, those of an earlier run are not new inputs.
    made = {
        t.resolve() for out in outputs.values() for t in Destination(out, True, "").targets.values()
    }
    return {path: out for path, out in outputs.items() if path.resolve() not in made}


def run_batch(
    pairs: dict[Path, Path],
    recipe: Recipe,
    how: FileOptions,
    announce: Callable[[Entry], object] = lambda entry: None,
) -> Steps[list[Entry]]:
    entries = []
    for done, (source, output) in enumerate(pairs.items()):
        entries.append((yield from share(_one(source, output, recipe, how), done, len(pairs))))
        announce(entries[-1])
    return entries


def batch_summary(entries: list[Entry]) -> str:
    counts = Counter(entry.status for entry in entries)
    return f"{len(entries)} file(s): {', '.join(f'{n} {status}' for status, n in counts.items())}."


def _one(source: Path, output: Path, recipe: Recipe, how: FileOptions) -> Steps[Entry]:
    yield Progress(0, source.name)
    try:
        if (place := destination(source, output, recipe, how)).is_finished():
            place.tidy()
            return Entry(source, output, "already done")
        notices = yield from named(convert(source, output, recipe, how), source.name)
    except Exception as error:  # one bad file must not end the batch
        return Entry(source, output, "failed", (describe(error),))
    return Entry(source, output, "done", notices)

"""The run that follows from `napari-epp deblur`'s flags."""

import os
import time
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from napari_epp.cli import _console
from napari_epp.cli._flags import FORMATS, build_options, build_recipe
from napari_epp.common import Steps, finish, named
from napari_epp.errors import InputError
from napari_epp.files import (
    RESTORED_ENDING,
    Entry,
    FileOptions,
    batch_summary,
    check_recipe_path,
    contents_of,
    convert,
    is_one_image,
    pair_up,
    read_provenance,
    run_batch,
    save_recipe,
    verdict_line,
)
from napari_epp.notices import gravest, most_helpful
from napari_epp.numerics import is_first_run, on_threads
from napari_epp.plans import Recipe


def run(flags: dict[str, Any]) -> list[Entry]:
    with _cluster(flags["scheduler"]):
        return _run(flags)


def _run(flags: dict[str, Any]) -> list[Entry]:
    start = time.perf_counter()
    recipe, optics, notices = build_recipe(flags)
    how = build_options(flags, optics)
    if flags["save_recipe"]:
        check_recipe_path(flags["save_recipe"], how.overwrite)
    for notice in notices:
        _console.say(notice)
    if is_first_run():
        _console.say("The first run compiles the solver, which takes about half a minute.")
    with _console.progress_bar() as show:
        entries = finish(on_threads(_steps(flags, recipe, how), flags["threads"]), show)
    if flags["save_recipe"]:
        save_recipe(recipe, flags["save_recipe"], overwrite=how.overwrite)
    _console.say(f"{batch_summary(entries)} It took {time.perf_counter() - start:.1f} s.")
    return entries


def _steps(flags: dict[str, Any], recipe: Recipe, how: FileOptions) -> Steps[list[Entry]]:
    inputs, output, suffix = flags["inputs"], Path(flags["output"]), FORMATS[flags["format"]]
    source = inputs[0]
    is_many = (
        len(inputs) > 1 or (source.is_dir() and not is_one_image(source)) or how.series == "all"
    )
    is_folder = _names_folder(flags["output"])
    if (is_many or is_folder) and not flags["stack"]:
        return (yield from run_batch(pair_up(inputs, output, suffix), recipe, how, _announce))
    if is_folder:
        output /= f"{contents_of(inputs).name}{RESTORED_ENDING}{suffix}"
    notices = yield from named(convert(inputs, output, recipe, how), source.name)
    _announce(entry := Entry(source, output, "done", notices))
    return [entry]


def _names_folder(text: str) -> bool:
    """A format's suffix begins with a letter, unlike the end of a date or a version."""
    path, suffix = Path(text), Path(text).suffix.lower()
    has_slash = text.endswith(("/", os.sep)) and suffix not in (".tif", ".tiff")
    return suffix != ".zarr" and (path.is_dir() or has_slash or not suffix[1:2].isalpha())


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs dask.distributed; install the cluster extra.") from None
    try:
        return Client(address, timeout=10)
    except OSError:
        raise InputError(f"No scheduler answers at {address}; check that it is running.") from None


def _announce(entry: Entry) -> None:
    if entry.status == "failed":
        _console.complain(f"Error in {entry.source}: {entry.messages[0]}")
        return
    if entry.status == "skipped":
        _console.say(f"{entry.source} was left alone. {entry.messages[0]}")
        return
    _console.say(f"{entry.source} -> {entry.output} ({entry.status})")
    doubt, step = gravest(entry.messages), most_helpful(entry.messages)
    verdict = f"{verdict_line(doubt)} {doubt.remedy if doubt else step or ''}".strip()
    others = (message for message in entry.messages if message != step)
    for message in filter(None, (verdict, *others, read_provenance(entry.output).get("summary"))):
        _console.say(f"  {message}")

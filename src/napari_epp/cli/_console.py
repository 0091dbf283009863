"""Progress bars and messages. File names are printed as they are, never as markup."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich import progress
from rich.console import Console

from napari_epp.common import Progress
from napari_epp.errors import describe

INTERRUPTED = 130
_PLAIN = {"markup": False, "emoji": False, "highlight": False, "soft_wrap": True}


def suit_any_encoding() -> None:
    """A Windows code page lacks most of Unicode, and printing the rest would raise."""
    codecs.register_error("napari-epp", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="napari-epp")


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    name = unicodedata.name(letter, "").lower()
    plain = {"×": "x", "µ": "u", "…": "..."}.get(letter) or (
        name.split()[-1]
        if name.startswith("greek")
        else unicodedata.normalize("NFKD", letter).encode("ascii", "ignore").decode()
    )
    return plain or "?", error.start + 1


@contextmanager
def errors_in_one_line() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        complain("Interrupted. Run the same command again to resume.")
        raise typer.Exit(INTERRUPTED) from None
    except Exception as error:  # users get one line, not a traceback
        complain(f"Error: {describe(error)}")
        raise typer.Exit(1) from None


def say(text: str) -> None:
    Console().print(text, **_PLAIN)  # type: ignore[arg-type]


def complain(text: str) -> None:
    Console(stderr=True).print(text, style="red", **_PLAIN)  # type: ignore[arg-type]


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    if not (console := Console(stderr=True)).is_terminal:
        yield lambda step: None
        return
    with progress.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda step: bar.update(task, completed=step.fraction, description=step.stage)

"""Progress bars and messages. File names are printed as they are, never as markup."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

from napari_epp.common import Progress
from napari_epp.files import Entry

_PLAIN = {"markup": False, "emoji": False, "highlight": False, "soft_wrap": True}


def say(text: str) -> None:
    Console().print(text, **_PLAIN)  # type: ignore[arg-type]


def complain(text: str) -> None:
    Console(stderr=True).print(text, style="red", **_PLAIN)  # type: ignore[arg-type]


def announce(entry: Entry) -> None:
    if entry.status == "failed":
        complain(f"Error in {entry.source}: {entry.messages[0]}")
        return
    say(f"{entry.source} -> {entry.output} ({entry.status})")
    for message in entry.messages:
        say(f"  {message}")


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    if not (console := Console(stderr=True)).is_terminal:
        yield lambda step: None
        return
    with progress.Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda step: bar.update(task, completed=step.fraction, description=step.stage)

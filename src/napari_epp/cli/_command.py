"""The command and its subcommands."""

from pathlib import Path
from typing import Annotated

import typer

from napari_epp.cli import _console
from napari_epp.cli._deblur import deblur
from napari_epp.common import version

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(deblur)


@app.command()
def info(
    inputs: Annotated[list[Path], typer.Argument(help="Images.")],
    series: Annotated[int | None, typer.Option(help="Which image of a file, from 0.")] = None,
    stack: Annotated[
        bool, typer.Option("--stack", help="The inputs are one stack's planes.")
    ] = False,
) -> None:
    """Show what a file says, where it says so, and what deblur would assume."""
    from napari_epp.cli._describing import describe_files  # loading it would slow down --help

    raise typer.Exit(0 if describe_files(inputs, series, stack) else 1)


def _show_version(wanted: bool) -> None:
    if wanted:
        _console.say(f"napari-epp {version()}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Deblur microscope images with Edge-Preserving Projection."""


def main() -> None:
    _console.suit_any_encoding()
    app(prog_name="napari-epp")

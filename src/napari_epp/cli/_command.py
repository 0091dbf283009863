"""The command and its subcommands."""

from typing import Annotated

import typer

from napari_epp.cli import _console
from napari_epp.cli._deblur import deblur
from napari_epp.cli._info import info
from napari_epp.version import version

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(deblur)
app.command()(info)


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

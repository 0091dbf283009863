"""`napari-epp info`: its flags."""

from pathlib import Path
from typing import Annotated

import typer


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

"""The command's flags, and the run that follows from them."""

import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

from napari_epp.cli import _console
from napari_epp.cli._flags import build_recipe
from napari_epp.common import finish, named
from napari_epp.errors import InputError, check_choice, describe
from napari_epp.files import (
    DTYPES,
    Destination,
    Entry,
    FileOptions,
    batch_summary,
    check_recipe_path,
    convert,
    is_zarr,
    pair_up,
    run_batch,
)
from napari_epp.files import save_recipe as write_recipe
from napari_epp.numerics import on_threads
from napari_epp.version import version

FORMATS = {"tiff": ".ome.tif", "zarr": ".ome.zarr"}
INTERRUPTED = 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _panel(title: str) -> Any:
    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=title)

    return option


_psf, _optics, _method, _files = map(
    _panel, ("PSF", "Optics (else from the metadata)", "Method", "Files")
)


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


@app.command()
def deblur(
    inputs: Annotated[list[Path], typer.Argument(help="Images, or folders of them.")],
    output: Annotated[
        Path, _files("A .ome.tif or .ome.zarr, or a folder for a batch.", "PATH", "--output", "-o")
    ],
    gaussian: Annotated[str | None, _psf("Gaussian σ in pixels: S, or Y,X, or Z,Y,X.", "S")] = None,
    disk: Annotated[float | None, _psf("Out-of-focus disk's radius in pixels.", "R")] = None,
    motion: Annotated[str | None, _psf("Motion in pixels and degrees.", "LENGTH,ANGLE")] = None,
    microscope: Annotated[str | None, _psf("widefield or confocal.", "KIND")] = None,
    psf: Annotated[
        list[Path] | None, _psf("A measured PSF; repeat it per channel.", "FILE")
    ] = None,
    beads: Annotated[
        list[Path] | None, _psf("A bead image; repeat it per channel.", "FILE")
    ] = None,
    psf_spacing: Annotated[str | None, _psf("That file's pixel size in µm.", "[Z,]Y,X")] = None,
    exact_psf: Annotated[bool, _psf("Do not clean or centre --psf.", None, "--exact-psf")] = False,
    recipe: Annotated[
        Path | None, _psf("A recipe, or a result. Flags override it.", "FILE")
    ] = None,
    spacing: Annotated[str | None, _optics("Pixel size in µm.", "[Z,]Y,X")] = None,
    na: Annotated[float | None, _optics("Numerical aperture.")] = None,
    immersion: Annotated[
        str | None, _optics("An index, or air, water, silicone, glycerol, oil.", "N")
    ] = None,
    emission: Annotated[str | None, _optics("In nm: one, or one per channel.", "NM,...")] = None,
    excitation: Annotated[str | None, _optics("In nm, for confocal.", "NM,...")] = None,
    pinhole: Annotated[float | None, _optics("Diameter in Airy units.")] = None,
    sample_index: Annotated[float | None, _optics("The sample's refractive index.")] = None,
    depth: Annotated[float | None, _optics("Depth under the coverslip in µm.")] = None,
    method: Annotated[
        str | None, _method("adaptive (default), or projection as published.")
    ] = None,
    sharpness: Annotated[float | None, _method("0 is automatic; +1 halves the smoothing.")] = None,
    iterations: Annotated[int | None, _method("Their number, or projection's limit.")] = None,
    p: Annotated[float | None, _method("The norm; lower keeps edges sharper.", None, "--p")] = None,
    basis: Annotated[str | None, _method("Projection: dct or svd.")] = None,
    k: Annotated[int | None, _method("Projection: basis vectors to trust.", None, "--k")] = None,
    solver: Annotated[str | None, _method("Projection: admm or irls.")] = None,
    axes: Annotated[str | None, _files("The input's axes, such as TZCYX.")] = None,
    series: Annotated[int | None, _files("Which image of a file, from 0.")] = None,
    components: Annotated[bool, _files("Add smooth and correction.", None, "--components")] = False,
    dtype: Annotated[str, _files(f"{', '.join(DTYPES)}.")] = FileOptions.dtype,
    format: Annotated[str, _files("For a batch: tiff or zarr.")] = "tiff",
    overwrite: Annotated[bool, _files("Replace existing outputs.", None, "--overwrite")] = False,
    save_recipe: Annotated[Path | None, _files("Also write the flags as a recipe.", "FILE")] = None,
    memory: Annotated[
        str | None, _files("Such as 2GB; half of what is free by default.", "SIZE")
    ] = None,
    threads: Annotated[int | None, _files("The most cores to use.", "N")] = None,
    scheduler: Annotated[str | None, _files("A dask.distributed scheduler.", "ADDRESS")] = None,
) -> None:
    """Deblur files. Run an interrupted command again to resume it."""
    flags = dict(locals())
    try:
        with _cluster(scheduler):
            entries = _run(flags)
    except KeyboardInterrupt:
        _console.complain("Interrupted. Run the same command again to resume.")
        raise typer.Exit(INTERRUPTED) from None
    except Exception as error:  # users get one line, not a traceback
        _console.complain(f"Error: {describe(error)}")
        raise typer.Exit(1) from None
    raise typer.Exit(1 if any(entry.status == "failed" for entry in entries) else 0)


def _run(flags: dict[str, Any]) -> list[Entry]:
    start, inputs, output = time.perf_counter(), flags["inputs"], flags["output"]
    check_choice("--format", flags["format"], FORMATS)
    flags["axes"] = flags["axes"] and flags["axes"].upper()
    how = FileOptions(**{field.name: flags[field.name] for field in fields(FileOptions)})
    recipe, notices = build_recipe(flags)
    if flags["save_recipe"]:
        check_recipe_path(flags["save_recipe"], how.overwrite)
    for notice in notices:
        _console.say(notice)

    source = inputs[0]
    is_batch = len(inputs) > 1 or (source.is_dir() and not is_zarr(source))
    with _console.progress_bar() as show:
        if is_batch or not output.suffix or (output.is_dir() and output.suffix.lower() != ".zarr"):
            pairs = pair_up(inputs, output, FORMATS[flags["format"]])
            entries = finish(
                on_threads(run_batch(pairs, recipe, how, _console.announce), flags["threads"]), show
            )
        else:
            for psf_file in flags["psf"] or flags["beads"] or ():
                Destination(output, how.components, "").check_apart(psf_file)
            notices = finish(
                on_threads(
                    named(convert(source, output, recipe, how), source.name), flags["threads"]
                ),
                show,
            )
            entries = [Entry(source, output, "done", notices)]
            _console.announce(entries[0])
    if flags["save_recipe"]:
        write_recipe(recipe, flags["save_recipe"], overwrite=how.overwrite)
    _console.say(f"{batch_summary(entries)} It took {time.perf_counter() - start:.1f} s.")
    return entries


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


def main() -> None:
    app(prog_name="napari-epp")

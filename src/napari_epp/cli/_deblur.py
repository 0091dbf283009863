"""`napari-epp deblur`: its flags."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_epp.cli import _console

KINDS = "widefield, confocal, spinning-disk, two-photon, light-sheet, sted."
DTYPES = "float32, uint8, uint16, int16, uint32, int32."


def _panel(title: str) -> Any:
    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=title)

    return option


_psf, _optics, _method, _files = map(
    _panel, ("PSF", "Optics (else from the metadata)", "Method", "Files")
)


def deblur(
    inputs: Annotated[list[Path], typer.Argument(help="Images, or folders of them.")],
    output: Annotated[
        str, _files("A .ome.tif or .ome.zarr, or a folder for a batch.", "PATH", "--output", "-o")
    ],
    gaussian: Annotated[str | None, _psf("Gaussian σ in pixels: S, or Y,X, or Z,Y,X.", "S")] = None,
    disk: Annotated[str | None, _psf("Out-of-focus disk's radius in pixels.", "R")] = None,
    motion: Annotated[str | None, _psf("Motion in pixels and degrees.", "LENGTH,ANGLE")] = None,
    microscope: Annotated[str | None, _psf(KINDS, "KIND")] = None,
    psf: Annotated[
        list[Path] | None, _psf("A measured PSF; repeat it per channel.", "FILE")
    ] = None,
    beads: Annotated[
        list[Path] | None, _psf("A bead image; repeat it per channel.", "FILE")
    ] = None,
    bead_diameter: Annotated[
        float | None, _psf("In µm, when --microscope is fitted to --beads.", "D")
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
    excitation: Annotated[
        str | None, _optics("In nm, for confocal, STED and two-photon.", "NM,...")
    ] = None,
    pinhole: Annotated[float | None, _optics("Diameter in Airy units.")] = None,
    pinhole_spacing: Annotated[
        float | None, _optics("A spinning disk's, in pinhole diameters.")
    ] = None,
    sheet_thickness: Annotated[float | None, _optics("A light sheet's, in µm.")] = None,
    skew: Annotated[
        float | None, _optics("A light sheet's angle to the stage's travel, in degrees; 0 is none.")
    ] = None,
    resolution: Annotated[float | None, _optics("STED's FWHM in nm; else it is fitted.")] = None,
    specimen_thickness: Annotated[
        float | None, _optics("In µm, to take the out-of-focus light from a widefield plane.")
    ] = None,
    z_direction: Annotated[
        str | None, _optics("Where later planes lie: deeper or shallower.")
    ] = None,
    sample_index: Annotated[float | None, _optics("The sample's refractive index.")] = None,
    depth: Annotated[float | None, _optics("Depth under the coverslip in µm.")] = None,
    method: Annotated[
        str | None, _method("adaptive (default), or projection as published.")
    ] = None,
    sharpness: Annotated[float | None, _method("0 is automatic; +1 halves the smoothing.")] = None,
    time_window: Annotated[
        int | None, _method("Time points that each may draw on; 1 keeps them independent.", "N")
    ] = None,
    even_flicker: Annotated[
        bool | None,
        _method("Even out flicker between planes.", None, "--even-flicker/--no-even-flicker"),
    ] = None,
    already_restored: Annotated[
        bool | None,
        _method(
            "Leave an image as it is, or deblur it though it seems restored.",
            None,
            "--already-restored/--deblur-again",
        ),
    ] = None,
    fit_psf: Annotated[
        bool | None, _method("Fit a microscope's PSF to the image.", None, "--fit-psf/--no-fit-psf")
    ] = None,
    iterations: Annotated[int | None, _method("Their number, or projection's limit.")] = None,
    p: Annotated[float | None, _method("The norm; lower keeps edges sharper.", None, "--p")] = None,
    basis: Annotated[str | None, _method("Projection: dct or svd.")] = None,
    k: Annotated[int | None, _method("Projection: basis vectors to trust.", None, "--k")] = None,
    solver: Annotated[str | None, _method("Projection: admm or irls.")] = None,
    axes: Annotated[str | None, _files("The input's axes, such as TZCYX.")] = None,
    series: Annotated[str | None, _files("Which image of a file, from 0, or all.", "N|all")] = None,
    times: Annotated[str | None, _files("Time points from 0, such as 0-9.", "LIST")] = None,
    channels: Annotated[str | None, _files("Channels from 0, such as 0,2.", "LIST")] = None,
    stack: Annotated[bool, _files("The inputs are one stack's planes.", None, "--stack")] = False,
    components: Annotated[bool, _files("Add smooth and correction.", None, "--components")] = False,
    uncertainty: Annotated[
        bool, _files("Add the uncertainty; it takes 9 times as long.", None, "--uncertainty")
    ] = False,
    dtype: Annotated[str, _files(DTYPES)] = "float32",
    format: Annotated[str, _files("tiff or zarr for a batch; imagej for plain Fiji.")] = "tiff",
    overwrite: Annotated[bool, _files("Replace existing outputs.", None, "--overwrite")] = False,
    save_recipe: Annotated[Path | None, _files("Also write the flags as a recipe.", "FILE")] = None,
    memory: Annotated[
        str | None, _files("Such as 2GB; half of what is free by default.", "SIZE")
    ] = None,
    threads: Annotated[int | None, _files("The most cores to use.", "N")] = None,
    scheduler: Annotated[str | None, _files("A dask.distributed scheduler.", "ADDRESS")] = None,
) -> None:
    """Deblur files. Run an interrupted command again to resume it.

    With no PSF flag, the PSF follows from each file's optics, or else a Gaussian is estimated.
    """
    flags = dict(locals())
    from napari_epp.cli._running import run  # loading the solvers would slow down --help

    with _console.errors_in_one_line():
        entries = run(flags)
    raise typer.Exit(1 if any(entry.status == "failed" for entry in entries) else 0)

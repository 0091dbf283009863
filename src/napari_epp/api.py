"""The Python calls."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict, Unpack

from numpy.typing import ArrayLike

from napari_epp.calibration import fit_bead as fit_bead_steps
from napari_epp.common import Progress, Sliceable, Steps, finish
from napari_epp.errors import InputError, check_flag, check_number
from napari_epp.files import FileOptions, contents_of, convert, loaded_if_small
from napari_epp.images import Image, as_image, memory_budget, sliceable_lazily
from napari_epp.methods import SETTING_NAMES, BasisName, MethodName, Settings, SolverName
from napari_epp.notices import Notices
from napari_epp.numerics import on_threads
from napari_epp.plans import Overrides, Recipe, resolve
from napari_epp.psf import Microscope, Psf, PsfLike
from napari_epp.runs import OUTPUTS, Result, run


class _Keep(Enum):
    """The default of an option that overrides the settings. None would mean "estimate it"."""

    KEEP = "keep"

    def __repr__(self) -> str:
        return "<as in settings>"


KEEP = _Keep.KEEP


class _RareSettings(TypedDict, total=False):
    tolerance: float | None
    spot_size: float | None
    even_flicker: bool
    aspect: Sequence[float] | None
    gain: float | None
    read_noise: float | None
    model_error: float | None
    noise_colour: Sequence[float] | None
    scan_noise: float | None
    width_doubt: float | None
    already_restored: bool | None
    background: float | None
    bounded: bool | None
    saturation: float | None
    hot_pixels: bool
    fit_psf: bool


def open_image(
    source: str | PathLike[str] | Sequence[str | PathLike[str]], *, series: int | None = None
) -> Image:
    """Open an image with its metadata, for `deblur`. Its pixels are read when they are needed.

    Parameters
    ----------
    source : path, or several
        The image. Several files, or a plain folder of them, are the planes of one stack.
    series : int, optional
        Which of the file's images to open, from 0. `list_series` lists them.

    Returns
    -------
    Image
        With `data`, a dask or NumPy array; `axes`, a letter for each of its axes; `spacing` in µm,
        or None; and `channels`, each with its `name` and optics.

    Examples
    --------
    >>> import tempfile, numpy as np, tifffile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    ...     tifffile.imwrite(f"{folder}/cells.ome.tif", np.ones((32, 32)), metadata=sizes)
    ...     image = open_image(f"{folder}/cells.ome.tif")
    >>> image.axes, image.spacing
    ('YX', (0.1, 0.1))
    """
    number = None if series is None else int(check_number("series", series, whole=True))
    image = contents_of(_paths(source)).read(number)
    return replace(image, data=sliceable_lazily(image.data))


def deblur(
    image: ArrayLike | Sliceable | Image,
    psf: PsfLike | Recipe | None = None,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    store: str | PathLike[str] | None = None,
    spacing: Sequence[float] | None = None,
    settings: Settings | Sequence[Settings] | None = None,
    uncertainty: bool = False,
    memory: str | int | None = None,
    threads: int | None = None,
    method: MethodName | _Keep = KEEP,
    sharpness: float | _Keep = KEEP,
    time_window: int | _Keep = KEEP,
    iterations: int | _Keep | None = KEEP,
    p: float | _Keep | None = KEEP,
    basis: BasisName | _Keep = KEEP,
    k: int | _Keep | None = KEEP,
    solver: SolverName | _Keep = KEEP,
    **other_settings: Unpack[_RareSettings],
) -> Result:
    """Deblur a signal, plane or volume, or a stack of them.

    Parameters
    ----------
    image : array, or what `open_image` returns
        A NumPy, dask or zarr array of real numbers. It is never changed.
    psf : array, list of arrays, psf.Microscope or Recipe, optional
        What blurred it. An array acts on the image's last axes; a list has one for each channel.
        By default it follows from the image's optics, or else it is an estimated Gaussian.
    channel_axis : int, optional
        The axis whose entries each get their own estimates. Entries of any other leading axis
        share theirs.
    axes : str, optional
        Instead, a letter for each axis, such as "TZCYX".
    store : path, optional
        A new folder to keep the outputs in, which then come back as dask arrays.
    spacing : sequence of float, optional
        The pixel size in µm, as (y, x) or (z, y, x), in place of the image's own.
    settings : Settings, or one for each channel, optional
        In place of the defaults, or of the recipe's.
    uncertainty : bool
        Also work out how much each pixel would change if the image were taken again. That takes
        nine times as long, and leaves out bias and errors in the PSF.
    memory : str or int, optional
        The working memory, such as "2GB". Larger images are solved in tiles.
    threads : int, optional
        The most cores to use. By default it is all, up to eight.
    method, sharpness, time_window, iterations, p, basis, k, solver, **other_settings
        Each overrides the field of `Settings` that has its name.

    Returns
    -------
    Result
        The restored image and its parts, with the estimates and notices.

    Raises
    ------
    InputError
        If anything given cannot be used.

    References
    ----------
    D. Chen, M. E. Kilmer and P. C. Hansen, "Plug-and-Play" Edge-Preserving Regularization.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_epp import psf
    >>> step = np.repeat([0.0, 1.0], 32)
    >>> blurred = np.convolve(np.pad(step, 8, "edge"), psf.gaussian([2.0]), "valid")
    >>> result = deblur(blurred, psf.gaussian([2.0]))
    >>> bool(np.diff(result.restored).max() > 2 * np.diff(blurred).max())
    True
    """
    return finish(_array_steps(locals()))


def deblur_steps(
    image: ArrayLike | Sliceable | Image,
    psf: PsfLike | Recipe | None = None,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    store: str | PathLike[str] | None = None,
    spacing: Sequence[float] | None = None,
    settings: Settings | Sequence[Settings] | None = None,
    uncertainty: bool = False,
    memory: str | int | None = None,
    threads: int | None = None,
    method: MethodName | _Keep = KEEP,
    sharpness: float | _Keep = KEEP,
    time_window: int | _Keep = KEEP,
    iterations: int | _Keep | None = KEEP,
    p: float | _Keep | None = KEEP,
    basis: BasisName | _Keep = KEEP,
    k: int | _Keep | None = KEEP,
    solver: SolverName | _Keep = KEEP,
    **other_settings: Unpack[_RareSettings],
) -> Steps[Result]:
    """Run `deblur`, with the same parameters, as a generator. Closing it cancels the run.

    Yields
    ------
    fraction : float
        How much is done, from 0 to 1.
    stage : str
        What is being done.

    Returns
    -------
    Result
        As the value of its StopIteration, or of `yield from`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_epp import psf
    >>> steps = deblur_steps(np.eye(32), psf.gaussian(1))
    >>> next(steps).stage
    'Building the PSF'
    >>> steps.close()
    """
    return _array_steps(locals())


def deblur_file(
    source: str | PathLike[str] | Sequence[str | PathLike[str]],
    output: str | PathLike[str],
    psf: PsfLike | Recipe | None = None,
    *,
    series: int | None = None,
    axes: str | None = None,
    times: Sequence[int] | None = None,
    channels: Sequence[int] | None = None,
    components: bool = False,
    uncertainty: bool = False,
    dtype: str = "float32",
    imagej: bool = False,
    ngff: str = "0.5",
    overwrite: bool = False,
    spacing: Sequence[float] | None = None,
    settings: Settings | Sequence[Settings] | None = None,
    memory: str | int | None = None,
    threads: int | None = None,
    method: MethodName | _Keep = KEEP,
    sharpness: float | _Keep = KEEP,
    time_window: int | _Keep = KEEP,
    iterations: int | _Keep | None = KEEP,
    p: float | _Keep | None = KEEP,
    basis: BasisName | _Keep = KEEP,
    k: int | _Keep | None = KEEP,
    solver: SolverName | _Keep = KEEP,
    **other_settings: Unpack[_RareSettings],
) -> Notices:
    """Deblur a file of any size. An interrupted call resumes when it is repeated.

    Parameters
    ----------
    source : path, or several
        The image. Several files, or a plain folder of them, are the planes of one stack.
    output : path
        The OME-TIFF or OME-Zarr to write.
    psf : array, list of arrays, psf.Microscope or Recipe, optional
        What blurred the image. By default it follows from the file's optics, or else it is a
        Gaussian that is estimated from the image; a notice says which.
    series : int, optional
        Which of the file's images to read, from 0. `list_series` lists them.
    axes : str, optional
        In place of what the file says of its axes.
    times, channels : sequence of int, optional
        The time points and channels to keep, from 0, such as `range(10)`.
    components : bool
        Also write NAME_smooth and NAME_correction.
    uncertainty : bool
        Also write NAME_uncertainty, as in `deblur`.
    dtype : str
        The restored image's type. An integer type is rounded, and clipping is reported.
    imagej : bool
        Write an ImageJ TIFF, which plain Fiji opens with its calibration. Name it .tif.
    ngff : {"0.5", "0.4"}
        The version of an OME-Zarr output. Many viewers read only 0.4.
    overwrite : bool
        Replace existing outputs. An input is never replaced.
    spacing, settings, memory, threads, method, sharpness, time_window, iterations, p, basis, k, \
solver, **other_settings
        As in `deblur`.

    Returns
    -------
    tuple of str
        The notices. Like a `Result`, the tuple has a `verdict` and a `next_step`.

    Examples
    --------
    >>> import tempfile, numpy as np
    >>> from napari_epp import psf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/cells.npy", np.ones((32, 32)))
    ...     notices = deblur_file(f"{folder}/cells.npy", f"{folder}/sharp.ome.tif", psf.disk(2))
    >>> notices.verdict
    'good'
    """
    overrides = _overrides(locals())
    how = FileOptions(
        series=series,
        times=times,
        channels=channels,
        components=components,
        uncertainty=uncertainty,
        dtype=dtype,
        imagej=imagej,
        ngff=ngff,
        overwrite=overwrite,
        memory=memory,
    )
    return finish(on_threads(convert(_paths(source), Path(output), overrides, how), threads))


def fit_bead(
    bead: ArrayLike, optics: Microscope, *, spacing: Sequence[float], diameter: float = 0.0
) -> Microscope:
    """Fit a microscope's aberrations to a z-stack of one bead.

    Parameters
    ----------
    bead : array
        The bead (z, y, x), such as what `psf.from_beads` gives.
    optics : psf.Microscope
        The nominal optics, with the bead's wavelength.
    spacing : sequence of float
        The bead's pixel size in µm, as (z, y, x).
    diameter : float
        The bead's own size in µm, which is then no part of the PSF.

    Returns
    -------
    psf.Microscope
        With its fitted values. It serves as the PSF of images of any pixel size.

    Examples
    --------
    >>> from napari_epp import psf
    >>> optics, spacing = psf.Microscope("widefield", na=1.2, emission=520), (0.3, 0.1, 0.1)
    >>> bead = optics.array(spacing)
    >>> middle = tuple(slice(n // 2 - 5, n // 2 + 6) for n in bead.shape)
    >>> fit_bead(bead[middle], optics, spacing=spacing).is_fitted
    True
    """
    if isinstance(optics, Microscope):
        optics = optics.of_kind(optics.kind)
    return finish(fit_bead_steps(bead, optics, spacing=spacing, diameter=diameter))


def _paths(source: str | PathLike[str] | Sequence[str | PathLike[str]]) -> list[Path]:
    return [Path(source)] if isinstance(source, str | PathLike) else list(map(Path, source))


def _overrides(arguments: dict[str, Any]) -> Overrides:
    """Gather the arguments that `deblur` and `deblur_file` share."""
    psf, settings = arguments["psf"], arguments["settings"]
    given = psf if isinstance(psf, list | tuple) else [psf]
    overrides = Overrides(
        recipe=psf if isinstance(psf, Recipe) else Recipe(),
        psf=() if isinstance(psf, Recipe) else Recipe(psf=psf).psf,
        settings=() if settings is None else Recipe(settings=settings).settings,
        axes=arguments["axes"],
        spacing=arguments["spacing"],
        notices=tuple(n for entry in given if isinstance(entry, Psf) for n in entry.notices),
    )
    changes = {n: v for n, v in arguments.items() if n in SETTING_NAMES and v is not KEEP}
    return overrides.with_settings(**changes, **arguments["other_settings"])


def _array_steps(arguments: dict[str, Any]) -> Steps[Result]:
    image, channel_axis, store = (arguments[name] for name in ("image", "channel_axis", "store"))
    if not isinstance(image, Image):
        image = as_image(image, arguments["axes"], channel_axis)
    elif channel_axis is not None:
        raise InputError("An opened image names its channels; use axes in place of channel_axis.")
    overrides, budget = _overrides(arguments), memory_budget(arguments["memory"])
    has_uncertainty = check_flag("uncertainty", arguments["uncertainty"])
    outputs = (*OUTPUTS, "uncertainty") if has_uncertainty else OUTPUTS

    def steps() -> Steps[Result]:
        yield Progress(0, "Building the PSF")
        is_opened = image is arguments["image"]
        plan = resolve(loaded_if_small(image, Path(image.name)) if is_opened else image, overrides)
        folder = None if store is None else Path(store)
        return (yield from run(plan, outputs=outputs, memory=budget, store=folder))

    return on_threads(steps(), arguments["threads"])

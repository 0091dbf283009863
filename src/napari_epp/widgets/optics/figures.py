"""What the PSF widget shows: a PSF as built, fitted or distilled, and its picture."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_epp.calibration import fit_bead
from napari_epp.common import Array, Progress, Steps
from napari_epp.errors import InputError
from napari_epp.files import describe_psfs
from napari_epp.images import Image, load
from napari_epp.plans import Recipe, as_imaged, fit_psfs, prepare
from napari_epp.psf import (
    USED,
    BeadPsf,
    Measured,
    Microscope,
    PsfModel,
    Spacing,
    Target,
    fit_notice,
    from_beads,
    fwhm,
    is_sheared,
    matched,
    reach,
    sampling_notice,
    width_notice,
)
from napari_epp.widgets.optics.deferred import DeferredOptics
from napari_epp.widgets.optics.fits import remember_fit, with_earlier_fit
from napari_epp.widgets.plot import load_matplotlib

SHOWN_WIDTHS = 4.0  # on each side of the middle


@dataclass(frozen=True)
class PsfFigure:
    """PSFs to show side by side, by title. The last is the one to use."""

    name: str
    kernels: dict[str, Array]
    spacing: Spacing
    notices: tuple[str | None, ...]
    warning: str | None = None
    origin: str = ""  # how the last was made, in words for a paper's methods

    @property
    def layer_name(self) -> str:
        return f"{self.name} PSF"

    @property
    def kernel(self) -> Array:
        return list(self.kernels.values())[-1]


def built_figure(
    optics: DeferredOptics, channel: int, target: Target, used: tuple[PsfModel, ...] = ()
) -> Steps[PsfFigure]:
    """`used` are the PSFs of the last run, one of which may be these optics after their fit."""
    yield Progress(0, "Building the PSF")
    if not (models := optics().models):
        raise InputError("There is no image to estimate the blur from; open one, or give σ.")
    model = models[channel % len(models)]
    fitted = used[channel % len(used)] if used else None
    if isinstance(fitted, Microscope) and _is_fit_of(fitted, model):
        model = fitted
    origin = "fitted to an image" * (isinstance(model, Microscope) and model.is_fitted)
    return replace(_figure_of(model, target), origin=describe_psfs([(model, origin)]))


def _is_fit_of(fitted: Microscope, model: PsfModel) -> bool:
    if not isinstance(model, Microscope):
        return False
    if model.lacks_resolution:
        model = replace(model, resolution=fitted.resolution)
    if model.is_skewed and fitted.skew in (0, -(model.skew or 0)):
        model = replace(model, skew=fitted.skew)
    return fitted.nominal() == model


def _figure_of(model: PsfModel, target: Target) -> PsfFigure:
    load_matplotlib()
    if isinstance(model, Measured):
        target = replace(target, ndim=3, spacing=target.spacing or model.spacing)
    psf = model.build(target)
    kernel = np.atleast_2d(matched(psf.array, 3)[0])
    if not isinstance(model, Microscope):
        return PsfFigure(
            model.model, {"": kernel}, target.spacing, psf.notices, width_notice(kernel)
        )
    nominal = model.nominal().build(target).array if model.is_fitted else kernel
    is_same = nominal.shape == kernel.shape and np.allclose(nominal, kernel)
    kernels = {"": kernel} if is_same else {"nominal": nominal, "fitted": kernel}
    warning = sampling_notice(model, target, kernel)
    return PsfFigure(
        model.model, kernels, target.spacing, (fit_notice(model), *psf.notices), warning
    )


def fitted_figure(image: Image, optics: DeferredOptics, channel: int) -> Steps[PsfFigure]:
    yield Progress(0, "Building the PSF")
    asked = Recipe(psf=optics().models, spacing=image.spacing, axes=image.axes)
    plan = prepare(*with_earlier_fit(image, asked))
    fitted = yield from fit_psfs(plan, image.data)
    remember_fit(image, asked, fitted.recipe.psf)
    model = fitted.recipe.psf[channel % len(fitted.recipe.psf)]
    target = Target(len(plan.layout.space), image.spacing, planes=plan.layout.frame_shape[0])
    figure = _figure_of(model, target)
    on_fit = [notice for notice in fitted.notices if notice not in plan.notices]
    return replace(figure, notices=tuple(on_fit) or figure.notices)


def distilled_figure(
    image: Image, optics: DeferredOptics | None, diameter: float
) -> Steps[tuple[BeadPsf, PsfFigure]]:
    yield Progress(0, "Finding the beads")
    load_matplotlib()
    beads = from_beads(load(image.data, image.name))
    count = sum(verdict == USED for verdict in beads.verdicts)
    mean = f"the mean of {count} beads" if count > 1 else "the image of one bead"
    figure = PsfFigure(image.name, {"": beads.array}, image.spacing, beads.notices, origin=mean)
    if optics is None:
        return beads, replace(figure, warning=width_notice(beads.array))
    model, spacing = optics().models[0], image.spacing or ()
    if not isinstance(model, Microscope) or beads.array.ndim < 3 or len(spacing) < 3:
        raise InputError("The fit needs a z stack of beads, its pixel size and z step, and optics.")
    model = as_imaged(model, image)
    fitted = yield from fit_bead(beads.array, model, spacing=spacing, diameter=diameter)
    kernels = {"beads": beads.array, "fitted": fitted.array(spacing)}
    notices, origin = (*beads.notices, fit_notice(fitted)), f"fitted to {mean}"
    origin = describe_psfs([(fitted, origin)])
    return beads, replace(figure, kernels=kernels, notices=notices, origin=origin)


def widths(psfs: PsfFigure) -> str:
    lines = []
    for title, kernel in psfs.kernels.items():
        steps, unit = _steps(kernel, psfs.spacing)
        sizes = zip("zyx"[-kernel.ndim :], fwhm(kernel) * steps, strict=True)
        figures = ", ".join(f"{axis} {size:.3g}" for axis, size in sizes)
        lines.append(f"FWHM{f', {title}' * bool(title)}: {figures} {unit}")
    return "\n".join(lines)


def draw_psfs(psfs: PsfFigure, figure: Any) -> None:
    """In xy and xz, or yz if they lean. The square root brings out the faint rings and cones."""
    kernels, last = psfs.kernels, psfs.kernel
    steps, unit = _steps(last, psfs.spacing)
    sides = np.max([kernel.shape for kernel in kernels.values()], axis=0)
    shown = np.minimum(sides / 2, SHOWN_WIDTHS * np.nan_to_num(fwhm(last)) + 1) * steps
    views = [("xy", -2, -1), ("xz", 0, -1)][: last.ndim - 1]
    if last.ndim == 3 and is_sheared(last):  # its widths through the peak would cut it short
        views[1] = "yz", 0, -2
        shown[:2] = np.maximum(shown, np.multiply(reach(last, 0.9), steps))[:2]
    grid = (len(views), len(kernels)) if len(kernels) > 1 else (1, len(views))
    panels = iter(figure.subplots(*grid, squeeze=False).flat)
    for name, axis, across in views:
        for title, kernel in kernels.items():
            axes, view = next(panels), _section(kernel, name)
            height, width = view.shape[0] * steps[axis] / 2, view.shape[1] * steps[across] / 2
            extent = -width, width, height, -height
            axes.imshow(np.zeros((1, 1)), cmap="magma", vmin=0, vmax=1, extent=(-1e4, 1e4) * 2)
            axes.imshow(np.sqrt(np.maximum(view, 0)), cmap="magma", vmin=0, extent=extent)
            axes.set(
                title=f"{title} {name} ({unit})".strip(),
                xlim=(-shown[across], shown[across]),
                ylim=(shown[axis], -shown[axis]),
            )
            ticks = 1 if shown[axis] > 2 * shown[across] else 2  # a slim view has room for one
            axes.locator_params(axis="x", nbins=ticks, min_n_ticks=ticks)


def _section(kernel: Array, name: str) -> Array:
    if kernel.ndim == 2:
        return kernel
    z, y, x = np.unravel_index(kernel.argmax(), kernel.shape)
    return {"xy": kernel[z], "xz": kernel[:, y], "yz": kernel[:, :, x]}[name]


def _steps(kernel: Array, spacing: Spacing) -> tuple[Array, str]:
    if spacing and len(spacing) >= kernel.ndim:
        return np.array(spacing[-kernel.ndim :]), "µm"
    return np.ones(kernel.ndim), "px"

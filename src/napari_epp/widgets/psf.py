"""The PSF widget: build, fit or distil a PSF, look at it, and add it as a layer."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_epp.calibration import fit_bead
from napari_epp.common import METADATA_KEY, Array, Progress, Steps
from napari_epp.errors import InputError
from napari_epp.files import describe_psfs
from napari_epp.images import Image, load
from napari_epp.plans import fit_psfs, optics_for_beads
from napari_epp.psf import (
    KIND_FIELDS,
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
    match_ndim,
    reach,
    sampling_notice,
    width_notice,
)
from napari_epp.widgets.controls import (
    AMBER,
    Labelled,
    Numbers,
    Row,
    Section,
    Text,
    button,
    menu,
    scroll_to,
)
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.io import calibration
from napari_epp.widgets.layers.adding import keeping_selection, link_to
from napari_epp.widgets.layers.calibration import calibrate
from napari_epp.widgets.layers.geometry import lateral_placement, to_world
from napari_epp.widgets.layers.reading import is_finished_psf, made_from
from napari_epp.widgets.optics.form import OpticsSummary
from napari_epp.widgets.optics.models import Request, remember_fit, request_of, shown_channels
from napari_epp.widgets.plot import Plot, load_matplotlib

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
    request: Request, channel: int, has_image: bool, used: tuple[PsfModel, ...] = ()
) -> Steps[PsfFigure]:
    """Return the figure of a channel's PSF, with its fit if `used`, the last run's PSFs, has it."""
    yield Progress(0, "Building the PSF")
    plan = request.draft()
    if plan.channels[channel].psf.value is None:
        if not has_image:
            raise InputError("There is no image to estimate the blur from; open one, or give σ.")
        plan = request.resolve()
    model = plan.channels[channel].model
    target = Target(3 if "Z" in plan.axes.value else 2, plan.image.spacing)
    fitted = used[channel % len(used)] if used else None
    if isinstance(fitted, Microscope) and _is_fit_of(fitted, model):
        model = fitted
    origin = "fitted to an image" if isinstance(model, Microscope) and model.is_fitted else ""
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
    kernel = np.atleast_2d(match_ndim(psf.array, 3)[0])
    if not isinstance(model, Microscope):
        return PsfFigure(
            model.model, {"": kernel}, target.spacing, psf.notices, width_notice(kernel)
        )
    nominal = model.nominal().build(target).array if model.is_fitted else kernel
    is_same = nominal.shape == kernel.shape and np.allclose(nominal, kernel)
    kernels = {"": kernel} if is_same else {"nominal": nominal, "fitted": kernel}
    warning = sampling_notice(model, target, kernel)
    return PsfFigure(
        model.kind, kernels, target.spacing, (fit_notice(model), *psf.notices), warning
    )


def fitted_figure(request: Request, channel: int) -> Steps[PsfFigure]:
    yield Progress(0, "Building the PSF")
    plan = request.resolve()
    fitted = yield from fit_psfs(plan)
    remember_fit(request.image, fitted)
    target = Target(len(plan.layout.space), plan.image.spacing, planes=plan.layout.frame_shape[0])
    figure = _figure_of(fitted.channels[channel].model, target)
    on_fit = [notice for notice in fitted.notices if notice not in plan.notices]
    return replace(figure, notices=tuple(on_fit) or figure.notices)


def distilled_figure(
    image: Image, request: Request | None, diameter: float
) -> Steps[tuple[BeadPsf, PsfFigure]]:
    yield Progress(0, "Finding the beads")
    load_matplotlib()
    beads = from_beads(load(image.data, image.name))
    count = sum(verdict == USED for verdict in beads.verdicts)
    mean = f"the mean of {count} beads" if count > 1 else "the image of one bead"
    figure = PsfFigure(image.name, {"": beads.array}, image.spacing, beads.notices, origin=mean)
    if request is None:
        return beads, replace(figure, warning=width_notice(beads.array))
    model, spacing = request.draft().channels[0].psf.value, image.spacing or ()
    if not isinstance(model, Microscope) or beads.array.ndim < 3 or len(spacing) < 3:
        raise InputError("The fit needs a z stack of beads, its pixel size and z step, and optics.")
    model = optics_for_beads(model, image)[0]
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
        lines.append(f"FWHM{f', {title}' if title else ''}: {figures} {unit}")
    return "\n".join(lines)


def draw_psfs(psfs: PsfFigure, figure: Any) -> None:
    """Draw xy and xz sections (yz if sheared), as square roots to show faint rings and cones."""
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


class PsfWidget(Dock):
    title = "PSF"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.optics = OpticsSummary(self)
        self.channel = menu("Channel", self._channels, "Whose PSF to show.")
        self._channel_row = Labelled(self.channel)
        self.plot = Plot(self.viewer, "PSF", 280)
        self.widths, self.warning = Text(), Text(colour=AMBER)
        self.show_button = button("Show", self.build, "Beside the fitted one, if Deblur has run.")
        self.fit_button = button("Fit to image", self.fit, "Find the objective's real PSF.")
        self.add_button = button(
            "Add as layer", lambda: self.build(add=True), "Deblur can then use it."
        )
        self.beads_button = button(
            "Distil the beads", self.distil, "Find, check, align and average them."
        )
        self.bead_fit_button = button(
            "Distil and fit",
            lambda: self.distil(fit=True),
            "Also fit the microscope to them, which gives a PSF without noise.",
        )
        self.diameter = Numbers(
            "Bead (µm)", "too small to matter", "Its diameter, which the fit takes out.", unit="µm"
        )
        beads = Row(self.beads_button, self.bead_fit_button)
        self.beads = Section("From an image of beads", Labelled(self.diameter), beads)
        self.fill(
            self.optics, self._channel_row,
            Row(self.show_button, self.fit_button, self.add_button), self.beads,
            self.tasks, self.widths, self.plot, self.warning,
        )  # fmt: skip
        self.selection.watch(self._follow)
        self.selection.target_changed.connect(self._empty)
        self.selection.begin()

    def build(self, add: bool = False) -> None:
        def steps() -> Steps[PsfFigure]:
            selection = self.selection
            used = selection.run.plan.recipe.psf if selection.run else ()
            request, has_image = request_of(selection), bool(selection.layers)
            return built_figure(request, self.channel.value, has_image, used)

        self.tasks.start(steps, lambda figure: self._show(figure, add))

    def fit(self) -> None:
        def steps() -> Steps[PsfFigure]:
            self._check_can_fit()
            return fitted_figure(request_of(self.selection), self.channel.value)

        self.tasks.start(steps, self._show, self.selection.layers)

    def distil(self, fit: bool = False) -> None:
        layers = self.selection.layers[:1]

        def steps() -> Steps[tuple[BeadPsf, PsfFigure]]:
            if self.selection.first_layer().rgb or layers[0].ndim > 3:
                raise InputError(
                    "Beads are found in one channel of a plane or a stack; split the layer."
                )
            if fit:
                self._check_can_fit()
            request = request_of(self.selection) if fit else None
            return distilled_figure(
                self.selection.state.image(layers[0]), request, self.diameter.number() or 0.0
            )

        def show(done: tuple[BeadPsf, PsfFigure]) -> str:
            state = self.selection.state
            state.about_to_add_layers.emit()
            calibrate(self.viewer, layers[0], state.image(layers[0]))
            self._mark(layers[0], done[0])
            state.forget(["layer"])
            self._remove_psf(done[1].layer_name)
            message = self._show(done[1], add=True)
            state.enter([], {"kind": "layer", "layer": self.viewer.layers[-1]})
            return (
                f"{message} Deblur now takes this PSF for images without optics of their own. "
                "For others, choose Measured: layer there."
            )

        self.tasks.start(steps, show, layers)

    def _check_can_fit(self) -> None:
        if not any(psf.kind in KIND_FIELDS for psf in shown_channels(self.selection)):
            raise InputError("The fit starts from the optics; choose the microscope in Deblur.")
        is_sted = all(psf.kind == "sted" for psf in shown_channels(self.selection))
        if not (self.selection.is_volume or is_sted):
            raise InputError("Only a z stack can show its PSF; choose one, or set Stack is.")

    def _channels(self) -> list[tuple[str, int]]:
        return [(channel.name, n) for n, channel in enumerate(self.selection.draft.channels)]

    def _empty(self) -> None:
        self.plot.empty()
        self.widths.set_text("")
        self.warning.set_text("")

    def _follow(self) -> None:
        self.channel.reset_choices()
        self._channel_row.visible = len(self.channel.choices) > 1

    def _mark(self, layer: Any, beads: BeadPsf) -> None:
        with keeping_selection(self.viewer):
            for earlier in made_from(layer, self.viewer, "beads"):
                self.viewer.layers.remove(earlier)
            size = 3 * fwhm(beads.array)[-1]
            text = {
                "string": "verdict",
                "color": "white",
                "size": 8,
                "translation": (0.7 * size, 0),
            }
            self.viewer.add_points(
                beads.positions[:, -2:],  # without z, so that they show on every plane
                name=f"{layer.name} beads",
                features={"verdict": beads.verdicts, "plane": beads.positions[:, :-2].sum(axis=1)},
                text=text,
                size=size,
                face_color="transparent",
                border_color=["lime" if verdict == USED else "red" for verdict in beads.verdicts],
                metadata={METADATA_KEY: link_to(layer, "beads")},
                **lateral_placement(layer),
            )
        self.viewer.dims.point = tuple(to_world(self.viewer, layer, np.median(beads.positions, 0)))

    def _remove_psf(self, name: str) -> None:
        """Remove the PSF layer of that name, which a new one is to replace."""
        layers = self.viewer.layers
        if name in layers and is_finished_psf(layers[name]):
            with keeping_selection(self.viewer):
                layers.remove(name)

    def _show(self, figure: PsfFigure, add: bool = False) -> str:
        self.widths.set_text(widths(figure))
        self.warning.set_text(figure.warning or "")
        self.plot.draw(partial(draw_psfs, figure))
        if add:
            self._add(figure)
        scroll_to(self.plot)
        return " ".join(filter(None, figure.notices))

    def _add(self, figure: PsfFigure) -> None:
        kernel = figure.kernel
        # A scale in µm beside a stack that is in pixels would give the slider odd steps.
        stacks = (layer for layer in self.viewer.layers if min(layer.ndim, kernel.ndim) > 2)
        upsets_slider = any((layer.scale == 1).all() for layer in stacks)
        axes = "ZYX"[-kernel.ndim :]
        record = {
            "content": "PSF",
            "axes": axes,
            "spacing": figure.spacing,
            "origin": figure.origin,
        }
        with keeping_selection(self.viewer):
            self.viewer.add_image(
                kernel,
                name=figure.layer_name,
                rgb=False,
                colormap="magma",
                gamma=0.5,
                visible=not self.viewer.layers,
                metadata={METADATA_KEY: record},
                **calibration(axes, None if upsets_slider else figure.spacing),
            )

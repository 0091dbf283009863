"""The PSF widget: build, clean or distil a PSF, look at it, and add it as a layer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_epp.common import METADATA_KEY, Array, Progress, Steps
from napari_epp.errors import InputError
from napari_epp.psf import (
    USED,
    BeadPsf,
    Measured,
    Microscope,
    Spacing,
    Target,
    from_beads,
    fwhm,
    matched,
    sampling_warning,
)
from napari_epp.stacks import load
from napari_epp.widgets.controls import Text, button, row
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.image_form import ImageForm
from napari_epp.widgets.layers.adding import keeping_selection
from napari_epp.widgets.layers.geometry import lateral_placement
from napari_epp.widgets.layers.opening import calibration
from napari_epp.widgets.plot import Plot
from napari_epp.widgets.psf_form import PsfForm
from napari_epp.widgets.tasks import TaskPanel, in_one_step


@dataclass(frozen=True)
class Built:
    name: str
    kernel: Array
    spacing: Spacing
    notices: tuple[str, ...]


class PsfWidget(Dock):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.tasks, self.image = TaskPanel(self.viewer), ImageForm(self.viewer)
        self.psf = PsfForm(self.viewer, self.tasks, self.image)
        self.plot, self.widths, self.warning = Plot(self.viewer), Text(), Text()
        self.show_button = button("Show", lambda: self.build(add=False))
        self.add_button = button(
            "Add as layer", lambda: self.build(add=True), "Deblur can then use it."
        )
        self.beads_button = button(
            "Distil from the beads in this image",
            self.distil,
            "Find, check, align and average them.",
        )
        buttons = row(self.show_button, self.add_button)
        self.fill(
            self.image,
            self.psf,
            buttons,
            self.beads_button,
            self.tasks,
            self.plot,
            self.widths,
            self.warning,
        )
        self.image.follow_selection()

    def build(self, add: bool) -> None:
        def steps() -> Steps[Built]:
            return _build(self.psf.models(), self.image.spacing(), 3 if self.image.is_volume else 2)

        self.tasks.start(steps, lambda built: self._show(built, add))

    def distil(self) -> None:
        layers = self.image.layers[:1]

        def steps() -> Steps[BeadPsf]:
            if self.image.first_layer().rgb or layers[0].ndim > 3:
                raise InputError(
                    "Beads are found in one channel of a plane or a stack; split the layer."
                )
            image = self.image.images()[0]
            return in_one_step(
                lambda: from_beads(load(image.data, image.name)), "Finding the beads"
            )

        def show(beads: BeadPsf) -> str:
            self._mark(layers[0], beads)
            return self._show(
                Built(layers[0].name, beads.array, self.image.spacing(), beads.notices), True
            )

        self.tasks.start(steps, show, layers)

    def _mark(self, layer: Any, beads: BeadPsf) -> None:
        with keeping_selection(self.viewer):
            self.viewer.add_points(
                beads.positions[:, -2:],  # without z, so that they show on every plane
                name=f"{layer.name} beads",
                features={"verdict": beads.verdicts, "plane": beads.positions[:, :-2].sum(axis=1)},
                text={"string": "verdict", "color": "white", "size": 8, "anchor": "upper_left"},
                size=3 * fwhm(beads.array)[-1],
                face_color="transparent",
                border_color=["lime" if verdict == USED else "red" for verdict in beads.verdicts],
                **lateral_placement(layer),
            )

    def _show(self, built: Built, add: bool) -> str:
        kernel, axes = built.kernel, "ZYX"[-built.kernel.ndim :]
        is_calibrated = len(built.spacing or ()) >= kernel.ndim
        steps = (
            built.spacing[-kernel.ndim :]
            if built.spacing and is_calibrated
            else (1.0,) * kernel.ndim
        )
        unit = "µm" if is_calibrated else "px"
        widths = zip(axes.lower(), fwhm(kernel), steps, strict=True)
        self.widths.say("FWHM: " + ", ".join(f"{a} {w * s:.3g} {unit}" for a, w, s in widths))
        self.warning.say(sampling_warning(kernel) or "", is_problem=True)
        self._draw(kernel, steps, unit)
        # A scale in µm beside a stack that is in pixels would give the slider odd steps.
        stacks = (layer for layer in self.viewer.layers if min(layer.ndim, kernel.ndim) > 2)
        upsets_slider = any((layer.scale == 1).all() for layer in stacks)
        if add:
            with keeping_selection(self.viewer):
                self.viewer.add_image(
                    kernel,
                    name=f"{built.name} PSF",
                    rgb=False,
                    colormap="magma",
                    gamma=0.5,
                    visible=not self.viewer.layers,
                    metadata={
                        METADATA_KEY: {"role": "PSF", "axes": axes, "spacing": built.spacing}
                    },
                    **calibration(axes, None if upsets_slider else built.spacing),
                )
        return " ".join(built.notices)

    def _draw(self, kernel: Array, steps: tuple[float, ...], unit: str) -> None:
        middle = [n // 2 for n in kernel.shape]
        views = (
            {"y": kernel}
            if kernel.ndim == 2
            else {"y": kernel[middle[0]], "z": kernel[:, middle[1]]}
        )
        shown = np.minimum(np.add(middle, 0.5), 4 * np.nan_to_num(fwhm(kernel)) + 1) * steps
        for axes, (name, view) in zip(
            self.plot.fresh_axes(1, len(views)), views.items(), strict=True
        ):
            axis = -2 if name == "y" else 0
            height, width = view.shape[0] * steps[axis] / 2, view.shape[1] * steps[-1] / 2
            # The square root brings out the faint rings and cones.
            axes.imshow(
                np.sqrt(np.maximum(view, 0)), cmap="magma", extent=(-width, width, height, -height)
            )
            axes.set(
                title=f"x{name} ({unit})",
                xlim=(-shown[-1], shown[-1]),
                ylim=(shown[axis], -shown[axis]),
            )
            axes.locator_params(axis="x", nbins=2)
        self.plot.finish()


def _build(models: Any, spacing: Spacing, ndim: int) -> Steps[Built]:
    yield Progress(0, "Building the PSF")
    model = models()[0]
    if isinstance(model, Microscope):
        model, ndim = model.of_channel(0), 3 if len(spacing or ()) == 3 else ndim
    if isinstance(model, Measured):
        spacing, ndim = spacing or model.spacing, 3
    psf = model.build(Target(ndim, spacing))
    return Built(model.model, np.atleast_2d(matched(psf.array, 3)[0]), spacing, psf.notices)

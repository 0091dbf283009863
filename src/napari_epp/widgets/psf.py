"""The PSF widget: build, fit or distil a PSF, look at it, and add it as a layer."""

from functools import partial
from typing import Any

import numpy as np

from napari_epp.common import METADATA_KEY, Steps
from napari_epp.errors import InputError
from napari_epp.plans import channels_of
from napari_epp.psf import (
    KIND_FIELDS,
    USED,
    BeadPsf,
    Target,
    fwhm,
)
from napari_epp.widgets.controls import AMBER, Numbers, Text, button, menu
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.layers.adding import keeping_selection, link_to
from napari_epp.widgets.layers.calibrating import calibrate
from napari_epp.widgets.layers.geometry import lateral_placement, to_world
from napari_epp.widgets.layers.labels import differing_parts
from napari_epp.widgets.layers.opening import calibration
from napari_epp.widgets.layers.reading import made_from
from napari_epp.widgets.layout import Labelled, Row, Section, scroll_to
from napari_epp.widgets.optics.deferred import optics_of, shown_psfs
from napari_epp.widgets.optics.fields import is_finished_psf
from napari_epp.widgets.optics.figures import (
    PsfFigure,
    built_figure,
    distilled_figure,
    draw_psfs,
    fitted_figure,
    widths,
)
from napari_epp.widgets.optics.summary import OpticsSummary
from napari_epp.widgets.plot import Plot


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
        self.subject.watch(self._follow)
        self.subject.retargeted.connect(self._empty)
        self.subject.begin()

    def build(self, add: bool = False) -> None:
        def steps() -> Steps[PsfFigure]:
            place, channel = self.channel.value
            subject = self.subject
            layers = subject.layers[place : place + 1]
            sources = subject.run.sources(self.viewer) if subject.run else {}
            used = next((p.result.recipe.psf for p, x in sources.items() if x in layers), ())
            spacing = subject.images()[place].spacing if layers else subject.spacing()
            target = Target(3 if self.subject.is_volume else 2, spacing)
            return built_figure(optics_of(self.subject)[place], channel, target, used)

        self.tasks.start(steps, lambda figure: self._show(figure, add))

    def fit(self) -> None:
        def steps() -> Steps[PsfFigure]:
            self._check_can_fit()
            place, channel = self.channel.value
            return fitted_figure(
                self.subject.images()[place], optics_of(self.subject)[place], channel
            )

        self.tasks.start(steps, self._show, self.subject.layers)

    def distil(self, fit: bool = False) -> None:
        layers = self.subject.layers[:1]

        def steps() -> Steps[tuple[BeadPsf, PsfFigure]]:
            if self.subject.first_layer().rgb or layers[0].ndim > 3:
                raise InputError(
                    "Beads are found in one channel of a plane or a stack; split the layer."
                )
            if fit:
                self._check_can_fit()
            optics = optics_of(self.subject)[0] if fit else None
            return distilled_figure(self.subject.images()[0], optics, self.diameter.number() or 0.0)

        def show(done: tuple[BeadPsf, PsfFigure]) -> str:
            shared = self.subject.shared
            shared.making_room.emit()
            calibrate(self.viewer, layers[0], shared.image(layers[0]))
            self._mark(layers[0], done[0])
            shared.forget(["layer"])
            self._remove_psf(done[1].layer_name)
            message = self._show(done[1], add=True)
            shared.enter([], {"kind": "layer", "layer": self.viewer.layers[-1]})
            return (
                f"{message} Deblur now takes this PSF for images without optics of their own. "
                "For others, choose Measured: layer there."
            )

        self.tasks.start(steps, show, layers)

    def _check_can_fit(self) -> None:
        if not any(psf.kind in KIND_FIELDS for psf in shown_psfs(self.subject)):
            raise InputError("The fit starts from the optics; choose the microscope in Deblur.")
        is_sted = all(psf.kind == "sted" for psf in shown_psfs(self.subject))
        if not (self.subject.is_volume or is_sted):
            raise InputError("Only a z stack can show its PSF; choose one, or set Stack is.")

    def _channels(self) -> list[tuple[str, tuple[int, int]]]:
        """Each with its layer's place, and its number within that layer."""
        shared, layers = self.subject.shared, self.subject.layers
        found = []
        for place, name in enumerate(differing_parts([layer.name for layer in layers])):
            own = channels_of(shared.image(layers[place], typed_size=False))
            for number, channel in enumerate(own):
                found.append((name if len(own) == 1 else channel.label(number), (place, number)))
        return found or [("", (0, 0))]

    def _empty(self) -> None:
        self.plot.empty()
        self.widths.say("")
        self.warning.say("")

    def _follow(self) -> None:
        self.channel.reset_choices()
        self._channel_row.visible = len(self.channel.choices) > 1

    def _mark(self, layer: Any, beads: BeadPsf) -> None:
        with keeping_selection(self.viewer):
            for earlier in made_from(layer, self.viewer, "beads"):
                self.viewer.layers.remove(earlier)
            size = 3 * fwhm(beads.array)[-1]
            self.viewer.add_points(
                beads.positions[:, -2:],  # without z, so that they show on every plane
                name=f"{layer.name} beads",
                features={"verdict": beads.verdicts, "plane": beads.positions[:, :-2].sum(axis=1)},
                text={
                    "string": "verdict",
                    "color": "white",
                    "size": 8,
                    "translation": (0.7 * size, 0),
                },
                size=size,
                face_color="transparent",
                border_color=["lime" if verdict == USED else "red" for verdict in beads.verdicts],
                metadata={METADATA_KEY: link_to(layer, "beads")},
                **lateral_placement(layer),
            )
        self.viewer.dims.point = tuple(to_world(self.viewer, layer, np.median(beads.positions, 0)))

    def _remove_psf(self, name: str) -> None:
        """As with results, a new one replaces the last unless that was renamed."""
        layers = self.viewer.layers
        if name in layers and is_finished_psf(layers[name]):
            with keeping_selection(self.viewer):
                layers.remove(name)

    def _show(self, figure: PsfFigure, add: bool = False) -> str:
        self.widths.say(widths(figure))
        self.warning.say(figure.warning or "")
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

"""Blur a sharp layer, to try settings against a known answer."""

from collections.abc import Callable

import numpy as np

from napari_epp.analysis import blurred, with_shot_noise, with_white_noise
from napari_epp.common import Array, Steps
from napari_epp.images import Image
from napari_epp.plans import Recipe, prepare
from napari_epp.psf import PsfModel
from napari_epp.runs import map_frames
from napari_epp.widgets.controls import button, menu, spin
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.layers.adding import add_over
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layout import Labelled, Section
from napari_epp.widgets.optics.deferred import DeferredOptics, optics_of
from napari_epp.widgets.optics.summary import OpticsSummary
from napari_epp.widgets.tasks import in_one_step


class Simulation(Section):
    def __init__(self, dock: Dock) -> None:
        self._subject, self._viewer, self._tasks = dock.subject, dock.viewer, dock.tasks
        self.optics = OpticsSummary(dock)
        self.noise = menu(
            "Noise", {"Photons (fluorescence)": "shot", "Even (brightfield)": "white"}
        )
        self.photons = spin(
            "Photons", 1000, (1, 1e7), 100, "In the brightest pixel. Fewer is noisier."
        )
        self.percent = spin(
            "Level (%)", 1, (0, 100), 0.5, "The noise's RMS as a share of the image's."
        )
        self.blur_button = button("Blur", self.blur)
        self._amounts = {"shot": Labelled(self.photons), "white": Labelled(self.percent)}
        rows = Labelled(self.noise), *self._amounts.values()
        super().__init__("Blur a sharp image", self.optics, *rows, self.blur_button)
        self.noise.changed.connect(self._show_rows)
        self._show_rows()

    def blur(self) -> None:
        layers, rng = self._subject.layers[:1], np.random.default_rng(0)
        add, amount = (
            (with_shot_noise, self.photons.value)
            if self.noise.value == "shot"
            else (with_white_noise, self.percent.value / 100)
        )

        def steps() -> Steps[tuple[Image, PsfModel, Picture]]:
            return _steps(
                self._subject.images()[0],
                optics_of(self._subject)[0],
                lambda x: add(x, amount, rng),
            )

        def show(done: tuple[Image, PsfModel, Picture]) -> str:
            image, model, picture = done
            self._subject.shared.making_room.emit()
            layer = add_over(
                self._viewer, layers[0], picture, "blurred", like=layers[0], psf=model, path=None
            )
            self._viewer.layers.selection.active = layer
            return f"Now deblur {layer.name}, and measure with {image.name} as the reference."

        self._tasks.start(steps, show, layers)

    def _show_rows(self) -> None:
        for kind, own in self._amounts.items():
            own.visible = kind == self.noise.value


def _steps(
    image: Image, optics: DeferredOptics, add_noise: Callable[[Array], Array]
) -> Steps[tuple[Image, PsfModel, Picture]]:
    def one(volume: Array, kernel: Array) -> Steps[Array]:
        return in_one_step(lambda: add_noise(blurred(volume, kernel)), "Blurring")

    plan = prepare(image, Recipe(psf=optics().models, spacing=image.spacing))
    pixels = yield from map_frames(plan, image.data, one)
    return image, plan.recipe.psf[0], Picture.of(pixels, image.axes)

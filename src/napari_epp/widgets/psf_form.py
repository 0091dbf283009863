"""The choice of PSF, which starts from what the image knows or shows of its blur."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.files import open_image
from napari_epp.psf import (
    Disk,
    Gaussian,
    Measured,
    Microscope,
    PsfModel,
    estimate_size,
    starting_gaussian,
)
from napari_epp.stacks import Image, load
from napari_epp.widgets.image_form import ImageForm
from napari_epp.widgets.layers.planes import grey, middle_plane
from napari_epp.widgets.layers.reading import image_of, notes
from napari_epp.widgets.psf_fields import PsfFields
from napari_epp.widgets.tasks import TaskPanel, in_one_step

# The form is read in the GUI thread, and files and pixels later, in a worker.
LaterModels: TypeAlias = Callable[[], tuple[PsfModel, ...]]

ONLY_A_START = "It includes the specimen's own softness, so take it as a starting value."


class PsfForm(PsfFields):
    def __init__(self, viewer: Any, tasks: TaskPanel, image: ImageForm) -> None:
        super().__init__(viewer)
        self._tasks, self._image = tasks, image
        self._untouched = self.values()
        self._loaded: tuple[tuple[PsfModel, ...], list[Any]] = (), []
        self._automatic: tuple[Any, LaterModels] | None = None
        for button in self.estimate_buttons:
            button.changed.connect(lambda: self.estimate())
        image.changed.connect(self._follow_axes)
        image.retargeted.connect(self._suggest)

    def load(self, models: tuple[PsfModel, ...]) -> None:
        """Show a recipe's PSF. It is used exactly as it was stored until a field is changed."""
        self.show_models(models)
        self._loaded = models, self.values()

    def models(self) -> LaterModels:
        kind, clean = self.kind.value, self.clean.value and not self.is_finished_psf()
        if kind == "recipe" or self._loaded[1] == self.values():
            models = self._loaded[0]
        elif self.is_automatic:
            return self._automatic_gaussian()
        elif kind == "layer":
            if self.layer.value is None:
                raise InputError("No layer holds a PSF; make one in the PSF widget.")
            image = image_of(self.layer.value)
            return lambda: _measured(image, clean)
        elif kind == "file":
            if (path := self.file.value) == Path():
                raise InputError("No PSF file is chosen; select one.")
            return lambda: _measured(open_image(path), clean)
        else:
            models = (self.model(),)
        return lambda: models

    @property
    def is_automatic(self) -> bool:
        return self.kind.value == "gaussian" and not self.sigma.value

    def remark(self, used: PsfModel) -> str:
        """What to tell the user about a PSF that they did not choose themselves."""
        if not (self.is_automatic and isinstance(used, Gaussian)):
            return ""
        return f" σ = {used.sigma[-1]:g} px was estimated from the image. {ONLY_A_START}"

    def estimate(self) -> None:
        def steps() -> Steps[tuple[PsfModel, ...]]:
            if self.kind.value == "gaussian":
                return in_one_step(self._automatic_gaussian(), "Estimating the blur")
            plane = middle_plane(self._image.first_layer())
            return in_one_step(lambda: (Disk(estimate_size(grey(plane), "disk")),), "Estimating")

        def show(models: tuple[PsfModel, ...]) -> str:
            self.show_models(models)
            return f"The size was estimated from the image. {ONLY_A_START}"

        self._tasks.start(steps, show, self._image.layers)

    def _automatic_gaussian(self) -> LaterModels:
        """It is worked out once for an image, however often the preview asks."""
        image, is_volume = self._image.images()[0], self.is_volume
        key = id(image.data), image.spacing, is_volume
        if self._automatic is None or self._automatic[0] != key:
            planes = [middle_plane(layer) for layer in self._image.layers]
            later = cache(lambda: (starting_gaussian(map(grey, planes), image.spacing, is_volume),))
            self._automatic = key, later
        return self._automatic[1]

    def _follow_axes(self) -> None:
        self.is_volume = self._image.is_volume
        self.show_rows()

    def _suggest(self) -> None:
        """An untouched form takes the layers' PSF, and any other only the optics they know."""
        self._automatic, layers = None, self._image.layers
        self._follow_axes()
        if not layers or self._loaded[1] == self.values():
            return
        known = notes(layers[0]).get("psf") or _shared_optics([image_of(x).optics for x in layers])
        if self.values() == self._untouched:
            self.show_models((known,))
            if isinstance(known, Microscope) and not (known.na and known.emission):
                self.kind.value, self.sigma.value = "gaussian", 0
            self._untouched = self.values()
        elif isinstance(known, Microscope):
            for name in ("na", "immersion", "emission", "excitation"):
                if (value := getattr(known, name)) is not None:
                    getattr(self, name).put(value)


def _shared_optics(each: list[Microscope]) -> Microscope:
    """The first layer's optics, with every layer's wavelengths."""
    emission, excitation = (
        sum(values, ()) if all(values := [getattr(optics, name) for optics in each]) else None
        for name in ("emission", "excitation")
    )
    return replace(each[0], emission=emission, excitation=excitation)


def _measured(image: Image, clean: bool) -> tuple[PsfModel, ...]:
    return (Measured(load(image.data, image.name), image.spacing, clean),)

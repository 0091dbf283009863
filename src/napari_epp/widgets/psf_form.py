"""The choice of PSF, with only the fields of the chosen model on show."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from magicgui.widgets import CheckBox, FileEdit

from napari_epp.errors import InputError
from napari_epp.files.reading import open_image
from napari_epp.psf import estimate_size
from napari_epp.psf._models import Disk, Gaussian, Measured, Microscope, Motion, PsfModel
from napari_epp.stacks.image import Image
from napari_epp.stacks.memory import load
from napari_epp.widgets.controls import Form, Numbers, button, menu, row, spin
from napari_epp.widgets.image_form import ImageForm
from napari_epp.widgets.layers.geometry import shown_plane
from napari_epp.widgets.layers.planes import grey
from napari_epp.widgets.layers.reading import image_layers, image_of, notes
from napari_epp.widgets.tasks import TaskPanel, in_one_step

# The form is read in the GUI thread, and files and lazy layers later, in a worker.
LaterModels: TypeAlias = Callable[[], tuple[PsfModel, ...]]

KINDS = {
    "Gaussian": "gaussian",
    "Out-of-focus disk": "disk",
    "Motion": "motion",
    "Widefield microscope": "widefield",
    "Confocal microscope": "confocal",
    "Measured, from a layer": "layer",
    "Measured, from a file": "file",
}
PER_CHANNEL = "In nm. Give one, or one for each channel or selected layer, with commas."


class PsfForm(Form):
    def __init__(self, viewer: Any, tasks: TaskPanel, image: ImageForm) -> None:
        self._viewer, self._tasks, self._image = viewer, tasks, image
        self._loaded: tuple[tuple[PsfModel, ...], list[Any]] | None = None
        self._suggested: dict[Any, Any] = {}
        self.kind = menu("PSF", self._kinds, "The point-spread function: what blurred the image.")
        self.sigma = spin(
            "σ", Gaussian().sigma[0], (0, 100), 0.1, "A point's blur: its FWHM over 2.35."
        )
        self.sigma_z = spin(
            "σ z (planes)",
            2,
            (0, 100),
            0.1,
            "The blur along z. With 0, planes are deblurred apart.",
        )
        self.radius = spin(
            "radius", Disk().radius, (0.5, 200), 0.5, "Of the disk into which a point is spread."
        )
        self.length = spin("Length (px)", Motion().length, (1, 400), 1, "How far the image moved.")
        self.angle = spin("Angle (°)", 0, (-180, 180), 5, "Anticlockwise from the x axis.")
        self.na = Numbers("NA", "The objective's numerical aperture.", "such as 1.4")
        self.immersion = Numbers(
            "Immersion", "The refractive index.", "air 1, water 1.33, oil 1.515"
        )
        self.emission = Numbers("Emission", PER_CHANNEL, "nm, such as 520")
        self.excitation = Numbers("Excitation", PER_CHANNEL, "nm; 92% of the emission")
        self.pinhole = spin(
            "Pinhole (AU)", Microscope().pinhole, (0.05, 50), 0.1, "Its diameter in Airy units."
        )
        self.sample_index = Numbers(
            "Sample index",
            "One that differs from the immersion's adds spherical aberration.",
            "as the immersion",
        )
        self.depth = spin(
            "Depth (µm)", 0, (0, 1000), 1, "How far the specimen lies under the coverslip."
        )
        self.layer = menu(
            "PSF layer", self._layers, "A layer from the PSF widget, or an image of one bead."
        )
        self.file = FileEdit(label="PSF file", tooltip="An image of one bead, or a finished PSF.")
        self.clean = CheckBox(text="Remove background, centre and trim", value=True)
        sigma_row, radius_row = (
            row(field, button("Estimate", self.estimate, "Guess it from the image."), label=label)
            for field, label in ((self.sigma, "σ (px)"), (self.radius, "Radius (px)"))
        )
        optics = self.na, self.immersion, self.emission
        self._rows = {
            "gaussian": (sigma_row, self.sigma_z),
            "disk": (radius_row,),
            "motion": (self.length, self.angle),
            "confocal": (*optics, self.excitation, self.pinhole, self.sample_index, self.depth),
            "widefield": (*optics, self.sample_index, self.depth),
            "layer": (self.layer, self.clean),
            "file": (self.file, self.clean),
        }
        rows = dict.fromkeys(
            r for group in self._rows.values() for r in group if r is not self.clean
        )
        super().__init__(self.kind, *rows, self.clean)
        for field in (self.kind, self.sample_index, self.layer, image):
            field.changed.connect(self._show_rows)
        image.retargeted.connect(self._suggest)
        self._show_rows()

    def _suggest(self) -> None:
        """Fill in what the layers know of their blur, but never over what the user typed."""
        self._show_rows()
        if not (layers := self._image.layers) or self._is_as_loaded():
            return
        given = notes(layers[0]).get("psf")
        if given is not None and not isinstance(given, Microscope):
            self.load((given,))
            self._loaded = None
            return
        optics = [notes(layer).get("psf") or image_of(layer).optics for layer in layers]
        optics = [model for model in optics if isinstance(model, Microscope)]
        values = {self.na: optics[0].na, self.immersion: optics[0].immersion}
        for field, name in ((self.emission, "emission"), (self.excitation, "excitation")):
            each = [getattr(model, name) for model in optics]
            values[field] = sum(each, ()) if all(each) else None
        for field, value in values.items():
            if value is not None or field.value == self._suggested.get(field):
                field.put(value)
                self._suggested[field] = field.value
        if self.kind.value == self._suggested.get(self.kind, "gaussian"):
            is_known = all(values[field] for field in (self.na, self.immersion, self.emission))
            self.kind.value = self._suggested[self.kind] = (
                optics[0].model if is_known else "gaussian"
            )

    def load(self, models: tuple[PsfModel, ...]) -> None:
        """Show a recipe's PSF. It is used exactly as it was stored until a field is changed."""
        self._loaded = models, []
        self.kind.reset_choices()
        model = models[0]
        self.kind.value = (
            model.model if len(models) == 1 and model.model in KINDS.values() else "recipe"
        )
        if isinstance(model, Gaussian):
            self.sigma.value = min(model.sigma[-1], self.sigma.max)
            self.sigma_z.value = (
                min(model.sigma[0], self.sigma_z.max) if len(model.sigma) == 3 else 0
            )
        for name in set(vars(model)) - {"model", "sigma", "pixels", "spacing", "clean"}:
            field, value = getattr(self, name), getattr(model, name)
            if isinstance(field, Numbers):
                field.put(value)
            else:
                field.value = min(max(value, field.min), field.max)
        self._loaded = models, self._values()

    def models(self) -> LaterModels:
        kind = self.kind.value
        if self._loaded and (kind == "recipe" or self._is_as_loaded()):
            return partial(tuple, self._loaded[0])
        if kind == "layer":
            if (layer := self.layer.value) is None:
                raise InputError(
                    "There is no layer to take the PSF from; make one in the PSF widget."
                )
            image, clean = image_of(layer), self.clean.value and notes(layer).get("role") != "PSF"
            return lambda: _measured(image, clean)
        if kind == "file":
            if (path := self.file.value) == Path():
                raise InputError("No PSF file is chosen; select one.")
            clean = self.clean.value
            return lambda: _measured(open_image(path), clean)
        return partial(tuple, [self._model(kind)])

    def estimate(self) -> None:
        kind = self.kind.value

        def steps() -> Any:
            plane = shown_plane(self._viewer, self._image.first_layer(), 512)
            return in_one_step(lambda: estimate_size(grey(plane), kind), "Estimating the blur")

        def show(size: float) -> str:
            (self.sigma if kind == "gaussian" else self.radius).value = size
            return (
                f"About {size:g} pixels. This includes the specimen's own softness, so take it as "
                "a starting value, and try smaller ones too."
            )

        self._tasks.start(steps, show, self._image.layers)

    def _model(self, kind: str) -> PsfModel:
        if kind == "gaussian":
            sigma, depth = self.sigma.value, self.sigma_z.value if self._image.is_volume else 0
            return Gaussian((depth, sigma, sigma) if depth else (sigma,))
        if kind == "disk":
            return Disk(self.radius.value)
        if kind == "motion":
            return Motion(self.length.value, self.angle.value)
        optics = Microscope(
            na=self.na.number(),
            immersion=self.immersion.number(),
            emission=self.emission.numbers(),
            sample_index=self.sample_index.number(),
            depth=self.depth.value,
        )
        if kind == "widefield":
            return optics
        return replace(
            optics,
            model="confocal",
            excitation=self.excitation.numbers(),
            pinhole=self.pinhole.value,
        )

    def _values(self) -> list[Any]:
        fields = [self.sigma, self.radius, *(field for field in self if hasattr(field, "value"))]
        return [field.value for field in fields if field is not self.layer]

    def _is_as_loaded(self) -> bool:
        return self._loaded is not None and self._loaded[1] == self._values()

    def _kinds(self) -> list[tuple[str, str]]:
        return [*KINDS.items(), *([("As in the recipe", "recipe")] if self._loaded else [])]

    def _layers(self) -> list[tuple[str, Any]]:
        ranked = sorted(
            image_layers(self._viewer), key=lambda layer: notes(layer).get("role") != "PSF"
        )
        return [(layer.name, layer) for layer in ranked]

    def _show_rows(self) -> None:
        kind, layer = self.kind.value, self.layer.value
        unwanted = {
            self.sigma_z: not self._image.is_volume,
            self.depth: not self.sample_index.value,
            self.clean: kind == "layer" and layer is not None and notes(layer).get("role") == "PSF",
        }
        for field in list(self)[1:]:
            field.visible = any(field is r for r in self._rows.get(kind, ())) and not unwanted.get(
                field
            )


def _measured(image: Image, clean: bool) -> tuple[PsfModel, ...]:
    return (Measured(load(image.data, image.name), image.spacing, clean),)

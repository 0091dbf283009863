"""A field for every PSF parameter, with only those of the chosen model on show."""

from dataclasses import fields
from typing import Any

from magicgui.widgets import CheckBox, FileEdit, PushButton

from napari_epp.psf import MODELS, Disk, Gaussian, Microscope, Motion, PsfModel
from napari_epp.widgets.controls import Form, Numbers, menu, put, row, spin
from napari_epp.widgets.layers.reading import image_layers, notes

KINDS = {
    "Gaussian": "gaussian",
    "Out-of-focus disk": "disk",
    "Motion": "motion",
    "Widefield microscope": "widefield",
    "Confocal microscope": "confocal",
    "Measured, from a layer": "layer",
    "Measured, from a file": "file",
}
_PER_CHANNEL = "In nm. Give one, or one for each channel or selected layer, with commas."
_TOOLTIPS = {
    "kind": "The point-spread function: what blurred the image.",
    "sigma": "How far a point is spread: its FWHM over 2.35.",
    "sigma_z": "The blur along z. With 0, each plane is deblurred on its own.",
    "radius": "Of the disk into which a point is spread.",
    "length": "How far the image moved during the exposure.",
    "angle": "Anticlockwise from the x axis.",
    "na": "The objective's numerical aperture.",
    "immersion": "The refractive index of the immersion medium.",
    "emission": _PER_CHANNEL,
    "excitation": _PER_CHANNEL,
    "pinhole": "Its diameter in Airy units.",
    "sample_index": "One that differs from the immersion's adds spherical aberration.",
    "depth": "How far the specimen lies under the coverslip.",
    "layer": "A layer from the PSF widget, or an image of one bead.",
    "file": "An image of one bead, or a finished PSF.",
}


class PsfFields(Form):
    """Each parameter's field has the name that it has in the model."""

    def __init__(self, viewer: Any) -> None:
        self._viewer, self._kinds, self.is_volume = viewer, dict(KINDS), False
        self.kind = menu("PSF", self._kinds.items)
        self.sigma = spin("σ (px)", 0, (0, 100), 0.1)
        self.sigma.native.setSpecialValueText("automatic")
        self.sigma_z = spin("σ z (planes)", 1, (0, 100), 0.1)
        self.radius = spin("Radius (px)", Disk.radius, (0.5, 200), 0.5)
        self.length = spin("Length (px)", Motion.length, (1, 400), 1)
        self.angle = spin("Angle (°)", Motion.angle, (-180, 180), 5)
        self.na = Numbers("NA", "such as 1.4")
        self.immersion = Numbers("Immersion", "air 1, water 1.33, oil 1.515")
        self.emission = Numbers("Emission", "nm, such as 520")
        self.excitation = Numbers("Excitation", "nm; 92% of the emission")
        self.pinhole = spin("Pinhole (AU)", Microscope.pinhole, (0.05, 50), 0.1)
        self.sample_index = Numbers("Sample index", "as the immersion")
        self.depth = spin("Depth (µm)", Microscope.depth, (0, 1000), 1)
        self.layer = menu("PSF layer", self._layers)
        self.file = FileEdit(label="PSF file")
        self.clean = CheckBox(text="Remove background, centre and trim", value=True)
        self.estimate_buttons = [PushButton(text="Estimate") for _ in range(2)]

        self._rows = {name: getattr(self, name) for name in (*_TOOLTIPS, "clean")}
        for name, tooltip in _TOOLTIPS.items():
            self._rows[name].tooltip = tooltip
        for name, estimate in zip(("sigma", "radius"), self.estimate_buttons, strict=True):
            self._rows[name] = row(self._rows[name], estimate, label=self._rows[name].label)
        super().__init__(*self._rows.values())
        self.changed.connect(self.show_rows)
        self.show_rows()

    def values(self) -> list[Any]:
        return [getattr(self, name).value for name in self._rows if name != "layer"]

    def model(self) -> PsfModel:
        """The chosen model, if it is one that is described by numbers."""
        if (kind := self.kind.value) == "gaussian":
            sigma, depth = self.sigma.value, self.is_volume * self.sigma_z.value
            return Gaussian((depth, sigma, sigma) if depth else (sigma,))
        values: dict[str, Any] = {"model": kind}
        for name in self._parameters(kind):
            field = getattr(self, name)
            if name in ("emission", "excitation"):
                values[name] = field.numbers()
            else:
                values[name] = field.number() if isinstance(field, Numbers) else field.value
        return MODELS[kind](**values)

    def show_models(self, models: tuple[PsfModel, ...]) -> None:
        """What the fields cannot show gets an entry of its own in the menu."""
        model = models[0]
        if len(models) > 1 or model.model not in KINDS.values():
            self._kinds["As in the recipe"] = "recipe"
            self.kind.reset_choices()
            self.kind.value = "recipe"
            return
        self.kind.value = model.model
        if isinstance(model, Gaussian):
            put(self.sigma, model.sigma[-1])
            put(self.sigma_z, model.sigma[0] if len(model.sigma) == 3 else 0)
        else:
            for name in self._parameters(model.model):
                put(getattr(self, name), getattr(model, name))

    def is_finished_psf(self) -> bool:
        """Whether the chosen layer comes from the PSF widget, and needs no cleaning."""
        return self.kind.value == "layer" and _is_psf(self.layer.value)

    def show_rows(self) -> None:
        shown = {"kind", *self._parameters(self.kind.value)}
        if "sigma" in shown and self.is_volume and self.sigma.value:
            shown.add("sigma_z")
        if not self.sample_index.value:
            shown.discard("depth")
        if self.kind.value in ("layer", "file"):
            shown |= {self.kind.value} if self.is_finished_psf() else {self.kind.value, "clean"}
        for name, field in self._rows.items():
            field.visible = name in shown

    def _parameters(self, kind: str) -> list[str]:
        names = [field.name for field in fields(MODELS[kind])] if kind in MODELS else []
        unused = ("model", "excitation", "pinhole") if kind == "widefield" else ("model",)
        return [name for name in names if name not in unused]

    def _layers(self) -> list[tuple[str, Any]]:
        psfs_first = sorted(image_layers(self._viewer), key=_is_psf, reverse=True)
        return [(layer.name, layer) for layer in psfs_first]


def _is_psf(layer: Any) -> bool:
    return layer is not None and notes(layer).get("role") == "PSF"

"""The method and its settings: two on the first screen, and the rest under Advanced."""

from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox

from napari_epp.methods import METHODS, Settings
from napari_epp.widgets.controls import Form, Numbers, button, column, menu, put, row, sharpness

_NUMBERS = {
    "k": "k",
    "p": "p",
    "iterations": "Iterations",
    "background": "Background",
    "gain": "Gain",
    "read_noise": "Read noise",
    "saturation": "Saturation",
    "strength": "Smoothing",
    "hessian_share": "Softness",
}
_TOOLTIPS = {
    "method": "Adaptive suits most specimens. Projection suits flat areas with sharp edges.",
    "sharpness": "0 is the automatic choice. Go up for more detail, or down for less noise.",
    "basis": "The patterns that the smooth part is built from. Cosines suit every PSF.",
    "k": "How many coarse patterns to take from the data. More is sharper and noisier.",
    "p": "Lower keeps edges crisp and flat areas flat; 2 gives soft edges.",
    "solver": "Both give the same picture.",
    "iterations": "More take longer, and clear more haze.",
    "background": "The camera's offset: the value of a pixel without light.",
    "gain": "Grey levels per photon, which sets how the noise grows with brightness.",
    "read_noise": "The noise of a pixel without light, in grey levels.",
    "saturation": "Pixels at or above this only count as being at least that bright.",
    "strength": "How strongly noise is held back. Sharpness scales it.",
    "hessian_share": "0 suits flat areas with edges, and 1 suits rounded shapes.",
    "hot_pixels": "Spikes that are too narrow to have come through the objective.",
}


class SettingsForm:
    """Loaded settings may hold more than the fields show, so only changed fields override them."""

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {
            "method": menu("Method", {method.label: name for name, method in METHODS.items()}),
            "sharpness": sharpness(),
            "basis": menu("Basis", {"Cosines (DCT)": "dct", "Singular vectors (SVD)": "svd"}),
            **{name: Numbers(label, "automatic") for name, label in _NUMBERS.items()},
            "solver": menu("Solver", {"ADMM (fast)": "admm", "IRLS (as published)": "irls"}),
            "hot_pixels": CheckBox(text="Leave out hot pixels"),
        }
        for name, field in self.fields.items():
            field.tooltip = _TOOLTIPS[name]
        self.method, self.sharpness, *others = self.fields.values()
        self.keep_button = button("Keep estimates", self.keep_estimates)
        self.keep_button.tooltip = "Treat every image like the last, so that they can be compared."
        self.reset_button = button("Reset", self._reset, "Estimate all from each image again.")
        self.main = Form(self.method, self.sharpness)
        self.advanced = column(Form(*others), row(self.keep_button, self.reset_button))
        self.method.changed.connect(self._reset)  # one method's p would not suit the other
        self._estimates: tuple[Settings, ...] = ()
        self._reset()

    def load(self, settings: tuple[Settings, ...]) -> None:
        for name, field in self.fields.items():
            put(field, getattr(settings[0], name))
        self._loaded = settings
        self._as_loaded = {name: field.value for name, field in self.fields.items()}
        for name, field in self.fields.items():
            field.visible = name in ("method", *METHODS[self.method.value].options)

    def settings(self) -> tuple[Settings, ...]:
        changed = (name for name, old in self._as_loaded.items() if self.fields[name].value != old)
        changes = {name: self._value(name) for name in changed}
        return tuple(replace(settings, **changes) for settings in self._loaded)

    def show_estimates(self, estimates: tuple[Settings, ...]) -> None:
        self._estimates, self.keep_button.enabled = estimates, bool(estimates)
        for name in _NUMBERS:
            value = getattr(estimates[0], name) if estimates else None
            hint = "automatic" if value is None else f"automatic (was {value:.4g})"
            self.fields[name].native.setPlaceholderText(hint)

    def keep_estimates(self) -> None:
        self.load(tuple(replace(s, sharpness=self._value("sharpness")) for s in self._estimates))

    def _value(self, name: str) -> Any:
        field = self.fields[name]
        if not isinstance(field, Numbers):
            return round(field.value, 2) if name == "sharpness" else field.value
        number = field.number()
        return int(number) if number is not None and number.is_integer() else number

    def _reset(self) -> None:
        self.show_estimates(())
        self.load((Settings(method=self.method.value),))

"""The method and its settings: two on the first screen, and the rest under Advanced."""

from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, FloatSlider

from napari_epp.solver.settings import Settings
from napari_epp.widgets.controls import Form, Numbers, button, column, menu, row

METHODS = {"Adaptive (recommended)": "adaptive", "Projection (as published)": "projection"}
_BOTH = {
    "p": ("p", "Lower keeps edges crisp and flat areas flat; 2 gives soft edges."),
    "iterations": ("Iterations", "More take longer and clear more haze. They do not add noise."),
}
_ADAPTIVE = {
    "background": ("Background", "The camera's offset: the value of a pixel without light."),
    "gain": ("Gain", "Grey levels per photon, which sets how noise grows with brightness."),
    "read_noise": ("Read noise", "The noise of a pixel without light, in grey levels."),
    "saturation": ("Saturation", "Pixels at or above this only count as 'at least this bright'."),
    "strength": ("Smoothing", "How strongly noise is held back. Sharpness scales it."),
    "hessian_share": ("Softness", "0 suits flat areas with edges, and 1 suits rounded shapes."),
}
_PROJECTION = {
    "k": ("k", "How many coarse patterns to take from the data. More is sharper and noisier.")
}


class SettingsForm:
    """Loaded settings may hold more than the fields show, so only changed fields override them."""

    def __init__(self) -> None:
        self.method = menu(
            "Method",
            METHODS,
            "Adaptive suits most specimens. Projection suits flat areas with sharp edges.",
        )
        self.sharpness = FloatSlider(
            label="Sharpness",
            min=-5,
            max=5,
            step=0.1,
            tooltip="0 is the automatic choice. Go up for more detail, down for less noise.",
        )
        self.basis = menu(
            "Basis",
            {"Cosines (DCT)": "dct", "Singular vectors (SVD)": "svd"},
            "The patterns that the smooth part is built from. Cosines suit every PSF.",
        )
        self.solver = menu(
            "Solver",
            {"ADMM (fast)": "admm", "IRLS (as published)": "irls"},
            "Both give the same picture.",
        )
        self.hot_pixels = CheckBox(
            text="Leave out hot pixels", tooltip="Spikes too narrow to be light."
        )
        self.numbers = {
            name: Numbers(*texts, "automatic")
            for name, texts in (_PROJECTION | _BOTH | _ADAPTIVE).items()
        }
        self._fields: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("method", "sharpness", "basis", "solver", "hot_pixels")
        } | self.numbers
        self.keep_button = button(
            "Keep estimates",
            self.keep_estimates,
            "Use the last run's values for every image, so that they can be compared.",
        )
        self.reset_button = button(
            "Reset",
            lambda: self.load((Settings(method=self.method.value),)),
            "Estimate everything from each image again.",
        )
        self.main = Form(self.method, self.sharpness)
        fields = Form(self.basis, *self.numbers.values(), self.solver, self.hot_pixels)
        self.advanced = column(fields, row(self.keep_button, self.reset_button))
        self._estimates: tuple[Settings, ...] = ()
        self.keep_button.enabled = False
        self.method.changed.connect(self._on_method)
        self.load((Settings(),))

    def load(self, settings: tuple[Settings, ...]) -> None:
        self._loaded, self._as_loaded = settings, {}
        with self.method.changed.blocked():
            self.method.value = settings[0].method
        for name, field in self._fields.items():
            value = getattr(settings[0], name)
            if isinstance(field, Numbers):
                field.put(value)
            else:
                field.value = (
                    min(max(value, field.min), field.max) if name == "sharpness" else value
                )
        self._as_loaded = {name: field.value for name, field in self._fields.items()}
        self._show_rows()

    def settings(self) -> tuple[Settings, ...]:
        changes = {}
        for name, field in self._fields.items():
            if field.value != self._as_loaded[name]:
                value = field.number() if isinstance(field, Numbers) else field.value
                is_count = name in ("k", "iterations") and value is not None and value.is_integer()
                changes[name] = (
                    int(value) if is_count else round(value, 2) if name == "sharpness" else value
                )
        return tuple(replace(settings, **changes) for settings in self._loaded)

    def show_estimates(self, estimates: tuple[Settings, ...]) -> None:
        self._estimates, self.keep_button.enabled = estimates, bool(estimates)
        for name, field in self.numbers.items():
            value = getattr(estimates[0], name) if estimates else None
            field.native.setPlaceholderText(
                "automatic" if value is None else f"automatic (was {value:.4g})"
            )

    def keep_estimates(self) -> None:
        self.load(
            tuple(replace(s, sharpness=round(self.sharpness.value, 2)) for s in self._estimates)
        )

    def _on_method(self) -> None:
        """One method's p and iterations would not suit the other."""
        self.show_estimates(())
        self.load((Settings(method=self.method.value),))

    def _show_rows(self) -> None:
        is_adaptive = self.method.value == "adaptive"
        for field in (self.sharpness, self.hot_pixels, *(self.numbers[name] for name in _ADAPTIVE)):
            field.visible = is_adaptive
        for field in (self.basis, self.numbers["k"], self.solver):
            field.visible = not is_adaptive

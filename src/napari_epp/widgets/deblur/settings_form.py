"""The method and its settings: a few on the first screen, and the rest under Advanced."""

from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, PushButton, SpinBox
from psygnal import Signal

from napari_epp.common import for_channel
from napari_epp.methods import FOR_EVERY_METHOD, LONGEST_WINDOW, METHODS, Settings, method_of
from napari_epp.widgets.controls import GREY, Numbers, Text, button, menu, put, sharpness
from napari_epp.widgets.layout import Column, Labelled, Row, Section

_NUMBERS = {
    "k": "k",
    "p": "p",
    "iterations": "Iterations",
    "background": "Background",
    "gain": "Gain",
    "read_noise": "Read noise",
    "saturation": "Saturation",
}
_LARGE = ("k", "iterations", "background", "saturation")
_TOOLTIPS = {
    "fit_psf": "No objective is quite as labelled. A change is kept only if the image confirms it.",
    "method": " ".join(method.suits for method in METHODS.values()),
    "sharpness": "0 is the automatic choice. Go up for more detail, or down for less noise.",
    "time_window": (
        "How many time points each one may draw on. More give less noise where the specimen moves "
        "slowly; with 1, they stay independent."
    ),
    "basis": "The patterns that the smooth part is built from. Cosines suit every PSF.",
    "k": "How many coarse patterns to take from the data. More is sharper and noisier.",
    "p": "Lower keeps edges crisp and flat areas flat; 2 gives soft edges.",
    "solver": "Both give the same picture.",
    "iterations": "More take longer, and clear more haze.",
    "background": "The camera's offset: the value of a pixel without light.",
    "gain": "Grey levels per photon, which sets how the noise grows with brightness.",
    "read_noise": "The noise of a pixel without light, in grey levels.",
    "saturation": "Pixels at or above this only count as being at least that bright.",
    "even_flicker": "Even out brightness that jumps from plane to plane of a stack.",
    "hot_pixels": "Spikes that are too narrow to have come through the objective.",
}


class SettingsForm:
    """Loaded settings may hold more than the fields show, so only changed fields override them."""

    changed = Signal()

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {
            "fit_psf": CheckBox(text="Fit the PSF to the image"),
            "method": menu("Method", {method.label: name for name, method in METHODS.items()}),
            "sharpness": sharpness(),
            "time_window": SpinBox(label="Time window", min=1, max=LONGEST_WINDOW, step=2),
            "basis": menu("Basis", {"Cosines (DCT)": "dct", "Singular vectors (SVD)": "svd"}),
            **{
                n: Numbers(label, "automatic", thousands=n in _LARGE)
                for n, label in _NUMBERS.items()
            },
            "solver": menu("Solver", {"ADMM (fast)": "admm", "IRLS (as published)": "irls"}),
            "hot_pixels": CheckBox(text="Leave out hot pixels"),
            "even_flicker": CheckBox(text="Even out flicker"),
        }
        for name, field in self.fields.items():
            field.tooltip = _TOOLTIPS[name]
        self.fit_psf, self.method, self.sharpness, self.time_window, *_ = self.fields.values()
        self.each_sharpness = Numbers(
            "By channel", "the same sharpness for all", "A sharpness for each channel: 0, 1, -1."
        )
        self.suits = Text(colour=GREY)
        self.keep_button = PushButton(
            text="Keep fitted PSF", tooltip="Use the last run's PSF for every image that follows."
        )
        self.reset_button = button("Reset", self._reset, "Go back to the automatic settings.")
        self._rows = {
            name: field if isinstance(field, CheckBox) else Labelled(field)
            for name, field in self.fields.items()
        }
        fit_psf, method, sharpness_row, self._over_time, *rare = self._rows.values()
        self._each_row = Labelled(self.each_sharpness)
        self.main = Column(fit_psf, method, self.suits, sharpness_row, self._over_time)
        buttons = Row(self.keep_button, self.reset_button)
        self.advanced = Section("Advanced", self._each_row, *rare, buttons)
        self.method.changed.connect(self._reset)  # one method's p would not suit the other
        self.sharpness.changed.connect(lambda: self.each_sharpness.put(None))
        for one in (
            *self.fields.values(),
            self.each_sharpness,
            self.keep_button,
            self.reset_button,
        ):
            one.changed.connect(lambda: self.changed.emit())
        self.load((Settings(),))
        self.show_estimates(())

    def load(self, settings: tuple[Settings, ...]) -> None:
        """Show the settings as a run would take them, without what each image measures anew."""
        settings = tuple(method_of(own).carried(own) for own in settings)
        for name, field in self.fields.items():
            put(field, getattr(settings[0], name))
        each = [own.sharpness for own in settings]
        self.each_sharpness.put(each if len(set(each)) > 1 else None)
        self._loaded = settings
        self._as_loaded = {name: field.value for name, field in self.fields.items()}
        method = method_of(settings[0])
        for name, own in self._rows.items():
            if name not in FOR_EVERY_METHOD:
                own.visible = name in method.options
        self._each_row.visible = "sharpness" in method.options
        self.suits.say("" if method is method_of(Settings()) else method.suits)

    def show_time_window(self, is_film: bool) -> None:
        """A window that is in force stays on show."""
        self._over_time.visible = is_film or self.time_window.value > 1

    def settings(self) -> tuple[Settings, ...]:
        """One, or one for each channel."""
        changed = (name for name, old in self._as_loaded.items() if self.fields[name].value != old)
        changes = {name: self._value(name) for name in changed}
        settings = [replace(own, **changes) for own in self._loaded]
        if (each := self.each_sharpness.numbers()) is None:
            return tuple(replace(own, sharpness=settings[0].sharpness) for own in settings)
        count = max(len(each), len(settings))
        return tuple(
            replace(
                for_channel("loaded settings", settings, number, count),
                sharpness=for_channel("values of sharpness", each, number, count),
            )
            for number in range(count)
        )

    def show_estimates(self, estimates: tuple[Settings, ...]) -> None:
        for name in _NUMBERS:
            value = getattr(estimates[0], name) if estimates else None
            self.fields[name].suggest("" if value is None else f"automatic (was {value:.4g})")

    def _value(self, name: str) -> Any:
        field = self.fields[name]
        if not isinstance(field, Numbers):
            return round(field.value, 2) if name == "sharpness" else field.value
        number = field.number()
        return int(number) if number is not None and number.is_integer() else number

    def _reset(self) -> None:
        self.show_estimates(())
        self.load((Settings(method=self.method.value, fit_psf=self.fit_psf.value),))

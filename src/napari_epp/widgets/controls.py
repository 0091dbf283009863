"""The fields, buttons and texts that all the widgets are made of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from magicgui.widgets import ComboBox, FloatSlider, FloatSpinBox, Label, LineEdit, PushButton
from qtpy.QtCore import Qt
from qtpy.QtGui import QValidator
from qtpy.QtWidgets import QComboBox, QDoubleSpinBox, QSizePolicy

from napari_epp.widgets.typed import read_numbers

GREY = "#8c919b"  # these three are legible in the dark and the light theme
AMBER = "#d08a1e"
RED = "#e0603c"
SEVERITY_COLOURS = {"good": "#2b7a46", "check": "#9a6400", "poor": "#b5382a"}  # behind white
PRIMARY = "#2f6fd6"


class Text(Label):
    """Wrapped text that is never taken for markup, and takes no room while it is empty."""

    def __init__(self, text: str = "", colour: str | None = None) -> None:
        super().__init__()
        self._look = f"color: {colour}" if colour else ""
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)
        self.say(text)

    def say(self, text: str, *, is_problem: bool = False) -> None:
        self.value = text
        restyle(self.native, f"color: {RED}; font-weight: bold" if is_problem else self._look)
        if not text or self.native.parent() is not None:  # an orphan would open as a window
            self.native.setVisible(bool(text))


def restyle(widget: Any, style: str) -> None:
    """Qt works out a widget's look anew even if the style is the one that it has."""
    if widget.styleSheet() != style:
        widget.setStyleSheet(style)


@contextmanager
def quietly(*fields: Any) -> Iterator[None]:
    """What the code puts into these fields meanwhile does not pass for the user's choice."""
    with ExitStack() as stack:
        for field in fields:
            stack.enter_context(field.changed.blocked())
        yield


class Numbers(LineEdit):
    """A field that may be empty. `reading` holds options of `read_numbers`."""

    def __init__(self, label: str, empty: str, tooltip: str | None = None, **reading: Any) -> None:
        super().__init__(label=label, tooltip=tooltip)
        self._empty, self._reading = empty, reading
        self.suggest("")

    def suggest(self, text: str) -> None:
        """Show in grey what is taken while the field is empty, or else its usual hint."""
        self.native.setPlaceholderText(text or self._empty)

    def numbers(self) -> tuple[float, ...] | None:
        return read_numbers(self.label, self.value, **self._reading)

    def number(self) -> float | None:
        numbers = read_numbers(self.label, self.value, **{**self._reading, "most": 1})
        return numbers[0] if numbers else None

    def put(self, value: float | Sequence[float] | None) -> None:
        self.value = listed(value)


def listed(value: float | Sequence[float] | None) -> str:
    numbers = () if value is None else value if isinstance(value, Sequence) else [value]
    return ", ".join(f"{number:.6g}" for number in numbers)


def button(text: str, action: Callable[[], object], tooltip: str | None = None) -> Any:
    widget = PushButton(text=text, tooltip=tooltip)
    widget.changed.connect(lambda: action())
    return widget


def primary(widget: Any) -> Any:
    """Mark a button as the one that its form is for."""
    look = f"background: {PRIMARY}; color: white; font-weight: bold"
    widget.native.setStyleSheet(f"QPushButton:enabled:!pressed {{{look}}}")
    return widget


def spin(
    label: str, value: float, limits: tuple[float, float], step: float, tooltip: str | None = None
) -> Any:
    widget = FloatSpinBox(label=label, min=limits[0], max=limits[1], step=step, tooltip=tooltip)
    widget.native.setDecimals(2)
    widget.value = value
    _EitherPoint(widget.native)
    return widget


def sharpness() -> Any:
    widget = FloatSlider(label="Sharpness", min=-5, max=5, step=0.1)
    _EitherPoint(widget.native.findChild(QDoubleSpinBox))
    return widget


class _EitherPoint(QValidator):
    """Qt drops the other language's decimal mark as it is typed, which turns 1,5 into 15."""

    def __init__(self, box: Any) -> None:
        super().__init__(box)
        box.lineEdit().setValidator(self)

    def validate(self, text: str, position: int) -> Any:
        point = self.parent().locale().decimalPoint()
        return self.parent().validate(text.replace(",", point).replace(".", point), position)


def put(field: Any, value: Any) -> None:
    """Show a value in a field of any kind, or the nearest one that it can show."""
    if isinstance(field, Numbers):
        field.put(value)
    else:
        field.value = min(max(value, field.min), field.max) if hasattr(field, "max") else value


def menu(
    label: str,
    choices: dict[str, Any] | Callable[[], Iterable[tuple[str, Any]]],
    tooltip: str | None = None,
) -> Any:
    """A combo box whose long entries do not widen the dock. Callable choices are asked anew."""
    entries = list(choices.items()) if isinstance(choices, dict) else lambda _: list(choices())
    widget = ComboBox(label=label, choices=entries, tooltip=tooltip)
    widget.native.setSizeAdjustPolicy(
        QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    )
    return widget

"""Small magicgui building blocks that all the widgets share."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import (
    ComboBox,
    Container,
    FloatSlider,
    FloatSpinBox,
    Label,
    LineEdit,
    PushButton,
)
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QFileDialog, QSizePolicy

from napari_epp.errors import parse_numbers

LABEL_WIDTH = 100


class Form(Container):
    """Labelled rows that line up with those of every other form."""

    def __init__(self, *rows: Any) -> None:
        super().__init__(widgets=rows)
        self.margins = (0, 0, 0, 0)

    def _unify_label_widths(self) -> None:
        """magicgui calls this to fit the labels to each container's own widest."""
        for row in self:
            if (labelled := row._labeled_widget()) is not None:
                labelled.label_width = LABEL_WIDTH


def column(*parts: Any) -> Any:
    box = Container(widgets=parts, labels=False)
    box.margins = (0, 0, 0, 0)
    return box


def row(*parts: Any, label: str = "") -> Any:
    box = Container(widgets=parts, layout="horizontal", labels=False, label=label)
    box.margins = (0, 0, 0, 0)
    return box


class Section(Container):
    """A heading that opens and closes the parts under it."""

    def __init__(self, title: str, *parts: Any) -> None:
        self._title, self._body = title, column(*parts)
        self._heading = button(title, lambda: self.set_open(not self.is_open))
        self._heading.native.setStyleSheet(
            "text-align: left; background: transparent; font-weight: bold"
        )
        super().__init__(widgets=[self._heading, self._body], labels=False)
        self.margins = (0, 0, 0, 0)
        self.set_open(False)

    def set_open(self, is_open: bool) -> None:
        self.is_open = self._body.visible = is_open
        self._heading.text = f"{'▾' if is_open else '▸'} {self._title}"


class Text(Label):
    """Wrapped text that is never taken for markup, and takes no room while it is empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)
        self.say(text)

    def say(self, text: str, *, is_problem: bool = False) -> None:
        self.value = text
        self.native.setStyleSheet("color: #e0603c; font-weight: bold" if is_problem else "")
        if not text or self.native.parent() is not None:  # an orphan would open as a window
            self.native.setVisible(bool(text))


class Numbers(LineEdit):
    """A field that may be empty, and may hold several numbers with commas between them."""

    def __init__(self, label: str, empty: str, tooltip: str | None = None) -> None:
        super().__init__(label=label, tooltip=tooltip)
        self.native.setPlaceholderText(empty)

    def numbers(self) -> tuple[float, ...] | None:
        return parse_numbers(self.label, self.value)

    def number(self) -> float | None:
        numbers = parse_numbers(self.label, self.value, most=1)
        return numbers[0] if numbers else None

    def put(self, value: float | Sequence[float] | None) -> None:
        numbers = () if value is None else value if isinstance(value, Sequence) else [value]
        self.value = ", ".join(f"{number:.6g}" for number in numbers)


def button(text: str, action: Callable[[], object], tooltip: str | None = None) -> Any:
    widget = PushButton(text=text, tooltip=tooltip)
    widget.changed.connect(lambda: action())
    return widget


def spin(
    label: str, value: float, limits: tuple[float, float], step: float, tooltip: str | None = None
) -> Any:
    widget = FloatSpinBox(label=label, min=limits[0], max=limits[1], step=step, tooltip=tooltip)
    widget.native.setDecimals(2)
    widget.value = value
    return widget


def sharpness() -> Any:
    return FloatSlider(label="Sharpness", min=-5, max=5, step=0.1)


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


def ask_path(
    owner: Any, title: str, patterns: str, then: Callable[[Path], object], suggestion: str = ""
) -> None:
    """Let the user pick a file: one to open, or with a `suggestion`, one to save."""
    dialog = QFileDialog.getSaveFileName if suggestion else QFileDialog.getOpenFileName
    name, _ = dialog(owner.native, title, suggestion, patterns)
    if name:
        then(Path(name))

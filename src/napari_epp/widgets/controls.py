"""Small magicgui building blocks that all the widgets share."""

import html
from collections.abc import Callable, Iterable, Sequence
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
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QColor, QPalette, QValidator
from qtpy.QtWidgets import QComboBox, QDoubleSpinBox, QScrollArea, QSizePolicy
from superqt import QCollapsible

from napari_epp.widgets.typed import read_numbers

LABEL_WIDTH = 96
ROW_GAP = 4
LAYOUT_MS, LAYOUT_PASSES = 15, 5  # nested layouts settle one level in each turn of Qt's loop
LONGEST_TAG = "needed"
GREY = "#8c919b"  # these three are legible in the dark and the light theme
AMBER = "#d08a1e"
RED = "#e0603c"
SEVERITY_COLOURS = {"good": "#2b7a46", "check": "#9a6400", "poor": "#b5382a"}  # behind white
PRIMARY = "#2f6fd6"
UNLIMITED = 2**24 - 1  # Qt's largest size


class Form(Container):
    """Labelled rows that line up with those of every other form."""

    def __init__(self, *rows: Any) -> None:
        super().__init__(widgets=rows)
        tighten(self)

    def _unify_label_widths(self) -> None:
        """magicgui calls this to fit the labels to each container's own widest."""
        for row in self:
            if (labelled := row._labeled_widget()) is not None:
                labelled.label_width = LABEL_WIDTH


def tighten(box: Any) -> Any:
    """A small screen has no room for margins."""
    box.margins = (0, 0, 0, 0)
    box.native.layout().setSpacing(ROW_GAP)
    return box


def scroll_to(part: Any) -> None:
    """Bring a part of a dock into view, while the layout makes room for it."""
    widget = area = getattr(part, "native", part)
    while area is not None and not isinstance(area, QScrollArea):
        area = area.parent()
    if area is None:
        return
    timer, passes = QTimer(widget, interval=LAYOUT_MS), iter(range(LAYOUT_PASSES, 0, -1))

    def follow() -> None:
        area.ensureWidgetVisible(widget, 0, 0)
        if next(passes) == 1:
            timer.stop()
            timer.deleteLater()

    timer.timeout.connect(follow)
    timer.start()


def column(*parts: Any) -> Any:
    return tighten(Container(widgets=parts, labels=False))


def row(*parts: Any, label: str = "") -> Any:
    return tighten(Container(widgets=parts, layout="horizontal", labels=False, label=label))


class Section(Container):
    """superqt's collapsible, as a part that magicgui can lay out and refresh."""

    def __init__(self, title: str, *parts: Any) -> None:
        self._body, self._box = column(*parts), QCollapsible(title)
        super().__init__(widgets=[self._body], labels=False)
        tighten(self).native.layout().addWidget(self._box)
        self._box.content().hide()
        self._box.setContent(self._body.native)
        self._box.setDuration(0)
        self._box.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        self._box.layout().setContentsMargins(0, 0, 0, 0)
        self._box.layout().setSpacing(ROW_GAP)
        self.heading = self._box.toggleButton()
        self.heading.setPalette(QPalette(QColor(GREY), *[QColor(GREY)] * 8))
        self._box.setExpandedIcon("▼")
        self._box.setCollapsedIcon("▶")
        self.heading.setStyleSheet(
            "text-align: left; background: transparent; font-weight: bold; padding: 2px 0"
        )
        self._box.toggled.connect(self._fit_body)
        self.set_open(False)

    @property
    def is_open(self) -> bool:
        return self._box.isExpanded()

    def set_open(self, is_open: bool) -> None:
        (self._box.expand if is_open else self._box.collapse)(animate=False)

    def _fit_body(self, is_open: bool) -> None:
        """superqt fixes the height on opening, but plots and messages arrive later."""
        self._body.native.setMaximumHeight(UNLIMITED)
        self._body.visible = is_open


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
        self.native.setStyleSheet(f"color: {RED}; font-weight: bold" if is_problem else self._look)
        if not text or self.native.parent() is not None:  # an orphan would open as a window
            self.native.setVisible(bool(text))


class Tagged(Container):
    """A labelled field, followed by a word that says where its value came from."""

    def __init__(self, field: Any) -> None:
        self.tag = Label()
        parts = [field, self.tag]
        super().__init__(widgets=parts, layout="horizontal", labels=False, label=field.label)
        tighten(self)

    def say(self, word: str, explanation: str = "") -> None:
        self.tag.native.setText(word)  # setting its value would count as a change of the form
        self.tag.tooltip = html.escape(explanation)
        self.tag.native.setStyleSheet(f"color: {AMBER if word in ('guess', 'needed') else GREY}")
        self.tag.native.ensurePolished()  # for the theme's font
        width = self.tag.native.fontMetrics().horizontalAdvance(f"{LONGEST_TAG} ")
        self.tag.native.setFixedWidth(width + 2 * ROW_GAP)


class Numbers(LineEdit):
    """A field that may be empty. `reading` holds options of `read_numbers`."""

    def __init__(self, label: str, empty: str, tooltip: str | None = None, **reading: Any) -> None:
        super().__init__(label=label, tooltip=tooltip)
        self.native.setPlaceholderText(empty)
        self._reading = reading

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

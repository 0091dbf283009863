"""Rows, columns and folding sections of magicgui's fields.

They are plain Qt layouts. magicgui's own containers take several times as long to build, and have
their menus refilled while napari is still changing its layers.
"""

import html
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import QBoxLayout, QLabel, QScrollArea, QSizePolicy, QWidget
from superqt import QCollapsible

from napari_epp.widgets.controls import AMBER, GREY, restyle

LABEL_WIDTH = 96
GAP = 4
LAYOUT_MS, LAYOUT_PASSES = 15, 5  # nested layouts settle one level in each turn of Qt's loop
LONGEST_TAG = "needed"
UNLIMITED = 2**24 - 1  # Qt's largest size


def native(part: Any) -> Any:
    return getattr(part, "native", part)


class Column:
    """Its parts are fields, Qt widgets or other boxes. A small screen has no room for margins."""

    direction = QBoxLayout.Direction.TopToBottom

    def __init__(self, *parts: Any) -> None:
        self.native = QWidget()
        self.layout = QBoxLayout(self.direction, self.native)
        self.layout.setContentsMargins(0, 0, 0, 0)
        self.layout.setSpacing(GAP)
        for part in parts:
            self.layout.addWidget(native(part))

    @property
    def visible(self) -> bool:
        return self.native.isVisible()

    @visible.setter
    def visible(self, is_visible: bool) -> None:
        self.native.setVisible(is_visible)


class Row(Column):
    direction = QBoxLayout.Direction.LeftToRight


class Labelled(Row):
    """A field behind its label, in line with all others. Hide this row rather than the field."""

    def __init__(self, field: Any, *beside: Any) -> None:
        self.label = QLabel(field.label, toolTip=field.tooltip or "", minimumWidth=LABEL_WIDTH)
        self.label.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        super().__init__(self.label, field, *beside)


class Tagged(Labelled):
    """The field is followed by a word that says where its value came from."""

    def __init__(self, field: Any) -> None:
        self.tag = QLabel()
        super().__init__(field, self.tag)

    def say(self, word: str, explanation: str = "") -> None:
        self.tag.setText(word)
        self.tag.setToolTip(html.escape(explanation))
        restyle(self.tag, f"color: {AMBER if word in ('guess', 'needed') else GREY}")
        self.tag.ensurePolished()  # for the theme's font
        width = self.tag.fontMetrics().horizontalAdvance(f"{LONGEST_TAG} ")
        self.tag.setFixedWidth(width + 2 * GAP)


class Section:
    """superqt's collapsible, closed at first, with a plain heading."""

    def __init__(self, title: str, *parts: Any) -> None:
        self.native = box = QCollapsible(title)
        box.layout().setContentsMargins(0, 0, 0, 0)
        box.layout().setSpacing(GAP)
        box.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        box.setDuration(0)
        self._body = box.content()
        self._body.layout().setContentsMargins(0, 0, 0, 0)
        self._body.layout().setSpacing(GAP)
        for part in parts:
            self._body.layout().addWidget(native(part))
        self.heading = box.toggleButton()
        self.heading.setPalette(QPalette(QColor(GREY), *[QColor(GREY)] * 8))
        box.setExpandedIcon("▼")
        box.setCollapsedIcon("▶")
        self.heading.setStyleSheet(
            "text-align: left; background: transparent; font-weight: bold; padding: 2px 0"
        )
        box.toggled.connect(self._fit_body)
        self.set_open(False)

    @property
    def is_open(self) -> bool:
        return self.native.isExpanded()

    def set_open(self, is_open: bool) -> None:
        (self.native.expand if is_open else self.native.collapse)(animate=False)

    def _fit_body(self, is_open: bool) -> None:
        """superqt fixes the height on opening, but plots and messages arrive later."""
        self._body.setMaximumHeight(UNLIMITED)
        self._body.setVisible(is_open)


def scroll_to(part: Any) -> None:
    """Bring a part of a dock into view, while the layout makes room for it."""
    widget = area = native(part)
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

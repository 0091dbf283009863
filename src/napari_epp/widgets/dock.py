"""The base of the three plugin widgets."""

from typing import Any

import npe2
from magicgui.widgets import Container
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QMessageBox, QTabBar, QTabWidget

from napari_epp.widgets.layout import GAP, native
from napari_epp.widgets.rehearsing import compile_ahead
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel

LEAST_WIDTH = 350
TAB_PROPERTY = "napari-epp tab"


class Dock(Container):
    """It joins the other two as a tab, scrolls, and ends its work when it is closed."""

    title: str

    def __init__(self, napari_viewer: Any, *, only_images: bool = False) -> None:
        super().__init__(labels=False, scrollable=True)
        # napari's proxy would wrap every layer anew, and layers are told apart by identity.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.subject = Subject(self.viewer, self.native, only_images=only_images)
        self.tasks = TaskPanel(self.subject)
        self.native.installEventFilter(_Docking(self))
        compile_ahead()

    @property
    def native(self) -> Any:
        """What napari docks; magicgui would hand it the content without the scroll area."""
        return self.root_native_widget

    @property
    def is_busy(self) -> bool:
        return self.tasks.busy

    def fill(self, *parts: Any) -> None:
        layout = self.native.widget().layout()
        for part in parts:
            layout.addWidget(native(part))
        layout.addStretch()
        layout.setSpacing(GAP)
        layout.setContentsMargins(8, GAP, 8, 0)
        self.native.setMinimumWidth(LEAST_WIDTH)

    def open_tab(self, title: str) -> Any:
        """Bring another of the plugin's widgets to the front, and return it."""
        # napari's menu and its Python call name a widget differently; follow whichever was used.
        docked = (one for one in self.viewer.window.dock_widgets.values() if isinstance(one, Dock))
        widget = next((one for one in docked if one.title == title), None)
        if widget is None:
            offered = npe2.PluginManager.instance().get_manifest("napari-epp").contributions.widgets
            (kind,) = (one.get_callable() for one in offered or () if one.display_name == title)
            name = self.native.parent().name.replace(self.title, title, 1)
            self.viewer.window.add_dock_widget(widget := kind(self.viewer), name=name)
        frame = widget.native.parent()
        frame.show()
        frame.raise_()
        widget.subject.catch_up()
        return widget

    def tidy_up(self) -> None:
        """Take out of the viewer whatever only makes sense while the widget is open."""


_moving: set[Any] = set()


class _Docking(QObject):
    """napari only orphans a closed widget. Delete it here, as that also cancels its tasks.

    Left to the garbage collector, it could be destroyed in a worker thread, which crashes Qt.
    """

    def __init__(self, dock: Dock) -> None:
        super().__init__(dock.native)
        self._dock = dock

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and self not in _moving:
            _moving.add(self)
            QTimer.singleShot(0, self._on_moved)
        return False

    def _on_moved(self) -> None:
        _moving.discard(self)
        if (frame := self._dock.native.parent()) is None:
            self._dock.tidy_up()
            self._dock.native.deleteLater()  # which also hands the widget over to Qt
        elif isinstance(frame, QDockWidget) and frame.parent() is not None:
            _join_tabs(frame, self._dock.title)
            self._ask_before_closing(frame)

    def _ask_before_closing(self, frame: Any) -> None:
        """napari's close button sends no event that could be refused, but calls this method."""
        if (close := getattr(type(frame), "destroyOnClose", None)) is None:
            return

        def ask() -> None:
            question = f"{self._dock.title} is still at work. Stop it, and close the panel?"
            yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
            if (
                not self._dock.is_busy
                or QMessageBox.question(frame, self._dock.title, question, yes | no, no) == yes
            ):
                del frame.destroyOnClose
                close(frame)

        frame.destroyOnClose = ask


def _join_tabs(frame: Any, title: str) -> None:
    """napari would stack the widgets, which leaves each a sliver of a laptop's screen."""
    window = frame.parent()
    others = [
        other
        for other in window.findChildren(QDockWidget)
        if other.property(TAB_PROPERTY) and other.isVisible() and not other.isFloating()
    ]
    frame.setProperty(TAB_PROPERTY, True)
    frame.setWindowTitle(title)
    if others := [other for other in others if other is not frame]:
        if (area := window.dockWidgetArea(others[-1])) == Qt.DockWidgetArea.RightDockWidgetArea:
            window.setTabPosition(area, QTabWidget.TabPosition.North)
        window.tabifyDockWidget(others[-1], frame)
        for bar in window.findChildren(QTabBar):
            bar.setDrawBase(False)  # napari's theme leaves it white
        frame.show()
        frame.raise_()

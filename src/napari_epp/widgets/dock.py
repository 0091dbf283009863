"""The base of the three plugin widgets."""

from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import QEvent, QObject, QTimer

LEAST_WIDTH = 340


class Dock(Container):
    """It scrolls when its sections outgrow the window, and ends its work when it is closed."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False, scrollable=True)
        # napari's proxy would wrap every layer anew, and layers are told apart by identity.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.native.installEventFilter(_Undocking(self))

    @property
    def native(self) -> Any:
        """What napari docks; magicgui would hand it the content without the scroll area."""
        return self.root_native_widget

    def fill(self, *parts: Any) -> None:
        self.extend(parts)
        self.native.widget().layout().addStretch()
        self.native.setMinimumWidth(LEAST_WIDTH)

    def tidy_up(self) -> None:
        """Take out of the viewer whatever only makes sense while the widget is open."""


_closing: set[Any] = set()


class _Undocking(QObject):
    """napari only orphans a closed widget. Delete it here, as that also cancels its tasks.

    Left to the garbage collector, it could be destroyed in a worker thread, which crashes Qt.
    """

    def __init__(self, dock: Dock) -> None:
        super().__init__(dock.native)
        self._dock = dock

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and watched.parent() is None:
            _closing.add(self)
            QTimer.singleShot(0, self._delete_unless_docked_again)
        return False

    def _delete_unless_docked_again(self) -> None:
        _closing.discard(self)
        if (native := self._dock.native).parent() is None:
            self._dock.tidy_up()
            native.deleteLater()  # which also hands the widget over to Qt

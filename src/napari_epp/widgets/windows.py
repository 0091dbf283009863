"""Windows beside napari's: our own, and file dialogs that start where napari's last were."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from napari.utils.history import (
    get_open_history,
    get_save_history,
    update_open_history,
    update_save_history,
)
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QMessageBox, QVBoxLayout, QWidget


def own_window(owner: Any, content: Any, title: str, size: tuple[int, int]) -> None:
    """Put `content` in a window that has napari's look, fits the screen, and goes with `owner`."""
    window = QWidget(owner.native, Qt.WindowType.Window)
    QVBoxLayout(window).addWidget(content.native)
    window.setWindowTitle(title)
    window.resize(*size)
    window.resize(window.size().boundedTo(0.94 * window.screen().availableSize()))


def bring_up(content: Any) -> None:
    content.native.window().show()
    content.native.window().raise_()


def ask_to_open(owner: Any, title: str, patterns: str, then: Callable[[Path], object]) -> None:
    name, _ = QFileDialog.getOpenFileName(owner.native, title, get_open_history()[0], patterns)
    if name:
        update_open_history(name)
        then(Path(name))


def ask_to_save(
    owner: Any, name: str, formats: Mapping[str, str], then: Callable[[Path], object]
) -> None:
    """`formats` gives the suffix for each of the dialog's filters."""
    usual = next(iter(formats))
    suggestion = Path(get_save_history()[0], re.sub(r'[<>:"/\\|?*]', "_", name) + formats[usual])
    typed, chosen = QFileDialog.getSaveFileName(
        owner.native, "Save", str(suggestion), ";;".join(formats)
    )
    if not typed:
        return
    # Dialogs leave a double suffix as it is when another filter is chosen.
    own = max(
        (suffix for suffix in formats.values() if typed.endswith(suffix)), key=len, default=""
    )
    is_settled = own and chosen == usual
    path = Path(typed if is_settled else typed.removesuffix(own) + formats.get(chosen, own))
    if path != Path(typed) and path.exists():  # so the dialog has not asked about this one
        answer = QMessageBox.question(owner.native, "Save", f"{path.name} exists. Replace it?")
        if answer != QMessageBox.StandardButton.Yes:
            return
    update_save_history(str(path))
    then(path)

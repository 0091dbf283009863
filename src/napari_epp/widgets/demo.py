"""Open napari with a sample deblurred, raw beside restored."""

from typing import Any

import napari
from qtpy.QtCore import QTimer


def show(sample: str) -> None:
    open_deblurred(napari.Viewer(), sample)
    napari.run()


def open_deblurred(viewer: Any, sample: str) -> Any:
    """Start the run, and return the Deblur widget."""
    viewer.open_sample("napari-epp", sample)
    _, widget = viewer.window.add_plugin_dock_widget("napari-epp", "Deblur")

    def compare() -> None:
        if widget.tasks.busy:
            return
        waiting.stop()
        if any(layer.name.endswith(" restored") for layer in viewer.layers):
            widget.compare()
            widget.open_tab("Compare").show_sections()

    waiting = QTimer(widget.native, interval=100)
    waiting.timeout.connect(compare)
    widget.deblur()
    waiting.start()
    return widget

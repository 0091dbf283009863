"""Open napari with a sample deblurred, raw beside restored."""

from typing import Any

import napari
from qtpy.QtCore import QTimer


def show(sample: str) -> None:
    viewer = napari.Viewer()
    viewer.open_sample("napari-epp", sample)
    deblur_and_compare(viewer)
    napari.run()


def deblur_and_compare(viewer: Any) -> Any:
    """Start a run on the selected layers, and return the Deblur widget."""
    _, widget = viewer.window.add_plugin_dock_widget("napari-epp", "Deblur")

    def compare() -> None:
        if widget.tasks.busy:
            return
        waiting.stop()
        if widget.subject.run is not None:
            widget.compare()
            widget.open_tab("Compare").show_sections()

    waiting = QTimer(widget.native, interval=100)
    waiting.timeout.connect(compare)
    widget.deblur()
    waiting.start()
    return widget

"""Open napari with a sample deblurred, raw beside restored."""

from typing import Any

import napari
import numpy as np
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
        if (run := widget.subject.run) is not None:
            layer, *_ = run.layers(viewer).values()
            viewer.dims.point = layer.data_to_world(brightest(np.asarray(layer.data)))
            widget.compare()
            widget.open_tab("Compare").show_sections()

    waiting = QTimer(widget.native, interval=100)
    waiting.timeout.connect(compare)
    widget.deblur()
    waiting.start()
    return widget


def brightest(pixels: Any) -> tuple[int, ...]:
    """In the middle half of each axis, where an object is not cut off."""
    starts = np.array(pixels.shape) // 4
    middle = pixels[tuple(map(slice, starts, 3 * starts))]
    return tuple((starts + np.unravel_index(middle.argmax(), middle.shape)).tolist())

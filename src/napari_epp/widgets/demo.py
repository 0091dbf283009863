"""Open napari with a sample deblurred."""

import napari


def show(sample: str) -> None:
    viewer = napari.Viewer()
    viewer.open_sample("napari-epp", sample)
    _, widget = viewer.window.add_plugin_dock_widget("napari-epp", "Deblur")
    widget.deblur()
    napari.run()

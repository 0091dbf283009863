"""Regenerate the pictures in docs/images from the real window.

scripts/with-display python docs/make_pictures.py
"""

import time
from pathlib import Path
from typing import Any

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

FOLDER = Path(__file__).parent / "images"


def settle(*widgets: Any) -> None:
    """Serve the window until it has been idle for half a second."""
    idle_since = time.monotonic()
    while time.monotonic() < idle_since + 0.5:
        QApplication.processEvents()
        time.sleep(0.005)
        if any(widget.tasks.busy for widget in widgets):
            idle_since = time.monotonic()


def shoot(viewer: Any, name: str) -> None:
    settle()
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)[..., :3])
    picture.save(FOLDER / f"{name}.png", optimize=True)


def only_dock(viewer: Any, name: str) -> Any:
    for widget in list(viewer.window.dock_widgets.values()):
        viewer.window.remove_dock_widget(widget.native)
    _, widget = viewer.window.add_plugin_dock_widget("napari-epp", name)
    settle()
    viewer.reset_view()
    return widget


def main() -> None:
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(1280, 760)
    viewer.open_sample("napari-epp", "filaments")

    deblur = only_dock(viewer, "Deblur")
    viewer.scene.camera.zoom *= 2.5
    deblur.preview.set_on(True)
    settle(deblur.preview)
    shoot(viewer, "preview")
    deblur.deblur()
    settle(deblur)

    compare = only_dock(viewer, "Compare")
    compare.views.wipe()
    compare.curves.set_open(True)
    compare.curves.follow_line()
    viewer.layers["profile line"].add_lines([[[100, 50], [130, 150]]])
    settle(compare.curves)
    shoot(viewer, "profile")
    viewer.layers.remove("profile line")

    deblur = only_dock(viewer, "Deblur")
    viewer.layers.selection.active = viewer.layers["filaments"]
    settle()
    deblur.deblur()
    settle(deblur)
    shoot(viewer, "deblur")

    compare = only_dock(viewer, "Compare")
    compare.views.set_open(False)
    compare.trust.set_open(True)
    compare.trust.check()
    settle(compare)
    compare.rivals.add("Richardson-Lucy")
    settle(compare)
    compare.measurements.set_open(True)
    compare.measurements.reference.value = viewer.layers["filaments truth"]
    compare.measurements.measure()
    settle(compare)
    compare.choice.value = [*compare.choice.value, viewer.layers["filaments truth"]]
    compare.views.side_by_side()
    shoot(viewer, "compare")

    widget = only_dock(viewer, "PSF")
    viewer.layers.clear()
    viewer.open_sample("napari-epp", "filament-stack")
    settle()
    widget.build(add=False)
    settle(widget)
    shoot(viewer, "psf")
    viewer.close()


if __name__ == "__main__":
    main()

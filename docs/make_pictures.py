"""Regenerate the pictures in docs/images by following the walk-through in the real window.

scripts/with-display python docs/make_pictures.py
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import napari
from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

FOLDER = Path(__file__).parent / "images"
WINDOW, WIDE_WINDOW = (1280, 720), (1560, 640)
WIDEST = 1100


def settle(*widgets: Any) -> None:
    """Serve the window until it has been idle for a while."""
    quiet = 0
    while quiet < 60:
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)  # such as old sliders
        time.sleep(0.01)
        quiet = 0 if any(widget.tasks.busy for widget in widgets) else quiet + 1


def keep(source: Any, name: str) -> None:
    """Store a Qt widget's picture, or a file's, with few colours so that it stays small."""
    with tempfile.TemporaryDirectory() as folder:
        if not isinstance(source, Path):
            source.grab().save(str(source := Path(folder) / "grab.png"))
        picture = Image.open(source).convert("RGB")
    if picture.width > WIDE_WINDOW[0]:
        picture.thumbnail((WIDEST, WIDEST))
    few = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    few.save(FOLDER / f"{name}.png", optimize=True)


def main(scratch: Path) -> None:
    viewer = napari.Viewer()
    viewer.theme = "dark"
    viewer.window.resize(*WINDOW)
    viewer.open_sample("napari-epp", "widefield-stack")
    _, deblur = viewer.window.add_plugin_dock_widget("napari-epp", "Deblur")
    window = deblur.native.window()
    settle()
    viewer.reset_view()
    deblur.deblur()
    settle(deblur)
    keep(window, "deblur")

    psf = deblur.open_tab("PSF")
    psf.build()
    settle(psf)
    keep(psf.native, "psf")

    compare = deblur.open_tab("Compare")
    viewer.window.resize(*WIDE_WINDOW)
    settle()
    compare.views.side_by_side()
    settle()
    keep(window, "widefield")
    compare.views.restore()
    viewer.window.resize(*WINDOW)

    compare.show_sections()
    sections = compare.sections
    sections.profile.normalise.value = True
    settle(sections)
    keep(sections.native.window(), "sections")
    sections.mode.value = True
    settle(sections)
    sections.save(scratch / "figure.png")
    keep(scratch / "figure.png", "figure")
    print((scratch / "figure.png.txt").read_text("utf-8"))
    sections.native.window().close()

    viewer.layers.clear()
    viewer.open_sample("napari-epp", "filaments")
    settle()
    deblur.components.value, deblur.uncertainty.value = False, True
    deblur.deblur()
    settle(deblur)
    compare.views.wipe()
    compare.curves.set_open(True)
    compare.curves.follow_line()
    settle(compare.curves)
    viewer.layers["profile line"].add_lines([[[100, 50], [130, 150]]])
    viewer.reset_view()
    settle(compare.curves)
    keep(window, "profile")
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))

"""The microscopes that release 3 remembered are still found, and fill in the same optics."""

from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from releases import preferences_in
from widget_scenes import psfs

from napari_epp import psf
from napari_epp.widgets.deblur.widget import DeblurWidget

STORED = Path(__file__).parent / "stored"
REMEMBERED = {
    "STED 775": psf.Microscope(
        "sted", na=1.4, immersion=1.515, emission=680, excitation=640, pinhole=0.8, resolution=70,
    ),
    "Lattice": psf.Microscope("light-sheet", na=1, emission=520, sheet_thickness=1, skew=-30),
}  # fmt: skip


@pytest.fixture
def stored_preferences(tmp_path):
    with preferences_in(STORED, tmp_path):
        yield


@pytest.mark.usefixtures("stored_preferences")
def test_remembered_microscopes(qtbot):
    viewer = ViewerModel()
    viewer.add_image(np.ones((8, 32, 32)), axis_labels=("z", "y", "x"))
    widget = DeblurWidget(viewer)
    qtbot.addWidget(widget.native)
    qtbot.waitUntil(lambda: set(widget.psf.microscopes.menu.choices) >= REMEMBERED.keys())
    for name, optics in REMEMBERED.items():
        widget.psf.microscopes.choose(name)
        assert psfs(widget) == (optics,)
        assert widget.selection.draft.image.spacing[-2:] == (0.1, 0.1)

"""The microscopes that release 2 remembered are still found, and fill in the same optics."""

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
    "Room 2/63×, <oil>": psf.Microscope(
        "spinning-disk", na=1.4, immersion=1.515, emission=520, excitation=488, pinhole=1.5,
        pinhole_spacing=4, sample_index=1.47, depth=6, z_direction="shallower",
    ),
    "Sheet": psf.Microscope("light-sheet", na=0.8, emission=600, sheet_thickness=2),
}  # fmt: skip


@pytest.fixture
def stored_preferences(tmp_path):
    with preferences_in(STORED, tmp_path):
        yield


@pytest.mark.usefixtures("stored_preferences")
def test_remembered_microscopes(qtbot):
    viewer = ViewerModel()
    viewer.add_image(np.eye(32))
    widget = DeblurWidget(viewer)
    qtbot.addWidget(widget.native)
    qtbot.waitUntil(lambda: set(widget.psf.microscopes.menu.choices) >= REMEMBERED.keys())
    for name, optics in REMEMBERED.items():
        widget.psf.microscopes.choose(name)
        assert psfs(widget) == (optics,)
        assert widget.selection.draft.image.spacing == (0.065, 0.065)

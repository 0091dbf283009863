"""The microscopes that release 3 remembered are still found, and fill in the same optics."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from qtpy.QtCore import QSettings

from napari_epp import psf
from napari_epp.widgets.deblur.widget import DeblurWidget
from napari_epp.widgets.optics.models import optics_of

STORED = Path(__file__).parent / "stored"
REMEMBERED = {
    "STED 775": psf.Microscope(
        "sted", na=1.4, immersion=1.515, emission=680, excitation=640, pinhole=0.8, resolution=70,
    ),
    "Lattice": psf.Microscope("light-sheet", na=1, emission=520, sheet_thickness=1, skew=-30),
}  # fmt: skip


@pytest.fixture
def stored_preferences(tmp_path):
    """Moves Qt's folder, so that the file's name and its place there are tested too."""
    where = QSettings.Format.IniFormat, QSettings.Scope.UserScope
    usual = Path(QSettings(*where, "napari-epp").fileName()).parent
    QSettings.setPath(*where, str(shutil.copytree(STORED / "config", tmp_path / "config")))
    yield
    QSettings.setPath(*where, str(usual))


@pytest.mark.usefixtures("stored_preferences")
def test_remembered_microscopes(qtbot):
    viewer = ViewerModel()
    viewer.add_image(np.ones((8, 32, 32)), axis_labels=("z", "y", "x"))
    widget = DeblurWidget(viewer)
    qtbot.addWidget(widget.native)
    qtbot.waitUntil(lambda: set(widget.psf.microscopes.menu.choices) >= REMEMBERED.keys())
    for name, optics in REMEMBERED.items():
        widget.psf.microscopes.choose(name)
        assert optics_of(widget.selection)[0]().models == (optics,)
        assert widget.selection.spacing()[-2:] == (0.1, 0.1)

"""What the tests of the earlier releases share."""

import shlex
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile
import zarr
from PIL import Image
from scenes import Problem
from typer.testing import CliRunner

from napari_epp import load_recipe
from napari_epp.cli._command import app

CLEAR_GAIN = 1.0  # dB: a fifth of the squared error is gone, which amplified noise would not do


def command(line, status=0):
    result = CliRunner().invoke(app, shlex.split(line))
    assert result.exit_code == status, result.output
    return result.output


def recipe_from(flags):
    command(f"deblur {flags} -o a.ome.tif --iterations 2 --overwrite")
    return load_recipe("a.ome.tif")


def pixels(path):
    """As other programs read them."""
    if path.suffix == ".zarr":
        return zarr.open_array(path / "0", mode="r")[...]
    return np.asarray(Image.open(path)) if path.suffix == ".png" else tifffile.imread(path)


def listed(entry):
    return entry if isinstance(entry, list) else [entry]


def truth_in(stored, name):
    with np.load(stored / "truths.npz") as truths:
        return truths[name].astype(float)


def gain_on(stored, name, restored):
    """How many dB nearer to the truth a result is than the stored image of that name."""
    return Problem(pixels(stored / f"{name}.tif"), truth_in(stored, name)).gain(restored)


@contextmanager
def preferences_in(stored, tmp_path):
    """Moves Qt's folder, so that the file's name and its place there are tested too."""
    from qtpy.QtCore import QSettings

    where = QSettings.Format.IniFormat, QSettings.Scope.UserScope
    usual = Path(QSettings(*where, "napari-epp").fileName()).parent
    QSettings.setPath(*where, str(shutil.copytree(stored / "config", tmp_path / "config")))
    yield
    QSettings.setPath(*where, str(usual))

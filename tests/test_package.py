import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from npe2 import PluginManifest
from scenes import Problem

from napari_epp import Recipe, deblur, samples
from napari_epp.common import METADATA_KEY
from napari_epp.demo import write_demo
from napari_epp.files import open_image

ROOT = Path(__file__).parent.parent


def test_the_manifest_is_valid_and_its_commands_import():
    manifest = PluginManifest.from_file(ROOT / "src/napari_epp/napari.yaml")
    manifest.validate_imports()
    assert [w.display_name for w in manifest.contributions.widgets] == ["Deblur", "PSF", "Compare"]
    assert manifest.contributions.menus["napari/layers/filter"][0].command == "napari-epp.deblur"


def test_the_top_level_manifest_is_a_link_to_the_packages():
    """Where git makes no links, as on Windows, it writes the target's path into a file."""
    link = ROOT / "napari.yaml"
    target = link.readlink().as_posix() if link.is_symlink() else link.read_text()
    assert target == "src/napari_epp/napari.yaml"


def test_the_wheel_holds_the_manifest_and_every_module(tmp_path):
    shutil.copytree(
        ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__", "*.egg-info")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", tmp_path],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        names = set(wheel.namelist())
    modules = {path.relative_to(ROOT / "src").as_posix() for path in ROOT.glob("src/**/*.py")}
    assert modules | {"napari_epp/napari.yaml", "napari_epp/__init__.pyi"} <= names


@pytest.mark.parametrize("sample", [samples.filaments, samples.filament_stack])
def test_simulated_samples_are_restored_by_their_own_psf(sample):
    (truth, _, _), (image, options, _) = sample()
    recipe = Recipe(psf=(options["metadata"][METADATA_KEY]["psf"],), spacing=options["scale"])
    assert Problem(image, truth).gain(deblur(image, recipe).restored) > 4


def test_the_demo_without_a_display(tmp_path):
    assert len(write_demo(tmp_path)) == 5
    raw, restored = (open_image(tmp_path / f"widefield_{n}.tif").data for n in ("raw", "restored"))
    for channel, scene in enumerate(samples.cell_scenes().values()):
        image, result = (np.asarray(stack[:, channel]) for stack in (raw, restored))
        before, after = (np.corrcoef(x.ravel(), scene.ravel())[0, 1] for x in (image, result))
        assert 1 - after**2 < (1 - before**2) / 4  # 6 dB less of the scene is unexplained
    assert iio.imread(tmp_path / "widefield.png").shape[:2] == (486, 900)

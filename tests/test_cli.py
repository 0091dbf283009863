import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scenes import BLUR, beads, fluorescence
from typer.testing import CliRunner

from napari_epp import deblur, load_recipe, psf
from napari_epp.cli._command import app

IMAGE, BEAD = fluorescence().image, beads((40, 40), [(18.5, 21.2)], (1.5, 1.5))
OPTICS = "--na 1.2 --immersion 1.33 --emission 520 --spacing 0.08"
WATER = {"spacing": (0.08, 0.08), "na": 1.2, "immersion": 1.33, "emission": 520}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", IMAGE)
    tifffile.imwrite("bead.tif", BEAD)


def run(arguments):
    return CliRunner().invoke(app, ["deblur", *shlex.split(arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "kernel", "options"),
    [
        ("--gaussian 1.5 --sharpness -1", BLUR, {"sharpness": -1}),
        ("--gaussian 1,2", psf.gaussian((1, 2)), {}),
        (
            "--disk 2 --method projection --k 900 --p 1.2",
            psf.disk(2),
            {"method": "projection", "k": 900, "p": 1.2},
        ),
        ("--motion 5,30", psf.motion(5, 30), {}),
        (f"--microscope widefield {OPTICS}", psf.widefield(**WATER), {}),
        (f"--microscope confocal --pinhole 2 {OPTICS}", psf.confocal(**WATER, pinhole=2), {}),
        ("--psf bead.tif", psf.measured(BEAD), {}),
        ("--psf bead.tif --exact-psf", BEAD, {}),
        ("--beads bead.tif", psf.from_beads(BEAD), {}),
    ],
)
def test_flags_give_the_pixels_of_the_python_call_and_of_their_recipe(flags, kernel, options):
    assert run(f"in.tif -o out.ome.tif --save-recipe r.json {flags}").exit_code == 0
    written = tifffile.imread("out.ome.tif")
    np.testing.assert_allclose(written, deblur(IMAGE, kernel, **options).restored, rtol=1e-4)
    assert_array_equal(written, deblur(IMAGE, load_recipe("r.json")).restored)


def test_metadata_give_each_channel_its_wavelength_and_flags_override_them():
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.08, "Channel": {"EmissionWavelength": [450, 650]}}
    tifffile.imwrite("two.ome.tif", np.stack([IMAGE, IMAGE]), metadata=metadata)
    for flag, wavelengths in {"": (450, 650), "--emission 500,600": (500, 600)}.items():
        optics = f"--microscope widefield --na 1.2 --immersion water {flag}"
        run(f"two.ome.tif -o out.tif --overwrite {optics}")
        for written, emission in zip(tifffile.imread("out.tif"), wavelengths, strict=True):
            kernel = psf.widefield(**WATER | {"emission": emission, "immersion": 1.333})
            assert_array_equal(written, deblur(IMAGE, kernel).restored)


def test_an_unknown_immersion_is_guessed_aloud():
    result = run("in.tif -o out.tif --microscope widefield --na 1.2 --emission 455 --spacing 0.1")
    assert (result.exit_code, "taken as water" in result.stdout) == (0, True)


def test_axes_decide_between_a_volume_and_planes():
    np.save("stack.npy", stack := fluorescence((6, 32, 32), psf.gaussian([1] * 3)).image)
    assert "taken as z" in run("stack.npy -o z.tif --gaussian 1,1,1").stdout
    assert_array_equal(tifffile.imread("z.tif"), deblur(stack, psf.gaussian([1] * 3)).restored)
    run("stack.npy -o t.tif --gaussian 1,1,1 --axes tyx")
    assert_array_equal(tifffile.imread("t.tif"), deblur(stack, psf.gaussian(1)).restored)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.tif -o out.tif --gaussian 1 --disk 2", "exactly one of --gaussian"),
        ("in.tif -o out.tif --gaussian wide", "--gaussian is 'wide'"),
        ("in.tif -o out.tif --gaussian 1 --na 1.2", "add --microscope"),
        ("in.tif -o out.tif --microscope widefield --na 1.2", "needs the pixel size"),
        ("in.tif -o out.tif --microscope widefield --spacing 0.1", "the NA and the emission"),
        ("in.tif -o out.png --gaussian 1", ".ome.tif or .ome.zarr"),
        ("in.tif -o in.tif --gaussian 1 --overwrite", "would change the input"),
        ("in.tif -o bead.tif --gaussian 1", "exists"),
        ("in.tif -o bead.tif --psf bead.tif --overwrite", "would change"),
        ("in.tif -o out.tif --gaussian 1 --save-recipe in.tif --overwrite", "recipe"),
        ("[red]gone.tif -o out.tif --gaussian 1", "[red]gone.tif does not exist"),
        ("in.tif -o out.tif --recipe bead.tif", "recipe"),
        ("in.tif bead.tif -o out.tif --gaussian 1", "give a folder"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(arguments)
    assert result.exit_code == 1
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("output", ["results", "."])
def test_a_batch_goes_past_a_bad_file_and_resumes(output):
    Path("bad.tif").write_bytes(Path("in.tif").read_bytes()[:500])
    np.save("in.npy", IMAGE)
    first = run(f". -o {output} --gaussian 1.5")
    assert (first.exit_code, len(first.stderr.splitlines())) == (1, 1)
    assert "1 failed, 3 done" in first.stdout
    for name in ("in_tif", "in_npy"):
        assert_array_equal(
            tifffile.imread(f"{output}/{name}_restored.ome.tif"), deblur(IMAGE, BLUR).restored
        )

    tifffile.imwrite("bad.tif", IMAGE)
    second = run(f". -o {output} --gaussian 1.5")
    assert second.exit_code == 0
    assert "1 done, 3 already done" in second.stdout
    assert "4 failed" in run(f". -o {output} --gaussian 1.6").stdout
    assert "4 done" in run(f". -o {output} --gaussian 1.6 --overwrite").stdout


def test_it_runs_without_napari_or_qt():
    block = "import sys; sys.modules.update(dict.fromkeys(['napari', 'qtpy', 'magicgui', 'PyQt6']))"
    script = f"{block}; from napari_epp.cli import main; main()"
    subprocess.run(
        [sys.executable, "-c", script, "deblur", "in.tif", "-o", "o.tif", "--disk", "2"], check=True
    )
    assert Path("o.tif").exists()

"""What release 2's command.md names, where the tests of release 1 leave off."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from releases import command, recipe_from

from napari_epp import psf

STORED = Path(__file__).parent / "stored"
OPTICS = "--na 1.1 --immersion 1.33 --emission 520"


@pytest.fixture(autouse=True)
def among_stored_files(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))


def write_wells():
    with tifffile.TiffWriter("wells.ome.tif") as file:
        for name, source in {"A1": "mixed.tif", "B2": "bead.tif"}.items():
            file.write(tifffile.imread(source), metadata={"Name": name})


@pytest.mark.parametrize(
    ("kind", "flags", "field", "value"),
    [
        ("widefield", "--specimen-thickness 2", "specimen_thickness", 2),
        ("confocal", "--z-direction shallower", "z_direction", "shallower"),
        ("spinning-disk", "--pinhole-spacing 3", "pinhole_spacing", 3),
        ("two-photon", "--excitation 900", "excitation", (900,)),
        ("light-sheet", "--sheet-thickness 2", "sheet_thickness", 2),
    ],
)
def test_microscopes(kind, flags, field, value):
    (optics,) = recipe_from(f"sparse.tif --microscope {kind} {OPTICS} {flags}").psf
    assert (optics.model, getattr(optics, field)) == (kind, value)


def test_settings():
    flags = "--no-fit-psf --no-even-flicker --threads 1"
    (settings,) = recipe_from(f"mixed.tif --gaussian 1.5 {flags}").settings
    assert (settings.fit_psf, settings.even_flicker) == (False, False)


def test_flags_override_the_recipe_in_an_earlier_output():
    recipe = recipe_from("mixed.tif --recipe unfitted.ome.tif --na 1.2 --sharpness 2")
    assert (recipe.psf[0].na, recipe.psf[0].emission) == (1.2, (520,))
    assert recipe.settings[0].sharpness == 2


def test_iterations_on_a_sparse_recipe():
    command("deblur sparse.tif -o a.ome.tif --recipe sparse.json --sharpness 4 --iterations 6")
    then, now = map(tifffile.imread, ("iterations.ome.tif", "a.ome.tif"))
    with np.load("truths.npz") as truths:
        errors = [np.linalg.norm(image - truths["sparse"]) for image in (now, then)]
    assert errors[0] < 1.25 * errors[1]


def test_an_optics_flag_alone_leaves_the_rest_to_the_file():
    blue, green, _ = recipe_from("channels.tif --na 1.2").psf
    assert (blue.model, blue.na, green.na) == ("widefield", 1.2, 1.2)
    assert blue.emission < green.emission
    assert np.array_equal(tifffile.imread("a.ome.tif")[2], tifffile.imread("channels.tif")[2])


def test_values_for_each_channel_refer_to_those_kept():
    flags = "--channels 0-1 --microscope widefield --na 1.1 --emission 450,600"
    recipe = recipe_from(f"channels.tif {flags}")
    assert [colour for optics in recipe.psf for colour in optics.emission] == [450, 600]


@pytest.mark.parametrize("flag", ["--psf", "--beads"])
def test_a_file_for_each_channel(flag):
    tifffile.imwrite("narrow.tif", np.pad(3000 * psf.gaussian(1), 8).astype("f4") + 20)
    one, other = recipe_from(f"channels.tif --channels 0,1 {flag} bead.tif {flag} narrow.tif").psf
    assert one != other


def test_a_microscope_fitted_to_beads():
    optics = psf.Microscope("widefield", na=1.1, immersion=1.33, emission=520)
    kernel = replace(optics, spherical=(0.5, 0)).array((0.3, 0.1, 0.1))
    core = kernel[tuple(slice(n // 2 - 6, n // 2 + 7) for n in kernel.shape)]
    beads = np.random.default_rng(0).poisson(100 + 3e5 * np.pad(core, 8))
    tifffile.imwrite("beads.tif", beads.astype("f4"), metadata={"axes": "ZYX"})
    flags = "--beads beads.tif --psf-spacing 0.3,0.1,0.1 --bead-diameter 0.05"
    (fitted,) = recipe_from(f"sparse.tif --microscope widefield {OPTICS} {flags}").psf
    assert fitted.nominal() == optics
    assert fitted.spherical[0] > 0


@pytest.mark.parametrize(
    ("flags", "written", "shape"),
    [
        ("film.tif -o a.tif --times 1 --gaussian 1.5", "a.tif", (48, 56)),
        ("mixed.tif -o a.tif --recipe mixed.json --uncertainty", "a_uncertainty.tif", (48, 56)),
        ("mixed.tif sparse.tif --stack -o a.tif --gaussian 1.5", "a.tif", (2, 48, 56)),
        ("stack.tif -o a.tif --gaussian 1,1.0,1.0 --spacing 0.3,0.1,0.1", "a.tif", (12, 32, 36)),
        ("film.tif bead.tif -o all --disk 2 --format tiff", "all/bead_restored.ome.tif", (29, 29)),
        ("film.tif bead.tif -o all --disk 2 --format imagej", "all/bead_restored.tif", (29, 29)),
        (
            "wells.ome.tif -o all --disk 2 --series all",
            "all/wells_s1_B2_restored.ome.tif",
            (29, 29),
        ),
    ],
)
def test_inputs_and_outputs(flags, written, shape):
    write_wells()
    command(f"deblur {flags} --iterations 2")
    assert np.squeeze(tifffile.imread(written)).shape == shape
    with tifffile.TiffFile(written) as file:
        assert file.is_imagej == ("imagej" in flags)


def test_a_batch_from_a_folder_outlives_a_bad_file_and_is_not_done_twice():
    Path("experiment").mkdir()
    for name in ("mixed.tif", "sparse.ome.tif"):  # the second is a result, and is left alone
        shutil.copy(name, "experiment")
    Path("experiment/broken.tif").write_bytes(b"II*\0")
    line, output = (
        "deblur experiment -o all --recipe mixed.json",
        Path("all/mixed_restored.ome.tif"),
    )
    command(line, status=1)
    assert list(Path("all").glob("*.tif")) == [output]
    written = output.stat().st_mtime_ns
    Path("experiment/broken.tif").unlink()
    command(line)
    command(f"{line} --sharpness 1", status=1)
    assert output.stat().st_mtime_ns == written


def test_a_malformed_command_has_its_own_status():
    command("deblur mixed.tif -o a.tif --no-such-flag", status=2)


def test_info():
    write_wells()
    said = command("info channels.tif unfitted.ome.tif")
    assert all(value in said for value in ("GFP", "1.33"))
    first, second = (command(f"info wells.ome.tif --series {number}") for number in (0, 1))
    assert all(name in first for name in ("A1", "B2"))
    assert second.count("29") > first.count("29")  # its side
    assert "ZYX" in command("info mixed.tif sparse.tif --stack")

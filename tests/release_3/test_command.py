"""What release 3's command.md names, where the tests of releases 1 and 2 leave off."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from releases import command, recipe_from

STORED = Path(__file__).parent / "stored"
OPTICS = "--na 1.1 --immersion 1.33 --emission 520"
COLUMNS = {
    "Image", "Series", "Folder", "Output", "Status", "Verdict", "Remark", "Seconds", "Axes",
    "Pixel size (µm)", "Optics", "Guessed",
}  # fmt: skip


@pytest.fixture(autouse=True)
def among_stored_files(tmp_path, monkeypatch):
    others = shutil.ignore_patterns("*.zarr", "chosen_*")
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored", ignore=others))


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {row["Image"]: row for row in csv.DictReader(file)}


def test_time_window():
    assert recipe_from("film.tif --gaussian 1.5 --time-window 7").settings[0].time_window == 7


@pytest.mark.parametrize("flags", ["--microscope sted --resolution 80", "--resolution 80"])
def test_sted(flags):
    (optics,) = recipe_from(f"sted.tif --na 1.4 --emission 680 {flags}").psf
    assert (optics.model, optics.resolution) == ("sted", 80)


def test_a_skew_implies_a_light_sheet_and_is_not_checked_without_the_fit():
    flags = "--skew -30 --sheet-thickness 1 --no-fit-psf"
    (optics,) = recipe_from(f"skewed.tif {OPTICS} {flags}").psf
    assert (optics.model, optics.skew) == ("light-sheet", -30)


@pytest.mark.parametrize(
    ("name", "index"), [("air", 1), ("silicone", 1.41), ("glycerol", 1.47), ("oil", 1.52)]
)
def test_immersions_by_name(name, index):
    (optics,) = recipe_from(f"sparse.tif --na 0.9 --emission 520 --immersion {name}").psf
    assert optics.immersion == pytest.approx(index, abs=0.02)  # as makers' oils differ


def test_flags_overrule_a_recipe_that_turns_things_off():
    recipe_from("sparse.tif --gaussian 1.5 --no-fit-psf --no-even-flicker --save-recipe off.json")
    for flags, is_on in (("", False), ("--fit-psf --even-flicker", True)):
        (settings,) = recipe_from(f"sparse.tif --recipe off.json {flags}").settings
        assert (settings.fit_psf, settings.even_flicker) == (is_on, is_on)


@pytest.mark.parametrize(
    ("source", "flag", "is_copied"),
    [
        ("mixed.tif", "--already-restored", True),
        ("mixed_result.ome.tif", "", True),
        ("mixed_result.ome.tif", "--deblur-again", False),
    ],
)
def test_restored_images(source, flag, is_copied):
    recipe_from(f"{source} --gaussian 1.5 {flag}")
    assert np.array_equal(tifffile.imread("a.ome.tif"), tifffile.imread(source)) == is_copied


@pytest.mark.parametrize(
    ("flags", "verdict"),
    [
        ("sparse.tif --gaussian 1.5", "Good"),
        ("mixed_result.ome.tif", "Check"),
        ("sparse.tif --gaussian 3 --no-fit-psf", "Poor"),
    ],
)
def test_the_verdict_is_said_and_leaves_the_status_at_zero(flags, verdict):
    assert verdict in command(f"deblur {flags} -o a.ome.tif")


@pytest.mark.parametrize("dtype", ["float32", "uint8", "int16", "uint32", "int32"])
def test_types(dtype):
    recipe_from(f"sparse.tif --recipe sparse_result.json --dtype {dtype}")
    assert tifffile.imread("a.ome.tif").dtype == dtype


def test_a_refused_value_has_status_one():
    command("deblur sparse.tif -o a.tif --gaussian 1.5 --sharpness 99", status=1)
    assert not Path("a.tif").exists()


def test_a_new_folder_with_a_suffix_ends_in_a_slash():
    command("deblur sparse.tif -o results.v2/ --recipe sparse_result.json --iterations 2")
    assert Path("results.v2/sparse_restored.ome.tif").is_file()


def test_axes_name_the_numbers_in_a_stacks_paths():
    Path("planes").mkdir()
    planes = tifffile.imread("film.tif")[:4].reshape(2, 2, 64, -1)
    for t, z in np.ndindex(2, 2):
        tifffile.imwrite(f"planes/cell_{t}_{z}.tif", planes[t, z])
    recipe = recipe_from("planes --stack --axes TZYX --gaussian 1.5 --already-restored")
    assert recipe.axes == "TZYX"
    assert_array_equal(tifffile.imread("a.ome.tif"), planes)


def test_a_batchs_table():
    Path("experiment").mkdir()
    for name in ("sparse.tif", "mixed_result.ome.tif"):
        shutil.copy(name, "experiment")
    Path("experiment/broken.tif").write_bytes(b"II*\0")
    line = "deblur experiment/ -o results/ --recipe sparse_result.json --components"
    table = Path("results/napari-epp.csv")
    command(line, status=1)
    rows = rows_of(table)
    assert {name: row["Status"] for name, row in rows.items()} == {
        "sparse.tif": "done", "mixed_result.ome.tif": "skipped", "broken.tif": "failed",
    }  # fmt: skip
    row = rows["sparse.tif"]
    assert row.keys() >= COLUMNS
    assert (row["Verdict"], row["Axes"][:2]) == ("good", "YX")
    assert Path(row["Output"]).name == "sparse_restored.ome.tif"
    command(line, status=1)
    assert rows_of(table)["sparse.tif"] == row
    table.unlink()
    command(line, status=1)
    assert rows_of(table)["sparse.tif"]["Status"] == "already done"


def test_info_goes_on_past_a_file_that_it_cannot_read():
    Path("broken.tif").write_bytes(b"II*\0")
    assert "GFP" in command("info broken.tif channels.tif", status=1)

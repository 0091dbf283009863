"""What must not leak with the outputs, and disks that behave unlike a local one."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from made_files import ramp

from napari_epp import InputError, Recipe, deblur_batch, deblur_file, save_recipe
from napari_epp.files import read_provenance
from napari_epp.files.output import locked
from napari_epp.files.report import COLUMNS, write_csv
from napari_epp.psf import NoBlur

COPY = Recipe(psf=NoBlur())
posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows has neither modes nor flock")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", ramp(9, 9))


def test_no_file_beside_the_outputs_names_the_users_folders(tmp_path):
    (inputs := tmp_path / "ward/patient/day1").mkdir(parents=True)
    for name in ("a", "taken"):
        np.save(inputs / name, ramp(9, 9))
    (inputs / "broken.tif").write_bytes(b"II*\0")
    Path("out").mkdir()
    Path("out/taken_restored.ome.tif").write_text("mine")
    rows = deblur_batch([inputs, inputs / "gone.tif"], tmp_path / "out", COPY)
    assert sorted(row["Status"] for row in rows) == ["done", "failed", "failed", "failed"]
    assert {row["Folder"] for row in rows} == {"…/day1"}
    for path in filter(Path.is_file, Path("out").rglob("*")):
        assert b"patient" not in path.read_bytes()
        assert tmp_path.name.encode() not in path.read_bytes()


def test_an_output_finds_an_input_that_lies_near_it():
    deblur_file("a.npy", "out/sharp.tif", COPY)
    assert read_provenance(Path("out/sharp.tif"))["raw"] == "../a.npy"


def test_a_table_of_release_3_keeps_its_rows_and_loses_its_absolute_paths(tmp_path):
    columns = [name for name in COLUMNS if name != "PSF"]
    row = dict.fromkeys(columns, "") | {"Image": "old.tif", "Status": "done", "Folder": tmp_path}
    Path("out").mkdir()
    write_csv(Path("out/napari-epp.csv"), [columns, list(row.values())])
    deblur_batch("a.npy", "out", COPY)
    lines = Path("out/napari-epp.csv").read_text(encoding="utf-8").splitlines()
    assert [(line.split(",")[0], line.split(",")[-1]) for line in lines[1:]] == [
        ("a.npy", ".."),
        ("old.tif", ".."),
    ]


@posix_only
@pytest.mark.parametrize("name", ["out.tif", "out.zarr", "recipe.json"])
def test_what_is_replaced_stays_private(name):
    def write():
        if name.endswith("json"):
            return save_recipe(COPY, name, overwrite=True)
        return deblur_file("a.npy", name, COPY, overwrite=True)

    write()
    for path in (Path(name), *Path(name).rglob("*")):
        path.chmod(0o700 if path.is_dir() else 0o600)
    write()
    assert not any(path.stat().st_mode & 0o077 for path in (Path(name), *Path(name).rglob("*")))


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_the_files_that_macos_adds_are_ignored(suffix, monkeypatch):
    write_text = Path.write_text

    def with_companions(path, *arguments, **options):
        for added in (f"._{path.name}", ".DS_Store"):
            for folder in (path.parent, path.parent.parent):
                (folder / added).write_bytes(bytes(4096))
        return write_text(path, *arguments, **options)

    Path("._a.npy").write_bytes(bytes(4096))
    monkeypatch.setattr(Path, "write_text", with_companions)
    (row,) = deblur_batch(".", "out", COPY, format="zarr" if suffix == ".zarr" else "tiff")
    assert (row["Status"], list(Path("out").glob("*.partial"))) == ("done", [])


HOLDS_A_LOCK = """
import errno, fcntl, os, pathlib
from napari_epp.files.output import locked
def refuse(*_):
    raise OSError(errno.ENOLCK, "No locks available")
fcntl.flock = refuse
with locked(pathlib.Path("out.tif").absolute()):
    os._exit(0)
"""


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_flock_is_locked_all_the_same(code, monkeypatch):
    def refuse(*_):
        raise OSError(code, "not on this disk")

    monkeypatch.setattr("fcntl.flock", refuse)
    with locked(Path("out.tif").absolute()), pytest.raises(InputError, match="Another run"):
        deblur_file("a.npy", "out.tif", COPY)
    if code == errno.ENOLCK:  # a killed run leaves its lock behind
        subprocess.run([sys.executable, "-c", HOLDS_A_LOCK], check=True)
        assert list(Path().glob(".*lock*"))
    deblur_file("a.npy", "out.tif", COPY)
    assert sorted(path.name for path in Path().iterdir()) == ["a.npy", "out.tif"]

"""Interrupted runs, and runs on a cluster."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time

import dask.array as da
import numpy as np
import pytest
import tifffile
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from scenes import BLUR, fluorescence

from napari_epp import Recipe, deblur, deblur_file
from napari_epp.files.reading import open_image
from napari_epp.methods.adaptive.method import Adaptive
from napari_epp.psf._models import Gaussian

COMMAND = [sys.executable, "-m", "napari_epp.cli", "deblur", "--gaussian", "1.5"]


def write_series(path, frames, shape=(24, 24)):
    pixels = np.stack([np.roll(fluorescence(shape).image, t) for t in range(frames)])
    tifffile.imwrite(path, pixels, imagej=True, metadata={"axes": "TYX"})
    return pixels


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("suffix", [".ome.tif", ".ome.zarr"])
def test_a_kill_before_any_change_to_the_disk_loses_nothing(tmp_path, suffix, monkeypatch):
    """From the nth renaming or removal on, all of them fail, as they would in death."""
    source, start = tmp_path / "in.tif", tmp_path / "start"
    pixels, original = write_series(source, 2), source.read_bytes()
    old, new = (deblur(pixels, BLUR, iterations=n) for n in (1, 2))
    deblur_file(source, start / f"out{suffix}", BLUR, iterations=1, components=True)
    names = {"restored": "out", "smooth": "out_smooth", "correction": "out_correction"}

    def run(folder):
        deblur_file(
            source, folder / f"out{suffix}", BLUR, iterations=2, components=True, overwrite=True
        )

    def mortal(function, left):
        def call(*args, **kwargs):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return function(*args, **kwargs)

        return call

    for allowed in itertools.count():
        folder, left = shutil.copytree(start, tmp_path / str(allowed)), [allowed]
        with monkeypatch.context() as patch:
            for name in ("rename", "replace", "unlink"):
                patch.setattr(os, name, mortal(getattr(os, name), left))
            try:
                run(folder)
                break
            except (Killed, BaseExceptionGroup):
                pass
        for layer, name in names.items():
            path = folder / (name + suffix)
            kept = path if path.exists() else next(folder.glob(f"*.partial/*/{layer}.replaced"))
            assert any(np.array_equal(open_image(kept).data, getattr(r, layer)) for r in (old, new))
        run(folder)
        for layer, name in names.items():
            assert_array_equal(open_image(folder / (name + suffix)).data, getattr(new, layer))
        assert len(list(folder.iterdir())) == 3
    assert allowed > 10
    assert source.read_bytes() == original


@pytest.mark.parametrize(
    ("how", "sharpness"), [(signal.SIGKILL, 0), (signal.SIGINT, 0), (signal.SIGKILL, 1)]
)
def test_a_killed_zarr_run_resumes_unless_its_settings_changed(
    tmp_path, how, sharpness, monkeypatch
):
    source, output = tmp_path / "in.tif", tmp_path / "out.ome.zarr"
    pixels = write_series(source, 100, (128, 128))
    process = subprocess.Popen([*COMMAND, source, "-o", output], stderr=subprocess.PIPE, text=True)
    wait_for(lambda: len(list(tmp_path.glob("*.partial/*/done/*"))) >= 10)
    process.send_signal(how)
    complaint = process.communicate()[1]
    assert process.returncode != 0
    assert not output.exists()
    assert how == signal.SIGKILL or complaint.splitlines() == [
        "Interrupted. Run the same command again to resume."
    ]

    solved, solve = [], Adaptive.solve
    monkeypatch.setattr(Adaptive, "solve", lambda *args: solved.append(1) or solve(*args))
    deblur_file(source, output, Recipe(psf=(Gaussian((1.5,)),)), sharpness=sharpness)
    assert len(solved) == 100 if sharpness else 0 < len(solved) <= 91
    assert_array_equal(open_image(output).data, deblur(pixels, BLUR, sharpness=sharpness).restored)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as local:
        yield local


def test_a_cluster_survives_the_loss_of_a_worker(tmp_path, cluster):
    source, output = tmp_path / "in.tif", tmp_path / "out.ome.zarr"
    pixels = write_series(source, 100, (128, 128))
    with Client(cluster, set_as_default=False) as client:
        victim = next(iter(client.run(os.getpid).values()))
    process = subprocess.Popen(
        [*COMMAND, source, "-o", output, "--scheduler", cluster.scheduler_address]
    )
    wait_for(lambda: len(list(tmp_path.glob("*.partial/*/done/*"))) >= 10)
    os.kill(victim, signal.SIGKILL)
    assert not output.exists()
    assert process.wait(120) == 0
    assert_array_equal(open_image(output).data, deblur(pixels, BLUR).restored)


def test_an_active_client_does_the_solving(tmp_path, cluster, monkeypatch):
    image = fluorescence((300, 300)).image
    expected = deblur(image, BLUR, memory="6MB").restored
    monkeypatch.setattr(Adaptive, "solve", None)  # in this process only
    with Client(cluster):
        assert_array_equal(deblur(image, BLUR, memory="6MB").restored, expected)
        lazy = da.from_array(image, 128).persist()
        assert_array_equal(deblur(lazy, BLUR, memory="6MB", store=tmp_path).restored, expected)

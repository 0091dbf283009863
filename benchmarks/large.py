"""Time and peak memory of the command on a large TIFF, and on one with a tenth of its pixels.

python benchmarks/large.py     (Linux or macOS, with 1 GB of temporary disk)
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing import get_context
from pathlib import Path

import tifffile
from measuring import specimen, table

SIDES = (2590, 8192)
RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def write(path: Path, side: int) -> None:
    tifffile.imwrite(path, specimen((side, side))[0])


def measure(folder: Path, side: int, suffix: str) -> tuple[float, int]:
    source = folder / f"{side}.tif"
    if not source.exists():  # elsewhere, because a child inherits its parent's peak memory
        writer = get_context("spawn").Process(target=write, args=(source, side))
        writer.start()
        writer.join()
    flags = ["-o", source.with_suffix(suffix), "--gaussian", "2", "--memory", "1GB"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "napari_epp.cli", "deblur", source, *flags]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("The command failed.")
    return time.perf_counter() - start, usage.ru_maxrss * RSS_UNIT


def rows(folder: Path) -> Iterator[list[str]]:
    measure(folder, 128, ".ome.tif")  # compiles
    for suffix in (".ome.tif", ".ome.zarr"):
        small, large = (measure(folder, side, suffix) for side in SIDES)
        cells = [f"{time:.1f} s, {peak / 1e6:.0f} MB" for time, peak in (small, large)]
        yield [suffix, *cells, f"{large[0] / small[0]:.1f}×", f"{large[1] / small[1]:.2f}×"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        table(["Output", *(f"{side}²" for side in SIDES), "Time", "Memory"], rows(Path(name)))

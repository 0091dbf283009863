"""Time and peak memory of the command on a large TIFF, and on one with a tenth of its pixels.

python benchmarks/large.py     (Linux or macOS, with 1 GB of temporary disk)
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import tifffile
from measuring import command, elsewhere, specimen, table

SIDES = (2590, 8192)


def write(path: Path, side: int) -> None:
    tifffile.imwrite(path, specimen((side, side))[0])


def measure(folder: Path, side: int, suffix: str) -> tuple[float, int]:
    source = folder / f"{side}.tif"
    if not source.exists():
        elsewhere(write, source, side)
    flags = "-o", source.with_suffix(suffix), "--gaussian", "2", "--memory", "1GB"
    return command("deblur", source, *flags)


def rows(folder: Path) -> Iterator[list[str]]:
    measure(folder, 128, ".ome.tif")  # compiles
    for suffix in (".ome.tif", ".ome.zarr"):
        small, large = (measure(folder, side, suffix) for side in SIDES)
        cells = [f"{time:.1f} s, {peak / 1e6:.0f} MB" for time, peak in (small, large)]
        yield [suffix, *cells, f"{large[0] / small[0]:.1f}×", f"{large[1] / small[1]:.2f}×"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        table(["Output", *(f"{side}²" for side in SIDES), "Time", "Memory"], rows(Path(name)))

"""Time and peak memory of the command on a widefield stack, with its full PSF and the fit.

python benchmarks/stack.py     (Linux or macOS)
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import specimens
import tifffile
from measuring import OFFSET, camera, command, elsewhere, seconds, table
from rivals import accelerated_lucy
from scipy import signal

from napari_epp import psf

PLANES, SIDES = 40, (384, 1214)
SPACING = 0.25, 0.1, 0.1
FLAGS = [
    *("--microscope", "widefield", "--na", "1.4", "--emission", "520", "--immersion", "1.515"),
    *("--spacing", ",".join(map(str, SPACING)), "--axes", "ZYX", "--memory", "4GB"),
]
KERNEL = psf.widefield(spacing=SPACING, na=1.4, emission=520, immersion=1.515)


def write(path: Path, name: str, side: int) -> None:
    """A small specimen in the middle planes, blurred and then mirrored out to any size."""
    scene = getattr(specimens, name)((PLANES - 12, 128, 128), np.random.default_rng(4), 0.7)
    scene = np.pad(scene, ((6, 6), (0, 0), (0, 0)))
    scene = np.pad(scene, ((0, 0), (128, 128), (128, 128)), "symmetric")
    light = signal.fftconvolve(scene, KERNEL, "same")[:, 128:-128, 128:-128]
    light = np.pad(light, ((0, 0), (0, side - 128), (0, side - 128)), "symmetric")
    tifffile.imwrite(path, camera(5 + 800 * light / np.percentile(light, 99.9)))


def peer_iteration(path: Path) -> float:
    steps = accelerated_lucy(tifffile.imread(path), KERNEL, OFFSET)
    return seconds(lambda: next(steps), 4)


def measure(folder: Path, name: str, side: int) -> tuple[float, int]:
    if not (source := folder / f"{name}{side}.tif").exists():
        elsewhere(write, source, name, side)
    return command("deblur", source, "-o", source.with_suffix(".ome.tif"), *FLAGS)


def rows(folder: Path) -> Iterator[list[str]]:
    for name in ("nuclei", "fibres"):
        measure(folder, name, 128)  # compiles
        small, large = (measure(folder, name, side) for side in SIDES)
        peer = elsewhere(peer_iteration, folder / f"{name}{SIDES[0]}.tif")
        cells = [f"{time:.0f} s, {peak / 1e6:.0f} MB" for time, peak in (small, large)]
        growth = f"{large[0] / small[0]:.1f}×", f"{large[1] / small[1]:.2f}×"
        yield [name.title(), cells[0], f"{small[0] / peer:.0f}", cells[1], *growth]


if __name__ == "__main__":
    small, large = (f"{PLANES} × {side}²" for side in SIDES)
    with tempfile.TemporaryDirectory() as path:
        header = "Specimen", small, "In the peer's iterations", large, "Time", "Memory"
        table(header, rows(Path(path)))

"""A batch's time and memory, and what can be measured on the outputs of a generated experiment.

python benchmarks/batch.py speed              12 and 120 small stacks
python benchmarks/batch.py accuracy [FOLDER]  two conditions, three colours and beads
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import tifffile
from measuring import GAIN, OFFSET, table
from scipy import fft, ndimage
from scipy.spatial import KDTree
from skimage.feature import peak_local_max

from napari_epp import psf
from napari_epp.common import Array, Shape

VOXEL = np.array([0.25, 0.1, 0.1])
OPTICS = "--microscope", "widefield", "--na", "1.3", "--immersion", "oil"
SPHERICAL = 0.3  # radians at 520 nm, which the label does not tell
# Each colour's emission in nm, its shift in µm, and its magnification.
COLOURS = {
    "DAPI": (460, (0, 0, 0), 1),
    "GFP": (520, (0.15, 0.04, -0.03), 1.001),
    "Cy5": (670, (0.4, 0.11, 0.06), 1.004),
}
# The spots in a field, the photons of each, and the distance in µm from GFP to Cy5.
CONDITIONS = {"control": (15, 8000, 0.0), "treated": (30, 12000, 0.2)}
FIELD, FIELDS = (24, 160, 160), 3
APERTURE = 3, 4, 4  # voxels from a spot's peak, within which it is measured


@cache
def transfer(emission: float, grid: Shape) -> Array:
    aberration = SPHERICAL * 520 / emission, 0
    optics = psf.Microscope("widefield", na=1.3, emission=emission, spherical=aberration)
    kernel = optics.array(VOXEL.tolist())
    offsets = (np.arange(n) - n // 2 for n in kernel.shape)
    wrapped = np.zeros(grid)
    np.add.at(wrapped, np.ix_(*(at % n for at, n in zip(offsets, grid, strict=True))), kernel)
    return fft.rfftn(wrapped)


def imaged(colour: str, shape: Shape, places: Array, photons: float, seed: int) -> Array:
    """Points at any place between voxels, through that colour's optics and a camera."""
    emission, shift, magnification = COLOURS[colour]
    middle, grid = (np.array(shape) - 1) / 2, (3 * shape[0], shape[1] + 96, shape[2] + 96)
    places = middle + (places - middle) * (1, magnification, magnification) + shift / VOXEL
    frequencies = fft.fftfreq(grid[0]), fft.fftfreq(grid[1]), fft.rfftfreq(grid[2])
    z, y, x = (
        np.exp(-2j * np.pi * np.outer(f, at)) for f, at in zip(frequencies, places.T, strict=True)
    )
    spectrum = (z[:, None] * y) @ x.T * transfer(emission, grid)
    light = photons * fft.irfftn(spectrum, grid)[tuple(map(slice, shape))] + 5
    rng = np.random.default_rng([seed, emission])
    return np.rint(OFFSET + GAIN * (rng.poisson(light.clip(0)) + rng.normal(0, 1.5, shape)))


def write(path: Path, channels: dict[str, Array]) -> None:
    metadata = {f"PhysicalSize{a}": size for a, size in zip("ZYX", VOXEL.tolist(), strict=True)}
    described = {"Name": [*channels], "EmissionWavelength": [COLOURS[c][0] for c in channels]}
    path.parent.mkdir(parents=True, exist_ok=True)
    pixels = np.array([*channels.values()], np.uint16)
    tifffile.imwrite(path, pixels, metadata={"axes": "CZYX", "Channel": described, **metadata})


def scattered(shape: Shape, count: int, rng: np.random.Generator) -> Array:
    """Random places, at least 1.2 µm apart, so that each spot can be measured on its own."""
    places = np.empty((0, 3))
    while len(places) < count:
        place = rng.uniform((6, 10, 10), np.subtract(shape, (8, 10, 10)))
        if np.hypot(*(places - place).T[1:]).min(initial=np.inf) > 12:
            places = np.vstack([places, place])
    return places


def command(*words: object) -> tuple[float, float, int]:
    """The seconds, the processor's seconds and the peak bytes of napari-epp, in all processes."""
    start, line = time.perf_counter(), [sys.executable, "-m", "napari_epp.cli", *map(str, words)]
    process, peak, used = psutil.Popen(line, stdout=subprocess.DEVNULL), 0, {}
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children()]
            peak = max(peak, sum(member.memory_info().rss for member in family))
            used |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
        time.sleep(0.1)
    if process.returncode:
        sys.exit("The command failed.")
    return time.perf_counter() - start, sum(used.values()), peak


def speed(folder: Path) -> None:
    def row(count: int) -> list[object]:
        for number in range(count):
            places = scattered(shape := (16, 64, 64), 6, np.random.default_rng(number))
            write(
                folder / f"{count}/{number}.ome.tif",
                {"GFP": imaged("GFP", shape, places, 3e4, number)},
            )
        wall, used, peak = command(
            "deblur", folder / str(count), "-o", folder / f"out{count}", *OPTICS
        )
        return [
            count,
            f"{wall:.1f} s",
            f"{wall / count:.2f} s",
            f"{used / wall:.2f}",
            f"{peak / 1e6:.0f} MB",
        ]

    row(1)  # compiles
    table(["Stacks", "Time", "For each", "Cores in use", "Peak memory"], map(row, (12, 120)))


def write_experiment(folder: Path) -> None:
    """Write the beads, and fields with a nucleus and with pairs of spots in two colours."""
    rng = np.random.default_rng(0)
    grid = np.mgrid[11:12, 20:160:40, 20:160:40].reshape(3, -1).T + rng.uniform(-1, 1, (16, 3))
    write(folder / "beads.ome.tif", {c: imaged(c, FIELD, grid, 3e5, 0) for c in COLOURS})
    for condition, (count, photons, distance) in CONDITIONS.items():
        for number in range(FIELDS):
            places, seed = scattered(FIELD, count, rng), int(rng.integers(2**31))
            steps, ball = rng.normal(size=(count, 3)), rng.normal(size=(1500, 3))
            steps *= distance / np.linalg.norm(steps, axis=1, keepdims=True) / VOXEL
            ball *= rng.random((1500, 1)) ** (1 / 3) / np.linalg.norm(ball, axis=1, keepdims=True)
            nucleus = np.divide(FIELD, 2) + ball * (5, 30, 40)
            scenes = (nucleus, 3000), (places, photons), (places + steps, photons)
            pairs = zip(COLOURS, scenes, strict=True)
            channels = {colour: imaged(colour, FIELD, *scene, seed) for colour, scene in pairs}
            write(folder / f"fields/{condition}_{number}.ome.tif", channels)


def spots(volume: Array) -> tuple[Array, Array]:
    """The centroids in µm and the photons of the peaks over a fifth of the tenth highest."""
    signal = (volume - np.median(volume)) / GAIN
    smooth = ndimage.gaussian_filter(signal, 1)
    peaks = peak_local_max(smooth, 2, exclude_border=False)
    peaks = peaks[smooth[tuple(peaks.T)] > 0.2 * smooth[tuple(peaks[9])]]
    centres, photons = [], []
    for peak in peaks:
        corner = np.maximum(peak - APERTURE, 0)
        box = signal[tuple(map(slice, corner, peak + APERTURE + 1))]
        centres.append(corner + ndimage.center_of_mass((box - 0.1 * box.max()).clip(0)))
        photons.append(box.sum())
    return np.array(centres) * VOXEL, np.array(photons)


def measured(paths: list[Path]) -> Iterator[str]:
    fields = [[spots(channel) for channel in tifffile.imread(path)[1:]] for path in paths]
    yield ", ".join(str(sum(len(field[c][0]) for field in fields)) for c in (0, 1))
    photons = (np.concatenate([field[c][1] for field in fields]) for c in (0, 1))
    yield ", ".join(f"{values.mean():,.0f} ± {values.std():,.0f}" for values in photons)
    steps = np.concatenate([red[KDTree(red).query(at)[1]] - at for (at, _), (red, _) in fields])
    distances = 1000 * np.linalg.norm(steps, axis=1)
    yield f"{distances.mean():.0f} ± {distances.std():.0f} nm"
    yield ", ".join(f"{1000 * step:+.0f}" for step in steps.mean(axis=0))


def accuracy(folder: Path) -> None:
    write_experiment(folder)
    beads = "--beads", folder / "beads.ome.tif"
    runs = {"No beads": OPTICS, "Averaged beads": beads, "Fitted to the beads": (*beads, *OPTICS)}
    outputs = {}
    for name, flags in runs.items():
        outputs[name] = folder / name.lower().replace(" ", "_")
        command("deblur", folder / "fields", "-o", outputs[name], *flags)

    def rows() -> Iterator[list[str]]:
        for condition, (count, photons, distance) in CONDITIONS.items():
            yield [
                condition,
                "Truth",
                str(FIELDS * count),
                f"{photons:,}",
                f"{1000 * distance:.0f} nm",
                "",
            ]
            for name, output in outputs.items():
                yield ["", name, *measured(sorted(output.glob(f"{condition}*.tif")))]

    table(
        ["Condition", "", "Spots (GFP, Cy5)", "Photons in each", "From GFP to Cy5", "Mean z, y, x"],
        rows(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "accuracy"])
    parser.add_argument("folder", type=Path, nargs="?", help="to keep the files in")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        {"speed": speed, "accuracy": accuracy}[arguments.what](arguments.folder or Path(temporary))

"""What the benchmarks share: timing, simulated images and Markdown tables."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from multiprocessing import get_context

import numpy as np
from scipy import signal

from napari_epp import psf
from napari_epp.common import Array, Shape, T
from napari_epp.samples import phantom

OFFSET, GAIN = 100, 2
RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def seconds(job: Callable[[], object], repeats: int = 1) -> float:
    """The fastest of `repeats` runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def command(*words: object) -> tuple[float, int]:
    """The seconds and the peak bytes of one run of napari-epp."""
    start, line = time.perf_counter(), [sys.executable, "-m", "napari_epp.cli", *map(str, words)]
    _, status, usage = os.wait4(subprocess.Popen(line, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit("The command failed.")
    return time.perf_counter() - start, usage.ru_maxrss * RSS_UNIT


def elsewhere(function: Callable[..., T], *arguments: object) -> T:
    """Call it in another process, because a command inherits its parent's peak memory."""
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Print each row as soon as it has been measured."""

    def line(cells: Iterable[object]) -> None:
        print("|", " | ".join(map(str, cells)), "|", flush=True)

    line(header := list(header))
    line(["---"] * len(header))
    for row in rows:
        line(row)
    print()


def observed(scene: Array, kernel: Array) -> tuple[Array, Array]:
    """The part of the blurred scene that saw only real neighbours, and the truth there."""
    sides = zip(scene.shape, kernel.shape, strict=True)
    return signal.fftconvolve(scene, kernel, "valid"), scene[
        tuple(slice(m // 2, n - m // 2) for n, m in sides)
    ]


def camera(photons: Array) -> Array:
    """Shot noise, read noise, gain and offset, in 16 bits."""
    rng = np.random.default_rng(0)
    electrons = rng.poisson(np.maximum(photons, 0)) + rng.normal(0, 1.5, photons.shape)
    return np.rint(OFFSET + GAIN * electrons).astype(np.uint16)


def widefield_core() -> Array:
    """The middle 15 × 25 × 25 voxels of a widefield PSF, so that small scenes can hold it."""
    whole = psf.widefield(spacing=(0.25, 0.1, 0.1), na=1.2, emission=520, immersion=1.33)
    halves = zip(whole.shape, (7, 12, 12), strict=True)
    core = whole[tuple(slice(n // 2 - half, n // 2 + half + 1) for n, half in halves)]
    return core / core.sum()


def specimen(shape: Shape) -> tuple[Array, Array]:
    """A fluorescence image of any size for timing, and its PSF."""
    kernel = psf.gaussian(2) if len(shape) == 2 else widefield_core()
    light, _ = observed(1000 * phantom((46, 152, 152) if len(shape) == 3 else (528, 528)), kernel)
    light = light[tuple(map(slice, shape))]
    return camera(
        np.pad(light, [(0, n - m) for n, m in zip(shape, light.shape, strict=True)], "symmetric")
    ), kernel

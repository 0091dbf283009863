"""The whole default call beside 50 iterations of scikit-image's Richardson-Lucy.

python benchmarks/speed.py
"""

import math
import time
import tracemalloc
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from measuring import seconds, specimen, table
from scipy import fft
from skimage import restoration

from napari_epp import deblur
from napari_epp.common import finish
from napari_epp.methods.adaptive.solve import solve
from napari_epp.methods.grid import Grid

SHAPES = [(256, 256), (512, 512), (1024, 1024), (2048, 2048), (4096, 4096), (32, 256, 256)]


def times() -> Iterator[list[str]]:
    for shape in SHAPES:
        image, kernel = specimen(shape)
        deblur(image[..., :64, :64], kernel)  # compiles, or loads the compiled loops
        ours = seconds(partial(deblur, image, kernel), 3)
        single = image.astype(np.float32), kernel.astype(np.float32)
        peer = seconds(partial(restoration.richardson_lucy, *single, 50, clip=False))
        yield [" × ".join(map(str, shape)), f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.2f}"]


def transform_share(job: Any) -> float:
    spent: list[float] = []

    def timed(transform: Any, *args: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = transform(*args, **options)
        spent.append(time.perf_counter() - start)
        return result

    with ExitStack() as patches:
        for name in ("rfftn", "ifftn", "irfft"):
            patches.enter_context(mock.patch.object(fft, name, partial(timed, getattr(fft, name))))
        total = seconds(job)
    return sum(spent) / total


def peak_bytes(job: Any) -> int:
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def anatomy() -> Iterator[list[str]]:
    """One solve without tiles."""
    for shape in ((2048, 2048), (32, 256, 256)):
        image, kernel = specimen(shape)
        settings, lead = deblur(image, kernel).settings, (None,) * (3 - len(shape))

        def job(volumes: Any = (image[lead], kernel[lead]), settings: Any = settings) -> None:
            finish(solve(*volumes, settings))

        share = np.median([transform_share(job) for _ in range(3)])
        copies = peak_bytes(job) / (4 * math.prod(Grid(image[lead].shape, kernel[lead]).shape))
        yield [" × ".join(map(str, shape)), f"{share:.0%}", f"{copies:.1f}"]


if __name__ == "__main__":
    table(["Image", "napari-epp", "Richardson-Lucy", "Ratio"], times())
    table(["Image", "Time in transforms", "Peak memory in float32 grids"], anatomy())

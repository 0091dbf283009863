"""The paper's two tables for a grey 8-bit image, and ADMM's time beside IRLS's.

python benchmarks/paper.py cameraman.png
"""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import product

import imageio.v3 as iio
import numpy as np
from measuring import seconds, table

from napari_epp import deblur, psf
from napari_epp.analysis import baselines, metrics
from napari_epp.common import Array

POWERS = (1.01, 1.05, 1.1, 1.2)
project = partial(deblur, method="projection")


def noisy(truth: Array, kernel: Array, percent: int) -> Array:
    blurred = baselines.blurred(truth, kernel)
    return baselines.with_white_noise(blurred, percent / 100, np.random.default_rng(0))


def rows(truth: Array, basis: str) -> Iterator[list[object]]:
    for name, size, percent in product(("disk", "gaussian"), (5, 10, 15), (1, 5, 10)):
        kernel = getattr(psf, name)(size)
        image = noisy(truth, kernel, percent)
        runs = [project(image, kernel, basis=basis, p=p) for p in POWERS]
        results = runs[0].smooth, *(run.restored for run in runs)
        errors = [f"{metrics.relative_error(x, truth):.3f}" for x in results]
        similarities = [f"{metrics.mssim(x, truth, 255):.3f}" for x in results]
        yield [name, size, f"{percent}%", runs[0].k, *errors, *similarities]


def race(truth: Array) -> Iterator[list[str]]:
    """Each solver gets the fewest iterations that bring it within a share of the optimum."""
    kernel = psf.gaussian(5)
    solve = partial(project, noisy(truth, kernel, 1).astype(np.float32), kernel, tolerance=1e-5)
    solve = partial(solve, k=solve(iterations=1).k)

    def objective(**options: object) -> float:
        x = solve(**options).restored.astype(float)
        return sum(np.sum(np.abs(np.diff(x, axis=axis)) ** 1.01) for axis in (0, 1))

    optimum = objective(iterations=3000)
    for gap in (0.01, 0.005):
        times, cells = [], []
        for solver, counts in (("admm", range(10, 500, 2)), ("irls", range(6, 60))):
            is_near = (
                n for n in counts if objective(solver=solver, iterations=n) <= (1 + gap) * optimum
            )
            count = next(is_near)
            times.append(seconds(partial(solve, solver=solver, iterations=count), 3))
            cells.append(f"{times[-1]:.3f} s, {count} iterations")
        yield [f"{gap:.1%}", *cells, f"{times[1] / times[0]:.0f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image")
    truth = iio.imread(parser.parse_args().image, mode="L").astype(float)
    columns = [f"{m} {x}" for m in ("error", "MSSIM") for x in ("smooth", *POWERS)]
    for basis in ("dct", "svd"):
        table([basis.upper(), "size", "noise", "k", *columns], rows(truth, basis))
    table(["Within", "ADMM", "IRLS", "Ratio"], race(truth))


if __name__ == "__main__":
    main()

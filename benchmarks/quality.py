"""The untuned default beside rivals that are tuned against the truth, on held-out problems.

python benchmarks/quality.py
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from measuring import OFFSET, table
from problems import problems
from rivals import accelerated_lucy, best_lucy, best_wiener
from spots import Spots, bright_spots, faint_spots

from napari_epp import deblur
from napari_epp.common import Array

LUCY_ITERATIONS = 15  # where there is no truth to stop by


def psnr_rows() -> Iterator[list[str]]:
    leads = []
    for problem in problems("reported"):
        result = deblur(problem.image, problem.kernel)
        images = problem.image, best_lucy(problem)[0], best_wiener(problem), result.restored
        scores = [problem.psnr(x) for x in images]
        leads.append(scores[3] - max(scores[1:3]))
        figures = (f"{score:.1f}" for score in scores)
        yield [problem.name, *figures, f"{result.settings.sparsity:.1f}", f"{leads[-1]:+.2f}"]
    for name, summary in (("Median", np.median), ("Mean", np.mean), ("Worst", np.min)):
        yield [f"**{name}**", *[""] * 5, f"**{summary(leads):+.2f}**"]


def spot_rows() -> Iterator[list[str]]:
    for spots in faint_spots("reported"):
        yield [f"F1: {spots.name}", *(f"{spots.f1(x):.2f}" for x in _pictures(spots))]
    spots = bright_spots("reported")
    yield ["Error in the light", *(f"{spots.flux_error(x):.1%}" for x in _pictures(spots))]


def _pictures(spots: Spots) -> tuple[Array, ...]:
    lucy = accelerated_lucy(spots.image, spots.kernel, OFFSET)
    ours = deblur(spots.image, spots.kernel).restored
    return spots.image, next(islice(lucy, LUCY_ITERATIONS - 1, None)), ours


if __name__ == "__main__":
    rivals = ["Input", "Richardson-Lucy", "Wiener"]
    table(["Problem", *rivals, "napari-epp", "Sparsity", "Lead"], psnr_rows())
    table(["Spots", *rivals[:2], "napari-epp"], spot_rows())

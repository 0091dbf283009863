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
    exact, labelled = [], []
    for problem in problems("reported"):
        result = deblur(problem.image, problem.kernel)
        images = problem.image, best_lucy(problem)[0], best_wiener(problem), result.restored
        scores, from_label = [problem.psnr(x) for x in images], ""
        exact.append(scores[3] - max(scores[1:3]))
        if problem.label:
            result = deblur(problem.image, problem.label[0], spacing=problem.label[1])
            labelled.append(problem.psnr(result.restored) - max(scores[1:3]))
            from_label = f"{labelled[-1]:+.2f}"
        yield [problem.name, *(f"{s:.1f}" for s in scores), f"{exact[-1]:+.2f}", from_label]
    for name, summary in (("Median", np.median), ("Mean", np.mean), ("Worst", np.min)):
        yield [f"**{name}**", *[""] * 4, *(f"**{summary(x):+.2f}**" for x in (exact, labelled))]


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
    table(["Problem", *rivals, "napari-epp", "Lead", "Lead from the label"], psnr_rows())
    table(["Spots", *rivals[:2], "napari-epp"], spot_rows())

"""Set the sparse solver by how well it predicts pixels that it was not shown.

Both choices are means, weighted by the evidence, so that a near tie does not act as a switch.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from napari_epp.common import Array, Progress, Shape, Steps
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.methods.adaptive.sparse import Sparse
from napari_epp.methods.grid import margin
from napari_epp.methods.settings import Settings
from napari_epp.tuning import TUNING

LEAST_HIDDEN = 100
WIDEST_MARGIN = (8, 12, 12)  # for a volume; beyond it, haze may wrap around
CHECKS = (12, 17, 24, 34, 48, 68, 96, 136, 192)  # iterations


def spot_size_and_iterations(
    crop: Array, kernel: Array, settings: Settings
) -> Steps[dict[str, float]]:
    """Those two settings, or nothing if the crop is too small to tell."""
    reach = margin(kernel) if len(crop) == 1 else tuple(map(min, margin(kernel), WIDEST_MARGIN))
    problem = Problem(crop, kernel, replace(settings, sharpness=0), reach)
    hidden = _scattered(problem.b.shape) & (problem.role > 0)
    if np.count_nonzero(hidden) < LEAST_HIDDEN:
        return {}
    values = problem.b[hidden]
    _hide(problem, hidden)
    noise = problem.noise(problem.b[hidden])

    sizes = TUNING.spot_sizes if settings.spot_size is None else (settings.spot_size,)
    curves: list[Array] = []
    for done, size in enumerate(sizes):
        if size > max(sizes[:done], default=size) and np.argmin([c.min() for c in curves]) > 0:
            break  # the first size is already too large
        solver, chi2 = Sparse(problem, size), np.empty(0)
        best = min((curve.min() for curve in curves), default=np.inf)
        for check in CHECKS:
            while solver.iterations < check:
                yield Progress((done + solver.iterations / CHECKS[-1]) / len(sizes), "Trying out")
                solver.step()
            chi2 = np.r_[chi2, np.sum(((values - solver.blurred()[hidden]) / noise) ** 2)]
            fall = chi2[-2] - chi2[-1] if len(chi2) > 1 else np.inf
            if fall < max(
                TUNING.settled_fall * chi2[-1], (chi2[-1] - best) / TUNING.hopeless_falls
            ):
                break
        curves.append(chi2)
    return _weighed(np.array(sizes[: len(curves)]), curves, len(values))


def _scattered(shape: Shape) -> Array:
    """Random pixels that turn with the image, so that exchanging y and x changes nothing."""
    planes, rows, columns = shape
    y, x = np.ogrid[:rows, :columns]
    low, high = np.minimum(y, x), np.maximum(y, x)
    draws = np.random.default_rng(0).random((planes, min(rows, columns), max(rows, columns)))
    return draws[:, low, high] < TUNING.hidden_share


def _hide(problem: Problem, hidden: Array) -> None:
    """Put their neighbours' mean in their place, as the solver's first guess comes from b."""
    near = problem.grid.gaussian((0, 1, 1))
    totals, counts = (problem.grid.filtered(x * ~hidden, near) for x in (problem.b, 1))
    problem.b[hidden], problem.role[hidden] = (totals / np.maximum(counts, 0.01))[hidden], 0


def _weighed(sizes: Array, curves: list[Array], count: int) -> dict[str, float]:
    least = np.array([curve.min() for curve in curves])
    scale = TUNING.evidence_scale * max(least.min() / count, 1)  # a misfit weakens all evidence
    weights = softmax(-least / scale - TUNING.spot_size_cost * sizes**2)
    slack = TUNING.misfit_margin * max(least.min() - TUNING.explained_chi2 * count, 0)

    def log_iterations(curve: Array) -> float:
        checks, falling = np.log(CHECKS[: len(curve)]), np.minimum.accumulate(curve)
        soon_enough = np.interp(-(curve.min() + slack), -falling, checks) if slack else np.inf
        return float(min(softmax(-curve / scale) @ checks, soon_enough))

    stops = list(map(log_iterations, curves))
    return {
        "spot_size": float(np.sqrt(weights @ sizes**2)),
        "sparse_iterations": max(round(np.exp(weights @ stops)), TUNING.least_sparse_iterations),
    }

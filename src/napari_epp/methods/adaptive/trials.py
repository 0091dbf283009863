"""Set the sparse solver by how well it predicts pixels that it was not shown.

Two candidates are compared pixel by pixel, as a few bright ones can make any χ² differ by chance.
Both choices are then means, weighted by that evidence and by what is usual, so that a near tie
does not act as a switch. The hidden pixels often tie where the results differ by several dB.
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
WIDEST_MARGIN = (16, 20, 20)  # for a volume; with less, fitting the wrapped haze passes for gain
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
    noise = problem.camera.noise(problem.b[hidden])

    sizes = TUNING.spot_sizes if settings.spot_size is None else (settings.spot_size,)
    trials: list[Array] = []  # the hidden pixels' squared errors, a row for each check
    for done, size in enumerate(sizes):
        least = [errors.sum(axis=1).min() for errors in trials]
        if size > max(sizes[:done], default=size) and np.argmin(least) > 0:
            break  # the first size is already too large
        solver, rows = Sparse(problem, size), []
        for check in CHECKS:
            while solver.iterations < check:
                yield Progress((done + solver.iterations / CHECKS[-1]) / len(sizes), "Trying out")
                solver.step()
            predicted = solver.blurred()[hidden[problem.grid.seen]]
            rows.append(np.square((values - predicted) / noise, dtype=float))
            if len(rows) > 1 and _is_over(rows[-2], rows[-1], min(least, default=np.inf)):
                break
        trials.append(np.array(rows))
    return _weighed(np.array(sizes[: len(trials)]), trials, _usual_iterations(problem.widths))


def _usual_iterations(widths: Array) -> float:
    """A wider PSF takes more of them."""
    return float(TUNING.usual_iterations * max(*widths[1:], 1) ** TUNING.iterations_power)


def _worse_by(errors: Array, others: Array) -> Array:
    """The difference in χ², in units of its own standard error."""
    differences = errors - others
    return differences.sum(axis=-1) / (np.linalg.norm(differences, axis=-1) + 1e-30)


def _is_over(before: Array, now: Array, best_chi2: float) -> bool:
    """It has settled, or falls too slowly to catch up with the best trial."""
    is_hopeless = TUNING.hopeless_falls * (before.sum() - now.sum()) < now.sum() - best_chi2
    return bool(is_hopeless or _worse_by(before, now) < TUNING.settled_evidence)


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


def _weighed(sizes: Array, trials: list[Array], usual: float) -> dict[str, float]:
    tuned = TUNING
    bests = np.array([errors[errors.sum(axis=1).argmin()] for errors in trials])
    unusual = tuned.unusual_size * (np.arange(len(sizes)) > 0)
    weights = softmax(-tuned.size_evidence * _worse_by(bests, bests[0]) - unusual)
    fault = max(bests.sum(axis=1).min() - tuned.explained_chi2 * bests.shape[1], 0)

    def log_iterations(errors: Array, best: Array) -> float:
        checks = np.log(CHECKS[: len(errors)])
        unusual = ((checks - np.log(usual)) / tuned.iterations_spread) ** 2
        likely = softmax(-tuned.iterations_evidence * _worse_by(errors, best) - unusual) @ checks
        falling = np.minimum.accumulate(errors.sum(axis=1))
        soon_enough = np.interp(-(best.sum() + tuned.misfit_margin * fault), -falling, checks)
        return float(min(likely, soon_enough) if fault else likely)

    stops = list(map(log_iterations, trials, bests))
    return {
        # Sampled, a narrow Gaussian's variance grows about as the fourth power of its σ.
        "spot_size": float(weights @ sizes**4) ** 0.25,
        "sparse_iterations": round(np.exp(weights @ stops)),
    }

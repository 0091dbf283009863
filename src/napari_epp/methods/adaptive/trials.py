"""Set the sparse solver by how well it predicts pixels that it was not shown.

Two candidates are compared pixel by pixel, as a few bright ones can make any χ² differ by chance.
Both choices are then means, weighted by that evidence and by what is usual, so that a near tie
does not act as a switch.

Tuning by hidden pixels is from J. Batson and L. Royer, Noise2Self, Proc. ICML, 524 (2019).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from napari_epp.common import Array, Progress, Shape, Steps
from napari_epp.methods.adaptive.model import UNKNOWN, Model
from napari_epp.methods.adaptive.sparse import Sparse, SparseTuning
from napari_epp.methods.grid import margin
from napari_epp.methods.levels import Haze
from napari_epp.methods.settings import Settings

LEAST_HIDDEN = 100
WIDEST_MARGIN = (16, 20, 20)  # for a volume; with less, fitting the wrapped haze passes for gain
CHECKS = (12, 17, 24, 34, 48, 68, 96, 136, 192)  # iterations
HIDDEN_SHARE = 0.3


@dataclass(frozen=True)
class TrialTuning:
    spot_sizes: tuple[float, ...] = (0.55, 0.0, 0.8)  # in pixels, the usual one first
    evidence: float = 3.0  # the logarithm of the odds, for each standard error by which χ² is worse
    usual_iterations: float = 30.0  # for a PSF with a σ of one pixel; they grow as √σ
    iterations_spread: float = 0.35  # of their logarithm


def trial_model(crop: Array, kernel: Array, settings: Settings, haze: Haze | None) -> Model:
    is_wide = len(crop) > 1 and haze is None
    reach = tuple(map(min, margin(kernel), WIDEST_MARGIN)) if is_wide else None
    return Model(crop, kernel, replace(settings, sharpness=0), reach, haze)


def spot_size_and_iterations(
    model: Model, pace: float, sparse: SparseTuning, tuning: TrialTuning
) -> Steps[dict[str, float]]:
    """Those two settings, or nothing if the crop is too small to tell.

    Iterations are counted as under the whole PSF, and the model needs `pace` times as many.
    """
    hidden = _scattered(model.b.shape) & (model.is_measured)
    if np.count_nonzero(hidden) < LEAST_HIDDEN:
        return {}
    values = model.b[hidden]
    _hide(model, hidden)
    noise = model.camera.noise(model.b[hidden])

    given = model.settings.spot_size
    sizes = tuning.spot_sizes if given is None else (given,)
    trials: list[Array] = []  # the hidden pixels' squared errors, a row for each check
    for done, size in enumerate(sizes):
        least = [errors.sum(axis=1).min() for errors in trials]
        if size > max(sizes[:done], default=size) and np.argmin(least) > 0:
            break  # the first size is already too large
        solver, rows = Sparse(model, size, sparse), []
        for check in CHECKS:
            while solver.iterations < pace * check:
                fraction = solver.iterations / pace / CHECKS[-1]
                yield Progress((done + fraction) / len(sizes), "Trying out")
                solver.step()
            predicted = solver.blurred()[hidden[model.grid.seen]]
            rows.append(np.square((values - predicted) / noise, dtype=float))
            if len(rows) > 1 and _is_over(rows[-2], rows[-1], min(least, default=np.inf)):
                break
        trials.append(np.array(rows))
    usual = tuning.usual_iterations * max(*model.widths[1:], 1) ** 0.5
    return _weighed(np.array(sizes[: len(trials)]), trials, usual, tuning)


def _worse_by(errors: Array, others: Array) -> Array:
    """The difference in χ², in units of its own standard error."""
    differences = errors - others
    return differences.sum(axis=-1) / (np.linalg.norm(differences, axis=-1) + 1e-30)


def _is_over(before: Array, now: Array, best_chi2: float) -> bool:
    """It gains less than a standard error, or falls too slowly to catch up with the best trial."""
    is_hopeless = before.sum() - now.sum() < now.sum() - best_chi2
    return bool(is_hopeless or _worse_by(before, now) < 1)


def _scattered(shape: Shape) -> Array:
    """Random pixels that turn with the image, so that exchanging y and x changes nothing."""
    planes, rows, columns = shape
    y, x = np.ogrid[:rows, :columns]
    low, high = np.minimum(y, x), np.maximum(y, x)
    draws = np.random.default_rng(0).random((planes, min(rows, columns), max(rows, columns)))
    return draws[:, low, high] < HIDDEN_SHARE


def _hide(model: Model, hidden: Array) -> None:
    """Put their neighbours' mean in their place, as the solver's first guess comes from b."""
    near = model.grid.gaussian((0, 1, 1))
    totals, counts = (model.grid.filtered(x, near) for x in (model.b * ~hidden, ~hidden))
    model.b[hidden], model.status[hidden] = (totals / np.maximum(counts, 0.01))[hidden], UNKNOWN


def _weighed(
    sizes: Array, trials: list[Array], usual: float, tuning: TrialTuning
) -> dict[str, float]:
    bests = np.array([errors[errors.sum(axis=1).argmin()] for errors in trials])
    unusual = tuning.evidence * (np.arange(len(sizes)) > 0)  # by one standard error
    weights = softmax(-tuning.evidence * _worse_by(bests, bests[0]) - unusual)

    def log_iterations(errors: Array, best: Array) -> float:
        checks = np.log(CHECKS[: len(errors)])
        unusual = ((checks - np.log(usual)) / tuning.iterations_spread) ** 2
        return float(softmax(-tuning.evidence * _worse_by(errors, best) - unusual) @ checks)

    stops = list(map(log_iterations, trials, bests))
    return {
        # Sampled, a narrow Gaussian's variance grows about as the fourth power of its σ.
        "spot_size": float(weights @ sizes**4) ** 0.25,
        "sparse_iterations": round(np.exp(weights @ stops)),
    }

"""The adaptive method on one volume: its two solvers, their blend, and the finish."""

import numpy as np

from napari_epp.camera import Fault
from napari_epp.common import Array, Progress, Steps, within
from napari_epp.methods.adaptive.along import along_structures
from napari_epp.methods.adaptive.dense import dense
from napari_epp.methods.adaptive.grain import without_added_grain
from napari_epp.methods.adaptive.light import clipped, matched_to_data
from napari_epp.methods.adaptive.missed import missed_spots
from napari_epp.methods.adaptive.prior import Prior
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.methods.adaptive.sparse import Sparse
from napari_epp.methods.interface import Solution
from napari_epp.methods.report import Report
from napari_epp.methods.settings import Settings
from napari_epp.methods.unchanged import unchanged
from napari_epp.numerics import f32
from napari_epp.tuning import TUNING

UNSEEN = (
    "Regions or planes that hold only NaN or one value were taken as not imaged, and left as they "
    "are."
)


def solve(image: Array, kernel: Array, settings: Settings, prior: Prior) -> Steps[Solution]:
    """x = (1 − sparsity) · dense + sparsity · sparse, with the settings from `choose`."""
    yield Progress(0, "Deblurring")
    if (image == image.flat[0]).all() or not np.isfinite(image).any():
        return unchanged(np.where(np.isinf(image), np.nan, image), k=1)
    problem, sparsity = Problem(image, kernel, settings), settings["sparsity"]
    grid = problem.grid
    penalty = prior.penalty(grid, settings)
    dense_count = int(settings["iterations"]) if sparsity < 1 else 0
    sparse_count = sparse_iterations(settings) if sparsity > 0 else 0
    switch = dense_count / (dense_count + sparse_count)

    lower = f32(TUNING.bound_give) * problem.dip
    x: Array
    x, converged = lower, True
    if dense_count:
        steps = dense(problem, prior, penalty, lower, dense_count)
        x, converged = yield from within(steps, 0, switch)
        if settings.bounded:
            x = lower + clipped(problem, x - lower)
    if sparse_count:
        scene, has_settled = yield from within(_sparse(problem, sparse_count), switch, 1)
        x = x + f32(sparsity) * (scene - x)
        # A solver with a small share cannot change much.
        minor = TUNING.minor_share
        converged = (converged or sparsity > 1 - minor) and (has_settled or sparsity < minor)
        del scene
    # The data's share in each frequency. A hard edge would ring, and tie every tile to every other.
    signal = problem.power / (problem.power + penalty + f32(1e-30))
    del penalty
    if settings["follow"] and min(image.shape[1:]) > 1:
        x += f32(settings["follow"]) * along_structures(problem, x, signal)
    x = _with_all_light(problem, x, lower)

    spectrum = grid.forward(x)
    blurred = grid.inverse(grid.multiply(spectrum, problem.transfer, out=grid.empty_spectrum()))
    residual = problem.residual(blurred)
    # After the residual, as grain that is left out on purpose says nothing against the PSF.
    if (calmer := without_added_grain(problem, x, kernel)) is not x:
        x, spectrum = calmer, grid.forward(calmer)
    report = Report(
        k=grid.mean_response(signal) * image.size,
        iterations=max(dense_count, sparse_count),
        converged=bool(converged),
        squares=float(np.einsum("ijk,ijk", residual, residual, dtype=float)),
        measured=int(np.count_nonzero(problem.faults == Fault.NONE)),
        remarks=(UNSEEN,) if (problem.faults == Fault.UNSEEN).any() else (),
    )
    return Solution(
        restored=problem.in_image_units(x, image),
        smooth=problem.in_image_units(grid.inverse(grid.multiply(spectrum, signal)), image),
        report=report,
        residual=lambda: residual,
        noise=lambda: (
            problem.unit * (problem.camera.noise(blurred) * (problem.role > 0))[grid.seen]
        ),
        faults=problem.faults,
    )


def _with_all_light(problem: Problem, x: Array, lower: Array) -> Array:
    """With the spots that were missed, and, above a bound, with each neighbourhood's light."""
    bounded = problem.settings.bounded
    x = np.maximum(x, lower) if bounded else x
    blurred = problem.blur(x)
    spots = missed_spots(problem, blurred)
    if not bounded:
        return x if spots is None else x + spots
    if spots is not None:
        x += np.maximum(spots, 0)
        blurred = problem.blur(x)
    return lower + matched_to_data(problem, x - lower, blurred)


def sparse_iterations(settings: Settings) -> int:
    """With momentum, twice the effect takes √2 times the iterations."""
    if "iterations" in settings.choices:
        return int(settings["iterations"])
    return max(round(settings["sparse_iterations"] * 2 ** (settings.sharpness / 2)), 1)


def _sparse(problem: Problem, iterations: int) -> Steps[tuple[Array, bool]]:
    """The scene, and whether the last quarter of the iterations left its fit much as it was."""
    solver, earlier = Sparse(problem, problem.settings["spot_size"]), np.inf

    for iteration in range(iterations):
        if iteration == 3 * iterations // 4:
            earlier = problem.mean_square(solver.blurred())
        solver.step()
        yield Progress((iteration + 1) / iterations, "Deblurring")
    fall = earlier - problem.mean_square(solver.blurred())
    return solver.scene(), fall <= TUNING.sparse_tolerances * problem.tolerance * max(earlier, 1)

"""The solver for dense scenes: ADMM, whose x-update is exact on the periodic grid."""

import numpy as np

from napari_epp.common import Array, Progress, Steps
from napari_epp.methods.adaptive import dense_loops as loops
from napari_epp.methods.adaptive.prior import Prior
from napari_epp.methods.adaptive.problem import Problem, prior_weight
from napari_epp.numerics import difference_power, f32, in_parts, local_mean, over_pixels
from napari_epp.tuning import TUNING


def dense(
    problem: Problem, prior: Prior, penalty: Array, lower: Array, iterations: int
) -> Steps[tuple[Array, bool]]:
    """Return x, and whether it has converged. It minimises

        ½ Σ w (A x − b)²  +  ½ α Σ v (L x)²  +  ½ xᵀ S x      with x ≥ lower, if bounded,

    where w = 1 / (the camera's variance + (model_error · A x)²), `prior` defines v and L, and
    S is `_slab_penalty`. `penalty` is the spectrum of α LᵀL. w and v follow x every few iterations.
    Later on, v goes only part of the way each time, or it and x would chase each other in a cycle.

    Each term f of K x, for K = A, L and the identity, is split off with a state s and a penalty ρ.
    In Douglas-Rachford form, an iteration is

        s ← s + relaxation · (K x − prox(s))
        x ← (Σ ρ KᵀK + S)⁻¹ Σ ρ Kᵀ (2 prox(s) − s)

    with prox that of f / ρ. It runs all `iterations`, so that tiles are treated alike.
    It has converged if the last steps moved x by less than `tolerance` times its standard
    deviation each.
    """
    grid, settings, tuned = problem.grid, problem.settings, TUNING
    detail = settings["detail"] / problem.unit
    alpha, relaxation = prior_weight(settings), f32(tuned.relaxation)
    data_rho = f32(tuned.volume_data_rho if grid.shape[0] > 1 else tuned.data_rho)
    # The brighter the detail, the deeper the rings that the bound has to fill.
    bound_rho = f32(tuned.bound_rho * alpha * max(detail, 1) * bool(settings.bounded))
    slabs = _slab_penalty(problem) + f32(1e-30)
    inverse = 1 / (data_rho * problem.power + tuned.prior_rho * penalty + (bound_rho + slabs))

    scene = grid.multiply(grid.forward(problem.b), problem.transfer, adjoint=True)
    grid.multiply(scene, 1 / (problem.power + tuned.first_guess * penalty + slabs))
    data = grid.multiply(scene, problem.transfer, out=grid.empty_spectrum())
    del slabs
    x, blurred, b = grid.inverse(scene), grid.inverse(data), problem.b
    if settings.bounded:  # its rings would take many iterations to fill, and be taken for edges
        np.maximum(x, lower, out=x)
    fit_state, bound_state, target = blurred.copy(), x.copy(), grid.empty()
    prior_split = prior.split(problem, x, tuned.prior_rho)
    camera, shares = problem.camera, problem.role.copy()
    variance = np.array([camera.read_noise**2, camera.gain, settings["model_error"] ** 2], f32)
    over_pixels(loops.reweigh, local_mean(b), data_rho * variance, shares)

    earlier = x[grid.seen]
    for iteration in range(iterations):
        if iteration % tuned.reweigh_every == 0:
            keep = tuned.reweigh_damping if iteration >= tuned.damped_from else 0
            prior_split.reweigh(x, keep, spare=target)
            if iteration:  # weights from the data alone would favour pixels that happen to be dark
                over_pixels(loops.reweigh, blurred, data_rho * variance, shares)
        over_pixels(loops.fit, blurred, b, shares, fit_state, relaxation)
        over_pixels(loops.bound, x, lower, bound_state, relaxation, bound_rho, target)
        prior_split.step(x, target)
        grid.forward_in_planes(target, scene)
        grid.forward_in_planes(blurred, data)
        spectra = scene, data, problem.transfer, inverse
        in_parts(loops.update, grid.z_parts, x.size, *spectra, data_rho, grid.z_stages)
        if iteration == max(iterations - tuned.reweigh_every, 0):  # within that, x swings about
            earlier = x[grid.seen].copy()
        x, target = grid.inverse_in_planes(scene, target), x
        if iteration + 1 < iterations:
            grid.inverse_in_planes(data, blurred)
        yield Progress((iteration + 1) / iterations, "Deblurring")
    earlier -= x[grid.seen]
    step = earlier.std(dtype=float) / min(tuned.reweigh_every, iterations)
    return x, bool(step <= problem.tolerance * max(x[grid.seen].std(), 1.0))


def _slab_penalty(problem: Problem) -> Array:
    """Broad slabs that alternate along z explain an error in the PSF's cones as well as they
    explain a specimen. This spectrum holds them back in proportion to the model's error.
    """
    bends = difference_power(problem.grid.frequencies()[0]) ** 2
    weight = (TUNING.axial_weight * problem.settings["model_error"]) ** 2
    return f32(weight) * np.sqrt(problem.power[:1]) * bends

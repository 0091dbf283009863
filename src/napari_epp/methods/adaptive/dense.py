"""The solver for dense scenes: ADMM, whose x-update is exact on the periodic grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array, Steps, within
from napari_epp.methods.adaptive._kernels import BoundSplit, DataSplit
from napari_epp.methods.adaptive.model import AT_LEAST, Model
from napari_epp.methods.adaptive.prior import Prior, prior_weight
from napari_epp.methods.solver import Solver
from napari_epp.numerics import Response, difference_power, f32, local_mean

TOLERANCE = 0.009  # the default of `Settings.tolerance`


@dataclass(frozen=True)
class DenseTuning:
    first_guess: float = 5.0  # times the prior: oversmoothed, so that noise does not pass for edges
    bound_give: float = 4.0  # how far the bound yields where the image is below the background
    slab_weight: float = 0.75  # in units of the model's error
    psf_error: float = 0.06  # of each of its pixels
    relaxation: float = 1.92
    data_rho: float = 0.045
    prior_rho: float = 0.7  # this and the next are in units of α
    bound_rho: float = 0.08
    reweigh_every: int = 3
    damped_from: int = 9  # the iteration; before it, the first guess's weights are best forgotten

    def lower_bound(self, model: Model) -> Array:
        return f32(self.bound_give) * model.undershoot


class Dense(Solver):
    """It minimises

        ½ Σ w (A x − b)²  +  R(x)  +  ½ xᵀ S x      with x ≥ lower, if bounded,

    where w = 1 / (the pixel's variance + (model_error · A x)²), R is the prior, and S is
    `_doubt_penalty`. Each step holds w and the prior's weights fixed, so the light sets them and is
    not drawn to where they are low. They follow x every few iterations. Later on, the prior's go
    only half of the way each time, or they and x would chase each other in a cycle.

    Each term f of K x, for K = A, L and the identity, is split off with a state s and a penalty ρ.
    In Douglas-Rachford form, a step is

        s ← s + relaxation · (K x − prox(s))
        x ← (Σ ρ KᵀK + S)⁻¹ Σ ρ Kᵀ (2 prox(s) − s)

    with prox that of f / ρ.

    References
    ----------
    J. Eckstein and D. P. Bertsekas, Math. Program. 55, 293 (1992), for the relaxed splitting.
    M. S. C. Almeida and M. A. T. Figueiredo, IEEE Trans. Image Process. 22, 3074 (2013), for the
    unknown border.
    """

    def __init__(self, model: Model, prior: Prior, penalty: Array, tuning: DenseTuning) -> None:
        """`penalty` is the prior's, on the model's grid."""
        self._model, self._prior, self._tuning = model, prior, tuning
        grid, settings = model.grid, model.settings
        doubt = _doubt_penalty(model, tuning)

        self.x, self._blurred, self._spare = grid.empty(), grid.empty(), grid.empty()
        wiener = 1 / (model.power + tuning.first_guess * penalty + doubt)
        self._update([(b := model.without_haze(), model.blur.adjoint)], wiener)
        del wiener
        lower = tuning.lower_bound(model)
        if settings.bounded:  # rings would take many iterations to fill, and be taken for edges
            np.maximum(self.x, lower, out=self.x)

        # The brighter the detail, the deeper the rings that the bound has to fill.
        depth = max(settings["detail"] / model.unit, 1) * bool(settings.bounded)
        bound_rho = tuning.bound_rho * prior_weight(settings) * depth
        # A merged image's weights run from 1 to its exposures. Slow steps would flatten its peaks.
        exposures = 1 if model.exposures is None else float(model.exposures[grid.seen].mean())
        data_rho = tuning.data_rho * exposures**0.5
        curvature = data_rho * model.power + tuning.prior_rho * penalty
        self._inverse = 1 / (curvature + (f32(bound_rho) + doubt))
        del curvature, doubt  # before the splits take their memory
        self._data = DataSplit(model, b, self._blurred, data_rho, tuning.relaxation)
        self._bound = BoundSplit(lower, self.x, bound_rho, tuning.relaxation)
        self._edges = prior.split(self.x, grid, settings, tuning.prior_rho, tuning.relaxation)

    def step(self) -> None:
        if self.iterations % self._tuning.reweigh_every == 0:
            self._reweigh()
        from_data = self._data.step(self._blurred)
        from_others = self._bound.step(self.x, out=self._spare)
        self._edges.step(self.x, add_to=from_others)
        self._update([(from_others, None), (from_data, self._model.blur.adjoint)], self._inverse)
        self.iterations += 1

    def objective(self) -> float:
        model, x = self._model, self.x
        blurred = model.blurred(x)
        misfit = (model.b - blurred) * model.status
        misfit = np.where(model.status == AT_LEAST, np.minimum(misfit, 0), misfit)
        variance = model.variance(blurred) + (model.settings["model_error"] * blurred) ** 2
        doubt = x * model.grid.filtered(x, _doubt_penalty(model, self._tuning))
        quadratic = np.sum(misfit**2 / variance + doubt, dtype=float) / 2
        return float(quadratic + self._prior.value(x, model.grid, model.settings))

    def solve(
        self, iterations: int, callback: Callable[["Dense"], object] | None = None
    ) -> Steps[bool]:
        """Run them all, so that tiles are treated alike, and return whether it has converged.

        It has if the last steps moved x by less than `tolerance` times its standard deviation
        each. Those span one reweighting, as x swings about in between.
        """
        seen, last = self._model.grid.seen, min(self._tuning.reweigh_every, iterations)
        yield from within(self.run(iterations - last, callback), 0, 1 - last / iterations)
        earlier = self.x[seen].copy()
        yield from within(self.run(iterations, callback), 1 - last / iterations, 1)
        earlier -= self.x[seen]
        tolerance = self._model.settings.tolerance or TOLERANCE
        return bool(earlier.std() / last <= tolerance * max(self.x[seen].std(), 1.0))

    def _reweigh(self) -> None:
        keep = 0.5 if self.iterations >= self._tuning.damped_from else 0.0
        self._edges.reweigh(self.x, keep, self._spare)
        # Weights from the pixels themselves would favour those that happen to be dark.
        if self.iterations:
            np.copyto(self._spare, self._blurred)
        self._data.reweigh(
            self._model.with_haze(self._spare) if self.iterations else local_mean(self._model.b)
        )

    def _update(self, terms: list[tuple[Array, Response]], inverse: Array) -> None:
        """x ← inverse · Σ terms, and A x with it."""
        outputs = (self.x, None), (self._blurred, self._model.blur)
        self._model.grid.mix(terms, outputs, common=inverse)


def _doubt_penalty(model: Model, tuning: DenseTuning) -> Array:
    """The spectrum that holds back what an error in the PSF would explain as well as a specimen.

    An error adds ε² to the PSF's power, which bounds every gain by 1 / (2 ε). One in each pixel
    spreads over all frequencies, and one in the width over the PSF's band alone, however finely
    that is sampled. One in its cones shows as broad slabs that alternate along z.
    """
    overall = model.grid.mean_response(model.power) + 1e-30
    squared_error = tuning.psf_error**2 * overall
    if doubt := model.settings.width_doubt:
        squared_error += doubt**2 * model.grid.mean_response(model.power**2) / overall
    axial = model.grid.frequencies()[0]
    slabs = np.sqrt(model.power[axial.ravel() == 0]) * difference_power(axial) ** 2
    slabs *= f32((tuning.slab_weight * model.settings["model_error"]) ** 2)
    return f32(squared_error) * (1 - model.power) ** 2 + slabs

"""The solver for sparse scenes: multiplicative steps, which reach an empty background quickly."""

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import compiled, f32, over_pixels, rough_exp2, rough_log2, u64
from napari_epp.tuning import TUNING


class Sparse:
    """The scene is x = G₀ u₀ + G₁ u₁ with u ≥ 0: spots of σ `spot_size`, and a diffuse part.

    Each `step` comes nearer to the minimum of

        −log likelihood(b | A x)  +  Σ_j Σ λ_j φ(u_j, m_j),   φ'(u, m) = (1 − (m / u)^q) / q

    m_j is part j's share of the image's local mean, and q is `TUNING.tail`. λ_j is a multiple of
    the noise in the likelihood's gradient, so what stands out from the noise is left free, and
    the rest stays near m. With g_j = (A G_j)ᵀ (b − A x) / variance, and c = Aᵀ (light / variance),

        u_j ← u_j · (1 + (g_j − λ_j φ') / (c + λ_j (m_j / u_j)^q))

    which for photon noise and λ = 0 is Richardson-Lucy. Nesterov's momentum acts on log u.
    """

    def __init__(self, problem: Problem, spot_size: float) -> None:
        self._problem, grid, camera, tuned = problem, problem.grid, problem.camera, TUNING
        spot = spot_size * (problem.widths > 0)
        self._sizes = spot, np.hypot(spot, tuned.diffuse_widths * problem.widths)
        self._shares = 1 - tuned.diffuse_share, tuned.diffuse_share
        self._blurs = [problem.transfer * grid.gaussian(size) for size in self._sizes]
        self._norms = [grid.mean_response(h[0] ** 2 + h[1] ** 2) ** 0.5 for h in self._blurs]

        light = np.maximum(problem.smoothed(problem.b, tuned.level_widths), 0)
        variance, headroom = camera.variance(light), light + f32(tuned.headroom * camera.read_noise)
        # Peaks rise above the local mean, so the steps are sized for more light than that.
        stiffness = (light + headroom) / (variance + f32(camera.gain) * headroom)
        coverage = grid.filtered(stiffness * np.abs(problem.role), problem.transfer, adjoint=True)
        self._c = np.maximum(coverage, f32(tuned.least_coverage) * stiffness)
        signal_to_noise = light / np.sqrt(variance) / f32(self._norms[0] * tuned.fading_start)
        self._pull = (1 + signal_to_noise) ** f32(-tuned.pull_fading) / np.sqrt(variance)
        self._mean = np.maximum(problem.smoothed(problem.b, tuned.mean_widths), 0)
        self._mean += f32(tuned.mean_floor * camera.read_noise)

        self._parts = [self._mean * f32(share) for share in self._shares]
        self._ahead = [part.copy() for part in self._parts]
        self._spectra, self._spare = (grid.empty_spectrum(), grid.empty_spectrum()), grid.empty()
        self._b, self.iterations = problem.b - problem.dip, 0

    def step(self) -> None:
        problem, grid, (score, spare) = self._problem, self._problem.grid, self._spectra
        self.iterations += 1
        blurred = self._sum(self._ahead, self._blurs, self._spare)
        noise = f32(problem.camera.read_noise**2), f32(problem.camera.gain)
        over_pixels(_score, blurred, self._b, problem.role, *noise)
        grid.forward(blurred, score)
        momentum = f32((self.iterations - 1) / (self.iterations + 2))
        pull = TUNING.pull * 2**-problem.settings.sharpness
        for j, blur in enumerate(self._blurs):
            g = grid.inverse(grid.multiply(score, blur, adjoint=True, out=spare), self._spare)
            factors = f32(pull * self._norms[j]), f32(self._shares[j]), f32(TUNING.tail), momentum
            fields = g, self._c, self._pull, self._mean
            over_pixels(_advance, self._ahead[j], self._parts[j], *fields, *factors)

    def scene(self) -> Array:
        shapes = [self._problem.grid.gaussian(size) for size in self._sizes]
        return np.maximum(self._sum(self._parts, shapes), 0) + self._problem.dip

    def blurred(self) -> Array:
        return self._sum(self._parts, self._blurs) + (self._problem.b - self._b)

    def _sum(self, parts: list[Array], responses: list[Array], out: Array | None = None) -> Array:
        grid = self._problem.grid
        total, other = (
            grid.multiply(grid.forward(part, spectrum), response)
            for part, response, spectrum in zip(parts, responses, self._spectra, strict=True)
        )
        total += other
        return grid.inverse(total, out)


@compiled
def _score(
    first: int, end: int, ax: Array, b: Array, role: Array, read_variance: f32, gain: f32
) -> None:
    """Overwrite A x with (b − A x) / variance."""
    for i in range(u64(first), u64(end)):
        light = max(ax[i], f32(0))
        variance = read_variance + gain * light
        misfit = b[i] - light
        ax[i] = abs(role[i]) * (max(misfit, f32(0)) if role[i] < 0 else misfit) / variance


@compiled
def _advance(
    first: int,
    end: int,
    ahead: Array,
    u: Array,
    g: Array,
    c: Array,
    pull: Array,
    mean: Array,
    pull_factor: f32,
    share: f32,
    q: f32,
    momentum: f32,
) -> None:
    """Step from `ahead` to the new u, and put `ahead` beyond that."""
    more, less = f32(1) + momentum, f32(1) - momentum
    for i in range(u64(first), u64(end)):
        weight, m = pull_factor * pull[i], share * mean[i]
        ratio = rough_exp2(q * rough_log2(m / ahead[i]))
        factor = f32(1) + (g[i] - weight * (f32(1) - ratio) / q) / (c[i] + weight * ratio)
        new = max(ahead[i] * min(max(factor, f32(0.05)), f32(4)), f32(1e-8) * m)
        growth = min(max(new / u[i], f32(0.5)), f32(2))
        u[i] = new
        ahead[i] = new * (more * growth + less) / (less * growth + more)  # about growth^momentum

"""The solver for sparse scenes: multiplicative steps, which reach an empty background quickly."""

from collections.abc import Callable

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive import sparse_loops as loops
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import f32, in_parts, over_pixels, power_of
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
        self._norms = [grid.mean_response(power_of(h)) ** 0.5 for h in self._blurs]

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
        self._b, self.iterations = (problem.b - problem.dip)[grid.seen[0]], 0

    def step(self) -> None:
        problem, grid = self._problem, self._problem.grid
        self.iterations += 1
        score = self._imaged(self._ahead)
        noise = f32(problem.camera.read_noise**2), f32(problem.camera.gain)
        over_pixels(loops.score, score, self._b, problem.role[: len(score)], *noise)
        grid.forward_in_planes(score, self._spectra[0])
        self._along_z(loops.back_project)
        momentum = f32((self.iterations - 1) / (self.iterations + 2))
        pull = TUNING.pull * 2**-problem.settings.sharpness
        for j, spectrum in enumerate(self._spectra):
            g = grid.inverse_in_planes(spectrum, self._spare)
            factors = f32(pull * self._norms[j]), f32(self._shares[j]), f32(TUNING.tail), momentum
            fields = g, self._c, self._pull, self._mean
            over_pixels(loops.advance, self._ahead[j], self._parts[j], *fields, *factors)

    def scene(self) -> Array:
        grid = self._problem.grid
        spots, diffuse = map(grid.filtered, self._parts, map(grid.gaussian, self._sizes))
        return np.maximum(spots + diffuse, 0) + self._problem.dip

    def blurred(self) -> Array:
        """A x, over the image."""
        seen = self._problem.grid.seen
        return self._imaged(self._parts)[seen] + self._problem.dip[seen]

    def _imaged(self, parts: list[Array]) -> Array:
        """In the image's planes alone, which in a hazy stack are less than half of the grid's."""
        grid = self._problem.grid
        for part, spectrum in zip(parts, self._spectra, strict=True):
            grid.forward_in_planes(part, spectrum)
        self._along_z(loops.project)
        return grid.inverse_in_planes(self._spectra[0], self._spare[grid.seen[0]])

    def _along_z(self, loop: Callable[..., None]) -> None:
        grid = self._problem.grid
        in_parts(loop, grid.z_parts, self._spare.size, *self._spectra, *self._blurs, grid.z_stages)

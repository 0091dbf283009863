"""The solver for sparse scenes: multiplicative steps, which reach an empty background quickly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array, Steps, within
from napari_epp.methods.adaptive._kernels import SparsePart, score
from napari_epp.methods.adaptive.dense import TOLERANCE
from napari_epp.methods.adaptive.model import AT_LEAST, UNKNOWN, Model
from napari_epp.methods.solver import Solver
from napari_epp.numerics import f32

LEAST_COVERAGE = 0.03  # keeps the steps finite in the margin
LEAST_START = 0.1  # of the local mean; a part that starts from nothing cannot grow
TOLERANCES = 5.0  # by which χ² may still fall in a solve that has converged


@dataclass(frozen=True)
class SparseTuning:
    """Widths are in units of the PSF's σ."""

    pull: float = 0.8  # towards the local mean, in standard deviations of the data's own pull
    pull_fading: float = 0.7  # the power by which that falls with the signal-to-noise ratio
    fading_start: float = 10.0
    diffuse_widths: float = 2.0
    mean_widths: float = 3.0
    level_widths: float = 1.5
    mean_floor: float = 0.02  # of the read noise


class Sparse(Solver):
    """The scene is x = G₀ u₀ + G₁ u₁ with u ≥ 0: spots of σ `spot_size`, and a diffuse part.

    It minimises

        −log likelihood(b | A x)  +  Σ_j Σ 2 λ_j (√u_j − √m)²

    m is half of the image's local mean. λ_j is a multiple of the noise in the likelihood's
    gradient, so what stands out from the noise is left free, and the rest stays near m. With
    g_j = (A G_j)ᵀ (b − A x) / variance, c = Aᵀ (light / variance) and r = √(m / u_j), a step is

        u_j ← u_j · (1 + (g_j − 2 λ_j (1 − r)) / (c + λ_j r))

    which for photon noise and λ = 0 is Richardson-Lucy. Nesterov's momentum acts on log u.

    References
    ----------
    D. L. Snyder, A. M. Hammoud and R. L. White, J. Opt. Soc. Am. A 10, 1014 (1993), for the
    likelihood of shot and read noise.
    D. S. C. Biggs and M. Andrews, Appl. Opt. 36, 1766 (1997), for momentum in such steps.
    """

    def __init__(self, model: Model, spot_size: float, tuning: SparseTuning) -> None:
        """It starts from the coarse level's scene, or else from the local mean."""
        self._model, grid, camera = model, model.grid, model.camera
        spot = spot_size * (model.widths > 0)
        self._sizes = spot, np.hypot(spot, tuning.diffuse_widths * model.widths)
        self._blurs = [model.blur * grid.gaussian(size) for size in self._sizes]
        norms = [grid.mean_response(blur.power()) ** 0.5 for blur in self._blurs]

        exposures = f32(1) if model.exposures is None else model.exposures
        light = np.maximum(model.smoothed(model.b, tuning.level_widths), 0)
        variance = model.variance(light)
        # Peaks rise above the local mean, so the steps are sized for twice its light.
        own = light
        if model.haze is not None:
            own = np.maximum(light - model.haze, f32(0.1) * model.share * light)
        stiffness = 2 * (own + f32(tuning.mean_floor * camera.read_noise))
        stiffness /= variance + f32(camera.gain) * own / exposures
        coverage = grid.filtered(stiffness * (model.status != UNKNOWN), model.blur.adjoint)
        self._c = np.maximum(coverage, f32(LEAST_COVERAGE) * model.share * stiffness)
        signal_to_noise = light / np.sqrt(variance) / f32(norms[0] * tuning.fading_start)
        pull = (1 + signal_to_noise) ** f32(-tuning.pull_fading) / np.sqrt(variance)
        pull *= f32(tuning.pull * 2**-model.settings.sharpness)
        mean = np.maximum(model.smoothed(model.b, tuning.mean_widths), 0)
        mean += f32(tuning.mean_floor * camera.read_noise)
        mean /= 2
        scene = model.coarse_scene()
        start = mean if scene is None else np.maximum(scene / 2, f32(LEAST_START) * mean)
        del scene
        self.parts = [SparsePart(start, mean, norm, pull) for norm in norms]

        # A x is wanted in the image's planes alone: in a hazy stack, under half of the grid's.
        self._planes = grid.seen[0]
        self._b = (model.b - model.share * model.undershoot)[self._planes]
        self._gradients = grid.empty(), grid.empty()

    def step(self) -> None:
        model, momentum = self._model, self.iterations / (self.iterations + 3)
        light = self._imaged([part.ahead for part in self.parts])
        misfit = score(light, self._b, model.status[self._planes], model.camera)
        if model.exposures is not None:
            misfit *= model.exposures[self._planes]
        adjoints = (blur.adjoint for blur in self._blurs)
        model.grid.mix([(misfit, None)], list(zip(self._gradients, adjoints, strict=True)))
        for part, g in zip(self.parts, self._gradients, strict=True):
            part.step(g, self._c, momentum)
        self.iterations += 1

    def objective(self) -> float:
        """The likelihood is the one whose gradient is (b − A x) / variance, up to a constant."""
        camera, status = self._model.camera, self._model.status[self._planes]
        b, gain, dark = self._b.astype(float), max(camera.gain, 1e-4), camera.read_noise**2
        light = np.maximum(self._imaged([part.u for part in self.parts]), 0, dtype=float)
        light = np.where(status == AT_LEAST, np.minimum(light, b), light)
        deviance = light / gain - (dark + gain * b) / gain**2 * np.log1p(gain * light / dark)
        if self._model.exposures is not None:
            deviance *= self._model.exposures[self._planes]
        total = np.sum(deviance, where=status != UNKNOWN)
        for part in self.parts:
            total += np.sum(2 * part.weight * (np.sqrt(part.u) - np.sqrt(part.m)) ** 2, dtype=float)
        return float(total)

    def solve(
        self, iterations: int, callback: Callable[["Sparse"], object] | None = None
    ) -> Steps[bool]:
        """Run them all, and return whether the last quarter left the fit much as it was."""
        yield from within(self.run(3 * iterations // 4, callback), 0, 0.75)
        earlier = self._mean_square()
        yield from within(self.run(iterations, callback), 0.75, 1)
        tolerance = TOLERANCES * (self._model.settings.tolerance or TOLERANCE)
        return earlier - self._mean_square() <= tolerance * max(earlier, 1)

    def scene(self) -> Array:
        grid, x = self._model.grid, self._model.grid.empty()
        pairs = zip(self.parts, self._sizes, strict=True)
        grid.mix([(part.u, grid.gaussian(size)) for part, size in pairs], [(x, None)])
        return np.maximum(x, 0) + self._model.undershoot

    def blurred(self) -> Array:
        """A x, over the image."""
        seen = self._model.grid.seen
        return (
            self._imaged([part.u for part in self.parts])[seen]
            + self._model.share * self._model.undershoot[seen]
        )

    def _imaged(self, parts: list[Array]) -> Array:
        out = self._gradients[0][self._planes]
        self._model.grid.mix(list(zip(parts, self._blurs, strict=True)), [(out, None)])
        return self._model.with_haze(out)

    def _mean_square(self) -> float:
        residual = self._model.residual(self.blurred())
        return float(np.einsum("ijk,ijk", residual, residual, dtype=float) / residual.size)

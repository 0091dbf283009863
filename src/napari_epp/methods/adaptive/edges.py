"""The default prior: first and second differences along each direction, weighted pixel by pixel.

For the direction d, the energy is e_d = (1 − h) (∇_d x)² + h (∇_d² x)², with h the Hessian's
share and the differences scaled by the voxel size. Reweighted least squares turns its p-norm into

    ½ α Σ v_d e_d,   v_d = (ē_d / detail² + floor)^(p/2 − 1) · (x / brightness + floor)^(−power)

where α = strength / detail², and ē_d is the mean of e_d over 5 × 5 pixels. A wider window, at
the PSF's scale, lost 0.2 to 0.4 dB even on oversampled images; `along` works at that scale.
An edge thus relaxes the smoothing across itself and keeps the smoothing along itself.
"""

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive.differences import FULL, Differences
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.adaptive.prior import Prior, Split
from napari_epp.methods.adaptive.problem import Problem, prior_weight
from napari_epp.methods.settings import Settings
from napari_epp.numerics import (
    Fourier,
    compiled,
    f32,
    local_mean,
    over_rows,
    rough_exp2,
    rough_log2,
    smooth_row,
    u64,
)
from napari_epp.tuning import TUNING


class EdgePrior(Prior):
    estimates = (*Prior.estimates, "p", "hessian_share", "intensity_power")

    def fitted(
        self, settings: Settings, pilot: Pilot, unit: float, photon_share: float
    ) -> Settings:
        """It expects, on average, as much detail as the spectrum shows."""
        tuned, fit = TUNING, pilot.fit
        gradient = tuned.gradient_factor * fit.gradient_weight
        gradient += (
            tuned.extra_gradient
            * pilot.blur_share**tuned.extra_gradient_power
            * pilot.equivalents[0]
        )
        hessian = fit.hessian_weight + tuned.extra_hessian * pilot.equivalents[1]
        p = np.interp(photon_share, (0, 1), (tuned.p_otherwise, tuned.p_for_photons))
        settings = settings.filled(
            hessian_share=hessian / (gradient + hessian),
            p=np.interp(pilot.blur_share, (0, 1), (tuned.p_for_denoising, p)),
        )
        share = settings["hessian_share"]
        energy = _energies(pilot, share)
        settings = settings.filled(detail=unit * max(pilot.mean(energy) ** 0.5, 1e-6))
        detail = settings["detail"] / unit
        energy = energy / detail**2 + tuned.energy_floor
        intensity = np.maximum(pilot.samples(pilot.images), 0) * unit / settings["brightness"]
        intensity += tuned.intensity_floor

        # How steeply detail grows with brightness, on logarithmic scales.
        log_intensity = np.log(intensity) - pilot.mean(np.log(intensity))
        slope = pilot.mean(np.log(energy.mean(0)) * log_intensity) / (
            pilot.mean(log_intensity**2) + 1e-6
        )
        power = tuned.least_power + tuned.power_per_slope * np.clip(slope, 0, tuned.steepest_slope)
        settings = settings.filled(intensity_power=photon_share * power)

        variance = pilot.mean(
            energy ** (1 - settings["p"] / 2) * intensity ** settings["intensity_power"]
        )
        uniform_weight = 1 / np.sum(np.array([1 - share, share]) / pilot.equivalents)
        return settings.filled(strength=tuned.strength * uniform_weight * detail**2 * variance)

    def symbol(self, grid: Fourier, settings: Settings) -> Array:
        return _differences(grid, settings).symbol()

    def split(self, problem: Problem, x: Array, rho: float) -> Split:
        return _EdgeSplit(problem, x, rho)


def _differences(grid: Fourier, settings: Settings) -> Differences:
    return Differences(grid, settings["hessian_share"], settings.aspect or (1, 1, 1))


def _energies(pilot: Pilot, hessian_share: float) -> Array:
    """Samples of ē_d, a row for each direction."""
    differences, spare = (
        Differences(pilot.grid, hessian_share, pilot.fit.aspect),
        pilot.grid.empty(),
    )
    return np.array(
        [
            pilot.samples([local_mean(differences.energy(x, d, spare)) for x in pilot.images])
            for d in range(len(differences.directions))
        ]
    )


class _EdgeSplit(Split):
    """Its prox multiplies s by the factor rho / (rho + v_d)."""

    def __init__(self, problem: Problem, x: Array, rho: float) -> None:
        settings = problem.settings
        self._differences = _differences(problem.grid, settings)
        self._state = self._differences.of(x)
        self._factors = np.zeros(self._state.shape, np.uint16)
        self._penalty = rho * prior_weight(settings)
        detail, brightness = (settings[name] / problem.unit for name in ("detail", "brightness"))
        of_energy = detail**-2, TUNING.energy_floor, settings["p"] / 2 - 1
        of_light = 1 / brightness, TUNING.intensity_floor, -settings["intensity_power"]
        self._constants = (*of_energy, *of_light, rho)

    def reweigh(self, x: Array, keep: float, spare: Array) -> None:
        constants = np.array([*self._constants, keep], f32)
        for d, factors in enumerate(self._factors):
            over_rows(_reweigh, x, self._differences.energy(x, d, spare), constants, factors)

    def step(self, x: Array, target: Array) -> None:
        self._differences.step(
            x, self._state, self._factors, self._penalty, TUNING.relaxation, target
        )


@compiled
def _reweigh(
    first: int, end: int, image: Array, energy: Array, constants: Array, out: Array
) -> None:
    per_energy, energy_floor, energy_power, per_level, level_floor, level_power = constants[:6]
    rho, keep = constants[6:]
    full = f32(FULL) * (f32(1) - keep)
    x, e, factor, (planes, rows, n) = image.ravel(), energy.ravel(), out.ravel(), image.shape
    spare, local = np.empty(n + 4, f32), np.empty(n, f32)
    for z in range(planes):
        for y in range(first, end):
            smooth_row(e, image.shape, z, y, spare, local, u64(0))
            here = u64((z * rows + y) * n)
            for i in range(u64(n)):
                level = max(x[here + i], f32(0)) * per_level + level_floor
                log_v = energy_power * rough_log2(local[i] * per_energy + energy_floor)
                v = rough_exp2(log_v + level_power * rough_log2(level))
                kept = keep * f32(factor[here + i])
                factor[here + i] = np.int32(kept + full * rho / (rho + v) + f32(0.5))

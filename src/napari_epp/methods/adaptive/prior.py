"""The dense solver's prior: what the solver asks of one, and the default."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive._kernels import Differences, EdgeSplit, Split
from napari_epp.methods.adaptive.model import noise_unit
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.settings import Settings
from napari_epp.numerics import Fourier, f32, local_mean


def prior_weight(settings: Settings) -> float:
    """α, for intensities in units of the noise."""
    scale = (noise_unit(settings) / settings["detail"]) ** 2
    return float(settings["strength"] * 2**-settings.sharpness * scale)


class Prior(ABC):
    """R(x), which near any x is ½ α Σ v (L x)². It holds no state of a solve.

    L is the same at every pixel, so that the FFT diagonalises it. x is in units of the noise.
    """

    estimates: ClassVar[tuple[str, ...]] = ("strength", "detail")  # what `fitted` fills in

    @abstractmethod
    def fitted(
        self, settings: Settings, pilot: Pilot, unit: float, photon_share: float
    ) -> Settings:
        """Scaled to the scene that `pilot` shows in multiples of `unit`."""

    @abstractmethod
    def value(self, x: Array, grid: Fourier, settings: Settings) -> float:
        """R(x)."""

    @abstractmethod
    def symbol(self, grid: Fourier, settings: Settings) -> Array:
        """The eigenvalues of LᵀL on the grid's frequencies."""

    @abstractmethod
    def split(
        self, x: Array, grid: Fourier, settings: Settings, rho: float, relaxation: float
    ) -> Split:
        """Its prox for one solve, which starts from x and has the penalty ρ = `rho` · α."""

    def penalty(self, grid: Fourier, settings: Settings) -> Array:
        """The spectrum of α LᵀL, which is the prior where every v is 1."""
        return self.symbol(grid, settings) * f32(prior_weight(settings))


@dataclass(frozen=True)
class EdgePrior(Prior):
    """A p-norm of first and second differences, which bright light weakens.

    For the direction d, the energy is e_d = (1 − h) (∇_d x)² + h (∇_d² x)², with h the Hessian's
    share and the differences scaled by the voxel size. With ē_d its mean over 5 × 5 pixels,

        R(x) = α detail² / p · Σ E_d^(p/2) · I^(−power),   α = strength / detail²
        E_d = ē_d / detail² + floor,   I = x / brightness + floor

    and reweighted least squares gives v_d = E_d^(p/2 − 1) · I^(−power). An edge thus relaxes the
    smoothing across itself, and keeps the smoothing along itself.

    References
    ----------
    M. Arigovindan et al., PNAS 110, 17344 (2013), for a prior that weakens with the light.
    P. Rodríguez and B. Wohlberg, IEEE Trans. Image Process. 18, 322 (2009), for the reweighting.
    """

    strength: float = 1.35  # over that of the Wiener filter that the spectrum gives
    extra_gradient: float = 0.3  # of that weight, for first differences, which keep edges crisp
    extra_hessian: float = 1.5  # and for second ones, without which slopes turn into terraces
    p: float = 0.7
    intensity_power: float = 0.6  # under photon noise; without, there is none
    floor: float = 0.007

    estimates = (*Prior.estimates, "p", "hessian_share", "intensity_power")

    def fitted(
        self, settings: Settings, pilot: Pilot, unit: float, photon_share: float
    ) -> Settings:
        """It expects, on average, as much detail as the spectrum shows."""
        gradient = pilot.fit.gradient_weight + self.extra_gradient * pilot.equivalents[0]
        hessian = pilot.fit.hessian_weight + self.extra_hessian * pilot.equivalents[1]
        settings = settings.filled(
            hessian_share=hessian / (gradient + hessian),
            p=self.p,
            intensity_power=photon_share * self.intensity_power,
        )
        share = settings["hessian_share"]
        differences = _differences(pilot.grid, settings)
        energy = np.array(
            [
                pilot.samples([local_mean(differences.energy(x, d)) for x in pilot.images])
                for d in range(len(differences.directions))
            ]
        )
        settings = settings.filled(detail=unit * max(pilot.mean(energy) ** 0.5, 1e-6))
        detail = settings["detail"] / unit
        energy = energy / detail**2 + self.floor
        intensity = np.maximum(pilot.samples(pilot.images), 0) * unit / settings["brightness"]
        intensity += self.floor
        variance = pilot.mean(
            energy ** (1 - settings["p"] / 2) * intensity ** settings["intensity_power"]
        )
        uniform_weight = 1 / np.sum(np.array([1 - share, share]) / pilot.equivalents)
        return settings.filled(strength=self.strength * uniform_weight * detail**2 * variance)

    def value(self, x: Array, grid: Fourier, settings: Settings) -> float:
        differences, p = _differences(grid, settings), settings["p"]
        detail, brightness = (settings[n] / noise_unit(settings) for n in ("detail", "brightness"))
        light = (np.maximum(x, 0) / brightness + self.floor) ** -settings["intensity_power"]
        total = 0.0
        for d, share in enumerate(differences.shares.ravel()):
            energy = local_mean(differences.energy(x, d)) / detail**2 + self.floor
            total += share * np.sum(energy ** (p / 2) * light, dtype=float)
        return float(prior_weight(settings) * detail**2 / p * total)

    def symbol(self, grid: Fourier, settings: Settings) -> Array:
        return _differences(grid, settings).symbol()

    def split(
        self, x: Array, grid: Fourier, settings: Settings, rho: float, relaxation: float
    ) -> Split:
        detail, brightness = (settings[n] / noise_unit(settings) for n in ("detail", "brightness"))
        of_energy = detail**-2, self.floor, settings["p"] / 2 - 1
        of_light = 1 / brightness, self.floor, -settings["intensity_power"]
        differences, alpha = _differences(grid, settings), prior_weight(settings)
        return EdgeSplit(differences, x, of_energy, of_light, alpha, rho, relaxation)


def _differences(grid: Fourier, settings: Settings) -> Differences:
    return Differences(grid, settings["hessian_share"], settings.aspect or (1, 1, 1))

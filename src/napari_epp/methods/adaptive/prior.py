"""What the dense solver asks of the prior that it is handed."""

from abc import ABC, abstractmethod

from napari_epp.common import Array
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.adaptive.problem import Problem, prior_weight
from napari_epp.methods.settings import Settings
from napari_epp.numerics import Fourier, f32


class Split(ABC):
    """The prior's term in one solve, split off as z = L x with the state s."""

    @abstractmethod
    def reweigh(self, x: Array, keep: float, spare: Array) -> None:
        """Move the weights v to suit x, but keep the share `keep` of the old ones."""

    @abstractmethod
    def step(self, x: Array, target: Array) -> None:
        """s ← s + relaxation · (L x − prox(s)), and add ρ Lᵀ (2 prox(s) − s) to `target`."""


class Prior(ABC):
    """½ α Σ v (L x)². L is the same at every pixel, so that the FFT diagonalises it."""

    estimates: tuple[str, ...] = ("strength", "detail")  # the settings that `fitted` fills in

    @abstractmethod
    def fitted(
        self, settings: Settings, pilot: Pilot, unit: float, photon_share: float
    ) -> Settings:
        """Scaled to the scene that `pilot` shows in multiples of `unit`."""

    @abstractmethod
    def symbol(self, grid: Fourier, settings: Settings) -> Array:
        """The eigenvalues of LᵀL on the grid's frequencies."""

    @abstractmethod
    def split(self, problem: Problem, x: Array, rho: float) -> Split:
        """Start from x, with the penalty ρ = `rho` · α."""

    def penalty(self, grid: Fourier, settings: Settings) -> Array:
        """The spectrum of α LᵀL, which is the prior where every v is 1."""
        return self.symbol(grid, settings) * f32(prior_weight(settings))

"""The prior: first and second differences along each direction, weighted pixel by pixel.

For the direction d, the energy is e_d = (1 − h) (∇_d x)² + h (∇_d² x)², with h the Hessian's
share and the differences scaled by the voxel size. Reweighted least squares turns its p-norm into

    ½ α Σ v_d e_d,   v_d = (ē_d / detail² + floor)^(p/2 − 1) · (x / brightness + floor)^(−power)

where α = strength / detail², and ē_d is the mean of e_d over 5 × 5 pixels. A wider window, at
the PSF's scale, lost 0.2 to 0.4 dB even on oversampled images; `along` works at that scale.
An edge thus relaxes the smoothing across itself and keeps the smoothing along itself.
"""

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive import differences
from napari_epp.methods.adaptive.differences import FULL
from napari_epp.methods.adaptive.tuning import TUNING
from napari_epp.methods.settings import Settings
from napari_epp.numerics import (
    Fourier,
    aligned,
    compiled,
    difference_power,
    f32,
    over_rows,
    rough_exp2,
    rough_log2,
    smooth_row,
    u64,
)

AXES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
DIAGONALS = ((0, 1, 1), (0, 1, -1))  # for planes; volumes come out no better with them


class Prior:
    """The differences L on one grid. `mix[d]` holds the factors of direction d's two orders."""

    def __init__(self, grid: Fourier, hessian_share: float, aspect: tuple[float, ...]) -> None:
        self._grid, self.shape = grid, (shape := grid.shape)
        wanted = AXES if min(shape) > 1 else AXES + DIAGONALS
        usable = [d for d in wanted if all(n > 1 or not s for n, s in zip(shape, d, strict=True))]
        self.directions = np.array(usable)
        length = np.linalg.norm(self.directions * aspect, axis=1)
        self.mix = np.c_[(1 - hessian_share) / length**2, hessian_share / length**4].astype(f32)
        # The directions within the plane share the weight of its two axes.
        lateral = self.directions[:, 0] == 0
        self.shares = np.where(lateral, min(1, 2 / max(lateral.sum(), 1)), 1).astype(f32)[:, None]

    def symbol(self) -> Array:
        """The eigenvalues of LᵀL on the grid's frequencies."""
        frequencies = self._grid.frequencies()
        total = np.zeros(self._grid.spectrum_shape, f32)
        for direction, (first, second) in zip(self.directions, self.mix * self.shares, strict=True):
            phase = sum(int(s) * f for s, f in zip(direction, frequencies, strict=True) if s)
            power = difference_power(np.asarray(phase))
            total += power * (first + second * power)
        return total

    def energy(self, x: Array, index: int, out: Array) -> Array:
        """e_d for one direction."""
        over_rows(differences.energy, x, self.directions[index], self.mix[index], out)
        return out

    def start(self, x: Array) -> Array:
        """The state of the split z = L x that matches `x`."""
        state = aligned((len(self.directions), *self.shape)).view(np.uint32)
        for direction, orders in zip(self.directions, state, strict=True):
            over_rows(differences.differences, x, direction, orders)
        return state

    def empty_factors(self) -> Array:
        return np.empty((len(self.directions), *self.shape), np.uint16)

    def reweigh(
        self,
        x: Array,
        settings: Settings,
        scales: tuple[float, float],
        keep: float,
        out: Array,
        spare: Array,
    ) -> None:
        """Move `out` to the prox's factor ρ / (ρ + v_d) for each d.

        It keeps the share `keep` of what it held. `scales` are detail and brightness.
        """
        detail, brightness = scales
        of_energy = detail**-2, TUNING.energy_floor, settings["p"] / 2 - 1
        of_light = 1 / brightness, TUNING.intensity_floor, -settings["intensity_power"]
        constants = np.array([*of_energy, *of_light, TUNING.prior_rho, keep], f32)
        for index, factors in enumerate(out):
            over_rows(_reweigh, x, self.energy(x, index, spare), constants, factors)

    def step(
        self, x: Array, state: Array, factors: Array, rho: float, relaxation: float, target: Array
    ) -> None:
        """Advance the split, and add ρ Lᵀ(2 z − s) to `target`."""
        weights = self.mix * self.shares * f32(rho)
        over_rows(
            differences.step,
            x,
            self.directions,
            weights,
            state,
            factors,
            f32(relaxation),
            target,
            scatters=True,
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

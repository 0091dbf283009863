"""The prior: first and second differences along each direction, weighted pixel by pixel.

For the direction d, the energy is e_d = (1 − h) (∇_d x)² + h (∇_d² x)², with h the Hessian's
share and the differences scaled by the voxel size. Reweighted least squares turns its p-norm into

    ½ (strength / detail²) Σ v_d e_d,   v_d = (ē_d / detail² + floor)^(p/2 − 1) · intensity^(−power)

where ē_d is the local mean of e_d in the current image. An edge thus relaxes the smoothing across
itself and keeps the smoothing along itself.
"""

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.solver.adaptive.rows import (
    add_shifted,
    compiled,
    f32,
    inlined,
    rough_exp2,
    rough_log2,
    shifted,
    smooth_row,
)
from napari_epp.solver.operators import difference_power, fourier_frequencies
from napari_epp.solver.threads import over_rows

DIRECTIONS = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (0, 1, -1))
ENERGY_FLOOR = 0.003
INTENSITY_FLOOR = 0.01


class Prior:
    """The differences L on one grid. `mix[d]` holds the factors of direction d's two orders."""

    def __init__(self, shape: Shape, hessian_share: float, aspect: tuple[float, ...]) -> None:
        self.shape = shape
        usable = [
            d for d in DIRECTIONS if all(n > 1 or not s for n, s in zip(shape, d, strict=True))
        ]
        self.directions = np.array(usable)
        length = np.linalg.norm(self.directions * aspect, axis=1)
        self.mix = np.c_[(1 - hessian_share) / length**2, hessian_share / length**4].astype(f32)
        # The directions within the plane share the weight of its two axes.
        lateral = self.directions[:, 0] == 0
        self.shares = np.where(lateral, min(1, 2 / max(lateral.sum(), 1)), 1).astype(f32)[:, None]

    def symbol(self) -> Array:
        """The eigenvalues of LᵀL on the real FFT's grid."""
        frequencies = fourier_frequencies(self.shape)
        total = np.zeros(np.broadcast_shapes(*(f.shape for f in frequencies)), f32)
        for direction, (first, second) in zip(self.directions, self.mix * self.shares, strict=True):
            phase = sum(s * f for s, f in zip(direction, frequencies, strict=True) if s)
            power = difference_power(np.asarray(phase)).astype(f32)
            total += power * (first + second * power)
        return total

    def energy(self, x: Array, index: int, out: Array) -> Array:
        """e_d for one direction."""
        over_rows(_energy, x, self.directions[index], self.mix[index], out)
        return out

    def start(self, x: Array) -> Array:
        """The state of the split z = L x that matches `x`."""
        state = np.empty((len(self.directions), 2, *self.shape), f32)
        over_rows(_start, x, self.directions, state)
        return state

    def reweigh(
        self, x: Array, scales: tuple[float, float, float], powers: tuple[float, float], out: Array
    ) -> None:
        """Write the prox's factor ρ / (ρ + v_d) for each direction.

        `scales` are detail, brightness and ρ; `powers` are p and the intensity's.
        """
        (detail, brightness, rho), (p, power) = scales, powers
        constants = np.array(
            [detail**-2, ENERGY_FLOOR, p / 2 - 1, 1 / brightness, INTENSITY_FLOOR, -power, rho], f32
        )
        energy = np.empty_like(x)
        for index, factors in enumerate(out):
            over_rows(_reweigh, x, self.energy(x, index, energy), constants, factors)

    def step(
        self, x: Array, state: Array, factors: Array, rho: float, relaxation: float, target: Array
    ) -> None:
        """Advance the split, and add ρ Lᵀ(2 z − s) to `target`."""
        weights = self.mix * self.shares * f32(rho)
        over_rows(_step, x, self.directions, weights, state, factors, f32(relaxation), target)


@inlined
def _neighbour(x: Array, z: int, y: int, direction: Array, sign: int) -> Array:
    return x[(z + sign * direction[0]) % x.shape[0], (y + sign * direction[1]) % x.shape[1]]


@inlined
def _differences(x: Array, z: int, y: int, direction: Array, spare: Array, out: Array) -> None:
    """One row of the forward difference in out[0], and of the second difference in out[1]."""
    here, first, second = x[z, y], out[0], out[1]
    ahead = shifted(_neighbour(x, z, y, direction, 1), direction[2], spare)
    for i in range(len(here)):
        first[i] = ahead[i] - here[i]
    behind = shifted(_neighbour(x, z, y, direction, -1), -direction[2], spare)
    for i in range(len(here)):
        second[i] = first[i] + behind[i] - here[i]


@compiled
def _start(first: int, end: int, x: Array, directions: Array, state: Array) -> None:
    spare, row = np.empty(x.shape[2], f32), np.empty((2, x.shape[2]), f32)
    for z in range(len(x)):
        for y in range(first, end):
            for d in range(len(directions)):
                _differences(x, z, y, directions[d], spare, row)
                for order in range(2):
                    s, value = state[d, order, z, y], row[order]
                    for i in range(len(s)):
                        s[i] = value[i]


@compiled
def _energy(first: int, end: int, x: Array, direction: Array, mix: Array, out: Array) -> None:
    spare, row = np.empty(x.shape[2], f32), np.empty((2, x.shape[2]), f32)
    slope, curvature, slope_share, curvature_share = row[0], row[1], mix[0] / f32(2), mix[1]
    for z in range(len(x)):
        for y in range(first, end):
            _differences(x, z, y, direction, spare, row)
            energy = out[z, y]
            for i in range(len(energy)):
                both_sides = slope[i] ** 2 + (slope[i] - curvature[i]) ** 2
                energy[i] = slope_share * both_sides + curvature_share * curvature[i] ** 2


@compiled
def _reweigh(first: int, end: int, x: Array, energy: Array, constants: Array, out: Array) -> None:
    per_energy, energy_floor, energy_power, per_level, level_floor, level_power, rho = constants
    spare, local = np.empty(x.shape[2], f32), np.empty(x.shape[2], f32)
    for z in range(len(x)):
        for y in range(first, end):
            smooth_row(energy, z, y, spare, local)
            level, factor = x[z, y], out[z, y]
            for i in range(len(local)):
                log_v = energy_power * rough_log2(local[i] * per_energy + energy_floor)
                log_v += level_power * rough_log2(max(level[i], f32(0)) * per_level + level_floor)
                factor[i] = rho / (rho + rough_exp2(log_v))


@inlined
def _advance(s: Array, value: Array, factor: Array, relaxation: np.float32) -> None:
    """One Douglas-Rachford step for z = factor · s, which leaves 2 z − s in `value`."""
    for i in range(len(s)):
        moved = s[i] + relaxation * (value[i] - factor[i] * s[i])
        s[i] = moved
        value[i] = (factor[i] + factor[i] - f32(1)) * moved


@compiled
def _step(
    first: int,
    end: int,
    x: Array,
    directions: Array,
    weights: Array,
    state: Array,
    factors: Array,
    relaxation: np.float32,
    target: Array,
) -> None:
    spare, between = np.empty(x.shape[2], f32), np.empty(x.shape[2], f32)
    row = np.empty((2, x.shape[2]), f32)
    slope, curvature = row[0], row[1]
    for z in range(len(x)):
        for y in range(first, end):
            for d in range(len(directions)):
                direction, factor = directions[d], factors[d, z, y]
                _differences(x, z, y, direction, spare, row)
                # A forward difference lies between two pixels, and takes both their weights.
                ahead = shifted(_neighbour(factors[d], z, y, direction, 1), direction[2], spare)
                for i in range(len(between)):
                    between[i] = f32(0.5) * (factor[i] + ahead[i])
                _advance(state[d, 0, z, y], slope, between, relaxation)
                _advance(state[d, 1, z, y], curvature, factor, relaxation)

                slope_weight, curvature_weight, here = weights[d, 0], weights[d, 1], target[z, y]
                for i in range(len(here)):
                    slope[i] = slope_weight * slope[i] + curvature_weight * curvature[i]
                for i in range(len(here)):
                    here[i] -= slope[i] + curvature_weight * curvature[i]
                add_shifted(_neighbour(target, z, y, direction, 1), slope, -direction[2], f32(1))
                behind = _neighbour(target, z, y, direction, -1)
                add_shifted(behind, curvature, direction[2], curvature_weight)

"""First and second differences along each direction of the periodic grid.

The loops index flat arrays with unsigned offsets. That spares numba the check for negative indices
and a reference count for each row, and lets them vectorise. They wait for memory more than for
arithmetic, so a pixel's two states share 32 bits, and its factor has 16.
"""

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.numerics import (
    Fourier,
    aligned,
    compiled,
    difference_power,
    f32,
    inlined,
    over_rows,
    u64,
)

FULL = 65535  # the stored factor that stands for 1
AXES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
DIAGONALS = ((0, 1, 1), (0, 1, -1))  # for planes; volumes come out no better with them


class Differences:
    """The operator L on one grid. `mix[d]` holds the factors of direction d's two orders."""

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
        over_rows(_energy, x, self.directions[index], self.mix[index], out)
        return out

    def of(self, x: Array) -> Array:
        """L x, packed."""
        state = aligned((len(self.directions), *self.shape)).view(np.uint32)
        for direction, orders in zip(self.directions, state, strict=True):
            over_rows(_differences, x, direction, orders)
        return state

    def step(
        self, x: Array, state: Array, factors: Array, rho: float, relaxation: float, target: Array
    ) -> None:
        """Advance the split whose prox is z = factor · s, and add ρ Lᵀ(2 z − s) to `target`."""
        weights = self.mix * self.shares * f32(rho)
        arguments = self.directions, weights, state, factors, f32(relaxation), target
        over_rows(_step, x, *arguments, scatters=True)


@inlined
def _run(shape: Shape, z: int, y: int, direction: Array, part: int) -> tuple[u64, u64, u64, u64]:
    """A stretch of a row whose neighbours do not wrap: its first, its middle or its last pixels.

    Returns its length, and the flat index of its start, and of the neighbours ahead and behind.
    """
    planes, rows, n = shape
    dz, dy, dx = direction[0], direction[1], direction[2]
    start = 0 if part == 0 else abs(dx) if part == 1 else n - abs(dx)
    length = n - 2 * abs(dx) if part == 1 else abs(dx)
    ahead = (_wrap(z + dz, planes) * rows + _wrap(y + dy, rows)) * n + _wrap(start + dx, n)
    behind = (_wrap(z - dz, planes) * rows + _wrap(y - dy, rows)) * n + _wrap(start - dx, n)
    return u64(length), u64((z * rows + y) * n + start), u64(ahead), u64(behind)


@inlined
def _wrap(index: int, size: int) -> int:
    return index + size if index < 0 else index - size if index >= size else index


@inlined
def _packed(slope: f32, bend: f32) -> np.uint32:
    """The upper halves of two floats, rounded. That keeps their range and eight bits."""
    high, low = f32(slope).view(np.uint32), f32(bend).view(np.uint32)
    return np.uint32((high + 0x8000) & 0xFFFF0000 | np.uint32(low + 0x8000) >> 16)


@inlined
def _unpacked(both: np.uint32) -> tuple[f32, f32]:
    return np.uint32(both & 0xFFFF0000).view(np.float32), np.uint32(both << 16).view(np.float32)


@compiled
def _differences(first: int, end: int, image: Array, direction: Array, out: Array) -> None:
    """The forward and the second difference, packed."""
    x, state = image.ravel(), out.ravel()
    for z in range(len(image)):
        for y in range(first, end):
            for part in range(3):
                length, here, ahead, behind = _run(image.shape, z, y, direction, part)
                for i in range(length):
                    after, before = x[ahead + i] - x[here + i], x[here + i] - x[behind + i]
                    state[here + i] = _packed(after, after - before)


@compiled
def _energy(first: int, end: int, image: Array, direction: Array, mix: Array, out: Array) -> None:
    x, total = image.ravel(), out.ravel()
    slope_share, curvature_share = mix[0] / f32(2), mix[1]
    for z in range(len(image)):
        for y in range(first, end):
            for part in range(3):
                length, here, ahead, behind = _run(image.shape, z, y, direction, part)
                for i in range(length):
                    after, before = x[ahead + i] - x[here + i], x[here + i] - x[behind + i]
                    both_sides, bend = after * after + before * before, after - before
                    total[here + i] = slope_share * both_sides + curvature_share * bend * bend


@compiled
def _step(
    first: int,
    end: int,
    image: Array,
    directions: Array,
    weights: Array,
    state: Array,
    factors: Array,
    relaxation: np.float32,
    target: Array,
) -> None:
    x, s, f, total = image.ravel(), state.ravel(), factors.ravel(), target.ravel()
    forward, backward = np.empty(image.shape[2], f32), np.empty(image.shape[2], f32)
    size = u64(image.size)
    for z in range(len(image)):
        for d in range(len(directions)):  # outside y, so that few streams of memory run at once
            direction, slope_weight, bend_weight = directions[d], weights[d, 0], weights[d, 1]
            own = u64(d) * size
            for y in range(first, end):
                for part in range(3):
                    length, here, ahead, behind = _run(image.shape, z, y, direction, part)
                    for i in range(length):
                        after, before = x[ahead + i] - x[here + i], x[here + i] - x[behind + i]
                        factor = f32(f[own + here + i]) * f32(1 / FULL)
                        # A forward difference lies between two pixels, and takes both weights.
                        between = f32(0.5) * (factor + f32(f[own + ahead + i]) * f32(1 / FULL))
                        slope, bend = _unpacked(s[own + here + i])
                        slope += relaxation * (after - between * slope)
                        bend += relaxation * (after - before - factor * bend)
                        s[own + here + i] = _packed(slope, bend)
                        pull = bend_weight * (factor + factor - f32(1)) * bend
                        backward[i] = pull
                        forward[i] = pull + slope_weight * (between + between - f32(1)) * slope
                    for i in range(length):
                        total[ahead + i] += forward[i]
                    for i in range(length):
                        total[here + i] -= forward[i] + backward[i]
                    for i in range(length):
                        total[behind + i] += backward[i]

"""The adaptive method's compiled loops, with their buffers and their 16-bit state.

The solvers' docstrings have the mathematics. The loops take flat arrays and unsigned offsets, so
that they vectorise. They wait for memory more than for arithmetic, so a pixel's two differences
share 32 bits, and the factor by which they shrink has 16.
"""

from abc import ABC, abstractmethod

import numpy as np

from napari_epp.camera import Camera
from napari_epp.common import Array, Shape
from napari_epp.methods.adaptive.model import Model
from napari_epp.numerics import (
    Fourier,
    aligned,
    clamped,
    compiled,
    difference_power,
    each,
    f32,
    inlined,
    over_pixels,
    over_rows,
    rough_exp2,
    rough_log2,
    smooth_row,
    u64,
)

i32 = np.int32

SIGN = -(2**31)  # a float's bit
UNBOUNDED = 1e30
HEADROOM = 256  # of the prior's state, over the first guess's largest value
FULL = 65535  # the stored factor that stands for 1
AXES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
DIAGONALS = ((0, 1, 1), (0, 1, -1))  # for planes; volumes come out no better with them
STREAM_STEPS = 5  # each way along a structure, to twice the σ of the weights


# The dense solver's data term and bound.


class DataSplit:
    """Its prox moves s towards b by the share w / (w + ρ), and only upwards if b is a limit."""

    def __init__(
        self, model: Model, b: Array, blurred: Array, rho: float, relaxation: float
    ) -> None:
        self._b, self._state, self._shares = b, blurred.copy(), model.status.astype(f32)
        terms = model.camera.read_noise**2, model.camera.gain, model.settings["model_error"] ** 2
        self._rho, self._relaxation = f32(rho), f32(relaxation)
        self._rho_variance = tuple(f32(rho * term) for term in terms)
        self._exposures = model.exposures

    def reweigh(self, light: Array) -> None:
        over_pixels(_data_shares, light, self._rho_variance, self._exposures, self._shares)

    def step(self, blurred: Array) -> Array:
        """Advance s, and return ρ (2 prox(s) − s) in the place of `blurred`."""
        constants = self._rho, self._relaxation
        over_pixels(_data_step, blurred, self._b, self._shares, self._state, *constants)
        return blurred


@compiled
def _data_shares(
    first: int,
    end: int,
    light: Array,
    rho_variance: tuple[f32, ...],
    exposures: Array | None,
    shares: Array,
) -> None:
    """Each keeps the sign of its pixel's status."""
    constant, linear, quadratic = rho_variance
    for i in each(first, end):
        size = abs(light[i])
        part = f32(1) if exposures is None else f32(1) / exposures[i]
        share = f32(1) / (f32(1) + part * constant + (part * linear + quadratic * size) * size)
        shares[i] = np.copysign(share, shares[i]) * f32(shares[i] != 0)


@compiled
def _data_step(
    first: int, end: int, ax: Array, b: Array, shares: Array, s: Array, rho: f32, relaxation: f32
) -> None:
    for i in each(first, end):
        share, least = abs(shares[i]), f32(-UNBOUNDED) * f32(shares[i] >= 0)
        moved = s[i] + relaxation * (ax[i] - s[i] - share * np.maximum(b[i] - s[i], least))
        s[i] = moved
        ax[i] = rho * (moved + f32(2) * share * np.maximum(b[i] - moved, least))


class BoundSplit:
    """Its prox is max(s, lower)."""

    def __init__(self, lower: Array, x: Array, rho: float, relaxation: float) -> None:
        self._arguments = lower, x.copy(), f32(rho), f32(relaxation)

    def step(self, x: Array, out: Array) -> Array:
        """Advance s, and return ρ (2 prox(s) − s)."""
        over_pixels(_bound_step, x, *self._arguments, out)
        return out


@compiled
def _bound_step(
    first: int, end: int, x: Array, lower: Array, s: Array, rho: f32, relaxation: f32, out: Array
) -> None:
    for i in each(first, end):
        moved = s[i] + relaxation * (x[i] - np.maximum(s[i], lower[i]))
        s[i] = moved
        out[i] = rho * (f32(2) * np.maximum(moved, lower[i]) - moved)


# The dense solver's prior.


class Split(ABC):
    """A prior's term in one solve, split off as z = L x with the state s."""

    @abstractmethod
    def reweigh(self, x: Array, keep: float, spare: Array) -> None:
        """Move the weights v to suit x, but keep the share `keep` of the old ones."""

    @abstractmethod
    def step(self, x: Array, add_to: Array) -> None:
        """s ← s + relaxation · (L x − prox(s)), and add ρ Lᵀ (2 prox(s) − s)."""


class Differences:
    """L: first and second differences along each direction of the periodic grid.

    `mix[d]` holds the factors of direction d's two orders.
    """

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

    def energy(self, x: Array, index: int, out: Array | None = None) -> Array:
        """e_d for one direction."""
        out = aligned(self.shape) if out is None else out
        over_rows(_energy, x, self.directions[index], self.mix[index], out)
        return out


class EdgeSplit(Split):
    """Its prox multiplies s by rho / (rho + v_d).

    v_d is the product of two terms (scale · value + floor)^power, one `of_energy` and one
    `of_light`, which hold those three numbers.
    """

    def __init__(
        self,
        differences: Differences,
        x: Array,
        of_energy: tuple[float, float, float],
        of_light: tuple[float, float, float],
        alpha: float,
        rho: float,
        relaxation: float,
    ) -> None:
        self._differences, self._constants = differences, (*of_energy, *of_light, rho)
        self._weights = differences.mix * differences.shares * f32(rho * alpha)
        self._relaxation = f32(relaxation)
        self._state = aligned((len(differences.directions), *x.shape)).view(i32)
        largest = 2.0 ** np.ceil(np.log2(HEADROOM * max(x.max(), -x.min(), 1)))
        self._least = f32(largest * 2.0**-32).view(i32)
        self._factors = np.zeros(self._state.shape, np.uint16)
        for direction, orders in zip(differences.directions, self._state, strict=True):
            over_rows(_differences, x, direction, self._least, orders)

    def reweigh(self, x: Array, keep: float, spare: Array) -> None:
        constants = np.array([*self._constants, keep], f32)
        for d, factors in enumerate(self._factors):
            over_rows(_shrinkages, x, self._differences.energy(x, d, spare), constants, factors)

    def step(self, x: Array, add_to: Array) -> None:
        arguments = self._weights, self._state, self._least, self._factors, self._relaxation, add_to
        over_rows(_edge_step, x, self._differences.directions, *arguments, scatters=True)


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
    return index + size * (index < 0) - size * (index >= size)


@inlined
def _packed(slope: f32, bend: f32, least: i32) -> i32:
    return i32(_half(slope, least) << 16 | _half(bend, least))


@inlined
def _half(value: f32, least: i32) -> i32:
    """A sign, ten bits of the fraction, and 32 octaves from the float whose bits are `least`."""
    bits = f32(value).view(np.int32)
    size = i32(i32(i32(bits & 0x7FFFFFFF) - least) + 0x1000)
    return i32(clamped(i32(size >> 13), i32(0), i32(0x7FFF)) | bits >> 16 & 0x8000)


@inlined
def _unpacked(both: i32, least: i32) -> tuple[f32, f32]:
    high = i32(i32(i32(both >> 3 & 0x0FFFE000) + least) | both & SIGN)
    low = i32(i32(i32(both << 13 & 0x0FFFE000) + least) | i32(both << 16) & SIGN)
    return high.view(np.float32), low.view(np.float32)


@compiled
def _differences(
    first: int, end: int, image: Array, direction: Array, least: i32, out: Array
) -> None:
    """The forward and the second difference, packed."""
    x, state = image.ravel(), out.ravel()
    for z in range(len(image)):
        for y in range(first, end):
            for part in range(3):
                length, here, ahead, behind = _run(image.shape, z, y, direction, part)
                for i in each(0, length):
                    after, before = x[ahead + i] - x[here + i], x[here + i] - x[behind + i]
                    state[here + i] = _packed(after, after - before, least)


@compiled
def _energy(first: int, end: int, image: Array, direction: Array, mix: Array, out: Array) -> None:
    x, total = image.ravel(), out.ravel()
    slope_share, curvature_share = mix[0] / f32(2), mix[1]
    for z in range(len(image)):
        for y in range(first, end):
            for part in range(3):
                length, here, ahead, behind = _run(image.shape, z, y, direction, part)
                for i in each(0, length):
                    after, before = x[ahead + i] - x[here + i], x[here + i] - x[behind + i]
                    both_sides, bend = after * after + before * before, after - before
                    total[here + i] = slope_share * both_sides + curvature_share * bend * bend


@compiled
def _edge_step(
    first: int,
    end: int,
    image: Array,
    directions: Array,
    weights: Array,
    state: Array,
    least: i32,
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
                    for i in each(0, length):
                        after, before = x[ahead + i] - x[here + i], x[here + i] - x[behind + i]
                        factor = f32(f[own + here + i]) * f32(1 / FULL)
                        # A forward difference lies between two pixels, and takes both weights.
                        between = f32(0.5) * (factor + f32(f[own + ahead + i]) * f32(1 / FULL))
                        slope, bend = _unpacked(s[own + here + i], least)
                        slope += relaxation * (after - between * slope)
                        bend += relaxation * (after - before - factor * bend)
                        s[own + here + i] = _packed(slope, bend, least)
                        pull = bend_weight * (factor + factor - f32(1)) * bend
                        backward[i] = pull
                        forward[i] = pull + slope_weight * (between + between - f32(1)) * slope
                    for i in each(0, length):
                        total[ahead + i] += forward[i]
                    for i in each(0, length):
                        total[here + i] -= forward[i] + backward[i]
                    for i in each(0, length):
                        total[behind + i] += backward[i]


@compiled
def _shrinkages(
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
            for i in each(0, n):
                level = np.maximum(x[here + i], f32(0)) * per_level + level_floor
                log_v = energy_power * rough_log2(local[i] * per_energy + energy_floor)
                v = rough_exp2(log_v + level_power * rough_log2(level))
                kept = keep * f32(factor[here + i])
                factor[here + i] = np.int32(kept + full * rho / (rho + v) + f32(0.5))


# The sparse solver.


def score(blurred: Array, b: Array, status: Array, camera: Camera) -> Array:
    """(b − A x) / variance, in the place of `blurred`."""
    over_pixels(_score, blurred, b, status, f32(camera.read_noise**2), f32(camera.gain))
    return blurred


@compiled
def _score(
    first: int, end: int, ax: Array, b: Array, status: Array, read_variance: f32, gain: f32
) -> None:
    for i in each(first, end):
        light, sign = np.maximum(ax[i], f32(0)), f32(status[i])
        misfit = np.maximum(b[i] - light, f32(-UNBOUNDED) * f32(sign >= 0))
        ax[i] = abs(sign) * misfit / (read_variance + gain * light)


class SparsePart:
    """One u, and where its next step starts. The parts share m, and the array that gives λ."""

    def __init__(self, start: Array, m: Array, norm: float, pull: Array) -> None:
        self.m, self._pull, self._norm = m, pull, f32(norm)
        self.u, self.ahead = start.copy(), start.copy()

    @property
    def weight(self) -> Array:
        """λ."""
        return self._norm * self._pull

    def step(self, g: Array, c: Array, momentum: float) -> None:
        fields = self.ahead, self.u, g, c, self._pull, self.m
        over_pixels(_sparse_step, *fields, self._norm, f32(momentum))


@compiled
def _sparse_step(
    first: int,
    end: int,
    ahead: Array,
    u: Array,
    g: Array,
    c: Array,
    pull: Array,
    mean: Array,
    norm: f32,
    momentum: f32,
) -> None:
    more, less = f32(1) + momentum, f32(1) - momentum
    for i in each(first, end):
        weight, m = norm * pull[i], mean[i]
        ratio = np.sqrt(m / ahead[i])
        factor = f32(1) + (g[i] - f32(2) * weight * (f32(1) - ratio)) / (c[i] + weight * ratio)
        new = np.maximum(ahead[i] * clamped(factor, f32(0.05), f32(4)), f32(1e-8) * m)
        growth = clamped(new / u[i], f32(0.5), f32(2))
        u[i] = new
        ahead[i] = new * (more * growth + less) / (less * growth + more)  # about growth^momentum


# Smoothing along thin structures.


def change_along(x: Array, dy: Array, dx: Array, sigmas: Array) -> Array:
    """The mean of x along the streamlines of (dy, dx), less x. `sigmas` are the weights' (y, x)."""
    bends = np.array([np.roll(x, 1, axis) + np.roll(x, -1, axis) - 2 * x for axis in (1, 2)])
    change = aligned(x.shape)
    over_rows(_follow, x, dy, dx, bends, 2 * sigmas.astype(f32) / STREAM_STEPS, change)
    return change


@compiled
def _follow(
    first: int, end: int, x: Array, dy: Array, dx: Array, bends: Array, stride: Array, out: Array
) -> None:
    """The weighted mean along each pixel's streamline, less the pixel itself.

    A whole row takes each step together, so that no step waits for the one before.
    """
    planes, rows, n = x.shape
    weights = np.exp(-((2 * np.arange(1, STREAM_STEPS + 1) / STREAM_STEPS) ** 2) / 2).astype(f32)
    weights /= f32(1) + f32(2) * weights.sum()
    ys, xs, down, right = np.empty((4, n), f32)
    last_y, last_x = f32(rows - 1.001), f32(n - 1.001)
    for z in range(planes):
        plane, along_y, along_x = x[z].ravel(), dy[z].ravel(), dx[z].ravel()
        bend_y, bend_x = bends[0, z].ravel(), bends[1, z].ravel()
        for y in range(first, end):
            total, own = out[z, y], x[z, y]
            total[:] = 0
            for way in (f32(1), f32(-1)):
                for i in each(0, n):
                    ys[i], xs[i] = y, i
                    down[i], right[i] = way * dy[z, y, i], way * dx[z, y, i]
                for weight in weights:
                    for i in each(0, n):
                        half_y = clamped(ys[i] + f32(0.5) * stride[0] * down[i], f32(0), last_y)
                        half_x = clamped(xs[i] + f32(0.5) * stride[1] * right[i], f32(0), last_x)
                        at = np.uint32(
                            np.int32(half_y + f32(0.5)) * n + np.int32(half_x + f32(0.5))
                        )
                        sign = np.copysign(f32(1), along_y[at] * down[i] + along_x[at] * right[i])
                        down[i], right[i] = sign * along_y[at], sign * along_x[at]
                        ys[i] = clamped(ys[i] + stride[0] * down[i], f32(0), last_y)
                        xs[i] = clamped(xs[i] + stride[1] * right[i], f32(0), last_x)
                    for i in each(0, n):
                        row, column = np.int32(ys[i]), np.int32(xs[i])
                        a, b = np.uint32(row * n + column), np.uint32(row * n + column + 1)
                        c, d = np.uint32(a + n), np.uint32(b + n)
                        across, up = xs[i] - f32(column), ys[i] - f32(row)
                        upper = plane[a] + across * (plane[b] - plane[a])
                        lower = plane[c] + across * (plane[d] - plane[c])
                        # Less what linear interpolation adds, which would widen thin structures.
                        near = np.uint32(
                            np.int32(ys[i] + f32(0.5)) * n + np.int32(xs[i] + f32(0.5))
                        )
                        error = up * (f32(1) - up) * bend_y[near]
                        error += across * (f32(1) - across) * bend_x[near]
                        value = upper + up * (lower - upper) - f32(0.5) * error
                        total[i] += weight * (value - own[i])

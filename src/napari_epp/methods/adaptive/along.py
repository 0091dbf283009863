"""Smooth thin structures along themselves, as far as the data cannot tell the difference.

Deblurring turns the noise on a filament or a membrane into beads, which could be counted. A real
bead shows in the blurred image, so the data refuse its removal.
"""

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.adaptive.problem import Problem
from napari_epp.numerics import compiled, f32, over_rows
from napari_epp.tuning import TUNING

STEPS = 5  # each way along the structure, to twice the σ of the weights


def along_structures(problem: Problem, x: Array, signal: Array) -> Array:
    """The change d / (1 + (χ² / κ)²), with d = coherence^power · (mean along the structure − x).

    χ² is the local mean of (A d)² / variance, in units of what fitted noise alone would give, and
    κ grows with the coherence: the more surely a structure is a line, the more evidence a bead on
    it needs. Directions lie within the plane. `signal` is the data's share in each frequency.
    """
    grid, tuned = problem.grid, TUNING
    dy, dx, coherence = _directions(problem, x)
    stride = 2 * tuned.along_widths * problem.widths[1:].astype(f32) / STEPS
    # A structure that bends, or that leaves the plane, would be smeared by a long mean.
    length = np.maximum(coherence ** f32(tuned.straightness_power), f32(tuned.shortest))
    dy *= length
    dx *= length
    del length
    change = grid.empty()
    bends = np.array([np.roll(x, 1, axis) + np.roll(x, -1, axis) - 2 * x for axis in (1, 2)])
    over_rows(_follow, x, dy, dx, bends, stride, change)
    del dy, dx, bends
    change *= coherence ** f32(tuned.coherence_power)
    seen = problem.blur(change) ** 2 / problem.camera.variance(problem.b)
    fitted_noise = grid.mean_response(signal**2)
    allowed = f32(tuned.visible_chi2 * fitted_noise * 2**-problem.settings.sharpness)
    evenness = (1 - coherence + f32(tuned.least_unevenness)) ** f32(-tuned.evenness_power)
    change /= 1 + (problem.smoothed(seen, tuned.direction_widths) / (allowed * evenness)) ** 2
    return change


def _directions(problem: Problem, x: Array) -> tuple[Array, Array, Array]:
    """The unit vector along which x changes least, and from 0 to 1 how clearly it does."""
    soft = problem.smoothed(x, TUNING.slope_widths)
    gy, gx = (np.roll(soft, -1, axis) - np.roll(soft, 1, axis) for axis in (1, 2))
    around = problem.grid.gaussian(
        TUNING.direction_widths * problem.widths * (TUNING.direction_depth, 1, 1)
    )
    yy, xx, xy = (problem.grid.filtered(a * b, around) for a, b in ((gy, gy), (gx, gx), (gx, gy)))
    del soft, gy, gx
    angle = np.arctan2(2 * xy, xx - yy) / 2  # of the gradient, from the x axis
    # Far from any structure, the transforms' rounding errors would pass for one.
    total = np.maximum(xx + yy, f32(1e-5) * (xx + yy).max() + f32(1e-20))
    coherence = np.minimum(np.sqrt((xx - yy) ** 2 + 4 * xy**2) / total, 1)
    return np.cos(angle), -np.sin(angle), coherence


@compiled
def _follow(
    first: int, end: int, x: Array, dy: Array, dx: Array, bends: Array, stride: Array, out: Array
) -> None:
    """The weighted mean along each pixel's streamline, less the pixel itself.

    A whole row takes each step together, so that no step waits for the one before.
    """
    planes, rows, n = x.shape
    weights = np.exp(-((2 * np.arange(1, STEPS + 1) / STEPS) ** 2) / 2).astype(f32)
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
                for i in range(n):
                    ys[i], xs[i] = y, i
                    down[i], right[i] = way * dy[z, y, i], way * dx[z, y, i]
                for weight in weights:
                    for i in range(n):
                        half_y = min(max(ys[i] + f32(0.5) * stride[0] * down[i], f32(0)), last_y)
                        half_x = min(max(xs[i] + f32(0.5) * stride[1] * right[i], f32(0)), last_x)
                        at = np.uint32(
                            np.int32(half_y + f32(0.5)) * n + np.int32(half_x + f32(0.5))
                        )
                        sign = np.copysign(f32(1), along_y[at] * down[i] + along_x[at] * right[i])
                        down[i], right[i] = sign * along_y[at], sign * along_x[at]
                        ys[i] = min(max(ys[i] + stride[0] * down[i], f32(0)), last_y)
                        xs[i] = min(max(xs[i] + stride[1] * right[i], f32(0)), last_x)
                    for i in range(n):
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

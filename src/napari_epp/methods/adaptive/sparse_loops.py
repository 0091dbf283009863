"""The sparse solver's compiled loops. The last two take flat arrays."""

import numpy as np

from napari_epp.common import Array
from napari_epp.numerics import (
    Z_WIDTH,
    Stages,
    along_z,
    compiled,
    f32,
    rough_exp2,
    rough_log2,
    store_run,
    u64,
)


@compiled
def project(
    first: int, end: int, spots: Array, diffuse: Array, h0: Array, h1: Array, z_stages: Stages
) -> None:
    """spots ← h0 · spots + h1 · diffuse, with z transformed a part at a time, in the cache."""
    a, b, p, q = spots.reshape(2, -1), diffuse.reshape(2, -1), h0.reshape(2, -1), h1.reshape(2, -1)
    plane, new = spots[0, 0].size, np.empty((2, Z_WIDTH), f32)
    for part in range(first, end):
        along_z(part, part + 1, spots, z_stages, False)
        along_z(part, part + 1, diffuse, z_stages, False)
        count = u64(min(Z_WIDTH, plane - part * Z_WIDTH))
        for z in range(spots.shape[1]):
            start = u64(z * plane + part * Z_WIDTH)
            for i in range(count):
                j = start + i
                new[0, i] = (
                    p[0, j] * a[0, j] - p[1, j] * a[1, j] + q[0, j] * b[0, j] - q[1, j] * b[1, j]
                )
                new[1, i] = (
                    p[0, j] * a[1, j] + p[1, j] * a[0, j] + q[0, j] * b[1, j] + q[1, j] * b[0, j]
                )
            store_run(a, start, count, new, 0)
        along_z(part, part + 1, spots, z_stages, True)


@compiled
def back_project(
    first: int, end: int, spots: Array, diffuse: Array, h0: Array, h1: Array, z_stages: Stages
) -> None:
    """The adjoint of `project`: diffuse ← h1* · spots, and spots ← h0* · spots."""
    a, b, p, q = spots.reshape(2, -1), diffuse.reshape(2, -1), h0.reshape(2, -1), h1.reshape(2, -1)
    plane, new = spots[0, 0].size, np.empty((4, Z_WIDTH), f32)
    for part in range(first, end):
        along_z(part, part + 1, spots, z_stages, False)
        count = u64(min(Z_WIDTH, plane - part * Z_WIDTH))
        for z in range(spots.shape[1]):
            start = u64(z * plane + part * Z_WIDTH)
            for i in range(count):
                j = start + i
                real, imag = a[0, j], a[1, j]
                new[0, i], new[1, i] = (
                    p[0, j] * real + p[1, j] * imag,
                    p[0, j] * imag - p[1, j] * real,
                )
                new[2, i], new[3, i] = (
                    q[0, j] * real + q[1, j] * imag,
                    q[0, j] * imag - q[1, j] * real,
                )
            store_run(a, start, count, new, 0)
            store_run(b, start, count, new, 2)
        along_z(part, part + 1, spots, z_stages, True)
        along_z(part, part + 1, diffuse, z_stages, True)


@compiled
def score(
    first: int, end: int, ax: Array, b: Array, role: Array, read_variance: f32, gain: f32
) -> None:
    """Overwrite A x with (b − A x) / variance."""
    for i in range(u64(first), u64(end)):
        light = max(ax[i], f32(0))
        variance = read_variance + gain * light
        misfit = b[i] - light
        ax[i] = abs(role[i]) * (max(misfit, f32(0)) if role[i] < 0 else misfit) / variance


@compiled
def advance(
    first: int,
    end: int,
    ahead: Array,
    u: Array,
    g: Array,
    c: Array,
    pull: Array,
    mean: Array,
    pull_factor: f32,
    share: f32,
    q: f32,
    momentum: f32,
) -> None:
    """Step from `ahead` to the new u, and put `ahead` beyond that."""
    more, less = f32(1) + momentum, f32(1) - momentum
    for i in range(u64(first), u64(end)):
        weight, m = pull_factor * pull[i], share * mean[i]
        ratio = rough_exp2(q * rough_log2(m / ahead[i]))
        factor = f32(1) + (g[i] - weight * (f32(1) - ratio) / q) / (c[i] + weight * ratio)
        new = max(ahead[i] * min(max(factor, f32(0.05)), f32(4)), f32(1e-8) * m)
        growth = min(max(new / u[i], f32(0.5)), f32(2))
        u[i] = new
        ahead[i] = new * (more * growth + less) / (less * growth + more)  # about growth^momentum

"""The dense solver's compiled loops, apart from the prior's. All but the last take flat arrays."""

import numpy as np

from napari_epp.common import Array
from napari_epp.numerics import Z_WIDTH, Stages, along_z, compiled, f32, store_run, u64

UNBOUNDED = -1e30


@compiled
def reweigh(first: int, end: int, light: Array, rho_variance: Array, shares: Array) -> None:
    """The data's prox moves s towards b by the share w / (w + ρ), signed as the pixel's role."""
    constant, linear, quadratic = rho_variance
    for i in range(u64(first), u64(end)):
        size = abs(light[i])
        share = f32(1) / (f32(1) + constant + (linear + quadratic * size) * size)
        shares[i] = np.copysign(share, shares[i]) if shares[i] else f32(0)


@compiled
def fit(
    first: int, end: int, ax: Array, b: Array, shares: Array, s: Array, relaxation: f32
) -> None:
    """Advance the data's split, and overwrite A x with 2 prox(s) − s."""
    for i in range(u64(first), u64(end)):
        share, least = abs(shares[i]), f32(0) if shares[i] < 0 else f32(UNBOUNDED)
        moved = s[i] + relaxation * (ax[i] - s[i] - share * max(b[i] - s[i], least))
        s[i] = moved
        ax[i] = moved + f32(2) * share * max(b[i] - moved, least)


@compiled
def bound(
    first: int, end: int, x: Array, lower: Array, s: Array, relaxation: f32, rho: f32, out: Array
) -> None:
    """Advance the bound's split, and write ρ (2 prox(s) − s)."""
    for i in range(u64(first), u64(end)):
        moved = s[i] + relaxation * (x[i] - max(s[i], lower[i]))
        s[i] = moved
        out[i] = rho * (f32(2) * max(moved, lower[i]) - moved)


@compiled
def update(
    first: int,
    end: int,
    scene: Array,
    data: Array,
    transfer: Array,
    inverse: Array,
    rho: f32,
    z_stages: Stages,
) -> None:
    """Turn the spectra of the two targets into those of x and A x.

    They come and go transformed only within their planes. Doing z here, a part at a time while
    that is in the cache, saves four passes through memory.
    """
    planes, plane = len(inverse), inverse[0].size
    x, ax, h = scene.reshape(2, -1), data.reshape(2, -1), transfer.reshape(2, -1)
    scale, new = inverse.ravel(), np.empty((4, Z_WIDTH), f32)
    for part in range(first, end):
        along_z(part, part + 1, scene, z_stages, False)
        along_z(part, part + 1, data, z_stages, False)
        count = u64(min(Z_WIDTH, plane - part * Z_WIDTH))
        for z in range(planes):
            start = u64(z * plane + part * Z_WIDTH)
            for i in range(count):
                j = start + i
                c, d = h[0, j], h[1, j]
                real = scale[j] * (x[0, j] + rho * (c * ax[0, j] + d * ax[1, j]))
                imag = scale[j] * (x[1, j] + rho * (c * ax[1, j] - d * ax[0, j]))
                new[0, i], new[1, i] = real, imag
                new[2, i], new[3, i] = c * real - d * imag, c * imag + d * real
            store_run(x, start, count, new, 0)
            store_run(ax, start, count, new, 2)
        along_z(part, part + 1, scene, z_stages, True)
        along_z(part, part + 1, data, z_stages, True)

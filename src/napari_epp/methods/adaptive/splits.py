"""The dense solver's compiled loops, apart from the prior's. Arrays are flat here."""

import numpy as np

from napari_epp.common import Array
from napari_epp.numerics import compiled, f32, u64

UNBOUNDED = -1e30


@compiled
def reweigh(first: int, end: int, light: Array, rho_variance: Array, shares: Array) -> None:
    """The data's prox moves s towards b by the share w / (w + ρ), signed as the pixel's role."""
    constant, linear, quadratic = rho_variance
    for i in range(u64(first), u64(end)):
        above = max(light[i], f32(0))
        share = f32(1) / (f32(1) + constant + (linear + quadratic * above) * above)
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
    inverse: Array,
    x_real: Array,
    x_imag: Array,
    ax_real: Array,
    ax_imag: Array,
    h_real: Array,
    h_imag: Array,
    rho: f32,
) -> None:
    """Turn the spectra of the two targets into those of x and A x."""
    for i in range(u64(first), u64(end)):
        c, d = h_real[i], h_imag[i]
        real = inverse[i] * (x_real[i] + rho * (c * ax_real[i] + d * ax_imag[i]))
        imag = inverse[i] * (x_imag[i] + rho * (c * ax_imag[i] - d * ax_real[i]))
        x_real[i], x_imag[i] = real, imag
        ax_real[i], ax_imag[i] = c * real - d * imag, c * imag + d * real

"""The correction step by ADMM, in single precision."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from napari_epp.common import Array, Progress, Steps
from napari_epp.methods.projection.basis import Basis, CosineBasis, laplacian_spectrum
from napari_epp.numerics import compiled, each, inlined, summed, workers

TOLERANCE = 6e-3
ITERATION_LIMIT = 2000
RELAXATION = 1.8
THRESHOLD = 4.0  # of the shrinkage, in mean absolute differences of the smooth image


def admm(
    smooth: Array, basis: Basis, signal: Array, p: float, tolerance: float | None, limit: int | None
) -> Steps[tuple[Array, int, bool]]:
    """Minimise ‖L x‖_p with x − smooth orthogonal to W_k; return x, iterations, converged.

    This is the paper's equation (2.5). The split is z = L x, kept in Douglas-Rachford form, where
    s is z plus the scaled multiplier and prox is that of Σ |z|^p / p:

        s ← s + RELAXATION · (L x − prox(s))
        x ← argmin ‖L x − (2 prox(s) − s)‖₂   with W_kᵀ x fixed

    It stops when ‖L x − prox(s)‖₂ ≤ tolerance · ‖L x‖₂, where the left side is the
    fixed-point residual and so covers both primal and dual feasibility.
    """
    tolerance, limit = tolerance or TOLERANCE, limit or ITERATION_LIMIT
    axes = [axis for axis, n in enumerate(smooth.shape) if n > 1]
    # The problem is homogeneous, so scaling x sets ADMM's penalty.
    unit = THRESHOLD * np.mean([np.abs(np.diff(smooth, axis=a)).mean() for a in axes])
    x = np.ascontiguousarray((smooth - smooth.mean()) / unit, np.float32)
    update = (_exact_update if isinstance(basis, CosineBasis) else _split_update)(x, basis, signal)

    strides = np.array([x.strides[a] // x.itemsize for a in axes])
    spans = strides * [x.shape[a] for a in axes]
    state = np.zeros((len(axes), 2, x.size), np.float32)  # s, and its prox z
    target, table = np.empty_like(x), _shrinkage_table(p)
    for iteration in range(1, limit + 1):
        relaxation = np.float32(1 if iteration == 1 else RELAXATION)
        residual = _sweep(x.ravel(), state, strides, spans, table, relaxation, target.ravel())
        x, target = update(target), x
        if residual <= tolerance:
            break
        yield Progress(min(1.0, max(iteration / limit, tolerance / residual)), "Sharpening edges")
    return x * np.float64(unit) + smooth.mean(), iteration, bool(residual <= tolerance)


def _filter(x: Array, response: Array, offset: Array | float) -> Array:
    """Scale and shift the DCT coefficients of `x`, in place."""
    x = fft.dctn(x, norm="ortho", overwrite_x=True, workers=workers(x.size))
    x *= response
    x += offset
    return np.asarray(fft.idctn(x, norm="ortho", overwrite_x=True, workers=workers(x.size)))


def _exact_update(smooth: Array, basis: Basis, signal: Array) -> Callable[[Array], Array]:
    """Solve LᵀL x = target for the free coefficients, and keep the k others."""
    laplacian = laplacian_spectrum(smooth.shape).astype(np.float32)
    inverse = np.divide(1, laplacian, out=np.zeros_like(laplacian), where=~signal)
    fixed = basis.analyse(smooth) * signal
    return lambda target: _filter(target, inverse, fixed)


def _split_update(smooth: Array, basis: Basis, signal: Array) -> Callable[[Array], Array]:
    """Give the constraint a split of its own, for a basis that does not diagonalise LᵀL."""
    laplacian = laplacian_spectrum(smooth.shape).astype(np.float32)
    # The two splits are balanced at the frequency where the signal subspace ends.
    weight = 4 * np.quantile(laplacian, max(signal.mean(), 1 / (signal.size - 1)))
    inverse, anchor, state = 1 / (laplacian + weight), smooth.copy(), smooth.copy()

    def update(target: Array) -> Array:
        feasible = anchor + basis.complement(state - anchor, signal)
        target += weight * (2 * feasible - state)
        x = _filter(target, inverse, 0.0)
        state[...] += RELAXATION * (x - feasible)
        return x

    return update


@lru_cache(maxsize=8)
def _shrinkage_table(p: float) -> Array:
    """Tabulate the z with z + z^(p−1) = s, for each float32 s ≥ 0 whose low 16 bits are zero."""
    s = (np.arange(1, 0x7F00, dtype=np.int32) << 16).view(np.float32).astype(np.float64)
    # Newton's method in log z descends monotonically from this upper bound.
    log_z = np.minimum(np.log(s), np.log(s) / (p - 1))
    for _ in range(20):
        z, power = np.exp(log_z), np.exp((p - 1) * log_z)
        log_z -= (z + power - s) / (z + (p - 1) * power)
    z = np.exp(log_z)
    return np.pad(np.where(z > 1e-20, z, 0), (1, 0x101)).astype(np.float32)


@inlined
def _shrink(s: np.float32, table: Array) -> np.float32:
    bits = np.float32(abs(s)).view(np.uint32)
    index = np.uint32(bits >> 16)
    low, high = table[index], table[np.uint32(index + 1)]
    return np.copysign(low + (high - low) * np.float32(bits & 0xFFFF) * np.float32(2.0**-16), s)


@compiled
def _sweep(
    x: Array,
    state: Array,
    strides: Array,
    spans: Array,
    table: Array,
    relaxation: np.float32,
    target: Array,
) -> float:
    """Advance s, write Lᵀ(2 z − s) to `target`, and return the relative residual."""
    target[:] = 0
    residual = norm = 0.0
    reflected = np.empty(1024, np.float32)
    for axis in range(len(strides)):
        stride = strides[axis]
        for line in range(0, len(x), spans[axis]):
            line_end = line + spans[axis] - stride
            for start in range(line, line_end, len(reflected)):
                count = min(len(reflected), line_end - start)
                here, ahead = x[start:], x[start + stride :]
                s, z = state[axis, 0, start:], state[axis, 1, start:]
                gaps = differences = np.float32(0)
                for i in each(0, count):
                    difference = ahead[i] - here[i]
                    gap = difference - z[i]
                    s[i] += relaxation * gap
                    gaps += summed(gap * gap)
                    differences += summed(difference * difference)
                residual, norm = residual + float(gaps), norm + float(differences)
                for i in each(0, count):  # on its own, as only the look-ups cannot be vectorised
                    z[i] = _shrink(s[i], table)
                for i in each(0, count):
                    reflected[i] = np.float32(2) * z[i] - s[i]
                here, ahead = target[start:], target[start + stride :]
                for i in each(0, count):
                    here[i] -= reflected[i]
                for i in each(0, count):
                    ahead[i] += reflected[i]
    return float(np.sqrt(residual / max(norm, 1e-300)))

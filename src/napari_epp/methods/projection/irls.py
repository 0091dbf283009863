"""The correction step as published: IRLS, a line search, and GMRES preconditioned by AMG."""

from collections.abc import Callable

import numpy as np
import pyamg
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from napari_epp.common import Array, Progress, Steps
from napari_epp.methods.projection.basis import Basis
from napari_epp.numerics import gradient_matrix

TOLERANCE = 3e-4
ITERATION_LIMIT = 200
GMRES_STEPS = 30
GMRES_TOLERANCE = 0.1
FLOOR_DECAY = 0.5


def irls(
    smooth: Array, basis: Basis, signal: Array, p: float, tolerance: float | None, limit: int | None
) -> Steps[tuple[Array, int, bool]]:
    """Minimise ‖L x‖_p with x − smooth orthogonal to W_k; return x, iterations, converged.

    This is the paper's Algorithm 2 for its equation (2.5). Each step solves (3.3) for a direction
    z, and moves x along it as far as a line search says.

    The weights are (r² + floor²)^((p − 2) / 2) for r = L x. The floor starts at the mean of |r|
    and halves with each iteration, which keeps GMRES's systems well conditioned while x is far
    from the minimiser. It stops when the floor is down to 30 · tolerance of its start and an
    iteration lowers Σ|r|^p by less than the share `tolerance`.
    """
    tolerance, limit = tolerance or TOLERANCE, limit or ITERATION_LIMIT
    L = gradient_matrix(smooth.shape)
    unit = np.abs(L @ smooth.ravel()).mean()
    x = (smooth - smooth.mean()).ravel() / unit
    floor, last_floor = 1.0, 30 * tolerance

    def complement(v: Array) -> Array:
        return basis.complement(v.reshape(smooth.shape), signal).ravel()

    for iteration in range(1, limit + 1):
        r = L @ x
        weights = (r**2 + floor**2) ** (p / 2 - 1)
        z = _direction((L.T @ sparse.diags_array(weights) @ L).tocsr(), x, complement)
        x = x + _step_length(r, L @ z, p, floor) * z
        decrease = 1 - np.sum(np.abs(L @ x) ** p) / np.sum(np.abs(r) ** p)
        converged = bool(floor <= last_floor and abs(decrease) < tolerance)
        if converged:
            break
        floor = max(floor * FLOOR_DECAY, last_floor)
        yield Progress(max(iteration / limit, 1 - 0.85**iteration), "Sharpening edges")
    return x.reshape(smooth.shape) * unit + smooth.mean(), iteration, converged


def _direction(
    diffusion: sparse.csr_array, x: Array, complement: Callable[[Array], Array]
) -> Array:
    """Solve W₀ᵀ LᵀD²L W₀ z = −W₀ᵀ LᵀD²L x with the right preconditioner W₀ᵀ AMG W₀ (3.4)."""
    # LᵀD²L is singular on constants, which would break the coarsest solve.
    shifted = sparse.csr_array(
        diffusion + 1e-6 * diffusion.diagonal().mean() * sparse.eye_array(x.size)
    )
    shifted.indices, shifted.indptr = shifted.indices.astype("i4"), shifted.indptr.astype("i4")
    cycle = pyamg.ruge_stuben_solver(
        shifted,
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
    ).aspreconditioner()
    system = LinearOperator(
        diffusion.shape, lambda v: complement(diffusion @ complement(cycle @ v)), dtype=np.float64
    )
    right_side = -complement(diffusion @ x)
    solution, _ = gmres(system, right_side, rtol=GMRES_TOLERANCE, restart=GMRES_STEPS, maxiter=1)
    return complement(cycle @ solution)


def _step_length(r: Array, change: Array, p: float, floor: float) -> float:
    search = optimize.minimize_scalar(
        lambda step: np.sum(((r + step * change) ** 2 + floor**2) ** (p / 2)),
        bounds=(0, 8),
        method="bounded",
        options={"xatol": 1e-2},
    )
    return float(search.x)

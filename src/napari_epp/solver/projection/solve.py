"""Algorithm 1 of the paper: the smooth component, then its correction."""

import numpy as np

from napari_epp.common import Array, Progress, Steps
from napari_epp.errors import InputError
from napari_epp.solver.operators import ReflexiveBlur
from napari_epp.solver.projection.admm import admm
from napari_epp.solver.projection.basis import make_basis
from napari_epp.solver.projection.gcv import Gcv, gcv
from napari_epp.solver.settings import PUBLISHED_P, Settings
from napari_epp.solver.solution import Solution


def cross_validate(image: Array, kernel: Array, settings: Settings) -> Gcv:
    return gcv(_checked(image), make_basis(settings.basis, kernel, image.shape))


def choose(image: Array, kernel: Array, settings: Settings) -> Settings:
    """`settings` with k and p filled in."""
    k = settings.k or cross_validate(image, kernel, settings).k
    return settings.filled(k=k, p=PUBLISHED_P)


def solve(image: Array, kernel: Array, settings: Settings) -> Steps[Solution]:
    """Deblur with the settings that `choose` returned."""
    yield Progress(0, "Finding the smooth part")
    b, k = _checked(image), int(settings["k"])
    basis = make_basis(settings.basis, kernel, b.shape)
    signal = basis.signal_mask(k)
    smooth = basis.synthesise(basis.fit(b, signal))
    if k == b.size or np.ptp(smooth) <= 1e-12 * np.abs(smooth).max():
        return Solution(
            smooth, smooth, k, 0, True, lambda: _residual(b, smooth, kernel), basis.notices
        )

    minimise = admm
    if settings.solver == "irls":
        from napari_epp.solver.projection.irls import irls as minimise  # pyamg is slow to import
    x, iterations, converged = yield from minimise(
        smooth, basis, signal, settings["p"], settings.tolerance, settings.iterations
    )
    restored = smooth + basis.complement(x - smooth, signal)
    return Solution(
        restored,
        smooth,
        k,
        iterations,
        converged,
        lambda: _residual(b, restored, kernel),
        basis.notices,
    )


def _residual(b: Array, x: Array, kernel: Array) -> Array:
    """The noise is taken as white, with the level of the coefficients that the blur hides most."""
    basis = make_basis("dct", kernel, b.shape)
    hidden = basis.analyse(b).ravel()[basis.order[-max(b.size // 5, 1) :]]
    noise = max(float(np.sqrt(np.mean(hidden**2))), 1e-9 * np.abs(b).max()) or 1.0
    return (b - ReflexiveBlur(kernel, b.shape).forward(x)) / noise


def _checked(image: Array) -> Array:
    if count := image.size - np.count_nonzero(np.isfinite(image)):
        raise InputError(
            f"The image has {count} NaN or infinite pixels, which the projection method cannot "
            "leave out. Use the adaptive method, which can."
        )
    return image.astype(np.float64)

"""Edge-Preserving Projection, as published by Chen, Kilmer and Hansen (their Algorithm 1)."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_epp.common import Array, Progress, Shape, Steps
from napari_epp.errors import InputError
from napari_epp.methods.base import Method, Observed, Solution
from napari_epp.methods.projection.admm import admm
from napari_epp.methods.projection.basis import Basis, automatic_k, error_ratio, make_basis
from napari_epp.methods.report import Report
from napari_epp.methods.settings import Settings
from napari_epp.notices import Kind, Notice

PUBLISHED_P = 1.01
CHECK_RATIO, POOR_RATIO = 0.5, 1.0  # of the amplified squared error to the image's own
COPIES = {"admm": 32, "irls": 400}  # peak use, in float32 copies of the frame


class Projection(Method):
    """With b = A x + noise, W_k the first k basis vectors and W₀ the others:

        x_k = W_k y_k,       y_k = argmin ‖A W_k y − b‖₂      (2.4)
        x   = x_k + W₀ y₀,   y₀  = argmin ‖L W₀ y + L x_k‖_p  (2.5), (2.6)

    x_k is `smooth` and x is `restored`. The numbers are the paper's equations.
    """

    name = "projection"
    label = "Projection (paper)"
    suits = (
        "Projection suits flat regions with sharp edges. It can make smooth or dim specimens worse."
    )
    options = ("basis", "k", "p", "solver", "iterations", "tolerance")
    tiles = False

    def estimate(
        self, crops: list[Array], kernel: Array, settings: Settings
    ) -> Steps[tuple[Settings, tuple[Notice, ...]]]:
        yield Progress(0, "Choosing k")
        b, basis = _problem(crops[0], kernel, settings)
        safe_k = automatic_k(b, basis)
        k = settings.k or safe_k
        notices = basis.notices + _k_notices(b, basis, k, safe_k)
        return settings.filled(k=k, p=PUBLISHED_P), notices

    def solve(self, observed: Observed, kernel: Array, settings: Settings) -> Steps[Solution]:
        yield Progress(0, "Finding the smooth part")
        image = observed.image
        (b, basis), k = _problem(image, kernel, settings), int(settings["k"])
        signal = basis.signal_mask(k)
        restored = smooth = basis.synthesise(basis.fit(b, signal))
        iterations, converged = 0, True
        if k < b.size and np.ptp(smooth) > 1e-12 * np.abs(smooth).max():
            minimise = admm
            if settings.solver == "irls":  # pyamg is slow to import
                from napari_epp.methods.projection.irls import irls as minimise
            x, iterations, converged = yield from minimise(
                smooth, basis, signal, settings["p"], settings.tolerance, settings.iterations
            )
            restored = smooth + basis.complement(x - smooth, signal)

        noise = basis.noise(b)
        residual = (b - basis.blurred(restored)).reshape(image.shape) / noise
        squares = float(np.sum(residual**2))
        return Solution(
            restored.reshape(image.shape),
            smooth.reshape(image.shape),
            Report(k, iterations, converged, squares, b.size),
            residual=lambda: residual,
            noise=lambda: np.full(image.shape, noise),
        )

    def memory(self, kernel: Array, settings: Settings) -> Callable[[Shape], int]:
        copies, matrices = COPIES[settings.solver], 48 if settings.basis == "svd" else 0
        return lambda shape: 4 * copies * math.prod(shape) + matrices * sum(n * n for n in shape)

    def for_crop(self, settings: Settings, share: float) -> Settings:
        """Scale k, as the same frequencies are fewer basis vectors on a crop."""
        return replace(settings, k=max(int(settings["k"] * share), 1))


def _problem(image: Array, kernel: Array, settings: Settings) -> tuple[Array, Basis]:
    """Return b and W, without the axes of length 1."""
    if count := image.size - np.count_nonzero(np.isfinite(image)):
        raise InputError(
            f"The image has {count} NaN or infinite pixels, which the projection method cannot "
            "leave out. Use the adaptive method, which can."
        )
    single = tuple(axis for axis, n in enumerate(image.shape) if n == 1)[:2]
    b = image.squeeze(single).astype(np.float64)
    return b, make_basis(settings.basis, kernel.sum(axis=single), b.shape)


def _k_notices(b: Array, basis: Basis, k: int, safe_k: int) -> tuple[Notice, ...]:
    """Return a warning if k amplifies enough error to undo what deblurring gains."""
    if k <= safe_k or (ratio := error_ratio(b, basis, k, safe_k)) < CHECK_RATIO:
        return ()
    remedy = f"Lower k to about {safe_k}, or leave it automatic."
    outcome = "little is gained" if ratio < POOR_RATIO else "the result is worse than the image"
    finding = f"k = {k} amplifies the noise so much that {outcome}."
    return (Notice(finding, Kind.SETTINGS, "check" if ratio < POOR_RATIO else "poor", remedy),)

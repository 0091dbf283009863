"""One door to both methods. Images and kernels are volumes (z, y, x) here."""

from dataclasses import replace

import numpy as np

from napari_epp.common import Array, Progress, Steps
from napari_epp.errors import InputError
from napari_epp.solver.adaptive import choose as adaptive_choice
from napari_epp.solver.adaptive import solve as adaptive
from napari_epp.solver.projection import solve as projection
from napari_epp.solver.settings import Settings
from napari_epp.solver.solution import Solution

_NOT_USED_BY = {"adaptive": ("k", "basis", "solver"), "projection": ("sharpness",)}


def choose(
    crops: list[Array], kernel: Array, settings: Settings
) -> Steps[tuple[Settings, tuple[str, ...]]]:
    """The settings with their estimates, and notices. Projection needs one whole frame."""
    largest = max(
        float(np.abs(crop[np.isfinite(crop)], dtype=float).max(initial=0)) for crop in crops
    )
    if largest and not 1e-100 < largest < 1e100:  # their squares would leave the range of floats
        raise InputError(f"The image's values reach {largest:.3g}; rescale them to nearer 1.")
    defaults = Settings()
    idle = [
        n for n in _NOT_USED_BY[settings.method] if getattr(settings, n) != getattr(defaults, n)
    ]
    notices = (f"The {settings.method} method makes no use of {', '.join(idle)}.",) if idle else ()
    if settings.method == "adaptive":
        settings, remarks = yield from adaptive_choice.choose(crops, kernel, settings)
        return settings, notices + remarks
    yield Progress(0, "Choosing k")
    return projection.choose(*without_single_axes(crops[0], kernel), settings), notices


def solve(image: Array, kernel: Array, settings: Settings) -> Steps[Solution]:
    if settings.method == "adaptive":
        return (yield from adaptive.solve(image, kernel, settings))
    solution = yield from projection.solve(*without_single_axes(image, kernel), settings)
    return replace(
        solution,
        restored=solution.restored.reshape(image.shape),
        smooth=solution.smooth.reshape(image.shape),
        residual=lambda: solution.residual().reshape(image.shape),
    )


def without_single_axes(image: Array, kernel: Array) -> tuple[Array, Array]:
    single = tuple(axis for axis, n in enumerate(image.shape) if n == 1)[:2]
    return image.squeeze(single), kernel.sum(axis=single)

"""The default method, whole: two solvers, their blend, and the refinements."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_epp.camera import Fault
from napari_epp.common import Array, Progress, Shape, Steps, within
from napari_epp.methods.adaptive.coarse import on_coarse_grid
from napari_epp.methods.adaptive.dense import Dense
from napari_epp.methods.adaptive.estimate import estimate, is_estimated
from napari_epp.methods.adaptive.halo import halo
from napari_epp.methods.adaptive.merging import merged
from napari_epp.methods.adaptive.model import Model
from napari_epp.methods.adaptive.refine import along_structures, clipped, softened, with_all_light
from napari_epp.methods.adaptive.sparse import Sparse
from napari_epp.methods.adaptive.specimen import MINOR_SHARE
from napari_epp.methods.adaptive.tuning import Tuning
from napari_epp.methods.grid import margin, padded_shape
from napari_epp.methods.interface import Method, Observed, Solution
from napari_epp.methods.levels import Haze, Levels
from napari_epp.methods.report import Report
from napari_epp.methods.settings import Settings
from napari_epp.methods.unchanged import unchanged
from napari_epp.notices import Notice
from napari_epp.numerics import f32

# Peak use in float32 copies of the grid, as benchmarks/speed.py measures it.
PLANE_COPIES = 30
VOLUME_COPIES: dict[float | None, int] = {0: 26, 1: 28}  # by sparsity
BLENDED_VOLUME_COPIES = 33


class Adaptive(Method):
    name = "adaptive"
    label = "Adaptive (default)"
    suits = "Adaptive suits any specimen, and needs no tuning."
    options = (
        "sharpness", "p", "iterations", "tolerance", "strength", "hessian_share",
        "intensity_power", "detail", "brightness", "aspect", "gain", "read_noise", "model_error",
        "noise_colour", "scan_noise", "width_doubt",
        "background", "bounded", "saturation", "hot_pixels", "even_flicker", "sparsity",
        "spot_size", "sparse_iterations", "follow", "spot_threshold", "time_window",
    )  # fmt: skip
    tiles = inspects = merges = True
    merge = staticmethod(merged)

    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning

    def estimate(
        self, crops: list[Array], kernel: Array, settings: Settings
    ) -> Steps[tuple[Settings, tuple[Notice, ...]]]:
        return estimate(crops, kernel, settings, self.tuning, self._haze_of_crop)

    def solve(self, observed: Observed, kernel: Array, settings: Settings) -> Steps[Solution]:
        yield Progress(0, "Deblurring")
        image, haze = observed.image, observed.haze
        if (image == image.flat[0]).all() or not np.isfinite(image).any():
            return unchanged(np.where(np.isinf(image), np.nan, image), k=1)
        tuning = self.tuning if haze is None else self.tuning.in_two_levels(haze.levels.factor)
        model = Model(image, kernel, settings, haze=haze, exposures=observed.exposures)
        penalty = tuning.prior.penalty(model.grid, settings)
        x, converged = yield from _blend(model, penalty, tuning)
        # The data's share in each frequency. A hard edge would ring, and tie all tiles together.
        signal = model.power / (model.power + penalty + f32(1e-30))
        del penalty
        if settings["follow"] and min(image.shape[1:]) > 1:
            x += f32(settings["follow"]) * along_structures(model, x, signal, tuning.follow)
        x = with_all_light(model, x, tuning.dense.lower_bound(model), tuning.spots)
        return _solution(model, x, signal, image, Report(0, max(_iterations(settings)), converged))

    def levels(self, kernel: Array, frame: Shape) -> Levels | None:
        levels = Levels.of(kernel)
        return levels if levels and levels.suit(frame) else None

    def haze(
        self, binned: Array, kernel: Array, settings: Settings, levels: Levels
    ) -> Steps[Array]:
        if not np.isfinite(binned).any():
            return np.zeros((2, *binned.shape), f32)
        tuning = self.tuning.in_two_levels(levels.factor)
        settings = on_coarse_grid(settings, levels.factor, tuning.levels)
        model = Model(binned, levels.coarse(kernel), settings)
        x, _ = yield from _blend(model, tuning.prior.penalty(model.grid, settings), tuning)
        far = model.grid.filtered(x, model.grid.transfer(levels.coarse_haze(kernel)))
        return f32(model.unit) * np.array([far[model.grid.seen], x[model.grid.seen]])

    def _haze_of_crop(self, crop: Array, kernel: Array, settings: Settings) -> Steps[Haze | None]:
        if (levels := Levels.of(kernel)) is None:
            return None
        coarse = yield from self.haze(levels.binned(crop), kernel, settings, levels)
        return Haze(levels, coarse[None], (0, 0), crop.shape)

    def is_estimated(self, settings: Settings) -> bool:
        return is_estimated(settings, self.tuning)

    def hastened(self, settings: Settings) -> Settings:
        """The dense solver alone takes a fifth of the time."""
        return replace(settings, sparsity=0, follow=0) if settings.sparsity else settings

    def memory(self, kernel: Array, settings: Settings) -> Callable[[Shape], int]:
        of_volume = VOLUME_COPIES.get(settings.sparsity, BLENDED_VOLUME_COPIES)
        reach, copies = margin(kernel), of_volume if len(kernel) > 1 else PLANE_COPIES
        if settings.time_window > 1:  # its frames, as they were read and as light
            copies += 3 * settings.time_window
        return lambda shape: 4 * copies * math.prod(padded_shape(shape, reach))

    def describe(self, settings: Settings) -> str:
        if settings.sparsity is None:
            return ""
        scene = {0.0: "dense", 1.0: "sparse"}.get(settings.sparsity, "mixed")
        return f"The specimen was treated as {scene} (sparsity {settings.sparsity:.2g})."

    def halo(self, kernel: Array, settings: Settings) -> Shape:
        return halo(kernel, settings, self.tuning.prior)


def _blend(model: Model, penalty: Array, tuning: Tuning) -> Steps[tuple[Array, bool]]:
    """x = (1 − sparsity) · dense + sparsity · sparse, and whether it converged."""
    settings, sparsity = model.settings, model.settings["sparsity"]
    dense_count, sparse_count = _iterations(settings)
    if model.haze is not None:
        dense_count = math.ceil(tuning.levels.dense_share * dense_count)
        sparse_count = math.ceil(tuning.levels.sparse_share * sparse_count)
    switch = dense_count / (dense_count + sparse_count)
    x: Array = np.zeros((), f32)
    converged = True
    if dense_count:
        dense = Dense(model, tuning.prior, penalty, tuning.dense)
        at_rest = yield from within(dense.solve(dense_count), 0, switch)
        x, converged = dense.x, at_rest or sparsity > 1 - MINOR_SHARE
        del dense
        if settings.bounded:
            lower = tuning.dense.lower_bound(model)
            x = lower + clipped(model, x - lower)
            del lower
    if sparse_count:
        sparse = Sparse(model, settings["spot_size"], tuning.sparse)
        at_rest = yield from within(sparse.solve(sparse_count), switch, 1)
        x = x + f32(sparsity) * (sparse.scene() - x)
        converged &= at_rest or sparsity < MINOR_SHARE
    return x, converged


def _iterations(settings: Settings) -> tuple[int, int]:
    """Of the dense and the sparse solver."""
    sparsity = settings["sparsity"]
    return int(settings["iterations"]) * (sparsity < 1), settings.sparse_steps if sparsity else 0


def _solution(model: Model, x: Array, signal: Array, image: Array, report: Report) -> Solution:
    grid = model.grid
    blurred = model.blurred(x)
    residual = model.residual(blurred)
    x, smooth = softened(model, x), grid.empty()
    grid.filtered(x, signal, smooth)
    report += Report(
        k=grid.mean_response(signal) * image.size,
        squares=float(np.einsum("ijk,ijk", residual, residual, dtype=float)),
        measured=int(np.count_nonzero(model.faults == Fault.NONE)),
        coarse_squares=model.coarse_squares(blurred),
        has_unseen=bool((model.faults == Fault.UNSEEN).any()),
    )
    return Solution(
        restored=model.in_image_units(x, image),
        smooth=model.in_image_units(smooth, image),
        report=report,
        residual=lambda: residual,
        noise=lambda: model.unit * (model.noise(blurred) * model.is_measured)[grid.seen],
        faults=model.faults,
        colour=model.colour,
        pixel_share=model.pixel_share,
    )

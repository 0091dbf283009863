"""The default method's entry in the table of methods."""

import math

from napari_epp.common import Array, Shape, Steps
from napari_epp.methods.adaptive.choose import choose
from napari_epp.methods.adaptive.halo import halo
from napari_epp.methods.adaptive.prior import Prior
from napari_epp.methods.adaptive.solve import solve
from napari_epp.methods.grid import margin, padded_shape
from napari_epp.methods.interface import Method, Solution
from napari_epp.methods.settings import Settings

# Peak use in float32 copies of the grid, as benchmarks/speed.py measures it.
PLANE_COPIES = 30
VOLUME_COPIES = 33


class Adaptive(Method):
    name = "adaptive"
    label = "Adaptive (default)"
    suits = "Adaptive suits any specimen, and needs no tuning."
    options = (
        "sharpness", "p", "iterations", "tolerance", "strength", "hessian_share",
        "intensity_power", "detail", "brightness", "aspect", "gain", "read_noise", "model_error",
        "background", "bounded", "saturation", "hot_pixels", "even_flicker", "sparsity",
        "spot_size", "sparse_iterations", "follow", "spot_threshold",
    )  # fmt: skip
    tiles = True

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def estimate(
        self, crops: list[Array], kernel: Array, settings: Settings
    ) -> Steps[tuple[Settings, tuple[str, ...]]]:
        return choose(crops, kernel, settings, self.prior)

    def solve(self, image: Array, kernel: Array, settings: Settings) -> Steps[Solution]:
        return solve(image, kernel, settings, self.prior)

    def memory(self, shape: Shape, kernel: Array, settings: Settings) -> int:
        copies = VOLUME_COPIES if shape[0] > 1 else PLANE_COPIES
        return 4 * copies * math.prod(padded_shape(shape, margin(kernel)))

    def describe(self, settings: Settings) -> str:
        if settings.sparsity is None:
            return ""
        scene = {0.0: "dense", 1.0: "sparse"}.get(settings.sparsity, "mixed")
        return f"The specimen was treated as {scene} (sparsity {settings.sparsity:.2g})."

    def halo(self, kernel: Array, settings: Settings) -> Shape:
        return halo(kernel, settings, self.prior)

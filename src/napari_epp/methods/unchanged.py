"""The stand-in for a method on channels that are not deblurred."""

import math
from collections.abc import Callable

import numpy as np

from napari_epp.common import Array, Progress, Shape, Steps
from napari_epp.methods.interface import Method, Observed, Solution
from napari_epp.methods.report import Report
from napari_epp.methods.settings import SETTING_NAMES, Settings
from napari_epp.notices import Notice


class Unchanged(Method):
    name = "unchanged"
    options = SETTING_NAMES  # they are meant for the other channels, so they need no notice
    tiles = True

    def estimate(
        self, crops: list[Array], kernel: Array, settings: Settings
    ) -> Steps[tuple[Settings, tuple[Notice, ...]]]:
        yield Progress(0, "Copying")
        return settings, ()

    def solve(self, observed: Observed, kernel: Array, settings: Settings) -> Steps[Solution]:
        yield Progress(0, "Copying")
        return unchanged(observed.image.copy(), k=observed.image.size)

    def memory(self, kernel: Array, settings: Settings) -> Callable[[Shape], int]:
        return lambda shape: 32 * math.prod(shape)


def unchanged(image: Array, k: int) -> Solution:
    def nothing() -> Array:
        return np.zeros(image.shape, np.float32)

    return Solution(image, image, Report(k), nothing, nothing)

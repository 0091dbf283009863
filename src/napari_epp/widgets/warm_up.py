"""JIT warm-up: compile the loops in another process when a widget is first opened."""

import numpy as np

from napari_epp.common import finish
from napari_epp.images import Image
from napari_epp.methods import Settings
from napari_epp.numerics import is_first_run, jit_warm_up, on_threads
from napari_epp.plans import Overrides, Recipe, resolve
from napari_epp.psf import Microscope
from napari_epp.runs import run


def compile_ahead() -> None:
    if is_first_run():
        jit_warm_up.start(__name__)


def warm_up() -> None:
    """Solve a volume and a plane, and then the projection: the loops of most runs."""
    optics = Microscope(na=1.3, immersion=1.515, emission=(520.0,))
    brief = Settings(iterations=1)
    recipe = Recipe(psf=optics, spacing=(0.3, 0.1, 0.1), settings=brief)
    volume = np.random.default_rng(0).poisson(100, (8, 32, 32)).astype(np.uint16)
    volume[3:5, 14:18, 14:18] *= 5
    stack, plane = Image(volume, "ZYX"), Image(volume[4], "YX")
    projection = Recipe(psf=optics, spacing=(0.1, 0.1), settings=Settings(method="projection"))
    for image, used in ((stack, recipe), (plane, recipe), (plane, projection)):
        finish(on_threads(run(resolve(image, Overrides(recipe=used))), 1))


if __name__ == "__main__":
    warm_up()

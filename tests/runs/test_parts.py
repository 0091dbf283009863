"""A part gets the pixels that it has in the whole's result."""

import numpy as np
import pytest
from made_plans import plan_for
from numpy.testing import assert_array_equal
from scenes import BLUR, BRIEF, READ_NOISE, brightfield, fluorescence, rms

from napari_epp import Recipe, Settings, psf
from napari_epp.common import finish
from napari_epp.images import Image
from napari_epp.runs import run

BUDGET = 2**30
FILM = np.stack([brightfield((30, 36), seed=seed).image for seed in range(6)])


def both(image, recipe, spans, budget=BUDGET):
    """The part on its own, and as cut from the whole."""
    box = tuple(slice(*spans.get(a, (0, image.size(a)))) for a in image.axes)
    part = finish(run(plan_for(image, recipe), box, memory=budget))
    return part.restored, finish(run(plan_for(image, recipe), memory=budget)).restored[box]


@pytest.mark.parametrize("budget", [BUDGET, 2_500_000], ids=["whole", "in tiles"])
def test_a_region_differs_by_far_less_than_the_noise(budget):
    image = Image(fluorescence((150, 160)).image, "YX")
    part, whole = both(image, Recipe(psf=BLUR), {"Y": (50, 140), "X": (0, 40)}, budget)
    assert rms(part - whole) < 0.1 * READ_NOISE


def test_so_do_some_planes():
    blur = psf.gaussian((1, 1.5, 1.5))
    image = Image(fluorescence((50, 24, 24), blur).image, "ZYX")
    part, whole = both(image, Recipe(psf=blur), {"Z": (44, 48)})
    assert rms(part - whole) < 0.1 * READ_NOISE


@pytest.mark.parametrize("on_disk", [False, True])
def test_time_points_are_exact(on_disk, monkeypatch):
    if on_disk:
        monkeypatch.setattr("napari_epp.runs.running.free_memory", lambda: 0)
    image = Image(FILM.reshape(2, 3, 30, 36), "CTYX")
    part, whole = both(image, Recipe(psf=BLUR, settings=Settings(**BRIEF)), {"T": (1, 3)})
    assert isinstance(part, np.ndarray) != on_disk
    assert_array_equal(part, whole)


def test_a_method_without_tiles_is_exact_and_alpha_is_kept():
    image = Image(np.moveaxis(FILM[:4], 0, -1), "YXS")
    recipe = Recipe(psf=BLUR, settings=Settings(method="projection"))
    assert_array_equal(*both(image, recipe, {"Y": (5, 20), "X": (9, 30)}))

"""Plans for tests that begin with an image and a recipe."""

from napari_epp.plans import Overrides, Recipe, resolve


def plan_for(image, recipe=None, **typed):
    return resolve(image, Overrides(recipe=recipe or Recipe(), **typed))

"""Deblur microscope images with Edge-Preserving Projection. Imports neither napari nor Qt."""

from napari_epp import psf
from napari_epp.api import deblur, deblur_file, deblur_steps, fit_bead
from napari_epp.errors import InputError
from napari_epp.files import list_series, load_recipe, save_recipe
from napari_epp.methods import Settings
from napari_epp.stacks import Recipe, Result

__all__ = [
    "InputError",
    "Recipe",
    "Result",
    "Settings",
    "deblur",
    "deblur_file",
    "deblur_steps",
    "fit_bead",
    "list_series",
    "load_recipe",
    "psf",
    "save_recipe",
]

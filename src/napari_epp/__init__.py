"""Deblur microscope images with Edge-Preserving Projection. Imports neither napari nor Qt."""

from napari_epp import psf
from napari_epp.errors import InputError
from napari_epp.files.conversion import deblur_file
from napari_epp.files.recipes import load_recipe, save_recipe
from napari_epp.solver.settings import Settings
from napari_epp.stacks.api import deblur, deblur_steps
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.result import Result

__all__ = [
    "InputError",
    "Recipe",
    "Result",
    "Settings",
    "deblur",
    "deblur_file",
    "deblur_steps",
    "load_recipe",
    "psf",
    "save_recipe",
]

"""Deblur microscope images with Edge-Preserving Projection. Imports neither napari nor Qt."""

from napari_epp import psf
from napari_epp.errors import InputError
from napari_epp.solver.settings import Settings
from napari_epp.stacks.api import deblur, deblur_steps
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.result import Result

__all__ = ["InputError", "Recipe", "Result", "Settings", "deblur", "deblur_steps", "psf"]

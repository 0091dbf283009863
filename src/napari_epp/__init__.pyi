from . import psf
from .api import deblur, deblur_file, deblur_steps, fit_bead, open_image
from .errors import InputError
from .files import list_series, load_recipe, save_recipe
from .methods import Settings
from .plans import Recipe
from .runs import Result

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
    "open_image",
    "psf",
    "save_recipe",
]

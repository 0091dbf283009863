"""The Python call."""

from collections.abc import Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Steps, finish
from napari_epp.errors import InputError, check_keys
from napari_epp.psf._measured import Psf
from napari_epp.psf._models import Exact
from napari_epp.solver.kernel import checked
from napari_epp.solver.settings import Settings
from napari_epp.stacks.image import as_image
from napari_epp.stacks.memory import budget
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.result import Result
from napari_epp.stacks.run import run


def deblur(image: Any, psf: Any, **options: Any) -> Result:
    """Deblur a signal, plane or volume, or a stack of them. `deblur_steps` lists the options.

    >>> from napari_epp import psf
    >>> step = np.repeat([0.0, 1.0], 32)
    >>> blurred = np.convolve(np.pad(step, 8, "edge"), psf.gaussian([2.0]), "valid")
    >>> result = deblur(blurred, psf.gaussian([2.0]))
    >>> bool(np.diff(result.restored).max() > 2 * np.diff(blurred).max())
    True
    """
    return finish(deblur_steps(image, psf, **options))


def deblur_steps(
    image: Any,
    psf: Any,
    *,
    channel_axis: int | None = None,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    settings: Settings | Sequence[Settings] | None = None,
    memory: str | int | None = None,
    store: str | PathLike[str] | None = None,
    **changes: Any,
) -> Steps[Result]:
    """`deblur` as a generator that yields (fraction, stage) and returns the result.

    image: a NumPy, dask or zarr array of real numbers. It is never changed.
    psf: an array, which acts on the image's last axes; a list with one for each channel; or a
        Recipe.
    channel_axis: the axis whose entries each get their own estimates. Entries of any other
        leading axis share theirs.
    axes: instead, a letter for each axis, such as "TZCYX".
    spacing: the pixel size in µm, as (y, x) or (z, y, x).
    settings: a Settings, or one for each channel.
    memory: the working memory, such as "2GB". Larger images are solved in tiles.
    store: a new folder to keep the layers in, which then come back as dask arrays.
    changes: any field of Settings, such as method="projection" or sharpness=1.
    """
    source = as_image(image, axes, channel_axis)
    recipe = as_recipe(psf, spacing=spacing, settings=settings, **changes)
    given = psf if len(recipe.psf) > 1 and isinstance(psf, Sequence) else [psf]
    source = replace(source, notices=sum((p.notices for p in given if isinstance(p, Psf)), ()))
    recipe = replace(recipe, axes=axes or recipe.axes)
    return run(source, recipe, budget(memory), None if store is None else Path(store))


def as_recipe(psf: Any, *, spacing: Any = None, settings: Any = None, **changes: Any) -> Recipe:
    """A caller's PSF and options as one recipe."""
    if isinstance(psf, Recipe):
        recipe = psf
    else:
        is_list = isinstance(psf, list | tuple) and all(
            isinstance(p, np.ndarray | Psf) for p in psf
        )
        recipe = Recipe(psf=tuple(Exact(checked(p)) for p in (psf if is_list else [psf])))
    if settings is not None:
        several = tuple(settings) if isinstance(settings, Sequence) else (settings,)
        if not all(isinstance(one, Settings) for one in several):
            raise InputError(f"settings is {settings!r}; give a Settings, such as result.settings.")
        recipe = replace(recipe, settings=several)
    check_keys("option", changes, [field.name for field in fields(Settings)])
    recipe = recipe.with_settings(**changes)
    return recipe if spacing is None else replace(recipe, spacing=spacing)

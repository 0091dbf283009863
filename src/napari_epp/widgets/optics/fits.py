"""Remember the PSFs that were fitted to images, as a fit takes longer than the run after it."""

from dataclasses import replace
from itertools import cycle

from napari_epp.images import Image
from napari_epp.plans import Recipe, by_channel, channels_of
from napari_epp.psf import Microscope, NoBlur, PsfModel, fit_notice
from napari_epp.runs import fingerprint

MOST_REMEMBERED = 32

_fits: dict[tuple[object, ...], tuple[PsfModel, ...]] = {}


def remember_fit(image: Image, asked: Recipe, used: tuple[PsfModel, ...]) -> None:
    if any(map(_is_fitted, used)) and (key := _key(image, asked)):
        if len(_fits) >= MOST_REMEMBERED:
            _fits.clear()
        _fits[key] = tuple(map(_without_narrowing, used, cycle(asked.psf)))


def with_earlier_fit(image: Image, recipe: Recipe) -> tuple[Image, Recipe]:
    """Both as they are, unless these optics have been fitted to these pixels before."""
    if (models := _fits.get(_key(image, recipe))) is None:
        return image, recipe
    found = (fit_notice(model) if isinstance(model, Microscope) else None for model in models)
    notices = by_channel(channels_of(image), ([notice] if notice else [] for notice in found))
    return replace(image, notices=image.notices + notices), replace(recipe, psf=models)


def _key(image: Image, recipe: Recipe) -> tuple[object, ...]:
    """Empty if the recipe asks for no fit."""
    is_optics = all(isinstance(model, Microscope | NoBlur) for model in recipe.psf)
    is_wanted = all(settings.fit_psf for settings in recipe.settings)
    if not (is_optics and is_wanted) or any(map(_is_fitted, recipe.psf)):
        return ()
    return fingerprint(image.data), image.axes, image.spacing, recipe.psf


def _without_narrowing(used: PsfModel, asked: PsfModel) -> PsfModel:
    """The next run is to find the width again, as its verdict depends on that."""
    if isinstance(used, Microscope) and isinstance(asked, Microscope):
        return replace(used, width_scale=asked.width_scale)
    return used


def _is_fitted(model: PsfModel) -> bool:
    return isinstance(model, Microscope) and model.is_fitted

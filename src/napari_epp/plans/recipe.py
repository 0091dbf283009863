"""Everything that decides a result, apart from the image."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_epp.errors import InputError, check_keys, check_sizes
from napari_epp.images import check_axes
from napari_epp.methods import SETTING_NAMES, Settings
from napari_epp.notices import Notice
from napari_epp.psf import Gaussian, PsfLike, PsfModel, Spacing, as_models


@dataclass(frozen=True, init=False)
class Recipe:
    """A PSF's description and the settings, each given once or for every channel.

    Parameters
    ----------
    psf : array or description, a sequence with one for each channel, or None
        What blurred the image. It is kept as a tuple of descriptions. With None that is empty,
        and each image gets the PSF of its own optics, or else an estimated Gaussian.
    settings : Settings, or a sequence with one for each channel
        It is kept as a tuple.
    spacing : sequence of float, optional
        The pixel size in µm, which takes the place of the image's own.
    axes : str, optional
        A letter for each axis, which takes the place of the image's own.
    notices : tuple of str
        What was changed when it was loaded from an earlier release. A run repeats them.

    Examples
    --------
    >>> from napari_epp import psf
    >>> recipe = Recipe(psf=psf.gaussian(1.5), settings=Settings(sharpness=1))
    >>> recipe.with_settings(sharpness=2).settings[0].sharpness
    2.0
    """

    psf: tuple[PsfModel, ...]
    settings: tuple[Settings, ...]
    spacing: Spacing
    axes: str | None
    notices: tuple[Notice, ...] = field(compare=False, repr=False)

    def __init__(
        self,
        *,
        psf: PsfLike | None = (Gaussian(),),
        settings: Settings | Sequence[Settings] = (Settings(),),
        spacing: Sequence[float] | None = None,
        axes: str | None = None,
        notices: tuple[Notice, ...] = (),
    ) -> None:
        several = tuple(settings) if isinstance(settings, Sequence) else (settings,)
        if not all(isinstance(one, Settings) for one in several):
            raise InputError(f"settings is {settings!r}; give a Settings, such as result.settings.")
        is_open = psf is None or (isinstance(psf, tuple) and not psf)
        models = () if is_open else as_models(psf)
        if not (models or is_open) or not several:
            raise InputError("The list of PSFs or settings is empty; give at least one of each.")
        sizes = None if spacing is None else check_sizes("spacing", spacing)
        object.__setattr__(self, "psf", models)
        object.__setattr__(self, "settings", several)
        object.__setattr__(self, "spacing", sizes * 2 if sizes and len(sizes) == 1 else sizes)
        object.__setattr__(self, "axes", None if axes is None else check_axes(axes))
        object.__setattr__(self, "notices", notices)

    def with_settings(self, **changes: Any) -> "Recipe":
        """A copy with `changes` made to every channel's settings."""
        check_keys("option", changes, SETTING_NAMES)
        return replace(self, settings=tuple(replace(s, **changes) for s in self.settings))

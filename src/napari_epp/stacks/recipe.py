"""Everything that decides a result, apart from the image."""

from dataclasses import dataclass, replace
from typing import Any

from napari_epp.errors import InputError
from napari_epp.psf._models import Gaussian, PsfModel, Spacing
from napari_epp.solver.settings import Settings, check_sizes
from napari_epp.stacks.image import check_axes


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A PSF's description and the settings, each given once or for every channel.

    `spacing` (µm) and `axes` take the place of the image's own where they are set.
    """

    psf: tuple[PsfModel, ...] = (Gaussian(),)
    settings: tuple[Settings, ...] = (Settings(),)
    spacing: Spacing = None
    axes: str | None = None

    def __post_init__(self) -> None:
        if not self.psf or not self.settings:
            raise InputError("The list of PSFs or settings is empty; give at least one of each.")
        if self.spacing is not None:
            sizes = check_sizes("spacing", self.spacing)
            object.__setattr__(self, "spacing", sizes * 2 if len(sizes) == 1 else sizes)
        if self.axes is not None:
            check_axes(self.axes)

    def with_settings(self, **changes: Any) -> "Recipe":
        """A copy with `changes` made to every channel's settings."""
        return replace(self, settings=tuple(replace(s, **changes) for s in self.settings))

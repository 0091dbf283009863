"""Descriptions of PSFs: what a recipe stores, and the widgets and the command fill in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_epp.common import Array
from napari_epp.errors import check_flag, check_sizes
from napari_epp.notices import Kind, Notice
from napari_epp.psf import _shapes
from napari_epp.psf._kernel import Spacing, Target, checked, normalised, store_numbers
from napari_epp.psf._measured import Psf, array_notices, measured, resampled
from napari_epp.psf._microscope import Microscope
from napari_epp.psf._optics import KINDS


@dataclass(frozen=True)
class Gaussian:
    """σ in pixels: one for y and x, or (y, x), or (z, y, x)."""

    sigma: tuple[float, ...] = (2.0,)
    model: Literal["gaussian"] = "gaussian"

    def __post_init__(self) -> None:
        store_numbers(self, several=("sigma",))
        _shapes.check_sigmas(self.sigma)

    def build(self, target: Target) -> Psf:
        sigma = self.sigma * 2 if len(self.sigma) == 1 else self.sigma
        is_flattened = len(sigma) == 3 and target.ndim == 2 and sigma[0] > 0
        notice = Notice("The PSF is 3D and the image 2D, so its σ along z was not used.", Kind.PSF)
        return Psf(_shapes.gaussian(sigma[-target.ndim :]), (notice,) * is_flattened)


@dataclass(frozen=True)
class Disk:
    radius: float = 3.0
    model: Literal["disk"] = "disk"

    def __post_init__(self) -> None:
        store_numbers(self, "radius")

    def __str__(self) -> str:
        return f"disk, radius {self.radius:g} px"

    def build(self, target: Target) -> Psf:
        return Psf(_shapes.disk(self.radius))


@dataclass(frozen=True)
class Motion:
    length: float = 9.0
    angle: float = 0.0
    model: Literal["motion"] = "motion"

    def __post_init__(self) -> None:
        store_numbers(self, "length", "angle")

    def __str__(self) -> str:
        return f"motion, {self.length:g} px at {self.angle:g}°"

    def build(self, target: Target) -> Psf:
        return Psf(_shapes.motion(self.length, self.angle))


@dataclass(frozen=True, eq=False)
class _Pixels:
    pixels: Array = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )


@dataclass(frozen=True, eq=False)
class Exact(_Pixels):
    """An array that is used as it is."""

    model: Literal["array"] = "array"

    def __str__(self) -> str:
        return "an array"

    def build(self, target: Target) -> Psf:
        return Psf(self.pixels, array_notices(self.pixels))


@dataclass(frozen=True, eq=False)
class Measured(_Pixels):
    """Pixels of their own size, in µm. With `clean`, they are a raw picture of a bead."""

    spacing: Spacing = None
    clean: bool = True
    model: Literal["measured"] = "measured"

    def __post_init__(self) -> None:
        object.__setattr__(self, "clean", check_flag("clean", self.clean))
        if self.spacing is not None:
            object.__setattr__(self, "spacing", check_sizes("The PSF's spacing", self.spacing))

    def build(self, target: Target) -> Psf:
        if self.clean:
            return measured(self.pixels, spacing=self.spacing, target_spacing=target.spacing)
        psf = resampled(normalised(self.pixels), self.spacing, target.spacing)
        return Psf(psf.array, array_notices(self.pixels) + psf.notices)


@dataclass(frozen=True)
class NoBlur:
    """For a channel that is passed through as it is, such as transmitted light."""

    model: Literal["none"] = "none"

    def build(self, target: Target) -> Psf:
        return Psf(np.ones((1,) * min(target.ndim, 2)))  # with one axis, each row would be a block


PsfModel: TypeAlias = NoBlur | Gaussian | Disk | Motion | Microscope | Exact | Measured
PsfLike: TypeAlias = ArrayLike | PsfModel | Sequence[Array | Psf | PsfModel]
SHAPES: dict[str, Any] = {"gaussian": Gaussian, "disk": Disk, "motion": Motion}  # sized in pixels
MODELS: dict[str, type[PsfModel]] = {
    **SHAPES,
    **dict.fromkeys(KINDS, Microscope),
    "array": Exact,
    "measured": Measured,
    "none": NoBlur,
}


def as_models(psf: Any) -> tuple[PsfModel, ...]:
    """A caller's PSF, or list of one for each channel, as descriptions."""
    is_list = isinstance(psf, list | tuple) and all(
        isinstance(one, np.ndarray | Psf | PsfModel) for one in psf
    )
    return tuple(
        one if isinstance(one, PsfModel) else Exact(checked(one))
        for one in (psf if is_list else [psf])
    )


def differs_by_channel(model: PsfModel) -> bool:
    return isinstance(model, Microscope) and model != model.of_channel(0)

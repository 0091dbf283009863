"""Descriptions of PSFs: what a recipe stores, and the widgets and the command fill in."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from napari_epp.common import Array, for_channel
from napari_epp.errors import InputError, check_choice, check_flag, check_number, check_sizes
from napari_epp.psf import _optics, _shapes
from napari_epp.psf._kernel import checked, normalised
from napari_epp.psf._measured import Psf, measured, resampled

Spacing: TypeAlias = tuple[float, ...] | None
IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}


@dataclass(frozen=True)
class Target:
    """The image that a PSF is built for. `spacing` is in µm, matched from the last axis."""

    ndim: int
    spacing: Spacing = None
    channel: int = 0
    channels: int = 1
    planes: int = 1  # of a frame


@dataclass(frozen=True)
class Gaussian:
    """σ in pixels: one for y and x, or (y, x), or (z, y, x)."""

    sigma: tuple[float, ...] = (2.0,)
    model: Literal["gaussian"] = "gaussian"

    def __post_init__(self) -> None:
        _store_numbers(self, several=("sigma",))
        _shapes.check_sigmas(self.sigma)

    def build(self, target: Target) -> Psf:
        sigma = self.sigma * 2 if len(self.sigma) == 1 else self.sigma
        return Psf(_shapes.gaussian(sigma[-target.ndim :]))


@dataclass(frozen=True)
class Disk:
    radius: float = 3.0
    model: Literal["disk"] = "disk"

    def __post_init__(self) -> None:
        _store_numbers(self, "radius")

    def build(self, target: Target) -> Psf:
        return Psf(_shapes.disk(self.radius))


@dataclass(frozen=True)
class Motion:
    length: float = 9.0
    angle: float = 0.0
    model: Literal["motion"] = "motion"

    def __post_init__(self) -> None:
        _store_numbers(self, "length", "angle")

    def build(self, target: Target) -> Psf:
        return Psf(_shapes.motion(self.length, self.angle))


@dataclass(frozen=True)
class Microscope:
    """Optics, of which any part may still be unknown. Wavelengths are one, or one per channel."""

    model: Literal["widefield", "confocal"] = "widefield"
    na: float | None = None
    immersion: float | None = None
    emission: tuple[float, ...] | None = None
    excitation: tuple[float, ...] | None = None
    pinhole: float = 1.0
    sample_index: float | None = None
    depth: float = 0.0

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("widefield", "confocal"))
        single = ("na", "immersion", "pinhole", "sample_index", "depth")
        _store_numbers(self, *single, several=("emission", "excitation"))

    def filled(self, other: "Microscope") -> "Microscope":
        """These optics, with the gaps filled from `other`."""
        gaps = (f.name for f in fields(self) if getattr(self, f.name) is None)
        return replace(self, **{name: getattr(other, name) for name in gaps})

    def of_channel(self, channel: int) -> "Microscope":
        """These optics with only that channel's wavelengths."""
        emission, excitation = (
            values[channel : channel + 1] or None if values and len(values) > 1 else values
            for values in (self.emission, self.excitation)
        )
        return replace(self, emission=emission, excitation=excitation)

    def build(self, target: Target) -> Psf:
        if target.spacing is None or len(target.spacing) < max(target.ndim, 2):
            wanted = "pixel size" if target.spacing is None else "z step"
            raise InputError(f"A microscope PSF needs the {wanted}; give the spacing in µm.")
        if self.na is None or self.emission is None:
            needed = {"the NA": self.na, "the emission wavelength": self.emission}
            missing = " and ".join(name for name, value in needed.items() if value is None)
            raise InputError(f"A microscope PSF needs what the metadata lack; set {missing}.")
        usual = "air" if self.na < 1 else "water" if self.na < 1.25 else "oil"
        guess = f"The immersion is not known, and was taken as {usual} from the NA."
        notices = (guess,) if self.immersion is None else ()
        optics: dict[str, Any] = {
            "spacing": target.spacing[-max(target.ndim, 2) :],
            "na": self.na,
            "immersion": IMMERSIONS[usual] if notices else self.immersion,
            "emission": self._wavelength("emission", target),
            "sample_index": self.sample_index,
            "depth": self.depth,
        }
        if self.model == "widefield":
            return Psf(_optics.widefield(**optics), notices)
        optics |= {"excitation": self._wavelength("excitation", target), "pinhole": self.pinhole}
        return Psf(_optics.confocal(**optics), notices)

    def _wavelength(self, name: str, target: Target) -> float | None:
        values: tuple[float, ...] | None = getattr(self, name)
        if values is None:
            return None
        return for_channel(f"{name} wavelengths", values, target.channel, target.channels)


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

    def build(self, target: Target) -> Psf:
        return Psf(self.pixels)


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
        return resampled(normalised(self.pixels), self.spacing, target.spacing)


@dataclass(frozen=True)
class NoBlur:
    """For a channel that is passed through as it is, such as transmitted light."""

    model: Literal["none"] = "none"

    def build(self, target: Target) -> Psf:
        return Psf(np.ones(1))


PsfModel: TypeAlias = NoBlur | Gaussian | Disk | Motion | Microscope | Exact | Measured
PsfLike: TypeAlias = ArrayLike | PsfModel | Sequence[Array | Psf | PsfModel]
MODELS: dict[str, type[PsfModel]] = {
    "gaussian": Gaussian,
    "disk": Disk,
    "motion": Motion,
    "widefield": Microscope,
    "confocal": Microscope,
    "array": Exact,
    "measured": Measured,
    "none": NoBlur,
}


def _store_numbers(model: Any, *single: str, several: tuple[str, ...] = ()) -> None:
    """Check fields that may come from JSON, and store them as floats or tuples of floats."""
    for name in (*single, *several):
        value = getattr(model, name)
        if value is None and getattr(type(model), name) is None:
            continue
        if name in single:
            object.__setattr__(model, name, check_number(name, value))
        else:
            values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
            values = values or [value]
            object.__setattr__(model, name, tuple(check_number(name, v) for v in values))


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

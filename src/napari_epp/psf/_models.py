"""Descriptions of PSFs: what a recipe stores, and the widgets and the command fill in."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from napari_epp.common import Array
from napari_epp.errors import InputError
from napari_epp.psf import _optics, _shapes
from napari_epp.psf._measured import Psf, measured, resampled
from napari_epp.solver.kernel import normalised

Spacing: TypeAlias = tuple[float, ...] | None
IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.47, "oil": 1.515}


@dataclass(frozen=True)
class Target:
    """The image that a PSF is built for. `spacing` is in µm, matched from the last axis."""

    ndim: int
    spacing: Spacing = None
    channel: int = 0
    channels: int = 1


@dataclass(frozen=True)
class Gaussian:
    """σ in pixels: one for y and x, or (y, x), or (z, y, x)."""

    sigma: tuple[float, ...] = (2.0,)
    model: Literal["gaussian"] = "gaussian"

    def build(self, target: Target) -> Psf:
        sigma = self.sigma * 2 if len(self.sigma) == 1 else self.sigma
        return Psf(_shapes.gaussian(sigma[-target.ndim :]))


@dataclass(frozen=True)
class Disk:
    radius: float = 3.0
    model: Literal["disk"] = "disk"

    def build(self, target: Target) -> Psf:
        return Psf(_shapes.disk(self.radius))


@dataclass(frozen=True)
class Motion:
    length: float = 9.0
    angle: float = 0.0
    model: Literal["motion"] = "motion"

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

    def filled(self, other: "Microscope") -> "Microscope":
        """These optics, with the gaps filled from `other`."""
        gaps = (f.name for f in fields(self) if getattr(self, f.name) is None)
        return replace(self, **{name: getattr(other, name) for name in gaps})

    def build(self, target: Target) -> Psf:
        if target.spacing is None or len(target.spacing) < max(target.ndim, 2):
            wanted = "pixel size" if target.spacing is None else "z step"
            raise InputError(f"A microscope PSF needs the {wanted}; give the spacing in µm.")
        for name in ("na", "immersion", "emission"):
            if getattr(self, name) is None:
                raise InputError(f"The image's metadata do not give the PSF's {name}; set it.")
        optics: dict[str, Any] = {
            "spacing": target.spacing[-max(target.ndim, 2) :],
            "na": self.na,
            "immersion": self.immersion,
            "emission": self._wavelength("emission", target),
            "sample_index": self.sample_index,
            "depth": self.depth,
        }
        if self.model == "widefield":
            return Psf(_optics.widefield(**optics))
        excitation = self._wavelength("excitation", target)
        return Psf(_optics.confocal(**optics, excitation=excitation, pinhole=self.pinhole))

    def _wavelength(self, name: str, target: Target) -> float | None:
        values: tuple[float, ...] | None = getattr(self, name)
        if values is None:
            return None
        if len(values) not in (1, target.channels):
            raise InputError(
                f"There are {len(values)} {name} wavelengths for {target.channels} channel(s); "
                "give one, or one for each channel."
            )
        return values[target.channel % len(values)]


@dataclass(frozen=True, eq=False)
class Measured:
    """A PSF given as pixels. With `clean`, they are a raw picture of a bead."""

    pixels: Array = field(repr=False)
    spacing: Spacing = None
    clean: bool = True
    model: Literal["measured"] = "measured"

    def build(self, target: Target) -> Psf:
        if self.clean:
            return measured(self.pixels, spacing=self.spacing, target_spacing=target.spacing)
        return resampled(normalised(self.pixels), self.spacing, target.spacing)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Measured)
            and (self.spacing, self.clean) == (other.spacing, other.clean)
            and np.array_equal(self.pixels, other.pixels)
        )


PsfModel: TypeAlias = Gaussian | Disk | Motion | Microscope | Measured

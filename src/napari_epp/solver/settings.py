"""Every option of both methods, with its default."""

from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from napari_epp.errors import InputError, check_choice, check_flag, check_number

Method = Literal["adaptive", "projection"]
BasisName = Literal["dct", "svd"]
SolverName = Literal["admm", "irls"]

PUBLISHED_P = 1.01
SHARPNESS_LIMIT = 10.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to deblur. A value left at None is estimated from the image.

    `Result.settings` has the estimates filled in, so it can serve a whole experiment.
    Intensities are in the image's units. docs/python.md explains each field.
    """

    method: Method = "adaptive"
    p: float | None = None
    iterations: int | None = None

    # The adaptive method.
    sharpness: float = 0.0
    strength: float | None = None
    hessian_share: float | None = None
    intensity_power: float | None = None
    detail: float | None = None
    brightness: float | None = None
    aspect: tuple[float, ...] | None = None
    gain: float | None = None
    read_noise: float | None = None
    model_error: float | None = None
    background: float | None = None
    bounded: bool | None = None
    saturation: float | None = None
    hot_pixels: bool = True

    # The published method.
    basis: BasisName = "dct"
    k: int | None = None
    solver: SolverName = "admm"
    tolerance: float | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(Method))
        check_choice("basis", self.basis, get_args(BasisName))
        check_choice("solver", self.solver, get_args(SolverName))
        check_number("sharpness", self.sharpness, -SHARPNESS_LIMIT, SHARPNESS_LIMIT)
        object.__setattr__(self, "sharpness", float(self.sharpness))
        self._check("p", 1 if self.method == "projection" else 0, 2, above=True)
        self._check("iterations", 1, whole=True)
        self._check("k", 1, whole=True)
        self._check("hessian_share", 0, 1)
        self._check("intensity_power", 0, 2)
        self._check("tolerance", 0, 1, above=True)
        for name in ("strength", "detail", "brightness", "read_noise"):
            self._check(name, 0, above=True)
        self._check("gain", 0)
        self._check("model_error", 0, 1)
        self._check("background")
        self._check("saturation")
        check_flag("hot_pixels", self.hot_pixels)
        if self.bounded is not None:
            object.__setattr__(self, "bounded", check_flag("bounded", self.bounded))
        if self.aspect is not None:
            object.__setattr__(self, "aspect", (1.0, 1.0, *check_sizes("aspect", self.aspect))[-3:])

    def _check(self, name: str, *limits: float, above: bool = False, whole: bool = False) -> None:
        """Validate a field, and store it as a plain number so that it can be written as JSON."""
        if (value := getattr(self, name)) is not None:
            number = check_number(name, value, *limits, above=above, whole=whole)
            object.__setattr__(self, name, int(number) if whole else number)

    def filled(self, **estimates: Any) -> "Settings":
        """A copy with `estimates` in the fields that are still None."""
        return replace(self, **{k: v for k, v in estimates.items() if getattr(self, k) is None})

    def __getitem__(self, name: str) -> float:
        """A numeric field that has been estimated by now."""
        value: float | None = getattr(self, name)
        if value is None:
            raise LookupError(f"{name} has not been estimated yet")
        return value


def check_sizes(name: str, sizes: Any) -> tuple[float, ...]:
    """One positive size for each of up to three axes."""
    if not isinstance(sizes, list | tuple | np.ndarray) or not 1 <= len(sizes) <= 3:
        raise InputError(
            f"{name} is {sizes!r}; give one size for each axis, as (y, x) or (z, y, x)."
        )
    return tuple(check_number(name, size, 0, above=True) for size in sizes)

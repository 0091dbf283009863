"""Every option of both methods, with its default."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from napari_epp.errors import InputError, check_choice, check_flag, check_number, check_sizes

MethodName = Literal["adaptive", "projection"]
BasisName = Literal["dct", "svd"]
SolverName = Literal["admm", "irls"]

SHARPNESS_LIMIT = 10.0
LARGEST_SPOT = 10.0  # pixels
LONGEST_WINDOW = 31  # time points
GEOMETRY = ("aspect",)  # the fields that follow from the pixel size


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to deblur. A value left at None is estimated from the image.

    `Result.settings` has the estimates filled in, and remembers which values were not chosen. The
    next image gets its own background and noise, another `method` its own estimates, and another
    pixel size a new `aspect`. Intensities are in the image's units.

    Parameters
    ----------
    method : {"adaptive", "projection"}
        This project's default, or the algorithm as published.
    p : float, optional
        The norm of the differences. Lower keeps edges crisper.
    iterations : int, optional
        Adaptive's ADMM steps, to which its gradient steps are scaled, and projection's limit.
    fit_psf : bool
        Whether to fit a `psf.Microscope` to the image. An array is never fitted.
    tolerance : float, optional
        What counts as converged.
    sharpness : float
        From -10 to 10. Each step up halves the smoothing.
    spot_size : float, optional
        The σ in pixels of the smallest object in the result. By default it is about 0.5.
    aspect : tuple of float, optional
        The voxel's relative size (z, y, x).
    gain, read_noise, model_error : float, optional
        The noise's variance is read_noise² + gain × light + (model_error × light)².
    noise_colour : tuple of float, optional
        The filter that has correlated the noise, as the six numbers of docs/method.md. Zeros mean
        that it is white.
    scan_noise : float, optional
        How many times that variance counts within the PSF's band, as in a scan whose lines differ.
    width_doubt : float, optional
        The share of the PSF's width that is uncertain. The result keeps as much blur.
    background : float, optional
        The level without light.
    bounded : bool, optional
        Whether the result stays above the background, as it does by default.
    saturation : float, optional
        The level from which pixels are only lower limits.
    hot_pixels : bool
        Whether to leave out hot and dead pixels.
    even_flicker : bool
        Whether to even out brightness that jumps between the planes of a stack.
    time_window : int
        How many time points each one may draw on, itself included. With 1, each is on its own.
    already_restored : bool, optional
        Whether the image has been sharpened before, and is to be left as it is. With None, each
        image's metadata and pixels decide.
    basis : {"dct", "svd"}
        Projection's basis.
    k : int, optional
        How many of its vectors to take from the data.
    solver : {"admm", "irls"}
        How projection finds its correction.

    Examples
    --------
    >>> Settings(sharpness=1, background=100).choices
    {'sharpness': 1.0, 'background': 100.0}
    """

    method: MethodName = "adaptive"
    p: float | None = None
    iterations: int | None = None
    fit_psf: bool = True

    # The adaptive method.
    sharpness: float = 0.0
    spot_size: float | None = None
    aspect: tuple[float, ...] | None = None
    gain: float | None = None
    read_noise: float | None = None
    model_error: float | None = None
    noise_colour: tuple[float, ...] | None = None
    scan_noise: float | None = None
    width_doubt: float | None = None
    background: float | None = None
    bounded: bool | None = None
    saturation: float | None = None
    hot_pixels: bool = True
    even_flicker: bool = True
    time_window: int = 1
    already_restored: bool | None = None

    # The published method.
    basis: BasisName = "dct"
    k: int | None = None
    solver: SolverName = "admm"
    tolerance: float | None = None

    # The values that were not chosen, and the method that they were made for.
    _filled: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(MethodName))
        self._forget_what_no_longer_holds()
        check_choice("basis", self.basis, get_args(BasisName))
        check_choice("solver", self.solver, get_args(SolverName))
        check_number("sharpness", self.sharpness, -SHARPNESS_LIMIT, SHARPNESS_LIMIT)
        object.__setattr__(self, "sharpness", float(self.sharpness))
        self._check("p", 1 if self.method == "projection" else 0, 2, above=True)
        self._check("iterations", 1, whole=True)
        self._check("k", 1, whole=True)
        window = check_number("time_window", self.time_window, 1, LONGEST_WINDOW, whole=True)
        object.__setattr__(self, "time_window", int(window))
        self._check("width_doubt", 0, 1)
        self._check("spot_size", 0, LARGEST_SPOT)
        self._check("tolerance", 0, 1, above=True)
        self._check("read_noise", 0, above=True)
        self._check("gain", 0)
        self._check("scan_noise", 1)
        self._check("model_error", 0, 1)
        self._check("background")
        self._check("saturation")
        for name in ("hot_pixels", "even_flicker", "fit_psf"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        for name in ("bounded", "already_restored"):
            if (flag := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_flag(name, flag))
        if self.noise_colour is not None:
            object.__setattr__(self, "noise_colour", _checked_colour(self.noise_colour))
        if self.aspect is not None:
            object.__setattr__(self, "aspect", (1.0, 1.0, *check_sizes("aspect", self.aspect))[-3:])

    def _check(self, name: str, *limits: float, above: bool = False, whole: bool = False) -> None:
        """Validate a field, and store it as a plain number so that it can be written as JSON."""
        if (value := getattr(self, name)) is not None:
            number = check_number(name, value, *limits, above=above, whole=whole)
            object.__setattr__(self, name, int(number) if whole else number)

    def _forget_what_no_longer_holds(self) -> None:
        """A value that was changed is a choice, and one method's estimates do not suit another."""
        kept = {n: v for n, v in self._filled.items() if np.array_equal(v, getattr(self, n))}
        if "method" in self._filled and "method" not in kept:
            for name in kept:
                object.__setattr__(self, name, None)
            kept = {}
        object.__setattr__(self, "_filled", kept)

    @property
    def choices(self) -> dict[str, Any]:
        """What the user set to other than its default."""
        values = {name: getattr(self, name) for name in SETTING_NAMES}
        return {
            name: value
            for name, value in values.items()
            if value != getattr(Settings, name) and (name == "method" or name not in self._filled)
        }

    @property
    def estimates(self) -> dict[str, Any]:
        """What was measured from an image."""
        return {n: v for n, v in self._filled.items() if n not in ("method", *GEOMETRY)}

    @property
    def geometry(self) -> dict[str, Any]:
        """What followed from the pixel size."""
        return {name: value for name, value in self._filled.items() if name in GEOMETRY}

    def filled(self, **estimates: Any) -> "Settings":
        """A copy with `estimates` in the fields that are still None."""
        new = {n: v for n, v in estimates.items() if getattr(self, n) is None and v is not None}
        # Twice, as checking may change a value's form, and it would then pass for a choice.
        checked = replace(self, **new, _filled={**self._filled, **new})
        stored = {name: getattr(checked, name) for name in ("method", *new)}
        return replace(checked, _filled={**checked._filled, **stored})

    def without_estimates(self, *kept: str) -> "Settings":
        """A copy in which what was measured on an earlier image is open again, but for `kept`."""
        cleared: dict[str, Any] = dict.fromkeys(self.estimates.keys() - kept)
        return replace(self, **cleared)

    def with_geometry(self, **values: Any) -> "Settings":
        """A copy with `values` in place of those of an earlier image, but not of the user's."""
        cleared: dict[str, Any] = dict.fromkeys(self.geometry)
        return replace(self, **cleared).filled(**values)

    def __getitem__(self, name: str) -> float:
        """A numeric field that has been estimated by now."""
        value: float | None = getattr(self, name)
        if value is None:
            raise LookupError(f"{name} has not been estimated yet")
        return value


def _checked_colour(values: Any) -> tuple[float, ...]:
    if not isinstance(values, list | tuple | np.ndarray) or len(values) != 6:
        raise InputError(f"noise_colour is {values!r}; give six numbers, or zeros for white noise.")
    numbers = tuple(check_number("noise_colour", value, 0, 100) for value in values)
    check_number("noise_colour's floor", numbers[-1], 1e-4 * any(numbers[:-1]))
    return numbers


FOR_EVERY_METHOD = ("method", "fit_psf", "already_restored")
SETTING_NAMES = tuple(one.name for one in fields(Settings) if not one.name.startswith("_"))

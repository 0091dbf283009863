"""What the image says about the scene: the weighted fit ½ Σ w (A x − b)², and the lower bound."""

from dataclasses import replace

import numpy as np

from napari_epp.camera import Fault, spread
from napari_epp.common import Array
from napari_epp.methods.grid import Grid
from napari_epp.methods.settings import Settings
from napari_epp.numerics import compiled, f32, filled, local_mean, over_rows, remove_hot

UNBOUNDED = -1e30


def noise_variance(level: Array, settings: Settings, unit: float = 1.0) -> Array:
    """The variance at each `level` above the background, both in multiples of `unit`."""
    level = np.maximum(level, 0)
    growth = settings["gain"] / unit + settings["model_error"] ** 2 * level
    return (settings["read_noise"] / unit) ** 2 + growth * level


def noise_unit(settings: Settings) -> float:
    """The noise's standard deviation at the typical brightness."""
    return float(noise_variance(np.array(settings["brightness"]), settings)) ** 0.5


class DataTerm:
    """The image on the grid, measured from the background in units of its typical noise."""

    def __init__(
        self, image: Array, kernel: Array, grid: Grid, settings: Settings, rho: float
    ) -> None:
        self.unit = noise_unit(settings)
        read_noise = settings["read_noise"] / self.unit
        exact = np.result_type(image.dtype, f32)  # an offset may be too large for float32
        b = (np.subtract(image, settings["background"], dtype=exact) / self.unit).astype(
            f32, order="C"
        )

        self.faults = np.zeros(image.shape, np.uint8)
        missing = ~np.isfinite(b)
        b = filled(b, missing)
        if settings.saturation is not None:
            self.faults[image >= np.float64(settings.saturation)] = Fault.SATURATED
        if settings.hot_pixels:
            b, hot = remove_hot(b, spread(kernel), settings["gain"] / self.unit, read_noise)
            self.faults[hot] = Fault.HOT
        self.faults[missing] = Fault.MISSING
        self.b, self._settings = grid.extend(b), settings

        # The prox moves s towards b by the share `trust`. A saturated pixel only says that the
        # light was at least b, which a negative sign marks.
        self.trust = np.zeros_like(self.b)
        self.trust[grid.seen] = (
            np.array([1, 0, -1, 0], f32)[self.faults] if self.faults.any() else 1
        )
        variances = read_noise**2, settings["gain"] / self.unit, settings["model_error"] ** 2
        self._doubts = rho * np.array(variances, f32)
        self.reweigh(level := local_mean(self.b))

        # The bound gives way wherever the image is plainly darker than the background.
        self.lower = np.minimum(4 * (level + read_noise), 0) if settings.bounded else None

    def reweigh(self, level: Array) -> None:
        """Set the weights for the light expected at each pixel.

        Weights taken from the data alone would favour the pixels that happen to be dark.
        """
        over_rows(_reweigh, level, self._doubts, self.trust)

    def residual(self, blurred: Array) -> Array:
        """b − A x over the camera's noise, and zero wherever a pixel is left out."""
        return (self.b - blurred) / np.sqrt(self._variance(blurred)) * (self.trust > 0)

    def noise(self, blurred: Array) -> Array:
        """The camera's noise, and zero wherever a pixel is left out."""
        return np.sqrt(self._variance(blurred)) * (self.trust > 0)

    def _variance(self, blurred: Array) -> Array:
        return noise_variance(blurred, replace(self._settings, model_error=0), self.unit)

    def fit(self, blurred: Array, state: Array, relaxation: float) -> None:
        """Advance the split u = A x, and overwrite `blurred` with 2 u − s."""
        over_rows(_fit, blurred, self.b, self.trust, state, f32(relaxation))

    def bound(self, x: Array, state: Array, rho: float, relaxation: float, target: Array) -> None:
        """Advance the split y = x with y ≥ lower, and write ρ (2 y − s) to `target`."""
        if self.lower is None:
            target[...] = 0
        else:
            over_rows(_bound, x, self.lower, state, f32(relaxation), f32(rho), target)


@compiled
def _reweigh(first: int, end: int, level: Array, doubts: Array, trust: Array) -> None:
    constant, linear, quadratic = doubts
    for z in range(len(level)):
        for y in range(first, end):
            light, signed = level[z, y], trust[z, y]
            for i in range(len(light)):
                above = max(light[i], f32(0))
                share = f32(1) / (f32(1) + constant + (linear + quadratic * above) * above)
                signed[i] = np.copysign(share, signed[i]) if signed[i] else f32(0)


@compiled
def _fit(
    first: int,
    end: int,
    blurred: Array,
    b: Array,
    trust: Array,
    state: Array,
    relaxation: np.float32,
) -> None:
    for z in range(len(b)):
        for y in range(first, end):
            ax, data, signed, s = blurred[z, y], b[z, y], trust[z, y], state[z, y]
            for i in range(len(s)):
                share, least = abs(signed[i]), f32(0) if signed[i] < 0 else f32(UNBOUNDED)
                moved = s[i] + relaxation * (ax[i] - s[i] - share * max(data[i] - s[i], least))
                s[i] = moved
                ax[i] = moved + f32(2) * share * max(data[i] - moved, least)


@compiled
def _bound(
    first: int,
    end: int,
    x: Array,
    lower: Array,
    state: Array,
    relaxation: np.float32,
    rho: np.float32,
    target: Array,
) -> None:
    for z in range(len(x)):
        for y in range(first, end):
            value, bound, s, out = x[z, y], lower[z, y], state[z, y], target[z, y]
            for i in range(len(s)):
                moved = s[i] + relaxation * (value[i] - max(s[i], bound[i]))
                s[i] = moved
                out[i] = rho * (f32(2) * max(moved, bound[i]) - moved)

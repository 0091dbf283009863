"""The background, and how the noise grows with the signal above it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from napari_epp.camera.colour import Colour
from napari_epp.common import Array

BINS = 24
MOST_SAMPLES = 200_000
NOISY_RISE = 0.23  # of the noise: what it alone adds to the rise of the local means
RUN = 64  # neighbouring samples that are judged together
QUARTILE_BIAS = 0.78  # the lower quartile of their mean square, for white noise


def ramp(value: float, start: float, end: float) -> float:
    """From 0 at `start` to 1 at `end`."""
    return float(np.clip((value - start) / (end - start), 0, 1))


@dataclass(frozen=True)
class BackgroundTuning:
    """A pair is where a share begins to rise from 0, and where it is 1."""

    photon_growth: tuple[float, float] = (0.5, 2.0)  # of the variance over the image's range
    empty_median: tuple[float, float] = (0.35, 0.2)  # of that range
    plateau_rise: tuple[float, float] = (2.0, 0.7)  # of the darkest levels, over the noise
    haze_per_rise: tuple[float, float] = (0.4, 1.2)  # for a PSF without haze, and all haze
    sparse_haze: float = 0.25  # of the mean light, what a PSF that is all haze spreads everywhere
    shot_noise_end: float = 0.9  # of the way down to the level without any variance
    most_textured: float = 0.75  # of the variance's growth, what may be put down to texture
    quiet_noise: float = 0.7  # of the quietest places' variance, what is surely noise


@dataclass(frozen=True)
class Noise:
    """variance = gain · (level − darkest) + dark_variance."""

    tuning: BackgroundTuning
    gain: float
    dark_variance: float
    texture_share: float  # of the finest detail's variance, what is typically the specimen's
    quiet_share: float  # of that variance, what the quietest places show; the rest is detail
    darkest: float
    rise: float  # from there to the level that 3% of the image lies below, beyond the noise
    median: float
    brightest: float

    @property
    def photon_share(self) -> float:
        """From 0 to 1, how clearly the noise grows with the light."""
        growth = self.gain * (self.brightest - self.darkest) / self.dark_variance
        return ramp(np.log(growth + 1e-9), *np.log(self.tuning.photon_growth))

    @property
    def darkness(self) -> float:
        """From 0 to 1, how clearly the image is light on a dark background."""
        median = (self.median - self.darkest) / (self.brightest - self.darkest + 1e-9)
        has_plateau = ramp(self.rise / np.sqrt(self.dark_variance), *self.tuning.plateau_rise)
        return max(self.photon_share, has_plateau * ramp(median, *self.tuning.empty_median))

    def background(self, haze: float) -> float:
        """The darkest place still holds haze, the more so the faster the light rises from there."""
        drop = float(np.interp(haze, (0, 1), self.tuning.haze_per_rise)) * self.rise
        return self.lowered(self.darkest, drop)

    def lowered(self, level: float, drop: float) -> float:
        """By `drop`, but not past the level at which the variance would nearly vanish."""
        room = self.variance(level) - (1 - self.tuning.shot_noise_end) * self.dark_variance
        return level - min(drop, max(room, 0) / (self.gain + 1e-30))

    def variance(self, level: float) -> float:
        return self.gain * (level - self.darkest) + self.dark_variance


def measure_noise(
    crops: list[Array],
    unusable: list[Array],
    kernel: Array | None = None,
    tuning: BackgroundTuning = BackgroundTuning(),
    colour: Colour = Colour(),
) -> Noise:
    """Fit the variance of the finest detail against the local mean.

    Noise grows in proportion to the light. What the `kernel` lets through of the specimen's own
    texture grows with its square, which tells the two apart. The crops' `colour` is undone.
    """
    levels, squares = _samples(crops, unusable, colour)
    darkest, dark, median, brightest = np.quantile(levels, [0.001, 0.03, 0.5, 0.995]).tolist()
    light = np.maximum(levels - darkest, 0)
    terms = np.array([np.ones_like(light), light, light * light])
    most_texture = 0.0 if kernel is None else _passed(kernel, colour)
    design, variances = _binned(levels, terms, squares)
    plain, factors = (_fitted(design, variances, most) for most in (0, most_texture))
    # Sharp structures only roughly follow the square, and could take all the shot noise with them.
    if (lost := plain[1] - factors[1]) > (most := tuning.most_textured * plain[1]):
        factors = plain + most / lost * (factors - plain)
    dark_variance, gain, texture = factors
    expected = factors @ terms
    relative = squares / expected
    runs = relative[: len(relative) // RUN * RUN].reshape(-1, RUN).mean(axis=1)
    quiet_share = min(float(np.quantile(runs, 0.25)) / QUARTILE_BIAS, 1) if len(runs) else 0.0
    rise = max(dark - darkest - NOISY_RISE * dark_variance**0.5, 0)
    share = np.mean(texture * terms[2] / expected)
    values = gain, dark_variance, share, quiet_share, darkest, rise, median, brightest
    return Noise(tuning, *map(float, values))


def _passed(kernel: Array, colour: Colour) -> float:
    """The finest detail's variance in the image of white texture whose variance is its mean²."""
    return float(np.sum(colour.finest_detail(np.pad(kernel, ((0, 0), (2, 2), (2, 2)))) ** 2))


def _binned(levels: Array, terms: Array, squares: Array) -> tuple[Array, Array]:
    """The means of `terms`, the first of which is 1, and of `squares` in each range of levels."""
    order = np.argsort(levels)
    bins = np.linspace(0, len(order), int(np.clip(len(order) // 100, 1, BINS)) + 1).astype(int)
    sums = np.add.reduceat(np.vstack([terms, squares]).take(order, axis=1), bins[:-1], axis=1)
    return (sums[:3] / sums[0]).T, sums[3] / sums[0] + 1e-12


def _fitted(design: Array, variances: Array, most_texture: float) -> Array:
    """The factors of the three terms, with each range weighed by its variance."""
    # Clipped or photon-counted backgrounds have no variance at all, and would take all the weight.
    floor = 0.01 * variances.mean()
    factors = np.array([variances.mean(), 0, 0])
    for _ in range(4 if len(variances) > 2 else 0):
        expected = design @ factors + floor
        matrix, wanted = design / expected[:, None], variances / expected
        factors[2] = min(optimize.nnls(matrix, wanted)[0][2], most_texture)
        factors[:2] = optimize.nnls(matrix[:, :2], wanted - factors[2] * matrix[:, 2])[0]
    factors[0] = max(factors[0], floor)
    return factors


def _samples(crops: list[Array], unusable: list[Array], colour: Colour) -> tuple[Array, Array]:
    """Local means and squared high-pass values, away from borders and unusable pixels."""
    inside = (slice(None), *(slice(2, -2) if n > 8 else slice(None) for n in crops[0].shape[1:]))
    levels, squares = [], []
    for crop, skip in zip(crops, unusable, strict=True):
        if skip.any():
            skip = ndimage.maximum_filter(skip, (1, 5, 5))
        keep = ~skip[inside] | skip[inside].all()
        levels.append(ndimage.gaussian_filter(crop, (0, 1.5, 1.5))[inside][keep])
        squares.append(colour.finest_detail(crop)[inside][keep] ** 2)
    stride = -(-sum(map(len, levels)) // MOST_SAMPLES)
    return np.concatenate(levels)[::stride].astype(float), np.concatenate(squares)[::stride].astype(
        float
    )

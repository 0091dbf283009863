"""The background, and how the noise grows with the signal above it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from napari_epp.common import Array
from napari_epp.numerics import high_pass
from napari_epp.tuning import TUNING

BINS = 24
MOST_SAMPLES = 200_000
NOISY_RISE = 0.23  # of the noise: what it alone adds to the rise of the local means
RUN = 64  # neighbouring samples that are judged together
QUARTILE_BIAS = 0.78  # the lower quartile of their mean square, for white noise


def ramp(value: float, start: float, end: float) -> float:
    """From 0 at `start` to 1 at `end`."""
    return float(np.clip((value - start) / (end - start), 0, 1))


@dataclass(frozen=True)
class Noise:
    """variance = gain · (level − darkest) + dark_variance."""

    gain: float
    dark_variance: float
    quiet_share: float  # of that variance, what the quietest places show; the rest is detail
    darkest: float
    rise: float  # from there to the level that 3% of the image lies below, beyond the noise
    median: float
    brightest: float

    @property
    def photon_share(self) -> float:
        """From 0 to 1, how clearly the noise grows with the light."""
        growth = self.gain * (self.brightest - self.darkest) / self.dark_variance
        return ramp(np.log(growth + 1e-9), *np.log(TUNING.photon_growth))

    @property
    def darkness(self) -> float:
        """From 0 to 1, how clearly the image is light on a dark background."""
        median = (self.median - self.darkest) / (self.brightest - self.darkest + 1e-9)
        has_plateau = ramp(self.rise / np.sqrt(self.dark_variance), *TUNING.plateau_rise)
        return max(self.photon_share, has_plateau * ramp(median, *TUNING.empty_median))

    def background(self, haze: float) -> float:
        """The darkest place still holds haze, the more so the faster the light rises from there.

        With little `darkness`, it sinks to where a bound would hold nothing back.
        """
        drop = float(np.interp(haze, (0, 1), TUNING.haze_per_rise)) * self.rise
        if self.gain * drop > TUNING.shot_noise_end * self.dark_variance:
            drop = TUNING.shot_noise_end * self.dark_variance / self.gain
        slack = TUNING.unbounded_drop * (self.median - self.darkest)
        return self.darkest - drop - (1 - self.darkness) * slack

    def variance(self, level: float) -> float:
        return self.gain * (level - self.darkest) + self.dark_variance


def measure_noise(crops: list[Array], unusable: list[Array]) -> Noise:
    """Fit a line to the variance of the finest detail against the local mean."""
    levels, squares = _samples(crops, unusable)
    darkest, dark, median, brightest = np.quantile(levels, [0.001, 0.03, 0.5, 0.995]).tolist()
    order = np.argsort(levels, kind="stable")
    bins = np.array_split(order, int(np.clip(len(order) // 100, 1, BINS)))
    variances = np.array([squares[members].mean() for members in bins]) + 1e-12
    design = np.array([(max(levels[members].mean() - darkest, 0), 1) for members in bins])
    # Clipped or photon-counted backgrounds have no variance at all, and would take all the weight.
    floor = 0.01 * variances.mean()
    gain, dark_variance = 0.0, variances.mean()
    for _ in range(4 if len(bins) > 2 else 0):
        expected = design @ (gain, dark_variance) + floor
        gain, dark_variance = optimize.nnls(design / expected[:, None], variances / expected)[0]
    dark_variance = max(dark_variance, floor)
    relative = squares / (gain * np.maximum(levels - darkest, 0) + dark_variance)
    runs = relative[: len(relative) // RUN * RUN].reshape(-1, RUN).mean(axis=1)
    quiet_share = min(float(np.quantile(runs, 0.25)) / QUARTILE_BIAS, 1) if len(runs) else 0.0
    rise = max(dark - darkest - NOISY_RISE * dark_variance**0.5, 0)
    return Noise(float(gain), float(dark_variance), quiet_share, darkest, rise, median, brightest)


def _samples(crops: list[Array], unusable: list[Array]) -> tuple[Array, Array]:
    """Local means and squared high-pass values, away from borders and unusable pixels."""
    inside = (slice(None), *(slice(2, -2) if n > 8 else slice(None) for n in crops[0].shape[1:]))
    levels, squares = [], []
    for crop, skip in zip(crops, unusable, strict=True):
        if skip.any():
            skip = ndimage.maximum_filter(skip, (1, 5, 5))
        keep = ~skip[inside] | skip[inside].all()
        levels.append(ndimage.gaussian_filter(crop, (0, 1.5, 1.5))[inside][keep])
        squares.append(high_pass(crop)[inside][keep] ** 2)
    stride = -(-sum(map(len, levels)) // MOST_SAMPLES)
    return np.concatenate(levels)[::stride].astype(float), np.concatenate(squares)[::stride].astype(
        float
    )

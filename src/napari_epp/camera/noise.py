"""The background, and how the noise grows with the signal above it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from napari_epp.common import Array
from napari_epp.numerics import high_pass

BINS = 24
MOST_SAMPLES = 200_000
PLATEAU_SHARE = 0.05
RUN = 64  # neighbouring samples that are judged together
QUARTILE_BIAS = 0.78  # the lower quartile of their mean square, for white noise
SPARSE_MEDIAN = 0.25  # of the range


@dataclass(frozen=True)
class Noise:
    """variance = gain · (level − darkest) + dark_variance."""

    gain: float
    dark_variance: float
    darkest: float
    quiet_share: float  # of that variance, what the quietest places show; the rest is detail
    is_photon: bool
    has_plateau: bool  # much of the image lies at the darkest level, as empty background does
    is_sparse: bool  # and the rest stands out from it, as stained objects do

    @property
    def background(self) -> float:
        """Without a plateau the darkest level may be haze, so go down to where shot noise ends."""
        if self.has_plateau or not self.is_photon:
            return self.darkest
        return self.darkest - 0.9 * self.dark_variance / self.gain

    def variance(self, level: float) -> float:
        return self.gain * (level - self.darkest) + self.dark_variance


def measure_noise(crops: list[Array], unusable: list[Array]) -> Noise:
    """Fit a line to the variance of the finest detail against the local mean."""
    levels, squares = _samples(crops, unusable)
    darkest, brightest = np.quantile(levels, [0.001, 0.995])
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
    plateau = np.mean(levels < darkest + 1.5 * np.sqrt(dark_variance)) > PLATEAU_SHARE
    is_photon = gain * (brightest - darkest) > dark_variance
    is_sparse = plateau and np.median(levels) - darkest < SPARSE_MEDIAN * (brightest - darkest)
    return Noise(
        gain, dark_variance, darkest, quiet_share, bool(is_photon), bool(plateau), bool(is_sparse)
    )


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

"""A channel's crops, prepared for estimating."""

import numpy as np
from scipy import ndimage

from napari_epp.camera.defects import overlays, saturation_level, spread, unseen_regions
from napari_epp.common import Array
from napari_epp.numerics import NOISE_FLOOR, high_pass, inpaint, standardised, taper

GAP_FADE = (2, 6, 6)  # pixels over which the weights rise from a region that was not imaged
LEAST_SEEN = 0.05  # of the best crop's weight; a crop with less is dropped
LEVELS_SAMPLE = 20_000  # pixels


class Sample:
    """`crops` have unit variance and no gaps or spikes: value = origin + unit · crop.

    `fades` weigh their pixels, falling to zero towards borders, labels and unseen regions.
    `unusable` marks where they hold guesses or are saturated.
    """

    def __init__(
        self, crops: list[Array], kernel: Array, saturation: float | None, hot_pixels: bool
    ) -> None:
        unseen = [unseen_regions(crop) for crop in crops]
        if len(crops[0]) == 1:  # pictures are planes
            unseen = [gaps | overlays(x, gaps) for x, gaps in zip(crops, unseen, strict=True)]
        fades = [_fade(gaps) for gaps in unseen]
        totals = np.sum(fades, axis=(1, 2, 3))
        kept = np.flatnonzero(totals >= LEAST_SEEN * totals.max())
        self.fades = [fades[i] for i in kept]
        self.unusable = [unseen[i] | ~np.isfinite(crops[i]) for i in kept]
        whole = list(map(inpaint, (crops[i].astype(float) for i in kept), self.unusable))
        self.saturation = saturation_level(whole) if saturation is None else saturation
        if self.saturation is not None:
            for gaps, crop in zip(self.unusable, whole, strict=True):
                gaps |= crop >= self.saturation
        self.crops, self.origin, self.unit = standardised(whole, spread(kernel) * hot_pixels)
        # The step between neighbouring values, which need not be 1 in an image that was rescaled.
        steps = np.diff(np.unique(whole[0].ravel()[:: whole[0].size // LEVELS_SAMPLE | 1]))
        self.grey_level = float(np.quantile(steps, 0.25)) / self.unit if steps.size else 0.0

    @property
    def rounding_variance(self) -> float:
        """The noise that rounding to grey levels adds; never zero, even in a float image."""
        return self.grey_level**2 / 12 + NOISE_FLOOR**2

    @property
    def is_blank(self) -> bool:
        return not any(np.ptp(crop) for crop in self.crops)

    @property
    def has_noise(self) -> bool:
        """Whether it can be a camera's image, and is no mask, drawing or noise-free simulation."""
        crop = self.crops[0]
        has_levels = self.grey_level < np.ptp(crop) / 2
        return bool(has_levels and np.quantile(np.abs(high_pass(crop)), 0.5) > NOISE_FLOOR / 10)


def _fade(gaps: Array) -> Array:
    """Return a taper. It stays above zero, so that a crop with few pixels left has a mean."""
    if not gaps.any():
        return taper(gaps.shape)
    distance = ndimage.distance_transform_edt(~gaps, [1 / (2 * n) for n in GAP_FADE])
    rise = np.sin(np.pi / 2 * np.minimum(distance, 1)) ** 2 + 1e-4
    return taper(gaps.shape) * rise.astype(np.float32)

"""What kind of specimen the crops show, and so how much each solver is to do."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_epp.camera import Camera, Sample, ramp
from napari_epp.common import Array
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.settings import Settings
from napari_epp.numerics import f32

TRIAL_PLANE = (1, 224, 224)
TRIAL_VOLUME = (24, 72, 72)
MINOR_SHARE = 0.3  # a solver with less cannot change much
LEAST_SHARE = 0.12  # and with less than this, it is not worth running


@dataclass(frozen=True)
class SpecimenTuning:
    """A pair is where a share begins to rise from 0, and where it is 1. Widths are in PSF σ."""

    photons: tuple[float, float] = (5.0, 20.0)  # within a PSF's width
    thinness: tuple[float, float] = (0.35, 0.57)
    followed_thinness: tuple[float, float] = (0.05, 0.15)
    followed_skew: tuple[float, float] = (0.2, 0.3)  # with the thinness added
    thinness_per_skew: float = 0.12  # dim spots are thinner than the pilot can show
    thin_widths: float = 2.0
    blob_widths: float = 0.7  # from here to twice this, detail counts as spots and lines
    least_broad_power: float = 0.01  # of the PSF, for broad patterns to count
    iterations: int = 15  # of the dense solver
    hazy_iterations: int = 35  # are added for a PSF that is all haze
    haze_power: float = 6.0  # by which they fall with less
    spotty_iterations: int = 24  # are added for bright spots
    spotty_skew: tuple[float, float] = (0.3, 0.6)


class Specimen:
    """`darkness` says, from 0 to 1, how clearly it is light on a dark background."""

    def __init__(
        self, sample: Sample, pilot: Pilot, camera: Camera, darkness: float, tuning: SpecimenTuning
    ) -> None:
        self._sample, self._pilot, self._camera = sample, pilot, camera
        self._darkness, self._tuning = darkness, tuning
        pairs = zip(self._detail_over_noise(), sample.near_gaps, strict=True)
        self._blobs = [blobs * ~gaps for blobs, gaps in pairs]
        self._skew = _skew(np.concatenate([b[b != 0] for b in self._blobs], dtype=float))

    def with_solvers(self, settings: Settings, haze: float) -> Settings:
        """With `sparsity`, `follow` and the dense solver's `iterations`."""
        tuning, (sparsity, follow) = self._tuning, self._sparsity_and_follow()
        # Under a PSF that is too wide, all looks sparse, and that solver hollows out solid bodies.
        if settings.width_doubt:
            sparsity = min(sparsity, MINOR_SHARE)
        settings = settings.filled(follow=round(follow, 2), sparsity=round(sparsity, 2))
        # Haze clears slowly, and so do spots sharpen, unless the sparse solver sees to them.
        spots = ramp(self._skew, *tuning.spotty_skew) * self._darkness
        spots *= ramp(settings["sparsity"], MINOR_SHARE, 0)
        more = tuning.hazy_iterations * haze**tuning.haze_power + tuning.spotty_iterations * spots
        return settings.filled(iterations=round(tuning.iterations + more))

    def _sparsity_and_follow(self) -> tuple[float, float]:
        """Both suit thin, bright things on a dark ground."""
        if not self._darkness:
            return 0, 0
        tuning, thinness = self._tuning, self._thinness()
        sparsity = ramp(thinness + tuning.thinness_per_skew * self._skew, *tuning.thinness)
        if sparsity:  # single photons would pass for spots
            sparsity *= self._darkness * ramp(self._photons(), *tuning.photons)
        follow = ramp(thinness, *tuning.followed_thinness)
        # Following is slow, and does little for gaps. A dense network is thin, but has no skew.
        follow *= ramp(self._skew + thinness, *tuning.followed_skew)
        return ramp(sparsity, LEAST_SHARE, 1), self._darkness * follow

    def _thinness(self) -> float:
        """The share of the scene's energy that lies in structures as thin as the PSF."""
        pilot, tuning = self._pilot, self._tuning
        broad = pilot.grid.gaussian(tuning.thin_widths * pilot.widths)
        # Broad patterns that the PSF hardly passes are mostly made up, by the guess at the margin.
        wiener = pilot.wiener(f32(tuning.least_broad_power) * broad**2)
        x, detail = (pilot.samples(pilot.filtered(r)) for r in (wiener, wiener * (1 - broad)))
        return pilot.mean(detail**2) / (pilot.mean(x**2) + 1e-30)

    def _photons(self) -> float:
        """The count within one PSF's width, averaged over the image by brightness."""
        pilot = self._pilot
        light = np.maximum(pilot.samples(pilot.filtered(pilot.grid.gaussian(pilot.widths))), 0)
        volume = np.prod(np.maximum(2 * np.sqrt(np.pi) * pilot.widths, 1))
        return volume * pilot.mean(light**2) / (pilot.mean(light) * self._camera.gain + 1e-30)

    def _detail_over_noise(self) -> list[Array]:
        """Each crop's, at the PSF's scale.

        Spots and lines skew it towards the bright side. Edges, texture and noise do not, and
        neither a background nor haze changes it.
        """
        pilot, widths = self._pilot, self._tuning.blob_widths * self._pilot.widths
        narrow, wide = pilot.grid.gaussian(widths), pilot.grid.gaussian(2 * widths)
        pairs = zip(pilot.filtered(narrow - wide), pilot.filtered(wide), strict=True)
        return [(band / self._camera.noise(level))[pilot.grid.seen] for band, level in pairs]

    def busiest(self) -> Array:
        """The part of the crops, of the trials' size, with the most detail."""
        shape = self._blobs[0].shape
        sides = list(map(min, shape, TRIAL_VOLUME if shape[0] > 1 else TRIAL_PLANE))
        middles = tuple(slice(s // 2, n - (s - 1) // 2) for n, s in zip(shape, sides, strict=True))
        sums = np.array([ndimage.uniform_filter(np.abs(b), sides)[middles] for b in self._blobs])
        number, *corner = np.unravel_index(np.argmax(sums), sums.shape)
        box = tuple(slice(c, c + s) for c, s in zip(corner, sides, strict=True))
        return self._sample.measurements(int(number))[box]


def _skew(values: Array) -> float:
    values = values - values.mean() if len(values) else np.zeros(1)
    squares = values * values
    return float(np.mean(squares * values) / (squares.mean() ** 1.5 + 1e-30))

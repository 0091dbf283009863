"""What kind of specimen the crops show, and so how much each solver is to do."""

import numpy as np
from scipy import ndimage

from napari_epp.camera import Camera, Sample, ramp
from napari_epp.common import Array
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.settings import Settings
from napari_epp.tuning import TUNING

TRIAL_PLANE = (1, 224, 224)
TRIAL_VOLUME = (24, 72, 72)


class Specimen:
    """`darkness` says, from 0 to 1, how clearly it is light on a dark background."""

    def __init__(self, sample: Sample, pilot: Pilot, camera: Camera, darkness: float) -> None:
        self._sample, self._pilot, self._camera, self._darkness = sample, pilot, camera, darkness
        pairs = zip(pilot.blobs(camera), sample.near_gaps, strict=True)
        self._blobs = [blobs * ~gaps for blobs, gaps in pairs]
        self._skew = _skew(np.concatenate([b[b != 0] for b in self._blobs], dtype=float))

    def with_solvers(self, settings: Settings, haze: float) -> Settings:
        """With `sparsity`, `follow` and the dense solver's `iterations`."""
        tuned, (sparsity, follow) = TUNING, self._sparsity_and_follow()
        settings = settings.filled(follow=round(follow, 2), sparsity=round(sparsity, 2))
        # Haze clears slowly, and so do spots sharpen, unless the sparse solver sees to them.
        spots = ramp(self._skew, *tuned.spotty_skew) * self._darkness
        spots *= ramp(settings["sparsity"], tuned.minor_share, 0)
        more = tuned.hazy_iterations * haze**tuned.haze_power + tuned.spotty_iterations * spots
        return settings.filled(iterations=round(tuned.iterations + more))

    def _sparsity_and_follow(self) -> tuple[float, float]:
        """Both suit thin, bright things on a dark ground."""
        tuned = TUNING
        if not (bright := ramp(self._skew, *tuned.bright_skew) * self._darkness):
            return 0, 0
        thinness = self._pilot.thinness()
        sparsity = bright * ramp(thinness + tuned.thinness_per_skew * self._skew, *tuned.thinness)
        # Single photons would pass for spots.
        sparsity *= ramp(self._pilot.photons(self._camera), *tuned.photons)
        follow = bright * ramp(thinness, *tuned.followed_thinness)
        return ramp(sparsity, tuned.least_share, 1 - tuned.least_share), follow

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

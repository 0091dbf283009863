"""Find how far the pupil dims towards its rim, from the out-of-focus light.

A PSF with more of that light than the image cannot explain it without negative values. One with
too little can, by leaving haze in the specimen, and its solve also converges sooner. A lower misfit
is therefore evidence of dimming only if more iterations would not make up for it.
"""

from dataclasses import replace

import numpy as np

from napari_epp.calibration.crop import STAGE
from napari_epp.calibration.trial import Trial
from napari_epp.common import Progress, Steps
from napari_epp.psf import Microscope

DIMMINGS = (0.0, 0.35, 0.75, 1.2, 1.8, 2.6, 3.6, 5.0)
LEAST_GAIN = 0.1  # of the misfit, that each step of dimming must gain
# An error that is due to slow convergence falls as 1 / iterations or faster, so doubling the
# iterations halves it. More must be left of a step's gain, and of the undimmed misfit.
LASTING, STALLED = 0.5, 0.55
PLAINLY_STALLED = 0.8  # where a further doubling is not worth its time


class DimmingSearch:
    """Trial solves at each of `DIMMINGS` in turn, until one is no better than the last.

    The first, of the undimmed `optics`, is run at once.
    """

    def __init__(self, trial: Trial, optics: Microscope) -> None:
        self._trial, self._optics = trial, optics
        self._undimmed = trial.misfits(trial.grid.otf(optics))
        self._early, self._late = [next(self._undimmed)], [next(self._undimmed)]

    @property
    def unexplained(self) -> float:
        """The undimmed pupil's misfit, extrapolated to convergence as 1 / iterations."""
        return 2 * self._late[0] - self._early[0]

    def run(self) -> Steps[float]:
        """Return the dimming, which is 0 unless the image requires more."""
        yield Progress(0, STAGE)
        if not (self._step() and self._has_stalled()):
            return 0.0
        while len(self._late) < len(DIMMINGS):
            yield Progress(len(self._late) / len(DIMMINGS), STAGE)
            if not self._step():
                return self._interpolated()
        return DIMMINGS[-1]

    def _step(self) -> bool:
        """Solve with the next dimming, and return whether that lowers the misfit for good."""
        optics = replace(self._optics, dimming=DIMMINGS[len(self._late)])
        misfits = self._trial.misfits(self._trial.grid.otf(optics))
        early, late = next(misfits), next(misfits)
        least = max(LEAST_GAIN * self._late[-1], LASTING * (self._early[-1] - early))
        self._early.append(early)
        self._late.append(late)
        return self._late[-2] - late > least

    def _has_stalled(self) -> bool:
        """Whether the undimmed solve has stopped converging. If in doubt, it is run on."""
        early, late = self._early[0], self._late[0]
        return late > PLAINLY_STALLED * early or next(self._undimmed) > STALLED * late

    def _interpolated(self) -> float:
        """The dimming of least misfit among the last three, by a parabola through them."""
        near = DIMMINGS[len(self._late) - 3 : len(self._late)]
        parabola = np.polyfit(near, np.log(self._late[-3:]), 2)
        between = np.linspace(near[0], near[-1], 101)
        return float(between[np.argmin(np.polyval(parabola, between))])

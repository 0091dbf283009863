"""Judge a residual that is in units of the noise."""

from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array

MOST_CORRELATION = 0.08
MOST_RMS = 1.5


@dataclass(frozen=True)
class Verdict:
    rms: float
    correlation: float  # between neighbouring pixels

    @property
    def shows_structure(self) -> bool:
        return self.correlation > MOST_CORRELATION or self.rms > MOST_RMS

    def __str__(self) -> str:
        figures = f"RMS {self.rms:.2f} of the noise, neighbours correlate at {self.correlation:.2f}"
        if self.shows_structure:
            return (
                f"Warning: the residual shows structure ({figures}). If you can see the specimen "
                "in it, the PSF is probably wrong or too wide, or the sharpness is too low. Even "
                "grain only means that the noise is correlated."
            )
        return (
            f"The residual looks like noise ({figures}), so the result explains the data. "
            "A PSF that is too narrow also passes this check."
        )


def judge(residual: Array, axes: str) -> Verdict:
    """Pixels that were left out of the fit are zero, and do not count."""
    values = residual.astype(float)
    energy = float(np.sum(values**2))
    if not energy:
        return Verdict(0.0, 0.0)
    lines = (np.moveaxis(values, axis, 0) for axis, letter in enumerate(axes) if letter in "YX")
    products = [np.sum(line[1:] * line[:-1]) for line in lines]
    return Verdict(float(energy / np.count_nonzero(values)) ** 0.5, float(max(products) / energy))

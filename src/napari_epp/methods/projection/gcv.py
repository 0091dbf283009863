"""The paper's choice of k: two thirds of the minimiser of generalised cross-validation."""

from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array
from napari_epp.methods.projection.basis import Basis

SEARCHED_SHARE = 0.8  # nearer to n, G(k) rests on too few coefficients and turns noisy
WEAKEST_GAIN = 1e-3  # a noise-free image would otherwise take k down to rounding errors
TIE = 1e-6


@dataclass(frozen=True)
class Gcv:
    """`coefficients[i]` is |β| of vector i + 1, and `curve[i]` is G(i + 1)."""

    coefficients: Array
    gains: Array
    curve: Array

    @property
    def k(self) -> int:
        """It never parts vectors of equal gain, whose order is arbitrary."""
        ends = np.flatnonzero(np.diff(self.gains, append=-1) < -TIE * self.gains) + 1
        candidates = ends[ends <= len(self.curve)]
        best = candidates[np.argmin(self.curve[candidates - 1])] if len(candidates) else 1
        return int(ends[np.searchsorted(ends, round(2 / 3 * best))])


def gcv(b: Array, basis: Basis) -> Gcv:
    """G(k) = Σ_{i>k} β_i² / (n − k)² over the range that is searched."""
    beta = np.abs(basis.data_coefficients(b).ravel()[basis.order])
    tails = np.append(np.cumsum(beta[::-1] ** 2)[::-1], 0)
    last = max(1, min(int(SEARCHED_SHARE * b.size), basis.count_above(WEAKEST_GAIN)))
    k = np.arange(1, last + 1)
    curve = tails[k] / np.maximum(b.size - k, 1.0) ** 2
    return Gcv(beta, np.abs(basis.gains.ravel()[basis.order]), curve)

"""What either method returns for one signal, plane or volume."""

from collections.abc import Callable
from dataclasses import dataclass

from napari_epp.common import Array


@dataclass(frozen=True)
class Solution:
    restored: Array
    smooth: Array
    k: int
    iterations: int
    converged: bool
    residual: Callable[[], Array]  # data minus re-blurred result, in units of the noise
    notices: tuple[str, ...] = ()
    faults: Array | None = None  # each pixel's `outliers.Fault`

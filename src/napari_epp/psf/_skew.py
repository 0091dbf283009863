"""The geometry of a stack whose stage moved at an angle to the focal plane."""

import math

from napari_epp.common import Array
from napari_epp.errors import InputError, check_number
from napari_epp.numerics import lean

LEAST_SKEW = 5.0  # degrees; less would hardly move the focus, and is likely to be in radians


def stage_step(skew: float | None) -> tuple[float, float]:
    """How far the focus advances, and a point's image moves along y, for each µm of the stage."""
    if not skew:
        return 1.0, 0.0
    angle = math.radians(abs(skew))
    return math.sin(angle), round(math.cos(angle), 12) * math.copysign(1, skew)


def check_skew(skew: float) -> float:
    skew = check_number("skew", skew, LEAST_SKEW - 180, 180 - LEAST_SKEW, unit="of degrees")
    if 0 < abs(skew) < LEAST_SKEW:
        raise InputError(
            f"skew is {skew:g}; give the angle between the sheet and the stage's travel in "
            "degrees, such as 30, or 0 for none."
        )
    return skew


def is_sheared(kernel: Array) -> bool:
    """Whether the bright part of a PSF (z, y, x) leans away from the z axis."""
    return bool(lean(kernel).any())

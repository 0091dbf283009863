"""Put a fit into words that help at the microscope."""

import math

import numpy as np

from napari_epp.psf._microscope import Microscope

NOTICEABLE = 0.15  # radians RMS, which takes 2% off the peak


def finding(optics: Microscope) -> str:
    """One sentence on what was fitted, or none if nothing was."""
    if not optics.is_fitted or optics.na is None:
        return ""
    faults, checks = [], []
    grows = any(optics.spherical_growth or ())
    if grows or _size(optics.spherical) >= NOTICEABLE:
        growing = " that changes with depth" if grows else ""
        size = _size(optics.spherical)
        faults.append(f"spherical aberration{_amount(size)}{growing}")
        checks.append(
            "that the immersion matches the mounting medium"
            if growing
            else "the immersion, the coverslip's thickness or the correction collar"
        )
    if (size := _size(optics.coma)) >= NOTICEABLE:
        faults.append(f"coma{_amount(size)}")
        checks.append("that the coverslip lies flat")
    if (size := _size(optics.astigmatism)) >= NOTICEABLE:
        faults.append(f"astigmatism{_amount(size)}")
        checks.append("that the dichroic mirror is not bent")
    na = apparent_na(optics)
    is_weaker = na < 0.97 * optics.na
    if not faults and not is_weaker:
        return "The PSF was checked against the image, and no fault of the objective showed."
    opening = f"The objective behaves like NA {na:.2f}" if is_weaker else "The objective shows"
    if not faults:
        return f"{opening}; a mounting medium of lower index than the immersion can do that."
    listed = " and ".join(filter(None, [", ".join(faults[:-1]), faults[-1]]))
    return f"{opening}{', with' * is_weaker} {listed}; check {', and '.join(checks)}."


def apparent_na(optics: Microscope) -> float:
    """The NA of the evenly lit pupil whose rays spread as widely."""
    area = np.linspace(0, 1, 101)
    spread = np.average(area, weights=np.exp(-2 * (optics.dimming or 0) * area))
    return (optics.effective_na or optics.na or 0) * math.sqrt(2 * spread)


def _size(pair: tuple[float, ...] | None) -> float:
    return math.hypot(*pair or ())


def _amount(radians: float) -> str:
    return f" ({radians:.1f} rad)" if radians >= NOTICEABLE else ""

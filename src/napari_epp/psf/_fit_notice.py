"""Put a fit into words that help at the microscope."""

import math

import numpy as np

from napari_epp.notices import Kind, Notice
from napari_epp.psf._microscope import Microscope

NOTICEABLE = 0.15  # radians RMS, which takes 2% off the peak
WORDS = {"spherical": "spherical aberration"}
CHECKS = {
    "spherical": "the immersion, the coverslip's thickness or the correction collar",
    "coma": "that the coverslip lies flat",
    "astigmatism": "that the dichroic mirror is not bent",
}


def fit_notice(optics: Microscope) -> Notice | None:
    """What was fitted, with a remedy for the worst of it. None for optics that were not fitted."""
    if not optics.is_fitted or optics.na is None:
        return None
    sizes = {name: math.hypot(*getattr(optics, name) or ()) for name in CHECKS}
    sizes = {name: size for name, size in sizes.items() if size >= NOTICEABLE}
    words = {name: f"{WORDS.get(name, name)} ({size:.1f} rad)" for name, size in sizes.items()}
    check = CHECKS[max(sizes, key=sizes.__getitem__)] if sizes else ""
    if any(optics.spherical_growth or ()):
        words["spherical"] = words.get("spherical", WORDS["spherical"]) + " that changes with depth"
        check = "that the immersion matches the mounting medium"
    faults = list(words.values())
    na = _apparent_na(optics)
    has_lower_na = na < 0.97 * optics.na
    if not faults and not has_lower_na:
        sound = "The PSF was checked against the image, and no fault of the objective showed."
        return Notice(sound, Kind.PSF_FIT)
    opening = f"The objective behaves like NA {na:.2f}" if has_lower_na else "The objective shows"
    if not faults:
        cause = "a mounting medium of lower index than the immersion can do that"
        return Notice(f"{opening}; {cause}.", Kind.PSF_FIT)
    listed = " and ".join(filter(None, [", ".join(faults[:-1]), faults[-1]]))
    finding = f"{opening}, with {listed}." if has_lower_na else f"{opening} {listed}."
    return Notice(finding, Kind.PSF_FIT, remedy=f"Check {check}.")


def _apparent_na(optics: Microscope) -> float:
    """The NA of the evenly lit pupil whose rays spread as widely."""
    area = np.linspace(0, 1, 101)
    spread = np.average(area, weights=np.exp(-2 * (optics.dimming or 0) * area))
    return (optics.effective_na or optics.na or 0) * math.sqrt(2 * spread)

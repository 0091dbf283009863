"""Fit a microscope's pupil to crops of a stack, and keep only what they prove.

The image's skew proposes aberrations. Trial solves then choose the least dimming of the pupil's
rim that explains the haze, and confirm the aberrations.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_epp.calibration.crop import STAGE, Crop
from napari_epp.calibration.phase import (
    GROWTH,
    MODES,
    Whitened,
    estimate_growth,
    estimate_phase,
    phasor,
    skew_of,
    with_phase,
)
from napari_epp.calibration.trial import Trial
from napari_epp.camera import spread
from napari_epp.common import Array, Progress, Steps, within
from napari_epp.numerics import filled, standardised
from napari_epp.psf import FITTED, Microscope

SMALLEST = (8, 32, 32)  # voxels
LEAST_SKEW = 0.4  # noise has none, and the specimens that were tried 0.8 to 3.5
LEAST_ABERRATION = 0.15  # radians; less costs nothing, and a specimen's shape can feign as much
LEAST_GROWTH = 0.2  # radians over half the stack
SIGMAS = 4.0
DIMMINGS = (0.0, 0.5, 1.0, 1.6, 2.4, 3.5, 5.0)
LEAST_GAIN = 0.04  # of the misfit
TRIAL_VOXELS = 130_000
LEAST_CONTRAST = 3.0  # the image's variance over the noise's


def fit_pupil(crops: list[Crop], optics: Microscope) -> Steps[Microscope]:
    """One channel's optics with fitted values, or as they were if the crops cannot tell.

    The crops have one shape, and the most informative comes first.
    """
    yield Progress(0, STAGE)
    crops = _cleaned(crops, optics)
    if not crops:
        return optics
    yield Progress(0.05, STAGE)
    whitened = [Whitened(crop, optics) for crop in crops]
    directed = _with_direction(whitened, optics)
    values = yield from within(_proposal(whitened, directed), 0.1, 0.5)
    del whitened

    trial = _trial(crops[0], optics)
    if values is None and trial.contrast < LEAST_CONTRAST:
        return optics
    half_stack = crops[0].half_stack
    fitted = directed if values is None else with_phase(directed, values, half_stack)
    fitted, misfit = yield from within(_with_dimming(trial, fitted), 0.5, 0.9)
    if values is not None and values.any():
        yield Progress(0.9, STAGE)
        # Its rival keeps the same magnitudes, as a sharper PSF would fit better for that alone.
        plain = replace(directed, dimming=fitted.dimming)
        rival = np.abs(trial.bench.transfer(fitted)) * phasor(trial.bench.transfer(plain))
        if trial.misfit(rival) <= misfit:
            fitted, _ = yield from within(_with_dimming(trial, directed), 0.9, 1)
    return rounded(fitted)


def rounded(optics: Microscope) -> Microscope:
    """With fitted values that read well in a recipe. A dimming of 0 says that it was checked."""
    values: dict[str, Any] = {
        name: np.round(value, 4 if name == "spherical_growth" else 3).tolist()
        if np.any(value := getattr(optics, name))
        else None
        for name in FITTED
    }
    values["dimming"] = values["dimming"] or 0.0
    return replace(optics, **values)


def _cleaned(crops: list[Crop], optics: Microscope) -> list[Crop]:
    """Those that can be used, at unit variance and without hot pixels."""
    crops = [
        crop
        for crop in crops
        if np.all(np.greater_equal(crop.pixels.shape, SMALLEST))
        and np.isfinite(crop.pixels).mean() > 0.3
        and np.ptp(crop.pixels[np.isfinite(crop.pixels)])
    ]
    if not crops:
        return []
    gaps = [~np.isfinite(crop.pixels) for crop in crops]
    whole = [filled(crop.pixels, gap) for crop, gap in zip(crops, gaps, strict=True)]
    scaled, _, _ = standardised(whole, spread(optics.array(crops[0].spacing[1:])[None]))
    return [
        replace(crop, pixels=np.where(gap, np.float32(np.nan), pixels))
        for crop, gap, pixels in zip(crops, gaps, scaled, strict=True)
    ]


def _with_direction(crops: list[Whitened], optics: Microscope) -> Microscope:
    """A known mismatch of indices skews the PSF one way, which shows where the coverslip is."""
    if optics.z_direction or not optics.is_mismatched:
        return optics
    deeper = replace(optics, z_direction="deeper")
    shallower = replace(optics, z_direction="shallower")
    usual, reverse = skew_of(crops, deeper), skew_of(crops, shallower)
    if max(usual, reverse) < max(LEAST_SKEW, 1.01 * min(usual, reverse)):
        return optics
    return shallower if reverse > usual else deeper


def _proposal(crops: list[Whitened], optics: Microscope) -> Steps[Array | None]:
    """The aberrations that stand out from their errors, or None if the image shows no detail."""
    if skew_of(crops, optics) < LEAST_SKEW / 2:
        return None
    estimate = yield from within(estimate_phase(crops, optics), 0, 0.8)
    if estimate.skew < LEAST_SKEW:
        return None
    values = np.zeros_like(estimate.values)
    for part in MODES.values():
        own, errors = estimate.values[part], estimate.errors[part]
        if np.hypot(*own) > LEAST_ABERRATION and np.hypot(*own / (errors + 1e-6)) > SIGMAS:
            values[part] = own
    if values[0] and optics.varies_with_depth:
        yield Progress(0.8, STAGE)
        grown = estimate_growth(crops, optics, values)
        # A specimen's upper and lower faces feign a growth about zero, unlike a real mismatch.
        least = max(LEAST_GROWTH, SIGMAS * grown.errors[GROWTH])
        if least < abs(grown.values[GROWTH]) < 1.5 * abs(grown.values[0]):
            return grown.values
    return values


def _trial(crop: Crop, optics: Microscope) -> Trial:
    """Haze is coarse, so wider pixels lose none of it, and show more of the field."""
    factor = 2 if crop.spacing[-1] < 1.6 * optics.nyquist()[1] else 1
    factor = min(factor, max(min(crop.pixels.shape[1:]) // SMALLEST[-1], 1))
    side = factor * int((TRIAL_VOXELS / len(crop.pixels)) ** 0.5)
    return Trial(crop.part(side, side).binned((1, factor, factor)), optics, 96 // factor)


def _with_dimming(trial: Trial, optics: Microscope) -> Steps[tuple[Microscope, float]]:
    """The dimming at which the misfit stops falling, and that misfit.

    Too much dimming could explain the image as well, by leaving the haze in the specimen. A solve
    as short as the trial is slower to get there, which makes the least dimming win.
    """

    def misfit(dimming: float) -> float:
        return trial.misfit(trial.bench.transfer(replace(optics, dimming=dimming)))

    misfits: list[float] = []
    for dimming in DIMMINGS:
        yield Progress(len(misfits) / len(DIMMINGS), STAGE)
        misfits.append(misfit(dimming))
        if misfits[-1] > min(misfits):
            break
    best = int(np.argmin(misfits))
    if misfits[best] > (1 - LEAST_GAIN) * misfits[0]:
        return optics, misfits[0]
    if best == len(misfits) - 1:
        return replace(optics, dimming=DIMMINGS[best]), misfits[best]
    near = slice(best - 1, best + 2)
    bend, slope, _ = np.polyfit(DIMMINGS[near], np.log(misfits[near]), 2)
    dimming = float(-slope / (2 * bend))
    return replace(optics, dimming=dimming), misfit(dimming)

"""Fit an objective's pupil to crops of its channels, and keep only what they prove.

The skew of the image proposes aberrations, and trial solves confirm them. Further solves find how
far the pupil must dim towards its rim to explain the haze. Each of the two is read from the channel
that shows it best: a smooth nucleus may show the haze, and the spots beside it the aberrations.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from napari_epp.calibration.crop import STAGE, Crop
from napari_epp.calibration.dimming import DimmingSearch
from napari_epp.calibration.phase import (
    GROWTH,
    LARGEST_ERROR,
    MODES,
    Estimate,
    Whitened,
    coarse_phase,
    estimate_growth,
    estimate_phase,
    phasor,
    skew_of,
    with_phase,
)
from napari_epp.calibration.trial import Trial
from napari_epp.camera import spread
from napari_epp.common import Progress, Steps, share, within
from napari_epp.numerics import filled, standardised
from napari_epp.psf import ABERRATIONS, FITTED, Microscope

SMALLEST = (8, 32, 32)  # voxels
LEAST_SKEW = 0.4  # noise has none, and the specimens that were tried 0.8 to 3.5
LEAST_ABERRATION = 0.15  # radians; less costs nothing, and a specimen's shape can feign as much
LEAST_GROWTH = 0.2  # radians over half the stack
SIGMAS = 4.0
LEAST_CONFIRMATION = 0.003  # of the misfit, that an aberration must gain
MOST_ESTIMATES = 2  # channels in which aberrations are looked for
LEAST_CONTRAST = 3.0  # the image's variance over the noise's


class ChannelCrops(NamedTuple):
    """One channel's nominal optics, and crops of one shape with the most informative first."""

    optics: Microscope
    crops: list[Crop]


class _Phase(NamedTuple):
    """What one channel shows of the pupil's phase."""

    crops: list[Crop]
    optics: Microscope  # with the direction of z, if that shows
    proposals: list[Microscope]
    error: float  # radians; the standard error of the least certain mode


def fit_pupil(channels: list[ChannelCrops]) -> Steps[Microscope | None]:
    """Fit one pupil to channels that share an objective.

    Return the optics of one of them with the fitted values, or None if the crops cannot tell.
    """
    yield Progress(0, STAGE)
    channels = [ChannelCrops(optics, _cleaned(crops, optics)) for optics, crops in channels]
    channels = [channel for channel in channels if channel.crops]
    if not channels:
        return None
    phase = yield from within(_clearest_phase(channels), 0.05, 0.5)
    hazes = [_haze_trial(crops[0], optics) for optics, crops in channels]
    fitted = phase.optics
    if phase.proposals:
        fitted = yield from within(_confirmed(phase.crops, phase.proposals), 0.5, 0.7)
    elif all(haze.contrast < LEAST_CONTRAST for haze in hazes):
        return None

    searches: list[DimmingSearch] = []
    for channel, haze in zip(channels, hazes, strict=True):
        yield Progress(0.7 + 0.1 * len(searches) / len(channels), STAGE)
        searches.append(DimmingSearch(haze, channel.optics.with_pupil_of(fitted)))
    search = max(searches, key=lambda search: search.unexplained)
    return replace(fitted, dimming=(yield from within(search.run(), 0.8, 1)))


def finalised(optics: Microscope, wavelength: float) -> Microscope:
    """Return fitted optics rounded for the recipe, and registered at `wavelength` nm.

    A dimming of 0 says that the pupil was checked.
    """
    values: dict[str, Any] = {
        name: np.round(value, 4 if name == "spherical_growth" else 3).tolist()
        if np.any(value := getattr(optics, name))
        else None
        for name in FITTED
    }
    values["dimming"] = values["dimming"] or 0.0
    dims_a_mismatch = optics.is_mismatched and values["dimming"]
    if dims_a_mismatch or any(values[name] for name in ABERRATIONS):
        values["registered_at"] = round(wavelength, 1)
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


def _clearest_phase(channels: list[ChannelCrops]) -> Steps[_Phase]:
    """Estimate the phase in the most skewed channel, and in the next if the errors are large."""
    whitened = []
    for optics, crops in channels:
        yield Progress(0, STAGE)
        whitened.append(Whitened(crops[0], optics))
    order = [0]
    if len(channels) > 1:
        order = sorted(
            range(len(channels)), key=lambda n: -skew_of([whitened[n]], channels[n].optics)
        )
    order, phases = order[:MOST_ESTIMATES], []
    for done, number in enumerate(order):
        phase = yield from share(_phase(channels[number], whitened[number]), done, len(order))
        phases.append(phase)
        if SIGMAS * phase.error < LEAST_ABERRATION:  # so none that matters can have been missed
            break
    return min(phases, key=lambda phase: phase.error)


def _phase(channel: ChannelCrops, first: Whitened) -> Steps[_Phase]:
    """Estimate the phase in a channel, whose `first` crop has been whitened already."""
    whitened = [first, *(Whitened(crop, channel.optics) for crop in channel.crops[1:])]
    optics = _with_direction(whitened, channel.optics)
    featureless = _Phase(channel.crops, optics, [], np.inf)
    start, skew = coarse_phase(first, optics)
    if skew < LEAST_SKEW / 2:
        return featureless
    estimate = yield from within(estimate_phase(whitened, optics, start), 0, 0.8)
    if estimate.skew < LEAST_SKEW:
        return featureless
    yield Progress(0.8, STAGE)
    errors = estimate.errors[:GROWTH]
    error = np.where(errors > 0, errors, LARGEST_ERROR).max()  # a mode that was given up has none
    return _Phase(channel.crops, optics, _proposals(whitened, optics, estimate), float(error))


def _proposals(crops: list[Whitened], optics: Microscope, estimate: Estimate) -> list[Microscope]:
    """The optics with the aberrations that stand out from their errors, then with their growth."""
    values = np.zeros_like(estimate.values)
    for part in MODES.values():
        own, errors = estimate.values[part], estimate.errors[part]
        sigmas = np.divide(own, errors, out=np.zeros(2), where=errors > 0)
        if np.hypot(*own) > LEAST_ABERRATION and np.hypot(*sigmas) > SIGMAS:
            values[part] = own
    proposals = [values]
    if abs(values[0]) > LEAST_ABERRATION and optics.varies_with_depth:
        grown = estimate_growth(crops, optics, values)
        # A specimen's upper and lower faces feign a growth about zero, unlike a real mismatch.
        least = max(LEAST_GROWTH, SIGMAS * grown.errors[GROWTH])
        if least < abs(grown.values[GROWTH]) < 1.5 * abs(grown.values[0]):
            proposals.append(grown.values)
    return [with_phase(optics, one, crops[0].crop.half_stack) for one in proposals]


def _confirmed(crops: list[Crop], proposals: list[Microscope]) -> Steps[Microscope]:
    """Without any part of the proposals that does not help a solve to explain the image."""
    optics, *growing = proposals
    if growing:
        yield Progress(0, STAGE)
        ends = crops if crops[0].offset != crops[-1].offset else crops[0].halves()
        if _is_better([_detail_trial(crop, optics) for crop in ends], growing[0], optics):
            optics = growing[0]
    for done, names in enumerate((("spherical", "spherical_growth"), ("coma",), ("astigmatism",))):
        if any(any(getattr(optics, name)) for name in names):
            yield Progress((done + 1) / 4, STAGE)
            gaps: dict[str, Any] = dict.fromkeys(names)
            without = replace(optics, **gaps)
            if not _is_better([_detail_trial(crops[0], optics)], optics, without):
                optics = without
    return optics


def _is_better(trials: list[Trial], optics: Microscope, rival: Microscope) -> bool:
    """Both get the same magnitudes, as the sharper PSF would fit better for that alone."""
    ratio = 1.0
    for trial in trials:
        ours, theirs = trial.grid.otf(optics), trial.grid.otf(rival)
        shared = np.sqrt(np.abs(ours * theirs))
        ratio *= next(trial.misfits(shared * phasor(ours)))
        ratio /= next(trial.misfits(shared * phasor(theirs)))
    return ratio < 1 - LEAST_CONFIRMATION


def _binning(crop: Crop, optics: Microscope, coarseness: float) -> int:
    """That which makes a pixel about `coarseness` times the widefield Nyquist limit."""
    wanted = coarseness * optics.instrument().wavelength / (4 * (optics.na or 1)) / crop.spacing[-1]
    return int(np.clip(round(wanted), 1, min(crop.pixels.shape[1:]) // 16))


def _detail_trial(crop: Crop, optics: Microscope) -> Trial:
    binning = max(_binning(crop, optics, 2), 2)
    return Trial(crop.part(48 * binning, 48 * binning), optics, binning, 16, 30)


def _haze_trial(crop: Crop, optics: Microscope) -> Trial:
    """Haze is coarse, so wide pixels lose none of it, and can follow it further.

    A shear moves each plane by part of such a pixel, which a blunter PSF would seem to explain.
    """
    binning = _binning(crop, optics, 2 if optics.is_skewed else 4)
    reach = int(np.clip(96 // binning, 16, 32))
    return Trial(crop.part(48 * binning, 48 * binning), optics, binning, reach, 75).softened()

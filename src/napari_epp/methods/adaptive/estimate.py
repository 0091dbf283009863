"""From a few crops of the image to the adaptive method's settings.

The spectrum gives the best prior that is the same everywhere. A Wiener filter with that prior
gives a pilot image, which shows how detail is spread over the scene and how it grows with
brightness. The local prior is then scaled to expect, on average, as much detail as the spectrum
shows. If the image has bright spots or lines, the sparse solver gets a share, and trials set it.
"""

from collections.abc import Callable

import numpy as np

from napari_epp.camera import Noise, Sample, measure_noise, scan_noise
from napari_epp.common import Array, Progress, Steps, within
from napari_epp.methods.adaptive.model import camera_of, colour_of, psf_widths, uncertain_widths
from napari_epp.methods.adaptive.pilot import Pilot
from napari_epp.methods.adaptive.specimen import LEAST_SHARE, Specimen
from napari_epp.methods.adaptive.spectrum import SpectrumFit, fit_spectrum
from napari_epp.methods.adaptive.spots import spot_threshold
from napari_epp.methods.adaptive.trials import CHECKS, spot_size_and_iterations, trial_model
from napari_epp.methods.adaptive.tuning import Tuning
from napari_epp.methods.levels import Haze
from napari_epp.methods.settings import LARGEST_SPOT, Settings
from napari_epp.notices import Kind, Notice
from napari_epp.numerics import binned_spectra
from napari_epp.psf import haze

LARGEST_CHANGE = 3.0  # of brightness, that reused estimates bear
HAZE_ERROR = 0.04  # how well a PSF's faint surround is ever known
_FOR_SPARSE = "spot_size", "sparse_iterations"
_NEEDED = (
    "iterations", "sparsity", "follow", "brightness", "gain", "read_noise", "model_error",
    "background", "bounded", "spot_threshold",
)  # fmt: skip


def is_estimated(settings: Settings, tuning: Tuning) -> bool:
    needed = *_NEEDED, *tuning.prior.estimates, *_FOR_SPARSE * bool(settings.sparsity)
    return all(getattr(settings, name) is not None for name in needed)


def estimate(
    crops: list[Array],
    kernel: Array,
    settings: Settings,
    tuning: Tuning,
    haze_of: Callable[[Array, Array, Settings], Steps[Haze | None]],
) -> Steps[tuple[Settings, tuple[Notice, ...]]]:
    """Also return notices. `crops` are volumes of one shape, in the image's units.

    `haze_of` solves a crop's coarse level, if the PSF has one.
    """
    yield Progress(0, "Measuring the noise")
    notices = _reuse_notices(crops, settings)
    settings = settings.filled(aspect=(1, 1, 1), model_error=HAZE_ERROR * haze(kernel) ** 2)
    if is_estimated(settings, tuning):
        return _without_trials(settings, tuning), notices
    sample = Sample(crops, kernel, settings.saturation, settings.hot_pixels)
    settings = settings.filled(saturation=sample.saturation)
    if sample.is_blank:
        return _for_blank_image(settings, sample.origin, tuning), notices

    colour = colour_of(settings)
    crops, in_band = [colour.undone(crop) for crop in sample.crops], colour.within_band(kernel)
    noise = measure_noise(crops, sample.unusable, in_band, tuning.background, colour)
    if settings.scan_noise is None:  # a colour leaves too little beyond the band to measure it by
        found = scan_noise(crops, sample.fades, kernel) if colour.is_white else 1
        settings = settings.filled(scan_noise=round(found, 2))
    yield Progress(0.1, "Measuring the detail")
    level = max(sample.level, noise.darkest)
    # A narrow PSF hides no frequency, so the spectrum alone could take all noise for detail.
    # A colour, though, was only found because the finest detail is noise.
    sure = tuning.background.quiet_noise if colour.is_white else 1
    least_noise = sure * noise.quiet_share * noise.variance(level)
    bins = binned_spectra(crops, kernel, sample.fades, colour.band)
    fit = fit_spectrum(bins, settings.aspect or (1, 1, 1), least_noise, settings["scan_noise"])

    yield Progress(0.2, "Choosing the prior")
    background = noise.background(haze(kernel))
    first = _with_camera(settings, sample, noise, fit, background)
    floor = np.float32((first["background"] - sample.origin) / sample.unit)
    pilot = Pilot([crop - floor for crop in crops], sample.fades, in_band, fit)
    camera = camera_of(first).in_units_of(sample.unit)
    specimen = Specimen(
        sample, pilot, camera, noise.darkness * bool(first.bounded), tuning.specimen
    )
    settings = specimen.with_solvers(settings, haze(kernel))
    if settings.spot_threshold is None:
        settings = settings.filled(
            spot_threshold=spot_threshold(pilot, camera, sample.unusable, tuning.spots)
        )
    # The sparse solver takes a background that is too low in its stride, but not one too high.
    share = tuning.background.sparse_haze * settings["sparsity"] * haze(kernel) ** 2
    background = noise.lowered(background, share * first["brightness"] / sample.unit)
    settings = _with_camera(settings, sample, noise, fit, background)
    settings = tuning.prior.fitted(settings, pilot, sample.unit, noise.photon_share)
    if widths := uncertain_widths(settings):  # trials would take a wide PSF for small spots
        size = max(widths * psf_widths(kernel)[1:].max(), tuning.trials.spot_sizes[0])
        settings = settings.filled(spot_size=min(size, LARGEST_SPOT))
    is_open = None in (settings.spot_size, settings.sparse_iterations)
    # Correlated noise would let a hidden pixel be guessed from its neighbours' noise.
    is_white = colour.is_white and settings.scan_noise == 1
    if is_open and is_white and settings["sparsity"] >= LEAST_SHARE:
        crop = specimen.busiest()
        del pilot, specimen
        # A coarse level that is rougher than the run's would make the trials ask for more steps.
        longest = _without_trials(settings.filled(sparse_iterations=CHECKS[-1]), tuning)
        known = yield from within(haze_of(crop, kernel, longest), 0.3, 0.4)
        model = trial_model(crop, kernel, settings, known)
        pace = 1 if known is None else tuning.levels.sparse_share
        trials = spot_size_and_iterations(model, pace, tuning.sparse, tuning.trials)
        settings = settings.filled(**(yield from within(trials, 0.4, 1)))
    return _without_trials(settings, tuning), notices


def _reuse_notices(crops: list[Array], settings: Settings) -> tuple[Notice, ...]:
    """Estimates from another image are kept as asked, but they only suit one that is like it."""
    known = np.concatenate([crop[np.isfinite(crop)] for crop in crops], dtype=float)
    if "brightness" not in settings.estimates or settings.background is None or not known.size:
        return ()
    ratio = (known.mean() - settings.background) / settings["brightness"]
    is_alike = 1 / LARGEST_CHANGE < ratio < LARGEST_CHANGE
    if is_alike or settings["brightness"] < settings["read_noise"]:
        return ()
    much = "much" if ratio <= 0 else f"{max(ratio, 1 / ratio):.0f} times"
    finding = (
        f"This image is {much} {'brighter' if ratio > 1 else 'dimmer'} than the one on which the "
        "estimates were made, so they suit it poorly."
    )
    return (Notice(finding, Kind.SETTINGS, "check", "Give the PSF without them."),)


def _for_blank_image(settings: Settings, level: float, tuning: Tuning) -> Settings:
    """Neutral values, which matter only where an unsampled part of the image is not blank."""
    scale = settings.read_noise or 1e-3 * abs(level) or 1.0
    settings = settings.filled(follow=0, iterations=tuning.specimen.iterations)
    return _without_trials(settings, tuning).filled(
        background=level, gain=0, read_noise=scale, bounded=False, brightness=scale, detail=scale,
        p=1, intensity_power=0, hessian_share=0.5, strength=1,
        spot_threshold=tuning.spots.thresholds[1],
    )  # fmt: skip


def _with_camera(
    settings: Settings, sample: Sample, noise: Noise, fit: SpectrumFit, background: float
) -> Settings:
    """The spectrum gives the noise's level, and the fit against brightness its shape."""
    level, unit = max(sample.level, noise.darkest), sample.unit
    factor = fit.noise_variance / settings["scan_noise"] / noise.variance(level)
    factor = max(factor * (1 - noise.texture_share), min(factor, 1))  # texture may look white too
    settings = settings.filled(background=sample.origin + unit * background)
    background = (settings["background"] - sample.origin) / unit
    dark = max(noise.variance(background), (1 - noise.tuning.shot_noise_end) * noise.dark_variance)
    return settings.filled(
        gain=factor * noise.gain * unit,
        read_noise=unit * (factor * dark) ** 0.5,
        bounded=noise.darkness > 0,
        brightness=unit * max(level - background, 0.01),
    )


def _without_trials(settings: Settings, tuning: Tuning) -> Settings:
    usual = tuning.trials
    return settings.filled(
        sparsity=0, spot_size=usual.spot_sizes[0], sparse_iterations=round(usual.usual_iterations)
    )

"""Fill in the adaptive method's settings from a few crops of the image.

The spectrum gives the best prior that is the same everywhere. A Wiener filter with that prior
gives a pilot image, which shows how detail is spread over the scene and how it grows with
brightness. The local prior is then scaled to expect, on average, as much detail as the spectrum
shows. The constants were fitted on simulated cases; docs/method.md says how.
"""

import numpy as np

from napari_epp.camera import measure_noise, saturation_level, spread
from napari_epp.common import Array, Progress, Steps
from napari_epp.methods.adaptive import prior
from napari_epp.methods.adaptive.spectrum import SpectrumFit, fit_spectrum
from napari_epp.methods.grid import Grid
from napari_epp.methods.settings import Settings
from napari_epp.numerics import filled, local_mean, standardised, taper, transfer_function, twins
from napari_epp.psf import haze

STRENGTH = 1.35  # relative to the Wiener filter's
VOLUME_FACTOR = 1.1
EXTRA_GRADIENT = 0.25  # without any, the scene beyond the border runs away along its slope
P_FOR_PHOTONS = 0.88  # there, brightness already tells much of where the detail is
P_OTHERWISE = 0.55
P_FOR_DENOISING = 1.2
HAZE_ERROR = 0.04  # how well a PSF's faint surround is ever known
ITERATIONS = 24
PILOT_SAMPLES = 40_000
QUIET_TRUST = 0.7
MOST_SURPRISE = 0.12  # real images with their true PSFs stayed below it
LARGEST_CHANGE = 3.0  # of brightness, that reused estimates bear
TOO_WIDE = (
    "The image holds finer detail than this PSF lets through, and that was treated as noise. "
    "Unless the image was compressed or resampled, the PSF is too wide; try a narrower one."
)


def choose(
    crops: list[Array], kernel: Array, settings: Settings
) -> Steps[tuple[Settings, tuple[str, ...]]]:
    """Also return notices. `crops` are volumes of one shape, in the image's units."""
    yield Progress(0, "Measuring the noise")
    reused = _reuse_notices(crops, settings)
    settings = settings.filled(
        aspect=(1, 1, 1),
        model_error=HAZE_ERROR * haze(kernel) ** 2,
        iterations=round(ITERATIONS * (1 + haze(kernel) ** 4)),
    )
    gaps = [~np.isfinite(crop) for crop in crops]
    crops = [filled(c.astype(float), gap) for c, gap in zip(crops, gaps, strict=True)]
    settings = settings.filled(saturation=saturation_level(crops))
    if settings.saturation is not None:
        gaps = [gap | (c >= settings.saturation) for c, gap in zip(crops, gaps, strict=True)]
    crops, origin, unit = standardised(crops, spread(kernel) * settings.hot_pixels)
    if not any(np.ptp(crop) for crop in crops):
        return _for_blank_image(settings, origin), ()

    noise = measure_noise(crops, gaps)
    yield Progress(0.4, "Measuring the detail")
    emphasis = taper(crops[0].shape) ** 2
    level = max(float(np.mean([np.average(c, weights=emphasis) for c in crops])), noise.darkest)
    # A narrow PSF hides no frequency, so the spectrum alone could take all noise for detail.
    least_noise = QUIET_TRUST * noise.quiet_share * noise.variance(level)
    fit = fit_spectrum(crops, kernel, settings.aspect or (1, 1, 1), least_noise)
    # The spectrum gives the noise's level, and the fit against brightness its shape.
    scale = fit.noise_variance / noise.variance(level)
    settings = settings.filled(background=origin + unit * noise.background)
    background = (settings["background"] - origin) / unit
    dark_variance = max(noise.variance(background), 0.1 * noise.dark_variance)
    settings = settings.filled(
        gain=scale * noise.gain * unit,
        read_noise=unit * (scale * dark_variance) ** 0.5,
        bounded=noise.is_photon or noise.is_sparse,
        brightness=unit * max(level - background, 0.01),
    )
    yield Progress(0.8, "Choosing the prior")
    pilot = _Pilot([crop - np.float32(background) for crop in crops], kernel, fit)
    notices = reused + (TOO_WIDE,) * bool(fit.surprise > MOST_SURPRISE)
    return _with_prior(settings, pilot, unit, noise.is_photon), notices


def _reuse_notices(crops: list[Array], settings: Settings) -> tuple[str, ...]:
    """Estimates from another image are kept as asked, but they only suit one that is like it."""
    known = np.concatenate([crop[np.isfinite(crop)] for crop in crops], dtype=float)
    if "brightness" not in settings.estimates or settings.background is None or not known.size:
        return ()
    ratio = (known.mean() - settings.background) / settings["brightness"]
    if (
        1 / LARGEST_CHANGE < ratio < LARGEST_CHANGE
        or settings["brightness"] < settings["read_noise"]
    ):
        return ()
    much = "much" if ratio <= 0 else f"{max(ratio, 1 / ratio):.0f} times"
    return (
        f"This image is {much} {'brighter' if ratio > 1 else 'dimmer'} than the one on which the "
        "estimates were made, so they suit it poorly. Give the PSF without them.",
    )


def _for_blank_image(settings: Settings, level: float) -> Settings:
    """Neutral values, which matter only where an unsampled part of the image is not blank."""
    scale = settings.read_noise or 1e-3 * abs(level) or 1.0
    return settings.filled(
        background=level, gain=0, read_noise=scale, bounded=False, brightness=scale, detail=scale,
        p=P_OTHERWISE, intensity_power=0, hessian_share=0.5, strength=1,
    )  # fmt: skip


class _Pilot:
    """The crops after Wiener filtering, and averages over them as the spectrum weighed them."""

    def __init__(self, crops: list[Array], kernel: Array, fit: SpectrumFit) -> None:
        self.fit, self.grid = fit, Grid(crops[0].shape, kernel)
        transfer = transfer_function(kernel, self.grid.shape)
        orders = [prior.Prior(self.grid.shape, share, fit.aspect).symbol() for share in (0, 1)]
        precision = fit.gradient_weight * orders[0] + fit.hessian_weight * orders[1]
        power = np.abs(transfer) ** 2
        inverse = 1 / (power + fit.noise_variance * precision)
        # The weight with which either order alone would match the fit where blur meets noise.
        crossover = (power * inverse * (1 - power * inverse) + 1e-30) * twins(self.grid.shape)
        self.equivalents = np.array(
            [
                np.sum(crossover * precision, dtype=float) / np.sum(crossover * o, dtype=float)
                for o in orders
            ]
        )
        self.blur_share = float(np.average(1 - power, weights=crossover))  # 0 when only denoising
        response = transfer.conj() * inverse
        self.images = [
            self.grid.inverse(response * self.grid.forward(self.grid.extend(crop)))
            for crop in crops
        ]
        self._weights = self.samples([taper(crops[0].shape) ** 2] * len(crops))

    def samples(self, images: list[Array]) -> Array:
        stride = len(images) * images[0][self.grid.seen].size // PILOT_SAMPLES | 1
        picks = [image[self.grid.seen].ravel()[::stride] for image in images]
        return np.concatenate(picks, dtype=float)

    def mean(self, samples: Array) -> float:
        return float(np.mean(np.sum(samples * self._weights, axis=-1)) / self._weights.sum())

    def energies(self, hessian_share: float) -> Array:
        """Samples of the prior's local energy, a row for each direction."""
        differences = prior.Prior(self.grid.shape, hessian_share, self.fit.aspect)
        spare = np.empty_like(self.images[0])
        return np.array(
            [
                self.samples([local_mean(differences.energy(x, d, spare)) for x in self.images])
                for d in range(len(differences.directions))
            ]
        )


def _with_prior(settings: Settings, pilot: _Pilot, unit: float, is_photon: bool) -> Settings:
    gradient = (
        2 * pilot.fit.gradient_weight + EXTRA_GRADIENT * pilot.blur_share**4 * pilot.equivalents[0]
    )
    hessian = pilot.fit.hessian_weight + 0.01 * pilot.equivalents[1]
    # Where noise matters more than blur, a low p would turn gentle slopes into stairs.
    p = P_FOR_PHOTONS if is_photon else P_OTHERWISE
    p += (1 - pilot.blur_share) * (P_FOR_DENOISING - p)
    settings = settings.filled(hessian_share=hessian / (gradient + hessian), p=p)
    share = settings["hessian_share"]
    energy = pilot.energies(share)
    settings = settings.filled(detail=unit * max(pilot.mean(energy) ** 0.5, 1e-6))
    detail = settings["detail"] / unit
    energy = energy / detail**2 + prior.ENERGY_FLOOR
    intensity = np.maximum(pilot.samples(pilot.images), 0) * unit / settings["brightness"]
    intensity += prior.INTENSITY_FLOOR

    # How steeply detail grows with brightness, on logarithmic scales.
    log_intensity = np.log(intensity) - pilot.mean(np.log(intensity))
    slope = pilot.mean(np.log(energy.mean(0)) * log_intensity) / (
        pilot.mean(log_intensity**2) + 1e-6
    )
    settings = settings.filled(intensity_power=is_photon * (0.5 + 0.25 * np.clip(slope, 0, 1.5)))

    variance = pilot.mean(
        energy ** (1 - settings["p"] / 2) * intensity ** settings["intensity_power"]
    )
    uniform_weight = 1 / np.sum(np.array([1 - share, share]) / pilot.equivalents)
    factor = STRENGTH * (VOLUME_FACTOR if pilot.grid.shape[0] > 1 else 1)
    return settings.filled(strength=factor * uniform_weight * detail**2 * variance)

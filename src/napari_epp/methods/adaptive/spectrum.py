"""Split an image's power spectrum into blurred scene and noise, by maximum likelihood.

The model is P = (|H|² + ε²) / Q + N. The scene's spectrum 1 / Q falls with frequency as a mix
of differences would have it. N is white and ε, the PSF's error, is zero, unless the data clearly
say otherwise; then N may also rise towards low frequencies, as after compression or resampling.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from napari_epp.common import Array
from napari_epp.numerics import Bins, binned_spectra

TIGHT = 1e-12  # the minima are flat, so a looser search would end wherever rounding took it


@dataclass(frozen=True)
class SpectrumFit:
    """The white noise and the Gaussian prior that together restore the image best."""

    noise_variance: float
    gradient_weight: float
    hessian_weight: float
    aspect: tuple[float, ...]
    unexplained: float = 0.0  # what coloured noise and PSF error gained in log-likelihood


def fit_spectrum(
    crops: list[Array],
    fades: list[Array],
    kernel: Array,
    aspect: tuple[float, ...],
    least_noise: float,
) -> SpectrumFit:
    """Fit crops of unit variance, whose white noise has a variance of `least_noise` or more."""
    bins, steps = binned_spectra(crops, kernel, fades), np.array(aspect)
    if len(bins.weight) < 4:
        return SpectrumFit(0.1, 1.0, 1.0, aspect)
    plain = _fit(bins, steps, least_noise)
    coloured = _fit(bins, steps, least_noise, _noise_widths(bins))
    _, scene, noise = coloured if coloured[0] < plain[0] - 0.015 else plain

    # The solver assumes white noise and two orders. Find those that err least under the model.
    def error(penalty: Array) -> float:
        squares = (bins.blur * noise + penalty**2 * scene) / (bins.blur + penalty) ** 2
        return float(np.log(bins.weight @ squares))

    search = optimize.minimize_scalar(lambda t: error(np.exp(t) / scene), bounds=(-14, 3))
    variance, orders = np.exp(search.x), bins.orders(steps)
    start = optimize.minimize_scalar(lambda t: error(np.exp(t) * orders.sum(0)), bounds=(-16, 12)).x
    best = optimize.minimize(
        lambda t: 1e3 * error(np.exp(t) @ orders),
        [start, start],
        bounds=[(start - 8, start + 4)] * 2,
        jac="3-point",
        tol=TIGHT,
    )
    gradient, hessian = np.exp(best.x) / variance
    return SpectrumFit(
        float(variance), float(gradient), float(hessian), aspect, plain[0] - coloured[0]
    )


def _noise_widths(bins: Bins) -> list[float]:
    lateral = bins.first[1:].sum(axis=0)
    middle = (lateral > 1) & (lateral < 3) & (bins.first[0] < 0.5)
    if not middle.any():
        return []
    psf_variance = -np.log(np.average(bins.blur[middle], weights=bins.weight[middle])) / 1.5
    return [width for width in (0.3, 0.7, 1.5) if width <= 0.35 * psf_variance]


def _fit(
    bins: Bins, aspect: Array, least_noise: float, widths: list[float] | None = None
) -> tuple[float, Array, Array]:
    """Whittle's negative log-likelihood at its minimum, and the scene's and noise's spectra."""
    first, second = bins.orders(aspect)
    orders = np.array([first, second, second * first**2])
    colours = np.exp(-np.outer([0, *(widths or [])], bins.first[1:].sum(axis=0)))

    def model(parameters: Array) -> tuple[Array, Array]:
        values = np.exp(parameters)
        return 1 / (values[1:4] @ orders), values[4:] @ colours

    def cost(parameters: Array) -> tuple[float, Array]:
        values, (scene, noise) = np.exp(parameters), model(parameters)
        seen = (bins.blur + values[0]) * scene
        total = seen + noise
        slope = bins.weight * (1 - bins.power / total) / total
        gradient = np.r_[scene @ slope, -orders @ (slope * seen * scene), colours @ slope]
        return 100 * bins.weight @ (np.log(total) + bins.power / total), 100 * values * gradient

    white = bins.power[np.argsort(bins.blur / first)[: len(first) // 4 + 1]].mean()
    clear = bins.blur > 0.1 * bins.blur.max()
    level = np.log(np.median(bins.blur[clear] / (bins.power * first)[clear]))
    psf_error = (-30.0, -30.0) if widths is None else (-16.0, 2 * np.log(0.04))
    start = np.r_[psf_error[1] - 1, level - 1, level, level, [np.log(white)] * len(colours)]
    bounds = [psf_error, *[(level - 14, level + 22)] * 3, *[(-16, 2)] * len(colours)]
    bounds[4] = (float(np.clip(np.log(least_noise + 1e-30), -16, 1)), 2)
    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=TIGHT)
    scene, noise = model(best.x)
    return best.fun / 100, scene, noise + np.exp(best.x[0]) * scene

"""Split an image's power spectrum into blurred scene and noise, by maximum likelihood.

The model is P = |H|² / Q + N. The scene's spectrum 1 / Q falls with frequency as a mix of
differences would have it. N is white, but for a scan's, which is higher wherever the PSF passes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from napari_epp.camera import BLOCKED
from napari_epp.common import Array
from napari_epp.numerics import Bins

TIGHT = 1e-12  # the minima are flat, so a looser search would end wherever rounding took it


@dataclass(frozen=True)
class SpectrumFit:
    """The noise within the PSF's band, and the Gaussian prior that restores the image best."""

    noise_variance: float
    gradient_weight: float
    hessian_weight: float
    aspect: tuple[float, ...]


def fit_spectrum(
    bins: Bins, aspect: tuple[float, ...], least_noise: float, scan_noise: float
) -> SpectrumFit:
    """For crops of unit variance, whose noise has a variance of `least_noise` or more."""
    steps = np.array(aspect)
    if len(bins.weight) < 4:
        return SpectrumFit(0.1, 1.0, 1.0, aspect)
    scene, noise = _scene_and_noise(bins, steps, least_noise, scan_noise)
    noise *= scan_noise

    # The solver has two orders of differences. Find those that err least under the model.
    def error(penalty: Array) -> float:
        squares = (bins.blur * noise + penalty**2 * scene) / (bins.blur + penalty) ** 2
        return float(np.log(bins.weight @ squares))

    orders = bins.orders(steps)
    start = optimize.minimize_scalar(lambda t: error(np.exp(t) * orders.sum(0)), bounds=(-16, 12)).x
    best = optimize.minimize(
        lambda t: 1e3 * error(np.exp(t) @ orders),
        [start, start],
        bounds=[(start - 8, start + 4)] * 2,
        jac="3-point",
        tol=TIGHT,
    )
    gradient, hessian = np.exp(best.x) / noise
    return SpectrumFit(noise, float(gradient), float(hessian), aspect)


def _scene_and_noise(
    bins: Bins, aspect: Array, least_noise: float, scan_noise: float
) -> tuple[Array, float]:
    """1 / Q, and N beyond the band, where Whittle's negative log-likelihood is least."""
    first, second = bins.orders(aspect)
    orders = np.array([first, second, second * first**2])
    excess = np.where(bins.blur > BLOCKED, scan_noise, 1)

    def cost(parameters: Array) -> tuple[float, Array]:
        values = np.exp(parameters)
        scene = 1 / (values[:3] @ orders)
        total = bins.blur * scene + values[3] * excess
        slope = bins.weight * (1 - bins.power / total) / total
        gradient = np.r_[-orders @ (slope * bins.blur * scene**2), slope @ excess]
        return 100 * bins.weight @ (np.log(total) + bins.power / total), 100 * values * gradient

    white = bins.power[np.argsort(bins.blur / first)[: len(first) // 4 + 1]].mean()
    clear = bins.blur > 0.1 * bins.blur.max()
    level = np.log(np.median(bins.blur[clear] / (bins.power * first)[clear]))
    least = float(np.clip(np.log(least_noise + 1e-30), -16, 1))
    start, bounds = [level - 1, level, level, np.log(white)], [(level - 14, level + 22)] * 3
    best = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=[*bounds, (least, 2)], tol=TIGHT
    )
    return 1 / (np.exp(best.x[:3]) @ orders), float(np.exp(best.x[3]))

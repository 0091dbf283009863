"""Richardson-Lucy, Wiener and TV deblurring of a volume (z, y, x), to compare with.

They use the adaptive method's grid, so that they differ from it in the prior, not at the border.
"""

import numpy as np
from scipy import optimize

from napari_epp.analysis.grid import PlainGrid
from napari_epp.common import Array, Progress, Steps
from napari_epp.numerics import (
    difference_power,
    filled,
    fourier_frequencies,
    taper,
    transfer_function,
)

LUCY_ITERATIONS = 30
TV_ITERATIONS = 60
FITTED_FREQUENCIES = 100_000
MOST_GRAIN = 0.2  # the noise that a Wiener filter may leave, over the blurred image's contrast
MOST_DOUBLINGS = 8
LEAST_WEIGHT = 1e-4  # below it, a filter inverts more than is ever known of a PSF


class _Problem:
    """The image, from 0 to 1, on a periodic grid."""

    def __init__(self, volume: Array, kernel: Array) -> None:
        values = filled(volume.astype(float), ~np.isfinite(volume))
        self._origin, self._unit = values.min(), np.ptp(values) or 1.0
        self.grid = PlainGrid(volume.shape, kernel)
        self.b = self.grid.extend((values - self._origin) / self._unit)
        self.seen = np.zeros_like(self.b)
        self.seen[self.grid.seen] = 1
        self.transfer = transfer_function(kernel, self.grid.shape)
        self.power = np.abs(self.transfer) ** 2
        frequencies = fourier_frequencies(self.grid.shape)
        self.laplacian = np.asarray(sum(map(difference_power, frequencies)), np.float32)

    def in_image_units(self, x: Array) -> Array:
        return x[self.grid.seen] * self._unit + self._origin

    def likeliest(self) -> tuple[float, float]:
        """The Wiener filter's weight and the noise's variance that make the spectrum likeliest.

        The image is faded at its borders, as the margin is only a guess: it has no noise, and its
        seams would pass for fine detail that is worth recovering.
        """
        seen, fade = self.b[self.grid.seen], taper(self.b[self.grid.seen].shape)
        faded = np.zeros_like(self.b)
        faded[self.grid.seen] = (seen - np.average(seen, weights=fade)) * fade
        energy = np.abs(self.grid.forward(faded)) ** 2 / np.sum(fade**2)
        some = slice(1, None, energy.size // FITTED_FREQUENCIES | 1)
        energy = energy.ravel()[some].astype(float) + 1e-20
        signal = self.power.ravel()[some] / self.laplacian.ravel()[some]
        if not energy.size:
            return 1.0, 0.0

        def variance(log_weight: float) -> float:
            return float(np.mean(energy / (1 + signal / np.exp(log_weight))))

        def cost(log_weight: float) -> float:
            return np.log(variance(log_weight)) + np.log1p(signal / np.exp(log_weight)).mean()

        best = optimize.minimize_scalar(cost, bounds=(np.log(LEAST_WEIGHT), 4)).x
        return float(np.exp(best)), variance(best)

    def calm_weight(self) -> float:
        """A weight at which the Wiener filter's grain stays well below the specimen's contrast."""
        weight, variance = self.likeliest()
        contrast = self.b[self.grid.seen].var() - variance
        some = slice(None, None, self.power.size // FITTED_FREQUENCIES | 1)
        power, laplacian = self.power.ravel()[some], self.laplacian.ravel()[some]
        for tried in weight * 2.0 ** np.arange(1, MOST_DOUBLINGS + 1):
            grain = variance * np.mean(power / (power + tried * laplacian) ** 2)
            if grain <= MOST_GRAIN**2 * contrast:
                break
        return float(tried)

    def wiener(self, weight: float) -> Array:
        return self.grid.filtered(
            self.b, self.transfer.conj() / (self.power + weight * self.laplacian)
        )


def richardson_lucy(
    volume: Array, kernel: Array, iterations: int = LUCY_ITERATIONS
) -> Steps[Array]:
    """The darkest pixel is taken as the camera's offset."""
    problem = _Problem(volume, kernel)
    counts, adjoint = problem.b * problem.seen, problem.transfer.conj()
    coverage = np.maximum(problem.grid.filtered(problem.seen, adjoint), 1e-3)
    x = np.full_like(counts, problem.b.mean())
    for iteration in range(iterations):
        yield Progress(iteration / iterations, "Richardson-Lucy")
        ratio = counts / np.maximum(problem.grid.filtered(x, problem.transfer), 1e-7)
        x *= np.maximum(problem.grid.filtered(ratio, adjoint), 0) / coverage
    return problem.in_image_units(x)


def wiener(volume: Array, kernel: Array, sharpness: float = 0.0) -> Steps[Array]:
    """A penalty on the squared gradient. Each step of `sharpness` halves its weight."""
    yield Progress(0, "Wiener")
    problem = _Problem(volume, kernel)
    return problem.in_image_units(problem.wiener(problem.calm_weight() * 2**-sharpness))


def total_variation(volume: Array, kernel: Array, sharpness: float = 0.0) -> Steps[Array]:
    """Minimise ½ ‖A x − b‖² + α Σ |∇x| by ADMM, with α from the Wiener result's gradients."""
    yield Progress(0, "Total variation")
    problem = _Problem(volume, kernel)
    grid, axes = problem.grid, [axis for axis in range(3) if volume.shape[axis] > 1] or [2]

    def gradient(x: Array) -> Array:
        return np.array([np.roll(x, -1, axis) - x for axis in axes])

    weight, variance = problem.likeliest()
    x = problem.wiener(2 * weight)
    slope = float(np.linalg.norm(gradient(x), axis=0).mean()) + 1e-9
    alpha, fit_rho = 0.3 * 2**-sharpness * variance / slope + 1e-12, 0.1
    rho = alpha / (2 * slope)
    inverse = 1 / (fit_rho * problem.power + rho * problem.laplacian)
    trust = problem.seen / (1 + fit_rho)
    fit_state, edge_state = problem.grid.filtered(x, problem.transfer), gradient(x)
    for iteration in range(TV_ITERATIONS):
        yield Progress(iteration / TV_ITERATIONS, "Total variation")
        fitted = fit_state + trust * (problem.b - fit_state)
        edges = edge_state * (
            1 - 1 / np.maximum(np.linalg.norm(edge_state, axis=0) * rho / alpha, 1)
        )
        pull = sum(
            np.roll(g, 1, axis) - g for g, axis in zip(2 * edges - edge_state, axes, strict=True)
        )
        spectrum = grid.forward(2 * fitted - fit_state) * problem.transfer.conj() * fit_rho
        spectrum = (spectrum + rho * grid.forward(np.asarray(pull))) * inverse
        fit_state += 1.8 * (grid.inverse(spectrum * problem.transfer) - fitted)
        x = grid.inverse(spectrum)
        edge_state += 1.8 * (gradient(x) - edges)
    return problem.in_image_units(x)

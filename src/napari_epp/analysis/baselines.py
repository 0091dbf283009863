"""Richardson-Lucy, Wiener and TV deblurring of a volume (z, y, x), to compare with.

They use the adaptive method's grid, so that they differ from it in the prior, not at the border.
"""

import numpy as np
from scipy import optimize

from napari_epp.common import Array, Progress, Steps
from napari_epp.methods import Grid, RichardsonLucy, margin
from napari_epp.numerics import difference_power, filled, taper

LUCY_ITERATIONS = 30
TV_ITERATIONS = 60
FITTED_FREQUENCIES = 100_000
MOST_GRAIN = 0.2  # the noise that a Wiener filter may leave, over the blurred image's contrast
MOST_DOUBLINGS = 8
LEAST_WEIGHT = 1e-4  # below it, a filter inverts more than is ever known of a PSF


class _Problem:
    """The image, from 0 to 1, on a periodic grid."""

    def __init__(self, volume: Array, kernel: Array, compiled: bool = True) -> None:
        values = filled(volume.astype(float), ~np.isfinite(volume))
        self._origin, self._unit = values.min(), np.ptp(values) or 1.0
        self.grid = Grid(volume.shape, margin(kernel), compiled)
        self.b = self.grid.extend((values - self._origin) / self._unit)
        self.seen = np.zeros_like(self.b)
        self.seen[self.grid.seen] = 1
        self.blur = self.grid.transfer(kernel)
        self.power = self.blur.power()
        self.laplacian = np.asarray(sum(map(difference_power, self.grid.frequencies())))
        # Enough of the frequencies for a fit, without the constant.
        is_used = (self.grid.twins() > 0) & (self.laplacian > 0)
        self._some = np.flatnonzero(is_used)[:: is_used.size // FITTED_FREQUENCIES | 1]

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
        energy = self.grid.forward(faded).power().take(self._some) / np.sum(fade**2, dtype=float)
        energy = energy.astype(float) + 1e-20
        signal = self.power.take(self._some) / self.laplacian.take(self._some)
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
        power, laplacian = self.power.take(self._some), self.laplacian.take(self._some)
        for tried in weight * 2.0 ** np.arange(1, MOST_DOUBLINGS + 1):
            grain = (
                variance * np.mean(power / (power + tried * laplacian) ** 2) if power.size else 0
            )
            if grain <= MOST_GRAIN**2 * contrast:
                break
        return float(tried)

    def wiener(self, weight: float) -> Array:
        inverse = 1 / (self.power + np.float32(weight) * self.laplacian)
        return self.grid.filtered(self.b, self.blur.adjoint * inverse)


def richardson_lucy(
    volume: Array, kernel: Array, iterations: int = LUCY_ITERATIONS
) -> Steps[Array]:
    """The darkest pixel is taken as the camera's offset."""
    problem = _Problem(volume, kernel)
    counts = problem.b[problem.grid.seen]
    solver = RichardsonLucy(problem.grid, problem.blur, counts, np.ones_like(counts))
    for fraction, _ in solver.run(iterations):
        yield Progress(fraction, "Richardson-Lucy")
    return problem.in_image_units(solver.x)


def wiener(volume: Array, kernel: Array, sharpness: float = 0.0) -> Steps[Array]:
    """A penalty on the squared gradient. Each step of `sharpness` halves its weight."""
    yield Progress(0, "Wiener")
    problem = _Problem(volume, kernel, compiled=False)  # the first preview must not wait for that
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
    blurred = grid.filtered(x, problem.blur)
    fit_state, edge_state = blurred.copy(), gradient(x)
    for iteration in range(TV_ITERATIONS):
        yield Progress(iteration / TV_ITERATIONS, "Total variation")
        fitted = fit_state + trust * (problem.b - fit_state)
        edges = edge_state * (
            1 - 1 / np.maximum(np.linalg.norm(edge_state, axis=0) * rho / alpha, 1)
        )
        pull = sum(
            np.roll(g, 1, axis) - g for g, axis in zip(2 * edges - edge_state, axes, strict=True)
        )
        terms = (
            (rho * np.asarray(pull), None),
            (fit_rho * (2 * fitted - fit_state), problem.blur.adjoint),
        )
        grid.mix(terms, [(x, None), (blurred, problem.blur)], common=inverse)
        fit_state += 1.8 * (blurred - fitted)
        edge_state += 1.8 * (gradient(x) - edges)
    return problem.in_image_units(x)

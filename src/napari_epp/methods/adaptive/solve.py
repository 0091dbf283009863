"""The adaptive method's ADMM, whose x-update is exact on the periodic grid."""

import numpy as np

from napari_epp.common import Array, Progress, Steps
from napari_epp.methods.adaptive.data_term import DataTerm
from napari_epp.methods.adaptive.prior import Prior
from napari_epp.methods.grid import Grid
from napari_epp.methods.interface import Solution
from napari_epp.methods.report import Report
from napari_epp.methods.settings import Settings
from napari_epp.methods.unchanged import unchanged
from napari_epp.numerics import (
    compiled,
    difference_power,
    f32,
    fourier_frequencies,
    over_rows,
    transfer_function,
)

RELAXATION = 1.8
REWEIGH_EVERY = 4
DATA_RHO = 0.045
PRIOR_RHO = 1.0  # this and the next two are in units of the prior's weight
BOUND_RHO = 0.15
FIRST_GUESS = 3.0  # oversmoothed, so that noise does not pass for edges
AXIAL_DOUBT = 0.5  # in units of the model error
LIGHT_SCALE = 2.0  # σ in pixels, beyond the blur, over which light is conserved
TOLERANCE = 0.05


def prior_weight(settings: Settings, unit: float) -> float:
    """The prior's weight where v = 1, for intensities in multiples of `unit`."""
    return float(settings["strength"] * 2**-settings.sharpness * (unit / settings["detail"]) ** 2)


def solve(image: Array, kernel: Array, settings: Settings) -> Steps[Solution]:
    """Minimise ½ Σ w (A x − b)² + prior over x ≥ background, with the settings from `choose`.

    The splits are A x, L x and x, each in Douglas-Rachford form. It always runs
    `settings.iterations` steps, so that all tiles and time points are treated alike. It counts as
    converged if the last one moved x by less than `tolerance` times its standard deviation.
    """
    yield Progress(0, "Deblurring")
    if image.size == 1 or (image.min() == image.max() and np.isfinite(image.flat[0])):
        flat = np.where(np.isfinite(image), image, settings["background"])
        return unchanged(flat, k=1)
    grid = Grid(image.shape, kernel)
    data = DataTerm(image, kernel, grid, settings, DATA_RHO)
    problem = _Problem(grid, data, kernel, settings)
    x, last_change = yield from problem.minimise()
    converged = last_change <= (settings.tolerance or TOLERANCE) * max(x[grid.seen].std(), 1.0)
    if data.lower is not None:
        x = problem.bounded(data.lower, x)
    signal = problem.signal_subspace()

    def in_image_units(values: Array) -> Array:
        exact = np.result_type(image.dtype, f32)
        return np.multiply(values[grid.seen], data.unit, dtype=exact) + settings["background"]

    return Solution(
        restored=in_image_units(x),
        smooth=in_image_units(grid.filtered(x, signal)),
        report=Report(
            float(signal.mean()) * image.size, int(settings["iterations"]), bool(converged)
        ),
        noise=lambda: data.noise(grid.filtered(x, problem.transfer))[grid.seen] * f32(data.unit),
        residual=lambda: data.residual(grid.filtered(x, problem.transfer))[grid.seen],
        faults=data.faults,
    )


class _Problem:
    """The data term and the prior on one grid, with the spectra of AᵀA and of the prior."""

    def __init__(self, grid: Grid, data: DataTerm, kernel: Array, settings: Settings) -> None:
        self.grid, self.data, self.settings = grid, data, settings
        self.prior = Prior(grid.shape, settings["hessian_share"], settings.aspect or (1, 1, 1))
        self.weight = prior_weight(settings, data.unit)
        self.transfer = transfer_function(kernel, grid.shape)
        self.power = self.transfer.real**2 + self.transfer.imag**2
        self.penalty = self.prior.symbol() * self.weight

    def minimise(self) -> Steps[tuple[Array, float]]:
        """Return x, and the RMS of its last step."""
        grid, data, prior, settings = self.grid, self.data, self.prior, self.settings
        detail, brightness = (settings[name] / data.unit for name in ("detail", "brightness"))
        # The brighter the detail, the deeper the rings that the bound has to fill.
        bound_rho = BOUND_RHO * self.weight * max(detail, 1) if settings.bounded else 0.0
        inverse = self._inverse(DATA_RHO, PRIOR_RHO, bound_rho)

        spectrum = grid.forward(data.b) * self.transfer.conj() * self._inverse(1, FIRST_GUESS, 0)
        blurred, x = grid.inverse(spectrum * self.transfer), grid.inverse(spectrum)
        fit_state, bound_state, prior_state = blurred.copy(), x.copy(), prior.start(x)
        factors, target = np.empty((len(prior_state), *grid.shape), f32), np.empty_like(x)
        powers, iterations = (
            (settings["p"], settings["intensity_power"]),
            int(settings["iterations"]),
        )
        for iteration in range(iterations):
            if iteration % REWEIGH_EVERY == 0:
                prior.reweigh(x, (detail, brightness, PRIOR_RHO), powers, factors)
                if iteration:
                    data.reweigh(blurred)
            data.fit(blurred, fit_state, RELAXATION)
            data.bound(x, bound_state, bound_rho, RELAXATION, target)
            prior.step(x, prior_state, factors, PRIOR_RHO * self.weight, RELAXATION, target)
            spectrum, blurred = grid.forward(target), grid.forward(blurred)
            over_rows(_update, spectrum, blurred, self.transfer, inverse, f32(DATA_RHO))
            previous, x = x, grid.inverse(spectrum)
            if iteration + 1 < iterations:
                del previous, spectrum
                blurred = grid.inverse(blurred)
            yield Progress((iteration + 1) / iterations, "Deblurring")
        previous -= x
        return x, float(previous[grid.seen].std())

    def bounded(self, lower: Array, x: Array) -> Array:
        """Enforce the bound, and leave each neighbourhood with the light that the data show."""
        x = x - lower
        x = self._with_light(np.maximum(x, 0), np.minimum(x, 0), self.power)
        # Where photons are few, smoothing loses light as well.
        blurred = self.grid.filtered(x + lower, self.transfer)
        _, *lateral = (f.astype(f32) for f in fourier_frequencies(self.grid.shape))
        nearby = self.power * np.exp(-(LIGHT_SCALE**2) / 2 * (lateral[0] ** 2 + lateral[1] ** 2))
        return lower + self._with_light(x, (self.data.b - blurred) * (self.data.trust > 0), nearby)

    def _with_light(self, x: Array, light: Array, nearby: Array) -> Array:
        """Add `light` to the pixels of x that lie `nearby`, in proportion to their brightness."""
        light /= np.maximum(self.grid.filtered(x, nearby), 0) + f32(0.02)
        return x * (1 + np.clip(self.grid.filtered(light, nearby), -1, 1))

    def signal_subspace(self) -> Array:
        """The data's share in each frequency, from 1 down to 0 where the prior takes over.

        A hard edge would ring across the image, and tie every tile to every other.
        """
        return self.power / (self.power + self.penalty)

    def _inverse(self, data_weight: float, prior_weight: float, constant: float) -> Array:
        # Broad layers that alternate along z explain an error in the PSF's cones, or the lamp's
        # flicker, as well as they explain a specimen. `doubt` holds them back.
        bends = difference_power(fourier_frequencies(self.grid.shape)[0]).astype(f32) ** 2
        doubt = (
            (AXIAL_DOUBT * self.settings["model_error"]) ** 2 * np.abs(self.transfer[:1]) * bends
        )
        return 1 / (data_weight * self.power + prior_weight * self.penalty + constant + doubt)


@compiled
def _update(
    first: int,
    end: int,
    scene: Array,
    data: Array,
    transfer: Array,
    inverse: Array,
    rho: np.float32,
) -> None:
    """Turn the spectra of the two targets into those of x and A x."""
    for z in range(len(scene)):
        for y in range(first, end):
            x, ax, h, scale = scene[z, y], data[z, y], transfer[z, y], inverse[z, y]
            for i in range(len(x)):
                pull = np.conj(h[i]) * ax[i]
                real, imag = x[i].real + rho * pull.real, x[i].imag + rho * pull.imag
                x[i] = complex(real * scale[i], imag * scale[i])
                ax[i] = h[i] * x[i]

"""The adaptive method's ADMM, whose x-update is exact on the periodic grid."""

import numpy as np

from napari_epp.common import Array, Progress, Steps
from napari_epp.solver.adaptive.data_term import DataTerm
from napari_epp.solver.adaptive.grid import Grid
from napari_epp.solver.adaptive.prior import Prior
from napari_epp.solver.adaptive.rows import compiled, f32
from napari_epp.solver.operators import difference_power, fourier_frequencies, transfer_function
from napari_epp.solver.settings import Settings
from napari_epp.solver.solution import Solution
from napari_epp.solver.threads import over_rows

RELAXATION = 1.85
REWEIGH_EVERY = 4
DATA_RHO = 0.045
PRIOR_RHO = 1.5  # this and the next two are in units of the prior's weight
BOUND_RHO = 0.3
FIRST_GUESS = 3.0  # oversmoothed, so that noise does not pass for edges
TOLERANCE = 0.02
AXIAL_DOUBT = 0.5  # in units of the model error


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
    if image.min() == image.max() and np.isfinite(image.flat[0]):
        return Solution(image, image, 1, 0, True, lambda: np.zeros(image.shape))
    grid = Grid(image.shape, kernel)
    data = DataTerm(image, kernel, grid, settings, DATA_RHO)
    prior = Prior(grid.shape, settings["hessian_share"], settings.aspect or (1, 1, 1))
    weight = prior_weight(settings, data.unit)
    transfer = transfer_function(kernel, grid.shape)
    power, penalty = transfer.real**2 + transfer.imag**2, prior.symbol() * weight

    # Broad layers that alternate along z explain an error in the PSF's cones, or the lamp's
    # flicker, as well as they explain a specimen. This term holds them back.
    curvature = difference_power(fourier_frequencies(grid.shape)[0]).astype(f32) ** 2
    doubt = (AXIAL_DOUBT * settings["model_error"]) ** 2 * np.abs(transfer[:1]) * curvature

    first_guess = 1 / (power + FIRST_GUESS * penalty + doubt)
    spectrum = grid.forward(data.b) * transfer.conj() * first_guess
    blurred, x = grid.inverse(spectrum * transfer), grid.inverse(spectrum)
    bound_rho = BOUND_RHO * weight if settings.bounded else 0.0
    inverse = 1 / (DATA_RHO * power + PRIOR_RHO * penalty + bound_rho + doubt)
    del first_guess, doubt
    fit_state, bound_state, prior_state = blurred.copy(), x.copy(), prior.start(x)
    factors, target = np.empty((len(prior_state), *grid.shape), f32), np.empty_like(x)
    scales = settings["detail"] / data.unit, settings["brightness"] / data.unit, PRIOR_RHO

    iterations = int(settings["iterations"])
    for iteration in range(iterations):
        if iteration % REWEIGH_EVERY == 0:
            prior.reweigh(x, scales, (settings["p"], settings["intensity_power"]), factors)
        data.fit(blurred, fit_state, RELAXATION)
        data.bound(x, bound_state, bound_rho, RELAXATION, target)
        prior.step(x, prior_state, factors, PRIOR_RHO * weight, RELAXATION, target)
        spectrum, blurred = grid.forward(target), grid.forward(blurred)
        over_rows(_update, spectrum, blurred, transfer, inverse, f32(DATA_RHO))
        previous, x = x, grid.inverse(spectrum)
        if iteration + 1 < iterations:
            del previous
            blurred = grid.inverse(blurred)
        yield Progress((iteration + 1) / iterations, "Deblurring")

    del prior_state, factors, fit_state, bound_state, blurred, spectrum, target
    change = np.std((x - previous)[grid.seen])
    converged = change <= (settings.tolerance or TOLERANCE) * max(x[grid.seen].std(), 1.0)
    if data.lower is not None:
        np.maximum(x, data.lower, out=x)
    # The signal subspace is where the data outweigh the prior. Its edge is soft, because a
    # hard one would ring across the whole image and tie every tile to every other.
    signal = np.square(power / (power + penalty))
    signal /= signal + np.square(penalty / (power + penalty))
    smooth = grid.inverse(grid.forward(x) * signal)

    def in_image_units(values: Array) -> Array:
        exact = np.result_type(image.dtype, f32)
        return np.multiply(values[grid.seen], data.unit, dtype=exact) + settings["background"]

    def residual() -> Array:
        return data.residual(grid.inverse(grid.forward(x) * transfer))[grid.seen]

    k = max(1, round(float(signal.mean()) * image.size))
    return Solution(
        in_image_units(x),
        in_image_units(smooth),
        k,
        iterations,
        bool(converged),
        residual,
        faults=data.faults,
    )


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

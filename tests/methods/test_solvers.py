"""The solvers against their objectives, which are written out here without the package's loops."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import BLUR, brightfield, fluorescence, rms
from scipy import ndimage
from skimage import restoration

from napari_epp import Settings, deblur, psf
from napari_epp.common import finish
from napari_epp.methods import METHODS, RichardsonLucy
from napari_epp.methods.adaptive._kernels import Split
from napari_epp.methods.adaptive.dense import Dense, DenseTuning
from napari_epp.methods.adaptive.method import Adaptive
from napari_epp.methods.adaptive.model import Model, noise_unit
from napari_epp.methods.adaptive.prior import EdgePrior, Prior, prior_weight
from napari_epp.methods.adaptive.sparse import Sparse, SparseTuning
from napari_epp.methods.adaptive.tuning import Tuning
from napari_epp.numerics import Fourier

AXES = (0, 1, 2)
# The camera of `fluorescence`, and a prior of about the weight that suits it.
SETTINGS = Settings(
    background=100, gain=2, read_noise=3, model_error=0, bounded=True, brightness=300, detail=100,
    strength=0.5, p=0.8, hessian_share=0.4, intensity_power=0.5, aspect=(2, 1, 1),
)  # fmt: skip


@pytest.fixture(params=[(1, 30, 36), (6, 18, 20)])
def scene(request):
    """An image, and its lopsided PSF."""
    kernel = psf.gaussian((1 if request.param[0] > 1 else 0, 1.2, 1.5)) * np.linspace(0.5, 1.5, 13)
    return fluorescence(request.param, kernel := kernel / kernel.sum()).image, kernel


def dense_solver(model):
    return Dense(
        model,
        EdgePrior(),
        EdgePrior().penalty(model.grid, model.settings),
        DenseTuning(psf_error=0),
    )


def objectives(solver, iterations):
    values = [solver.objective()]
    finish(solver.solve(iterations, lambda own: values.append(own.objective())))
    return np.array(values)


@pytest.mark.parametrize("make", [dense_solver, lambda model: Sparse(model, 0.6, SparseTuning())])
def test_the_objective_falls_and_levels_off(scene, make):
    """Neither solver descends at every single step, as both overshoot on purpose."""
    values = objectives(make(Model(*scene, replace(SETTINGS, intensity_power=0))), 60)
    assert len(values) == 61
    assert values[0] > values[6] > values[60]
    assert np.ptp(values[48:]) < 0.05 * (values[0] - values[60])


def test_it_also_falls_over_a_default_run_whose_prior_follows_the_light(scene):
    settings = deblur(*scene, sparsity=0).settings
    values = objectives(dense_solver(Model(*scene, settings)), settings.iterations)
    assert settings.intensity_power > 0
    assert values[0] > values[6] > values[-1]


def prior_terms(x, settings, unit):
    """For each direction: its share, its step, the factors of its two orders, and its weights."""
    steps = [(0, 1, 0), (0, 0, 1), *([(1, 0, 0)] if len(x) > 1 else [(0, 1, 1), (0, 1, -1)])]
    window, h = np.outer(*[[1, 2, 3, 2, 1]] * 2)[None] / 81, settings.hessian_share
    light = x.clip(0) * unit / settings.brightness + EdgePrior.floor
    for step in map(np.array, steps):
        length = np.linalg.norm(step * settings.aspect)
        first, second = (1 - h) / length**2, h / length**4
        after, before = np.roll(x, -step, AXES) - x, x - np.roll(x, step, AXES)
        energy = first * (after**2 + before**2) / 2 + second * (after - before) ** 2
        energy = ndimage.convolve(energy, window, mode="wrap") * (unit / settings.detail) ** 2
        energy += EdgePrior.floor
        v = energy ** (settings.p / 2 - 1) * light**-settings.intensity_power
        yield 1 if len(x) > 1 else 0.5, step, first, second, energy, v


def test_the_dense_objective_is_the_stated_one(scene):
    model = Model(*scene, SETTINGS)
    solver, seen, unit = dense_solver(model), model.grid.seen, model.unit
    x = solver.x.astype(float)
    light = unit * ndimage.convolve(x, scene[1], mode="wrap")[seen]
    data = np.sum((scene[0] - 100.0 - light) ** 2 / (2 * np.abs(light) + 9)) / 2
    terms = prior_terms(x, SETTINGS, unit)
    prior = 0.5 / 0.8 * sum(share * np.sum(energy * v) for share, *_, energy, v in terms)
    assert solver.objective() == pytest.approx(data + prior, rel=1e-3)


def test_the_dense_solver_ends_where_its_reweighted_gradient_vanishes(scene):
    """Without the bound, that is Aᵀ w (b − A x) = α Lᵀ v L x."""
    settings = replace(SETTINGS, bounded=False, gain=0, read_noise=20, p=1.4, intensity_power=0.3)
    # Near zero the weights change so steeply with the light that x keeps circling its end.
    model = Model(*scene, replace(settings, background=0))
    finish((solver := dense_solver(model)).run(300))
    x = solver.x.astype(float)
    light = ndimage.convolve(x, scene[1], mode="wrap")
    from_data = ndimage.correlate(model.is_measured * (model.b - light), scene[1], mode="wrap")
    from_prior = 0
    for share, step, first, second, _, v in prior_terms(x, model.settings, model.unit):
        slope = np.roll(x, -step, AXES) - x
        bend = v * (slope - np.roll(slope, step, AXES))
        # A first difference lies between two pixels, and takes a harmonic mean of their weights.
        ease = 1 / (DenseTuning.prior_rho + v)
        slope *= 2 / (ease + np.roll(ease, -step, AXES)) - DenseTuning.prior_rho
        from_prior += share * first * (np.roll(slope, step, AXES) - slope)
        from_prior += (
            share * second * (np.roll(bend, step, AXES) + np.roll(bend, -step, AXES) - 2 * bend)
        )
    from_prior *= 0.5 * (model.unit / 100) ** 2
    # The loops' logarithms and powers are good to about 1%.
    assert rms(from_data - from_prior) < 0.05 * rms(from_data)


def test_the_sparse_solver_ends_where_its_objective_is_least(scene):
    """No smooth or rough change of either part, either way, does better."""
    solver = Sparse(Model(*scene, SETTINGS), 0.6, SparseTuning())
    finish(solver.run(300))
    least, rng = solver.objective(), np.random.default_rng(0)
    for part in solver.parts:
        u = part.u
        for change in (0.02, 0.05 * rng.normal(size=u.shape)):
            for way in (1, -1):
                part.u = (u * np.exp(way * change)).astype("f4")
                assert solver.objective() > least
        part.u = u


def test_with_photon_noise_alone_and_no_pull_the_sparse_solver_fits_the_light(scene):
    """Richardson-Lucy's fixed point keeps the sum of the counts."""
    model = Model(*scene, replace(SETTINGS, read_noise=0.01, background=80))
    finish((solver := Sparse(model, 0.6, SparseTuning(pull=0))).run(100))
    assert model.unit * solver.blurred().sum() == pytest.approx(np.sum(scene[0] - 80.0), rel=1e-3)


@pytest.mark.parametrize("accelerated", [False, True])
def test_richardson_lucy(accelerated):
    counts = np.pad(fluorescence((24, 32)).image - 90.0, 12)[None].astype("f4")
    grid, values = Fourier((1, 64, 64)), []
    solver = RichardsonLucy(
        grid, grid.transfer(BLUR[None]), counts, counts * 0 + 1, accelerated=accelerated
    )
    finish(solver.run(10, lambda own: values.append(own.objective())))
    assert np.all(np.diff(values) < 0)
    plain = restoration.richardson_lucy(counts[0], BLUR, 10, clip=False)
    if accelerated:
        assert values[-1] < deviance(counts[0], plain)
    else:
        assert_allclose(solver.x[0, :48, :56], plain, atol=0.01 * plain.max())


def deviance(counts, x):
    expected = ndimage.convolve(x, BLUR) + 1e-7
    return np.sum(counts * np.log(np.maximum(counts, 1e-9) / expected) - counts + expected)


class Ridge(Prior):
    """½ α Σ x², whose minimum is a Wiener filter's."""

    def fitted(self, settings, pilot, unit, photon_share):
        return settings.filled(strength=0.05, detail=noise_unit(settings))

    def value(self, x, grid, settings):
        return prior_weight(settings) * np.sum(x**2) / 2

    def symbol(self, grid, settings):
        return np.ones(grid.spectrum_shape, "f4")

    def split(self, x, grid, settings, rho, relaxation):
        return RidgeSplit(x.copy(), rho / (rho + 1), rho * prior_weight(settings), relaxation)


@dataclass
class RidgeSplit(Split):
    state: np.ndarray
    factor: float
    penalty: float
    relaxation: float

    def reweigh(self, x, keep, spare):
        """Its weights never change."""

    def step(self, x, add_to):
        self.state += self.relaxation * (x - self.factor * self.state)
        add_to += self.penalty * (2 * self.factor - 1) * self.state


def test_another_prior_needs_only_handing_in(monkeypatch):
    monkeypatch.setitem(
        METHODS,
        "adaptive",
        Adaptive(Tuning(prior=Ridge(), dense=DenseTuning(psf_error=0))),
    )
    image, inside = brightfield((96, 96)).image, np.s_[24:-24, 24:-24]
    plain = {"gain": 0, "model_error": 0, "background": 0, "bounded": False}
    restored = deblur(image, BLUR, iterations=100, **plain).restored
    impulse = np.zeros(image.shape)
    impulse[0, 0] = 1
    blur = np.fft.fft2(ndimage.convolve(impulse, BLUR, mode="wrap"))
    expected = np.fft.ifft2(np.fft.fft2(image) * blur.conj() / (abs(blur) ** 2 + 0.05)).real
    assert rms((restored - expected)[inside]) < 0.02 * rms((image - expected)[inside])


def test_the_strength_is_near_its_best():
    """One step of sharpness doubles or halves it."""
    problems = [brightfield((96, 96), seed=seed) for seed in range(3)]
    softer, default, sharper = (
        np.mean([one.gain(deblur(one.image, BLUR, sharpness=s).restored) for one in problems])
        for s in (-1, 0, 1)
    )
    assert default > max(softer, sharper)


@pytest.mark.parametrize("shape", [(1, 1, 8), (1, 8, 1), (1, 8, 16), (5, 8, 8), (1, 400, 480)])
def test_the_priors_loop_applies_its_symbol(shape):
    """With the identity as its prox, a step adds ρ LᵀL x. So its adjoint is right."""
    grid, x = Fourier(shape), np.random.default_rng(0).normal(size=shape).astype("f4")
    split, total = EdgePrior().split(x, grid, SETTINGS, 1e9, 1), np.zeros_like(x)
    split.reweigh(x, 0, x.copy())
    split.step(x, total)
    expected = grid.filtered(x, EdgePrior().penalty(grid, SETTINGS))
    assert_allclose(total / 1e9, expected, atol=1e-3 * expected.std())

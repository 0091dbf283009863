"""The compiled loops of the default method against their docstrings, written out in NumPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from scenes import BLUR, brightfield, fluorescence, rms
from scipy import ndimage

from napari_epp import deblur, psf
from napari_epp.common import finish
from napari_epp.methods import METHODS
from napari_epp.methods.adaptive.dense import dense
from napari_epp.methods.adaptive.differences import Differences
from napari_epp.methods.adaptive.edges import EdgePrior
from napari_epp.methods.adaptive.method import Adaptive
from napari_epp.methods.adaptive.prior import Prior, Split
from napari_epp.methods.adaptive.problem import Problem, noise_unit, prior_weight
from napari_epp.methods.adaptive.sparse import Sparse
from napari_epp.numerics import local_mean
from napari_epp.tuning import TUNING

AXES = (0, 1, 2)


@pytest.fixture(params=[(1, 30, 36), (6, 18, 20)])
def case(request):
    shape = request.param
    kernel = psf.gaussian((1 if shape[0] > 1 else 0, 1.2, 1.5)) * np.linspace(0.5, 1.5, 13)
    image = fluorescence(shape, kernel := kernel / kernel.sum()).image
    options = {"sparsity": 0, "model_error": 0, "aspect": (2, 1, 1), "iterations": 1}
    problem = Problem(image, kernel, deblur(image, kernel, **options).settings)
    impulse = np.zeros(problem.grid.shape)
    impulse[0, 0, 0] = 1
    return problem, np.fft.fftn(ndimage.convolve(impulse, kernel, mode="wrap")), impulse


def apply(response, x):
    return np.fft.ifftn(response * np.fft.fftn(x)).real


def test_the_dense_solver(case):
    problem, blur, impulse = case
    settings, camera, t = problem.settings, problem.camera, TUNING
    b, alpha, lower = problem.b, prior_weight(settings), problem.dip
    detail, brightness = settings.detail / problem.unit, settings.brightness / problem.unit
    differences = Differences(problem.grid, settings.hessian_share, settings.aspect)
    terms = []  # each with its operator, its penalty ρ, and its direction's number
    for d, (step, mix) in enumerate(zip(differences.directions, differences.mix, strict=True)):
        slope = np.fft.fftn(np.roll(impulse, -step, AXES) - impulse)
        rho = t.prior_rho * alpha * mix * differences.shares[d]
        terms += [(slope, rho[0], d), (-(abs(slope) ** 2), rho[1], d)]
    penalty = sum(rho * abs(k) ** 2 for k, rho, _ in terms) / t.prior_rho
    data_rho = t.volume_data_rho if len(b) > 1 else t.data_rho
    terms += [(blur, data_rho, None), (1, t.bound_rho * alpha * max(detail, 1), None)]

    def shrinkages(x):
        for step, mix in zip(differences.directions, differences.mix, strict=True):
            after, before = np.roll(x, -step, AXES) - x, x - np.roll(x, step, AXES)
            energy = mix[0] * (after**2 + before**2) / 2 + mix[1] * (after - before) ** 2
            v = (local_mean(energy.astype("f4")) / detail**2 + t.energy_floor) ** (
                settings.p / 2 - 1
            )
            v *= (np.maximum(x, 0) / brightness + t.intensity_floor) ** -settings.intensity_power
            factor = t.prior_rho / (t.prior_rho + v)
            yield from ((factor + np.roll(factor, -step, AXES)) / 2, factor)

    x = apply(blur.conj() / (abs(blur) ** 2 + t.first_guess * penalty), b)
    states = [apply(k, x if k is blur else x.clip(lower)) for k, _, _ in terms]
    blurred, x = apply(blur, x), x.clip(lower)
    count, factors = t.damped_from + 2, 0
    for iteration in range(count):
        if iteration % t.reweigh_every == 0:
            w = problem.role / camera.variance(blurred if iteration else local_mean(b))
            keep = t.reweigh_damping * (iteration >= t.damped_from)
            factors = keep * factors + (1 - keep) * np.array(list(shrinkages(x)))
            proxes = [lambda s, f=f: f * s for f in factors]
            proxes += [lambda s, w=w: s + w / (w + data_rho) * (b - s), lambda s: s.clip(lower)]
        total = 0
        for (k, rho, _), s, prox in zip(terms, states, proxes, strict=True):
            s += t.relaxation * ((blurred if k is blur else apply(k, x)) - prox(s))
            total += rho * np.conj(k) * np.fft.fftn(2 * prox(s) - s)
        x = np.fft.ifftn(total / sum(rho * abs(k) ** 2 for k, rho, _ in terms)).real
        blurred = apply(blur, x)
    prior = EdgePrior()
    steps = dense(problem, prior, prior.penalty(problem.grid, settings), lower, count)
    assert rms(finish(steps)[0] - x) < 0.003 * x.std()


class Ridge(Prior):
    """½ α Σ x², whose minimum is a Wiener filter's."""

    def fitted(self, settings, pilot, unit, photon_share):
        return settings.filled(strength=0.05, detail=noise_unit(settings))

    def symbol(self, grid, settings):
        return np.ones(grid.spectrum_shape, "f4")

    def split(self, problem, x, rho):
        return RidgeSplit(x.copy(), rho / (rho + 1), rho * prior_weight(problem.settings))


@dataclass
class RidgeSplit(Split):
    state: np.ndarray
    factor: float
    penalty: float

    def reweigh(self, x, keep, spare):
        """Its weights never change."""

    def step(self, x, target):
        self.state += TUNING.relaxation * (x - self.factor * self.state)
        target += self.penalty * (2 * self.factor - 1) * self.state


def test_another_prior_needs_only_handing_in(monkeypatch):
    monkeypatch.setitem(METHODS, "adaptive", Adaptive(Ridge()))
    image, inside = brightfield((96, 96)).image, np.s_[24:-24, 24:-24]
    plain = {"gain": 0, "model_error": 0, "background": 0, "bounded": False}
    restored = deblur(image, BLUR, iterations=100, **plain).restored
    impulse = np.zeros(image.shape)
    impulse[0, 0] = 1
    blur = np.fft.fftn(ndimage.convolve(impulse, BLUR, mode="wrap"))
    expected = apply(blur.conj() / (abs(blur) ** 2 + 0.05), image)
    assert rms((restored - expected)[inside]) < 0.02 * rms((image - expected)[inside])


def test_the_sparse_solver(case):
    problem, blur, _ = case
    solver, t = Sparse(problem, 0.6), TUNING
    means = [share * solver._mean for share in (1 - t.diffuse_share, t.diffuse_share)]
    spot = 0.6 * (problem.widths > 0)
    sizes = spot, np.hypot(spot, t.diffuse_widths * problem.widths)

    def shaped(u, j):
        return ndimage.gaussian_filter(u, sizes[j], mode="wrap")

    parts, ahead = list(means), list(means)
    for k in range(1, 9):
        solver.step()
        light = apply(blur, shaped(ahead[0], 0) + shaped(ahead[1], 1))
        score = problem.role * (problem.b - problem.dip - light) / problem.camera.variance(light)
        for j, m in enumerate(means):
            g, ratio = shaped(apply(blur.conj(), score), j), (m / ahead[j]) ** t.tail
            pull = t.pull * solver._norms[j] * solver._pull
            factor = 1 + (g - pull * (1 - ratio) / t.tail) / (solver._c + pull * ratio)
            new = ahead[j] * factor.clip(0.05, 4)
            parts[j], ahead[j] = new, new * (new / parts[j]).clip(0.5, 2) ** ((k - 1) / (k + 2))
    expected = shaped(parts[0], 0) + shaped(parts[1], 1) + problem.dip
    assert rms(solver.scene() - expected) < 0.02 * expected.std()


def test_the_strength_is_at_its_best():
    """One step of sharpness doubles or halves it, and either falls short of what it reaches."""
    problems = [brightfield((96, 96), seed=seed) for seed in range(3)]
    softer, default, sharper = (
        np.mean([one.gain(deblur(one.image, BLUR, sharpness=s).restored) for one in problems])
        for s in (-1, 0, 1)
    )
    assert default > 2.94 > max(softer, sharper)

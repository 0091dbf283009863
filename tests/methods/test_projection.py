from functools import cache
from itertools import groupby

import numpy as np
import pytest
from matrices import blur_matrix, dense, difference_matrix
from numpy.testing import assert_allclose
from scenes import BLUR, Problem, blocks, brightfield, rms
from scipy import ndimage, optimize

from napari_epp import deblur, psf
from napari_epp.methods.projection.basis import make_basis

SKEWED = np.outer([1, 4, 2], [3, 5, 1]) / 63
PROBLEMS = {
    "signal": ((40,), psf.gaussian([1.5])),
    "plane": ((8, 11), psf.gaussian((1.0, 0.8))),
    "skewed": ((9, 8), SKEWED),
    "volume": ((4, 5, 6), psf.gaussian((0.6, 0.7, 0.8))),
}
K = 12


def project(image, kernel=BLUR, **options):
    return deblur(image, kernel, method="projection", **options)


@cache
def small_problem(name, basis_name):
    """The image, its kernel, L, and the paper's x_k and W_0 by dense linear algebra."""
    shape, kernel = PROBLEMS[name]
    rng, blur = np.random.default_rng(1), blur_matrix(kernel, shape)
    truth = 1.0 * (np.indices(shape).sum(axis=0) > sum(shape) / 3)
    image = blur @ truth.ravel() + rng.normal(0, 0.01, truth.size)
    basis = make_basis(basis_name, kernel, shape)
    vectors = dense(basis.synthesise, shape)[:, basis.order]
    smooth = vectors[:, :K] @ np.linalg.lstsq(blur @ vectors[:, :K], image)[0]
    return image.reshape(shape), kernel, difference_matrix(shape), smooth, vectors[:, K:]


@cache
def general_minimum(name, basis, p):
    _, _, L, smooth, free = small_problem(name, basis)
    start, slopes = L @ smooth, L @ free

    def objective(y):
        r = start + slopes @ y
        return np.sum((r**2 + 1e-14) ** (p / 2)), p * (r * (r**2 + 1e-14) ** (p / 2 - 1)) @ slopes

    return optimize.minimize(objective, np.zeros(free.shape[1]), jac=True, method="BFGS")


@pytest.mark.parametrize("p", [1.1, 1.6])
@pytest.mark.parametrize("solver", ["admm", "irls"])
@pytest.mark.parametrize("basis", ["dct", "svd"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_finds_the_minimiser_of_a_general_optimiser(name, basis, solver, p):
    image, kernel, L, smooth, free = small_problem(name, basis)
    best = general_minimum(name, basis, p)
    result = project(image, kernel, basis=basis, solver=solver, k=K, p=p, tolerance=1e-5)
    assert result.converged
    assert_allclose(result.smooth.ravel(), smooth, atol=1e-6)
    assert np.sum(np.abs(L @ result.restored.ravel()) ** p) == pytest.approx(best.fun, rel=1e-3)
    assert rms(result.correction.ravel() - free @ best.x) < 0.01


@pytest.mark.parametrize("solver", ["admm", "irls"])
@pytest.mark.parametrize("basis", ["dct", "svd"])
def test_closed_form_at_p_two(basis, solver):
    image, kernel, L, smooth, free = small_problem("skewed", basis)
    result = project(image, kernel, basis=basis, solver=solver, k=K, p=2, tolerance=1e-6)
    assert_allclose(
        result.correction.ravel(), -free @ np.linalg.pinv(L @ free) @ L @ smooth, atol=1e-4
    )


@pytest.mark.parametrize("basis", ["dct", "svd"])
@pytest.mark.parametrize("kernel", [BLUR, SKEWED])
def test_the_correction_is_orthogonal_to_the_smooth_part(kernel, basis):
    result = project(brightfield(kernel=kernel).image, kernel, basis=basis, k=400)
    assert rms(result.correction) > 1
    assert abs(np.mean(result.smooth * result.correction)) < 1e-9 * rms(result.smooth) ** 2


@pytest.mark.parametrize("solver", ["admm", "irls"])
def test_phillips_kernel_turns_ripples_into_steps(solver):
    """The paper's 1D example: a piecewise constant signal under 1 + cos(π t / 3) on [−6, 6]."""
    n = 64
    kernel = 1 + np.cos(np.pi / 3 * np.arange(-n // 4, n // 4 + 1) * 12 / n)
    truth = np.repeat([0.0, 1.0, 0.4, 0.0], [18, 14, 16, 16])
    image = blur_matrix(kernel / kernel.sum(), (n,)) @ truth
    result = project(image, kernel, basis="svd", k=13, solver=solver, tolerance=1e-4)
    assert rms(result.restored - truth) < 0.5 * rms(result.smooth - truth)
    assert np.count_nonzero(np.abs(np.diff(result.restored)) > 0.02) <= 8
    assert np.count_nonzero(np.abs(np.diff(result.smooth)) > 0.02) > 30


def test_k_is_two_thirds_of_the_gcv_minimiser():
    image = brightfield((16, 20), noise=5).image
    basis = make_basis("dct", BLUR, image.shape)
    beta, n = basis.analyse(image).ravel()[basis.order], image.size
    gcv = [np.sum(beta[k:] ** 2) / (n - k) ** 2 for k in range(1, basis.count_above(1e-3) + 1)]
    assert project(image).k == pytest.approx(2 / 3 * (np.argmin(gcv) + 1), abs=1.5)


def test_the_stopping_rule_is_scale_free_and_reports_its_limit():
    image = brightfield().image
    assert project(image).iterations == project(image * 1e-9).iterations
    cut_short = project(image, iterations=3)
    assert (cut_short.iterations, cut_short.converged) == (3, False)


def test_svd_says_when_it_approximates_the_psf():
    image = brightfield().image
    assert "not separable" in project(image, psf.disk(3), basis="svd").notices[0]
    assert project(image, basis="svd").notices == ()


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (psf.gaussian(4), {"k": 5000}, "null space.*Lower k"),
        (BLUR, {"k": 10**6}, "null space"),
        ([[-1.0, 3, -1]], {"k": 2}, "not unique"),
        (BLUR, {"p": 1.0}, "p is 1.0"),
        (BLUR, {"p": 2.5}, "p is 2.5"),
    ],
)
def test_problems_without_one_solution_are_refused(kernel, options, message):
    with pytest.raises(ValueError, match=message):
        project(brightfield().image, kernel, **options)


def test_nan_points_to_the_adaptive_method():
    image = brightfield().image
    image[3, 4] = np.nan
    with pytest.raises(ValueError, match=r"1 NaN.*adaptive"):
        project(image)


@pytest.mark.parametrize(
    ("k", "verdict"),
    [
        (400, "good"),
        (700, "good"),
        (1600, "poor"),
    ],
)
def test_the_verdict_says_whether_k_makes_the_image_worse(k, verdict):
    kernel = psf.gaussian(2)
    problem = brightfield(kernel=kernel)
    result = project(problem.image, kernel, k=k)
    assert result.verdict == verdict
    assert (problem.gain(result.restored) < 0) == (verdict == "poor")
    assert any("Lower k to about" in notice for notice in result.notices) == (verdict == "poor")


@pytest.mark.parametrize("noise", [0.1, 3])
@pytest.mark.parametrize("radius", [5, 8])
def test_the_svd_basis_stops_where_it_no_longer_matches_a_disk(radius, noise):
    """The borders are mirrored, so that the basis is the model's only error."""
    kernel, truth = psf.disk(radius), blocks((128, 128))
    light = ndimage.convolve(truth, kernel, mode="reflect")
    problem = Problem(np.random.default_rng(0).normal(light, noise), truth)
    result = project(problem.image, kernel, basis="svd")
    assert problem.gain(result.restored) > 0
    ruined = project(problem.image, kernel, basis="svd", k=5 * result.k, iterations=5)
    assert (result.verdict, ruined.verdict) == ("good", "poor")


@pytest.mark.parametrize("noise", [0.2, 3])
@pytest.mark.parametrize("basis", ["dct", "svd"])
@pytest.mark.parametrize(("length", "angle"), [(3, 0), (9, 90), (9, 30), (15, 45)])
def test_motion_blur_at_any_angle_is_reduced(length, angle, basis, noise):
    kernel = psf.motion(length, angle)
    problem = brightfield(kernel=kernel, noise=noise)
    assert problem.gain(project(problem.image, kernel, basis=basis).restored) > 0


def test_the_verdict_asks_for_a_check_before_k_ruins_the_image():
    kernel = psf.gaussian(2)
    image = brightfield(kernel=kernel).image
    verdicts = [project(image, kernel, k=k, iterations=1).verdict for k in range(700, 1300, 25)]
    assert [verdict for verdict, _ in groupby(verdicts)] == ["good", "check", "poor"]

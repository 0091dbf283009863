import numpy as np
import pytest
from matrices import blur_matrix, dense, difference_matrix
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from napari_epp import psf
from napari_epp.methods.projection.basis import make_basis
from napari_epp.numerics import operators, pad_periodic
from napari_epp.numerics.filters import local_mean

rng = np.random.default_rng(0)
SHAPES = [((11,), (5,)), ((7, 10), (3, 5)), ((4, 5), (11, 13)), ((4, 6, 5), (3, 5, 3))]


@pytest.mark.parametrize(("shape", "kernel_shape"), SHAPES)
def test_blur_and_its_adjoint_match_the_dense_matrix(shape, kernel_shape):
    kernel = rng.random(kernel_shape)
    blur, matrix = operators.ReflexiveBlur(kernel, shape), blur_matrix(kernel, shape)
    assert_allclose(dense(blur.forward, shape), matrix, atol=1e-12)
    assert_allclose(dense(blur.adjoint, shape), matrix.T, atol=1e-12)


@pytest.mark.parametrize("shape", [(6,), (4, 7), (3, 4, 5)])
def test_gradient_matches_the_dense_matrix(shape):
    assert_allclose(operators.gradient_matrix(shape).toarray(), difference_matrix(shape))


def test_cosines_diagonalise_symmetric_blur():
    kernel, shape = psf.disk(2), (7, 9)
    dct = dense(lambda x: fft.dctn(x, norm="ortho"), shape)
    eigenvalues = operators.cosine_response(kernel, shape).ravel()
    assert_allclose(dct @ blur_matrix(kernel, shape) @ dct.T, np.diag(eigenvalues), atol=1e-12)


def test_transfer_function_is_periodic_convolution():
    kernel, x = rng.random((3, 5)), rng.random((8, 9))
    transfer = operators.transfer_function(kernel, x.shape, float)
    assert_allclose(
        fft.irfftn(fft.rfftn(x) * transfer, x.shape), ndimage.convolve(x, kernel, mode="wrap")
    )


@pytest.mark.parametrize("kernel", [psf.gaussian((1, 0.7)), np.outer([1, 2, 5], [3, 1, 0]) / 32])
def test_svd_basis_holds_the_blurs_singular_vectors(kernel):
    shape = (6, 8)
    basis, matrix = make_basis("svd", kernel, shape), blur_matrix(kernel, shape)
    vectors = dense(basis.synthesise, shape)
    assert_allclose(dense(basis.analyse, shape), vectors.T, atol=1e-12)
    assert_allclose(vectors.T @ vectors, np.eye(48), atol=1e-12)
    blurred = matrix @ vectors
    assert_allclose(blurred.T @ blurred, np.diag(basis.gains.ravel() ** 2), atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 1, 9), (1, 9, 1), (2, 7, 12)])
def test_local_mean_is_a_periodic_triangle(shape):
    x, triangle = rng.random(shape).astype("f4"), np.array([1, 2, 3, 2, 1]) / 9
    expected = ndimage.convolve1d(
        ndimage.convolve1d(x, triangle, 1, mode="wrap"), triangle, 2, mode="wrap"
    )
    assert_allclose(local_mean(x), expected, rtol=1e-5)


@pytest.mark.parametrize("grid", [(3, 7, 9), (3, 16, 9), (8, 16, 24)])
def test_the_guess_at_the_margin_turns_with_the_image(grid):
    x = rng.random((3, 7, 9)).astype("f4")
    whole = pad_periodic(x, np.full(grid, np.nan, "f4"))
    turned = pad_periodic(x.swapaxes(1, 2), np.empty_like(whole.swapaxes(1, 2)))
    assert_allclose(whole[:3, :7, :9], x, rtol=0)
    assert_allclose(turned.swapaxes(1, 2), whole, atol=1e-6, equal_nan=False)

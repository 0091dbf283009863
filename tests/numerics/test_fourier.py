import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from napari_epp.numerics.fourier import Fourier, fast_shape

rng = np.random.default_rng(0)
SHAPES = [
    (1, 8, 8),
    (1, 120, 40),
    (1, 16, 72),
    (3, 200, 24),
    (20, 72, 64),
    (9, 48, 120),
    (1, 480, 400),
]


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_scipys_transform_in_another_order(shape):
    x, fourier = rng.normal(size=shape).astype("f4"), Fourier(shape)
    spectrum, used = (
        fourier.forward(x),
        np.broadcast_to(fourier.twins() > 0, fourier.spectrum_shape),
    )
    places = [
        np.rint(f * n / (2 * np.pi)).astype(int)
        for f, n in zip(fourier.frequencies(), shape, strict=True)
    ]
    expected = fft.fftn(x.astype(float))[tuple(places)]
    assert_allclose((spectrum[0] + 1j * spectrum[1])[used], expected[used], atol=3e-6 * x.size**0.5)
    assert np.sum(fourier.twins() * spectrum**2) / x.size == pytest.approx(np.sum(x**2), rel=1e-4)
    assert_allclose(fourier.inverse(spectrum), x, atol=3e-6)


@pytest.mark.parametrize("shape", [(1, 1, 24), (1, 16, 1), (6, 1, 1), (4, 8, 8), (1, 24, 16)])
def test_filtering_is_periodic_convolution_and_its_adjoint_correlation(shape):
    x, fourier = rng.random(shape).astype("f4"), Fourier(shape)
    kernel = rng.random([1 if n == 1 else 5 for n in shape])
    for adjoint, reference in ((False, ndimage.convolve), (True, ndimage.correlate)):
        filtered = fourier.filtered(x, fourier.transfer(kernel), adjoint=adjoint)
        assert_allclose(filtered, reference(x, kernel, mode="wrap"), rtol=1e-5)
    assert np.broadcast_to(fourier.twins(), fourier.spectrum_shape).sum() == x.size


def test_other_shapes_are_refused_rather_than_overrun():
    assert fast_shape((7, 13, 50)) == (8, 16, 64)
    with pytest.raises(ValueError, match="cannot be transformed"):
        Fourier((1, 16, 20))
    with pytest.raises(ValueError, match="is not"):
        Fourier((1, 16, 16)).forward(np.zeros((1, 8, 8), "f4"))

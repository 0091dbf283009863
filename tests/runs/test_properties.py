import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scenes import fluorescence, rms

from napari_epp import InputError, deblur, psf

methods = st.sampled_from(["adaptive", "projection"])
kernels = st.one_of(
    st.tuples(st.floats(0.6, 2.5), st.floats(0.6, 2.5)).map(psf.gaussian),
    st.floats(1, 4).map(psf.disk),
    st.builds(psf.motion, st.floats(2, 9), st.floats(-180, 180)),
)
shapes = st.tuples(st.integers(24, 70), st.integers(24, 70))
any_types = st.sampled_from(["?", "u1", "i2", ">u2", "i8", "f4", "f8"]).map(np.dtype)


@st.composite
def any_images(draw):
    dtype = draw(any_types)
    values = st.floats(-(2.0**40), 2.0**40, width=32) | st.sampled_from([np.nan, np.inf])
    shape = arrays.array_shapes(max_dims=4, max_side=9)
    return draw(arrays.arrays(dtype, shape, elements=values if dtype.kind == "f" else None))


@settings(max_examples=250)
@given(
    any_images(),
    arrays.arrays("f4", arrays.array_shapes(max_side=6), elements=st.floats(-1, 8, width=32)),
    methods,
)
def test_anything_gives_a_finite_result_of_its_shape_or_a_clear_error(image, kernel, method):
    try:
        result, complaint = deblur(image, kernel, method=method), ""
    except InputError as error:
        result, complaint = None, str(error)
    if result is None:
        assert any(cause in complaint for cause in ("PSF", "NaN"))
        has_plain_psf = kernel.min() >= 0 and kernel.sum() > 0 and kernel.ndim <= image.ndim
        assert not has_plain_psf or (method == "projection" and not np.isfinite(image).all())
    else:
        for layer in (result.restored, result.smooth, result.correction):
            assert layer.shape == image.shape
            assert np.isfinite(layer[np.isfinite(image)]).all()


@settings(max_examples=25)
@given(shapes, kernels, methods, st.integers(-12, 12), st.floats(-1000, 1000))
def test_the_result_follows_a_rescaling(shape, kernel, method, exponent, offset):
    image, scale = fluorescence(shape, kernel).image.astype(float), 10.0**exponent
    expected = deblur(image, kernel, method=method).restored
    restored = deblur((image + offset) * scale, kernel, method=method).restored
    assert rms(restored / scale - offset - expected) < 0.005 * expected.std()


@settings(max_examples=25)
@given(shapes, kernels, methods)
def test_the_result_follows_a_transposition(shape, kernel, method):
    image = fluorescence(shape, kernel).image
    expected = deblur(image, kernel, method=method).restored
    assert (
        rms(deblur(image.T, kernel.T, method=method).restored.T - expected) < 0.005 * expected.std()
    )

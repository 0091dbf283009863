"""Arrays and PSFs as users bring them."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import BLUR, brightfield, fluorescence, rms

from napari_epp import Settings, deblur, deblur_file, deblur_steps, open_image, psf
from napari_epp.common import finish
from napari_epp.files import save_image
from napari_epp.images import Channel, Image
from napari_epp.methods import SETTING_NAMES

both_methods = pytest.mark.parametrize("method", ["adaptive", "projection"])
IMAGE, NOISE = np.rint(brightfield(noise=2).image / 2), 1.0
BINOMIAL = np.outer([1, 2, 1], [1, 2, 1])
PLAIN = {
    "image": (IMAGE, BLUR),
    "small PSF": (IMAGE, BINOMIAL / 16),
    "mask": (1.0 * (IMAGE > 50), BLUR),
    "fluorescence": (fluorescence().image.astype("f4"), BLUR),
    "blank": (0 * IMAGE, BLUR),
    "bright": (50 * IMAGE[::-1], psf.disk(2)),
}


@cache
def plain(name, method):
    """The picture that the awkward forms of that problem must give too."""
    return deblur(*PLAIN[name], method=method).restored


@both_methods
@pytest.mark.parametrize("size", [(6, 8), (7, 7), (64, 80), (130, 101)])
def test_a_psf_of_any_size_and_sum_has_its_origin_at_half_its_size(size, method):
    kernel, expected = np.zeros(size, np.uint16), plain("small PSF", method)
    kernel[tuple(slice(n // 2 - 1, n // 2 + 2) for n in size)] = 4000 * BINOMIAL
    assert_allclose(deblur(IMAGE, kernel, method=method).restored, expected, atol=0.05 * NOISE)


@both_methods
def test_blur_is_convolution(method):
    kernel = np.zeros((1, 7))
    kernel[0, 5] = 1  # moves the light two pixels to the right
    scene = brightfield(noise=0.1).image
    restored = deblur(np.roll(scene, 2, axis=1), kernel, method=method).restored
    errors = [rms((np.roll(restored, shift, axis=1) - scene)[:, 8:-8]) for shift in (-1, 0, 1)]
    assert errors[1] < 0.2 * min(errors[0], errors[2])


def test_a_3d_psf_on_a_plane_uses_its_focal_plane():
    result = deblur(IMAGE, psf.gaussian((2, 1.5, 1.5)))
    assert_allclose(result.restored, plain("image", "adaptive"), atol=0.01 * NOISE)
    assert "focal plane" in result.notices[0]


@pytest.mark.parametrize(
    "kernel", [[[np.nan, 1]], np.zeros((3, 3)), [[1, -2]], "wide", [], np.ones((2,) * 4)]
)
def test_an_unusable_psf_is_named(kernel):
    with pytest.raises(ValueError, match="PSF"):
        deblur(IMAGE, kernel)


@pytest.mark.parametrize(
    "image",
    [np.zeros((0, 5)), np.ones((4, 4), complex), "cells.tif", None, 3.0, [[1, 2], [3]], [[1e200]]],
)
def test_an_unusable_image_is_named(image):
    with pytest.raises(ValueError, match="image"):
        deblur(image, BLUR)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lucy"}, "method is 'lucy'"),
        ({"sharpnes": 1}, "did you mean 'sharpness'"),
        ({"channel_axis": 2}, "channel_axis is 2"),
        ({"axes": "ZYX"}, "one letter for each axis"),
        ({"memory": "lots"}, "such as 500MB"),
        ({"settings": {"p": 1}}, "give a Settings"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        deblur(IMAGE, BLUR, **options)


@both_methods
@pytest.mark.parametrize(
    "shape", [(1,), (1, 1), (2, 2), (1, 37), (37, 1), (3, 500), (31, 17), (1, 9, 11), (5, 1, 7)]
)
def test_any_shape_comes_back(shape, method):
    image = np.random.default_rng(0).random(shape)
    result = deblur(image, psf.gaussian([1.0] * len(shape)), method=method)
    assert result.restored.shape == result.smooth.shape == shape
    assert np.abs(result.restored).max() < 10


@both_methods
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", ">u2", "i4", "u8", "f2", ">f4", ">f8", "?"])
def test_any_type_gives_the_result_of_a_clean_copy(dtype, method):
    name = "mask" if dtype == "?" else "image"
    clean, _ = PLAIN[name]
    awkward = np.asfortranarray(np.repeat(clean, 2, axis=1).astype(dtype))[:, ::2]
    awkward.flags.writeable = False
    result = deblur(awkward, BLUR, method=method)
    assert result.restored.dtype == (np.float64 if dtype == ">f8" else np.float32)
    assert_allclose(result.restored, plain(name, method), atol=1e-3 * clean.max())


@both_methods
def test_the_input_is_never_changed_or_shared(method):
    for image in (IMAGE.astype("f4"), np.ones((9, 9), "f4")):
        before = image.copy()
        deblur(image, BLUR, method=method).restored[...] = -1
        assert_array_equal(image, before)


@both_methods
@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 32768), (1, -500), (1e-30, 0), (1e30, 0)]
)
def test_the_picture_does_not_depend_on_the_units(scale, offset, method):
    (image, _), expected = PLAIN["fluorescence"], plain("fluorescence", method)
    restored = deblur(image * np.float32(scale) + offset, BLUR, method=method).restored
    assert rms((restored - offset) / scale - expected) < 2e-3 * expected.std()


@both_methods
@pytest.mark.parametrize("level", [0, 7.5, -3e9])
def test_a_constant_image_stays_as_it_is(level, method):
    result = deblur(np.full((20, 30), level), BLUR, method=method)
    assert_allclose(result.restored, level)
    assert_array_equal(result.correction, 0)


def test_masked_pixels_are_left_out():
    masked = np.ma.masked_array(IMAGE.astype("u1"), mask=np.eye(*IMAGE.shape))
    assert "64 NaN" in deblur(masked, BLUR).notices[0]
    assert np.isnan(deblur(np.full((9, 9), np.nan), BLUR).restored).all()


@both_methods
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_channels_are_deblurred_each_on_its_own(axis, method):
    names = "image", "blank", "bright"
    channels, kernels = ([PLAIN[name][part] for name in names] for part in (0, 1))
    result = deblur(np.stack(channels, axis), kernels, channel_axis=axis, method=method)
    for restored, name in zip(np.moveaxis(result.restored, axis, 0), names, strict=True):
        assert_allclose(restored, plain(name, method), rtol=1e-4, atol=1e-3)


def test_the_number_of_psfs_must_match_the_channels():
    with pytest.raises(ValueError, match="2 PSFs for 3 channel"):
        deblur(np.stack([IMAGE] * 3), [BLUR, BLUR], channel_axis=0)


def test_alpha_is_kept():
    rgba = np.stack([IMAGE] * 4, -1).astype("u1")
    result = deblur(rgba, BLUR, channel_axis=-1)
    assert_array_equal(result.restored[..., 3], IMAGE)
    assert_array_equal(result.correction[..., 3], 0)
    assert rms(result.restored[..., 2] - IMAGE) > 1


@both_methods
def test_time_points_share_their_estimates(method):
    frames = np.stack([fluorescence(seed=seed).image for seed in range(3)])
    result = deblur(frames, BLUR, method=method)
    for frame, restored in zip(frames, result.restored, strict=True):
        given = Settings(**{name: getattr(result.settings, name) for name in SETTING_NAMES})
        assert_array_equal(restored, deblur(frame, BLUR, settings=given).restored)


def test_axes_may_come_in_any_order():
    kernel = psf.gaussian((0.7, 1, 1.4))
    volume = fluorescence((8, 32, 40), kernel).image
    turned = deblur(volume.transpose(2, 0, 1)[:, None], kernel, axes="XTZY").restored
    assert_allclose(turned[:, 0].transpose(1, 2, 0), deblur(volume, kernel).restored, rtol=1e-3)


@both_methods
def test_it_can_be_stepped(method):
    steps, fractions = deblur_steps(IMAGE, BLUR, settings=Settings(method=method)), []
    with pytest.raises(StopIteration) as end:  # noqa: PT012
        while True:
            fractions.append(next(steps).fraction)
    assert len(fractions) > 10
    assert 0 <= min(fractions) < 0.5 < max(fractions) <= 1
    assert_array_equal(end.value.value.restored, plain("image", method))


def test_an_opened_file_is_deblurred_as_from_file_to_file(tmp_path):
    channels = tuple(Channel(kind="confocal", na=1.2, emission=nm) for nm in (450, 610))
    image = Image(np.stack([IMAGE] * 2).astype("u2"), "CYX", (0.08, 0.08), channels=channels)
    finish(save_image(source := tmp_path / "a.ome.tif", image))
    opened = open_image(str(source), series=0)
    assert (opened.axes, opened.spacing, opened.channels[1].emission) == ("CYX", (0.08, 0.08), 610)
    assert not isinstance(opened.data, np.ndarray)
    result, notices = deblur(opened), deblur_file(source, tmp_path / "b.ome.tif")
    assert [model.model for model in result.recipe.psf] == ["confocal"] * 2
    assert_array_equal(result.restored, open_image(tmp_path / "b.ome.tif").data)
    assert notices == result.notices
    with pytest.raises(ValueError, match="use axes"):
        deblur(opened, channel_axis=0)


def test_a_file_gets_a_verdict_and_a_next_step(tmp_path):
    np.save(source := tmp_path / "a.npy", IMAGE)
    notices = deblur_file(source, tmp_path / "b.ome.tif", psf.gaussian(0.2))
    assert (notices.verdict, notices.next_step[:14]) == ("check", "Check its size")

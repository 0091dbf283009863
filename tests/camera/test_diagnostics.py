"""The noise is not white, the PSF is not the label's, or the image is not raw."""

from dataclasses import astuple, replace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scenes import BLUR, BRIEF, OFFSET, Problem, fluorescence, observe, rms
from scipy import fft, ndimage, signal

from napari_epp import Settings, deblur, deblur_file, load_recipe, psf, save_recipe
from napari_epp.analysis import richardson_lucy
from napari_epp.camera import NoiseSpectrum
from napari_epp.common import finish
from napari_epp.notices import Kind
from napari_epp.samples import phantom

SHAPE, PIXEL = (192, 192), 0.05
OPTICS = psf.Microscope("widefield", na=1.4, emission=520, immersion=1.515)
AIRY = OPTICS.array((PIXEL, PIXEL))
TRIANGLE = np.array([[1, 2, 1]]) / 4
FILTERS = {
    "interpolated": TRIANGLE * TRIANGLE.T,
    "smeared along x": TRIANGLE,
    "smoothed": psf.gaussian(1.0),
    "averaged in a cross": np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]]) / 5,
}


def kinds(result):
    return {notice.kind for notice in result.notices}


def lucy(image, kernel):
    return finish(richardson_lucy(image[None].astype(float), kernel[None], 20))[0]


def shoot(scene, kernel, seed=0):
    light, truth = observe(np.pad(scene, [(m // 2,) for m in kernel.shape], "reflect") + 5, kernel)
    rng = np.random.default_rng(seed)
    counts = 2 * rng.poisson(np.maximum(light, 0)) + rng.normal(OFFSET, 3, light.shape)
    return Problem(np.rint(counts), 2 * truth + OFFSET)


@pytest.fixture(scope="module")
def cell():
    return shoot(1000 * phantom(SHAPE), AIRY)


@pytest.fixture(scope="module")
def exact(cell):
    return deblur(cell.image, AIRY)


@pytest.mark.parametrize("name", FILTERS)
def test_correlated_noise_is_told_and_does_no_worse_than_lucy(cell, name):
    filtered = cell._replace(image=np.rint(ndimage.convolve(cell.image, FILTERS[name])))
    result = deblur(filtered.image, AIRY)
    assert (kinds(result), result.verdict) == ({Kind.NOISE}, "good")
    assert filtered.gain(result.restored) > filtered.gain(lucy(filtered.image, AIRY))
    assert result.misfit == pytest.approx(1, abs=0.3)


def test_allowing_for_it_puts_no_stripes_beside_a_bright_line():
    scene = np.zeros(SHAPE)
    scene[:, 96] = 1e5
    image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 1) + 5)
    image = ndimage.convolve1d(image.astype(float), [0.12, 0.76, 0.12])
    colour = NoiseSpectrum(x2=0.2, floor=0.005)
    row = deblur(image, psf.gaussian(1), noise_colour=astuple(colour)).restored.mean(axis=0)
    assert np.abs(np.diff(row[80:92])).max() < row.max() / 1000  # too faint for any display


def test_the_noises_spectrum_is_that_of_its_filter(cell):
    image = ndimage.convolve(cell.image, TRIANGLE)
    colour, omega = (
        NoiseSpectrum(*deblur(image, AIRY, **BRIEF).settings.noise_colour),
        np.array([1.0, 1.5, 2.0]),
    )
    assert colour.power(0 * omega, omega) == pytest.approx(np.cos(omega / 2) ** 4, rel=0.25)
    assert colour.power(omega, 0 * omega) == pytest.approx(1, rel=0.25)


def test_an_enlarged_image_does_not_become_grain(cell):
    image, truth = (ndimage.zoom(x[::2, ::2], 2) for x in cell)
    restored = deblur(np.rint(image), AIRY).restored
    relief = ndimage.morphological_gradient(truth, 15)
    is_even = relief < np.quantile(relief, 0.2)
    assert rms((restored - truth)[is_even]) < rms((image - truth)[is_even])


@pytest.mark.parametrize("kernel", [AIRY, psf.gaussian(0.8), psf.disk(3)])
@pytest.mark.parametrize("texture", [0, 1.5])
def test_white_noise_stays_white_before_any_texture(kernel, texture):
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), texture)
    result = deblur(shoot(2000 + 300 * grain / grain.std(), kernel).image, kernel, **BRIEF)
    assert not any(result.settings.noise_colour)


def test_the_uncertainty_under_correlated_noise_is_the_scatter_of_new_takes():
    takes = [
        ndimage.convolve(
            shoot(500 * phantom((128, 128)), BLUR, seed).image, FILTERS["interpolated"]
        )
        for seed in range(9)
    ]
    first = deblur(takes[0], BLUR, uncertainty=True)
    scatter = np.std([deblur(take, first.recipe).restored for take in takes[1:]], axis=0, ddof=1)
    assert Kind.NOISE in kinds(first)
    assert rms(first.uncertainty) == pytest.approx(rms(scatter), rel=0.3)


@pytest.fixture(scope="module")
def points():
    scene = np.zeros(SHAPE)
    scene[tuple(np.random.default_rng(0).integers(SHAPE, size=(150, 2)).T)] = 8000
    return shoot(ndimage.gaussian_filter(scene, 0.4), AIRY)


def test_a_label_that_is_too_wide_is_narrowed_to_what_the_image_allows(points, tmp_path):
    spacing = (PIXEL / 1.3,) * 2
    result = deblur(points.image, OPTICS, spacing=spacing)
    (optics,), (notice,) = (
        result.recipe.psf,
        [n for n in result.notices if n.kind == Kind.PSF_WIDTH],
    )
    assert optics.width_scale == pytest.approx(1 / 1.3, abs=0.08)
    assert f"narrowed by {1 - optics.width_scale:.0%}" in notice
    assert optics.nominal() == OPTICS
    assert_array_equal(result.psf, optics.array(spacing))
    trusting = deblur(points.image, OPTICS, spacing=spacing, fit_psf=False)
    assert (trusting.recipe.psf, trusting.settings.width_doubt) == ((OPTICS,), None)
    assert trusting.verdict != "good"
    save_recipe(result.recipe, tmp_path / "r.json")
    again = deblur(points.image, load_recipe(tmp_path / "r.json"))
    assert_array_equal(again.restored, result.restored)


def test_a_label_that_is_too_wide_does_less_harm_than_if_it_were_trusted(cell):
    spacing = (PIXEL / 1.3,) * 2
    doubted, trusted = (
        deblur(cell.image, OPTICS, spacing=spacing, fit_psf=f) for f in (True, False)
    )
    assert cell.gain(doubted.restored) > max(cell.gain(trusted.restored), 0) + 0.5


def test_a_stack_is_narrowed_too():
    optics, spacing = psf.Microscope("confocal", na=1.3, emission=520), np.array([0.15, 0.05, 0.05])
    scene = np.zeros((20, 56, 56))
    scene[tuple(np.random.default_rng(0).integers(scene.shape, size=(40, 3)).T)] = 4e4
    light = signal.fftconvolve(scene, optics.array(spacing), "same").clip(0)
    image = np.random.default_rng(0).poisson(light + 5)
    result = deblur(image, replace(optics, dimming=0), spacing=spacing / 1.3, **BRIEF)
    assert result.recipe.psf[0].width_scale == pytest.approx(1 / 1.3, abs=0.08)


def test_the_right_label_is_hedged_but_not_narrowed(cell, exact):
    result = deblur(cell.image, OPTICS, spacing=(PIXEL, PIXEL))
    assert (result.recipe.psf, result.verdict, result.next_step) == ((OPTICS,), "good", "")
    assert result.settings.width_doubt > 0
    assert rms(ndimage.laplace(result.restored)) < rms(ndimage.laplace(exact.restored))
    assert result.restored.sum() == pytest.approx(exact.restored.sum(), rel=1e-3)


@pytest.mark.parametrize("sigma", [2, 6])
def test_doubt_in_the_width_bounds_the_gain_however_fine_the_sampling(sigma):
    passed, doubt, shape = 0.02, 0.04, (24 * sigma,) * 2
    wave = np.cos(np.sqrt(-2 * np.log(passed)) / sigma * np.arange(shape[1]))
    image = 1e4 + 50 * wave + np.random.default_rng(0).standard_normal(shape)
    middle = np.s_[6 * sigma : -6 * sigma]
    camera = {"gain": 0, "read_noise": 1, "bounded": False, "noise_colour": (0,) * 6}
    no_prior = {"sharpness": 10}

    def gain(width_doubt):
        result = deblur(image, psf.gaussian(sigma), width_doubt=width_doubt, **camera, **no_prior)
        return np.polyfit(50 * wave[middle], result.restored.mean(axis=0)[middle], 1)[0]

    most = 1 / (2 * doubt * 0.5**0.5)  # a Gaussian's band has a mean power of a half
    assert gain(doubt) < most < gain(0)


def test_a_recipe_keeps_the_width_that_its_psf_was_given_on_the_first_image(points):
    spacing = (PIXEL / 1.3,) * 2
    first = deblur(ndimage.gaussian_filter(points.image, 3), OPTICS, spacing=spacing, iterations=1)
    result = deblur(points.image, first.recipe)
    assert_array_equal(result.psf, first.psf)
    assert result.verdict != "good"


@pytest.mark.parametrize(("factor", "verdict"), [(1, "good"), (1.2, "check"), (1.6, "poor")])
def test_an_array_is_used_as_it_is_and_gets_the_factor(points, factor, verdict):
    kernel = OPTICS.array((PIXEL / factor,) * 2)
    result = deblur(points.image, kernel, fit_psf=verdict != "poor")  # or it would be refused
    assert result.psf == pytest.approx(kernel)
    assert result.widest_psf == pytest.approx(1 / factor, abs=0.07)
    widths = [notice for notice in result.notices if notice.kind == Kind.PSF_WIDTH]
    assert [notice.severity for notice in widths] == [verdict] * (verdict != "good")
    assert all(f"{result.widest_psf:.2f} times as wide" in notice.remedy for notice in widths)


def wiener_with_a_round_rim(image):
    """As a microscope's own software would leave it."""
    transfer = np.abs(fft.fft2(AIRY, image.shape))
    radius = np.hypot(*np.meshgrid(*map(fft.fftfreq, image.shape)))
    response = np.cos(np.pi / 2 * np.minimum(radius / 0.33, 1)) ** 2 / (transfer + 0.1)
    return fft.ifft2(fft.fft2(image) * response).real


@pytest.mark.parametrize("by", ["Richardson-Lucy", "ours", "linear"])
def test_a_restored_image_is_known_by_its_pixels_and_left(cell, exact, by):
    linear = wiener_with_a_round_rim(cell.image)
    restored = {"Richardson-Lucy": lucy(cell.image, AIRY), "ours": exact.restored, "linear": linear}
    image = np.rint(restored[by])
    result = deblur(image, OPTICS, spacing=(PIXEL, PIXEL))
    assert_array_equal(result.restored, image)
    assert (result.verdict, "already" in " ".join(result.notices)) == ("check", True)
    again = deblur(image, OPTICS, spacing=(PIXEL, PIXEL), already_restored=False)
    assert (again.verdict, again.next_step) == ("poor", "Use the raw image.")
    assert again.iterations


def test_our_own_output_is_known_by_its_record(tmp_path):
    raw, once, twice = (tmp_path / f"{name}.ome.tif" for name in ("raw", "once", "twice"))
    tifffile.imwrite(raw, fluorescence((32, 32)).image)
    deblur_file(raw, once, BLUR)
    assert "already been restored, by napari-epp" in " ".join(deblur_file(once, twice, BLUR))
    assert_array_equal(tifffile.imread(twice), tifffile.imread(once))
    deblur_file(once, twice, BLUR, already_restored=False, overwrite=True)
    assert_array_equal(
        tifffile.imread(twice), deblur(tifffile.imread(once), BLUR, already_restored=False).restored
    )
    assert not np.array_equal(tifffile.imread(twice), tifffile.imread(once))


@pytest.mark.parametrize("shape", [(16, 127), (5, 32, 127)])
@pytest.mark.parametrize("kernel", [psf.gaussian(4), psf.disk(3), psf.gaussian((1.5, 2, 2))])
def test_a_noise_free_ramp_stays_a_ramp(shape, kernel):
    ramp = np.indices(shape)[-1].astype("u1")
    assert np.abs(deblur(ramp, kernel).restored - ramp).max() < 0.05 * ramp.max()


@pytest.mark.parametrize("rounded", [False, True])
def test_a_soft_object_gets_no_outline(rounded):
    """Its true scene is a Gaussian too, whose variance is less by the PSF's."""
    squares = np.sum((np.indices((128, 128)) - 64) ** 2, axis=0)
    image, truth = (10 + 2e4 / v * np.exp(-squares / (2 * v)) for v in (100, 96))
    restored = deblur(np.rint(image) if rounded else image, psf.gaussian(2)).restored
    assert np.abs(restored - truth).max() < 0.02 * truth.max()


def test_finely_sampled_filaments_come_out_even_and_alike_in_every_crop():
    optics, spacing = (
        psf.Microscope("confocal", na=1.4, emission=660, immersion=1.518),
        (0.02, 0.02),
    )
    scene = np.zeros((240, 240))
    scene[:, 20::40] = 600
    image = shoot(ndimage.gaussian_filter(scene, 1.5), optics.array(spacing)).image
    boxes = np.s_[:, :], np.s_[:150, :150], np.s_[90:, 90:]
    results = [deblur(image[box], optics, spacing=spacing) for box in boxes]
    for part, box in zip(results[1:], boxes[1:], strict=True):
        whole, inside = results[0].restored[box], np.s_[40:-40, 40:-40]
        assert rms((part.restored - whole)[inside]) < 0.25 * rms((whole - image[box])[inside])
    crest, raw = (x[10:-10, 100] - OFFSET for x in (results[0].restored, image))
    assert crest.std() / crest.mean() < 0.5 * raw.std() / raw.mean()
    assert crest.mean() < 1.1 * 2 * ndimage.gaussian_filter(scene, 1.5).max()


@pytest.mark.parametrize(("centre", "verdict"), [(32, None), (60, "check")])
def test_a_border_through_a_bright_body_is_told(centre, verdict):
    kernel = OPTICS.array((0.4, 0.15, 0.15))
    z, y, x = np.indices((12, 64, 96))
    body = 3000.0 * (np.linalg.norm([3 * (z - 6), y - 32, x - centre], axis=0) < 10)
    image = np.random.default_rng(0).poisson(signal.fftconvolve(body, kernel, "same").clip(0) + 9)
    notices = deblur(image[..., :64], kernel, iterations=2).notices
    assert [n.severity for n in notices if n.kind == Kind.BORDER] == [verdict] * bool(verdict)


def test_a_result_that_leaves_the_specimen_in_the_residual_is_not_good(cell):
    result = deblur(cell.image, AIRY, sharpness=-8)
    assert Kind.MISFIT in kinds(result)
    assert result.verdict != "good"


@pytest.mark.parametrize("colour", [(1, 0, 0, 0, 0, 0), (1, 2), (-1, 0, 0, 0, 0, 1), "pink"])
def test_a_colour_that_cannot_be_is_refused(colour):
    with pytest.raises(ValueError, match="noise_colour"):
        Settings(noise_colour=colour)

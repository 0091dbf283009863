import numpy as np
import psf as reference
import pytest
from numpy.testing import assert_allclose
from scenes import fluorescence
from scipy import signal, special

from napari_epp import psf
from napari_epp.psf._blur import width_notice
from napari_epp.psf._kernel import fwhm

WATER = {"na": 1.2, "emission": 520, "immersion": 1.33}


def variances(kernel):
    offsets = [i - n // 2 for i, n in zip(np.indices(kernel.shape), kernel.shape, strict=True)]
    return [np.sum(kernel * offset**2) for offset in offsets]


def test_gaussian_has_the_given_sigma_on_each_axis():
    assert_allclose(variances(psf.gaussian((1, 2, 3))), [1, 4, 9], rtol=2e-3)
    assert psf.gaussian(2).shape == (17, 17)


def test_disk_is_flat_over_the_pixels_within_its_radius():
    assert_allclose(np.unique(psf.disk(5)), [0, 1 / 81])


def test_motion_runs_anticlockwise_from_x():
    assert psf.motion(9).shape[0] == 1
    assert variances(psf.motion(12))[1] == pytest.approx(12**2 / 12, rel=0.02)
    diagonal = psf.motion(12, 45)
    assert diagonal[2, -3] > 0 == diagonal[2, 2]


def test_widefield_at_low_na_is_the_airy_pattern():
    kernel = psf.widefield(spacing=(0.05, 0.05), na=0.2, emission=500, immersion=1.0)
    middle = len(kernel) // 2
    v = 2 * np.pi * 0.2 / 0.5 * 0.05 * np.arange(1, 60)
    assert_allclose(
        kernel[middle, middle + 1 : middle + 60] / kernel.max(),
        (2 * special.j1(v) / v) ** 2,
        atol=0.01,
    )


@pytest.mark.parametrize("kind", ["widefield", "confocal"])
def test_widths_agree_with_the_psf_package(kind):
    """It approximates high NAs and open pinholes, so the next two tests check those."""
    steps, size, pinhole = (0.3, 0.04), 96, 0.1 * 0.61 * 0.52 / 0.6
    theirs = reference.PSF(
        reference.ISOTROPIC | (reference.CONFOCAL if kind == "confocal" else reference.EMISSION),
        shape=(size, size), dims=np.multiply(steps, size - 1), ex_wavelen=488, em_wavelen=520,
        num_aperture=0.6, refr_index=1.33, pinhole_radius=pinhole,
    )  # fmt: skip
    extra = {"excitation": 488, "pinhole": 0.1} if kind == "confocal" else {}
    ours = getattr(psf, kind)(spacing=(*steps, steps[1]), **WATER | {"na": 0.6}, **extra)
    axial, lateral = fwhm(reference.mirror_symmetry(theirs.data))
    assert fwhm(ours)[0] == pytest.approx(axial, rel=0.05)
    if kind == "widefield":
        assert fwhm(ours)[1] == pytest.approx(lateral, rel=0.05)
    else:  # theirs is 7% wider than the product of two Airy patterns, so that is the reference
        v = 2 * np.pi * 0.6 * np.outer([1 / 0.488, 1 / 0.52], steps[1] * np.arange(-20, 21) + 1e-9)
        assert fwhm(ours)[1] == pytest.approx(fwhm(np.prod(special.j1(v) / v, 0) ** 2)[0], rel=0.03)


def test_at_high_na_it_is_the_sum_of_the_pupils_plane_waves():
    sx, sy = np.meshgrid(*[np.linspace(-1, 1, 301)] * 2)
    sx, sy = (s[np.hypot(sx, sy) < 1.2 / 1.33] for s in (sx, sy))
    sz = np.sqrt(1 - sx**2 - sy**2)
    bent = (sx + 1j * sy) / (1 + sz)  # circular polarisation, turned with each ray
    field = np.array([1 - sx * bent, 1j - sy * bent, -(1 + sz) * bent]) / np.sqrt(sz)
    waves = np.exp(2j * np.pi * 1.33 / 0.52 * np.outer(sx, 0.01 * np.arange(50)))
    expected = np.sum(np.abs(field @ waves) ** 2, axis=0)
    kernel = psf.widefield(spacing=(0.01, 0.01), **WATER)
    middle = len(kernel) // 2
    assert_allclose(
        kernel[middle, middle : middle + 50] / kernel.max(), expected / expected[0], atol=0.005
    )


def test_confocal_is_the_excitation_times_the_emission_that_passes_the_pinhole():
    optics = {"spacing": (0.01, 0.01), **WATER}
    kernels = psf.confocal(**optics, excitation=488), psf.widefield(**optics | {"emission": 488})
    passed = signal.fftconvolve(psf.widefield(**optics), psf.disk(0.61 * 52 / 1.2), "same")
    ours, exciting, passed = (
        k[len(k) // 2, len(k) // 2 :][:50] / k.max() for k in (*kernels, passed)
    )
    assert_allclose(ours, exciting * passed, atol=0.005)


def test_coarse_pixels_hold_the_light_of_the_fine_ones_within_them():
    fine, coarse = (psf.widefield(spacing=(step, step), **WATER) for step in (0.05, 0.45))
    centre = slice(len(fine) // 2 - 4, len(fine) // 2 + 5)
    assert coarse.max() == pytest.approx(fine[centre, centre].sum(), rel=0.03)
    assert width_notice(fine) is None
    assert "undersampled along y and x" in width_notice(coarse)


def test_an_index_mismatch_stretches_and_skews_the_psf_with_depth():
    oil = {"spacing": (0.1, 0.1, 0.1), "na": 1.3, "emission": 520, "immersion": 1.515}
    ideal, deep = psf.widefield(**oil, depth=15), psf.widefield(**oil, sample_index=1.33, depth=15)
    assert_allclose(ideal, ideal[::-1], atol=1e-9)
    assert np.abs(deep - deep[::-1]).max() > 0.1 * deep.max()
    assert fwhm(deep)[0] > 1.5 * fwhm(ideal)[0]
    assert np.unravel_index(deep.argmax(), deep.shape) == tuple(n // 2 for n in deep.shape)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"na": 1.4}, "NA 1.4 is not below .* 1.33"),
        ({"emission": 0.52}, "emission is 0.52.*nanometres"),
        ({"spacing": (110, 110)}, "pixel size is 110.*µm"),
        ({"spacing": 0.1}, "spacing is 0.1"),
        ({"immersion": 133}, "immersion is 133.*refractive index"),
    ],
)
def test_impossible_optics_name_the_value_and_its_unit(change, message):
    with pytest.raises(ValueError, match=message):
        psf.widefield(**{"spacing": (0.1, 0.1), **WATER, **change})


@pytest.mark.parametrize("make", [psf.gaussian, psf.disk, psf.motion])
@pytest.mark.parametrize("size", [-1, np.nan, 1e9, "2", None])
def test_impossible_sizes_are_refused(make, size):
    with pytest.raises(ValueError, match="of pixels"):
        make(size)


@pytest.mark.parametrize(("shape", "size"), [("gaussian", 2.0), ("disk", 5.0)])
def test_the_size_is_estimated_from_the_image(shape, size):
    image = fluorescence((256, 256), getattr(psf, shape)(size)).image
    image[40, 40] = 60000
    assert psf.estimate_size(image, shape) == pytest.approx(size, rel=0.15)

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import brightfield, fluorescence, rms
from scipy import ndimage

from napari_epp import psf

PROBLEM = fluorescence((128, 128))


@pytest.fixture
def deblurred(viewer, dock, press):
    """Deblur an image as "a", and return the Compare widget."""

    def run(image=PROBLEM.image, sigma=1.5, method="adaptive"):
        viewer.add_image(image, name="a", scale=(0.1, 0.1), units="um")
        widget = dock("Deblur")
        widget.psf.sigma.value, widget.settings.method.value = sigma, method
        press(widget, widget.deblur_button)
        return dock("Compare")

    return run


@pytest.fixture
def pair(viewer, dock):
    """The Compare widget, with a blurred image and its truth chosen."""
    viewer.add_image(PROBLEM.truth, name="=truth", scale=(0.1, 0.1), units="um")
    viewer.add_image(PROBLEM.image, name="$image$", scale=(0.1, 0.1), units="um")
    viewer.layers.select_all()
    return dock("Compare")


def test_a_result_is_chosen_with_its_source_and_shown_side_by_side(viewer, deblurred, press):
    widget = deblurred()
    source, restored = viewer.layers["a"], viewer.layers["a restored"]
    assert widget.choice.layers() == [source, restored]
    before = list(restored.contrast_limits)
    press(widget, widget.views.side_button)
    assert viewer.canvas.grid.actual_shape(viewer.layers) == (1, 2)
    source.contrast_limits = (120, 300)
    assert list(restored.contrast_limits) == [120, 300]
    press(widget, widget.views.normal_button)
    source.contrast_limits = (100, 200)
    assert (viewer.canvas.grid.enabled, list(restored.contrast_limits)) == (False, before)


def test_the_wipe_moves_and_goes_away(viewer, pair, press, qtbot):
    press(pair, pair.views.wipe_button)
    pair.views.divider.value = 0.25
    assert_array_equal(viewer.layers[-1].data, PROBLEM.truth[:, :32])
    assert [layer.visible for layer in viewer.layers] == [False, True, True]
    viewer.layers.remove("$image$")
    qtbot.waitUntil(lambda: [layer.visible for layer in viewer.layers] == [True])


def test_the_difference_lines_up_a_region(viewer, pair, press):
    pair.choice.value = [viewer.layers[1]]
    assert "exactly 2" in press(pair, pair.views.difference_button)
    part = viewer.add_image(
        np.zeros((20, 30), "u2"), scale=(0.1, 0.1), translate=(1, 2), units="um"
    )
    pair.choice.value = [viewer.layers[1], part]
    press(pair, pair.views.difference_button)
    assert_array_equal(viewer.layers[-1].data, -1.0 * PROBLEM.image[10:30, 20:50])
    assert_allclose(viewer.layers[-1].translate, (1, 2))


def test_the_profile_follows_the_line_with_physical_widths(viewer, dock, press, qtbot):
    for sigma in (2, 4):
        ridge = np.tile(np.exp(-((np.arange(80) - 40) ** 2) / (2 * sigma**2)), (60, 1))
        viewer.add_image(
            ridge, name=f"σ{sigma}", scale=(500, 500), units="nm", translate=(900, 900)
        )
    viewer.layers.select_all()
    curves = dock("Compare").curves
    assert "draw a line" in press(curves, curves.profile_button)
    viewer.layers["profile line"].add_lines([[[30, 10], [30, 70]]])
    qtbot.waitUntil(lambda: curves.widths.value == "σ2: FWHM 2.38 µm\nσ4: FWHM 4.72 µm")
    assert curves.plot.figure.axes[0].lines[0].get_xdata()[-1] == pytest.approx(30)


def test_spectra_show_what_the_blur_removed(pair, press):
    press(pair.curves, pair.curves.spectra_button)
    pair.curves.plot.figure.canvas.draw()
    truth, image = pair.curves.plot.figure.axes[0].lines
    assert truth.get_xdata()[-1] == pytest.approx(5)
    assert image.get_ydata()[19] / truth.get_ydata()[19] == pytest.approx(
        np.exp(-((2 * np.pi * 1.5 * 20 / 128) ** 2)), rel=0.3
    )


def test_the_table_and_its_csv(viewer, pair, press, tmp_path):
    table = pair.measurements
    press(pair, table.measure_button)
    assert table.rows["=truth"]["Resolution (µm)"] < table.rows["$image$"]["Resolution (µm)"]
    assert table.rows["$image$"]["Noise"] > 2
    table.reference.value = viewer.layers["=truth"]
    press(pair, table.measure_button)
    table.export(tmp_path / "a.csv")
    header, same, image = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert (header, same) == (
        ["Layer", "Rel. error", "PSNR", "MSSIM"],
        ["'=truth", "0.0", "inf", "1.0"],
    )
    assert float(image[1]) == pytest.approx(rms(PROBLEM.image - PROBLEM.truth) / rms(PROBLEM.truth))
    assert table.table.shape == (2, 3)


def test_rivals_use_the_same_psf(viewer, deblurred, press):
    widget = deblurred()
    for name, button in widget.rivals.buttons.items():
        press(widget, button)
        assert PROBLEM.gain(viewer.layers[f"a {name}"].data) > 2
    assert len(widget.choice.layers()) == 5


def test_rivals_need_a_result_and_can_be_cancelled(viewer, pair, deblurred, press):
    assert "run Deblur first" in press(pair, pair.rivals.buttons["TV"])
    deblurred()
    count, pair.rivals.iterations.value = len(viewer.layers), 5000
    pair.rivals.add("Richardson-Lucy")
    assert press(pair, pair.tasks.cancel_button) == "Cancelled."
    assert len(viewer.layers) == count


@pytest.mark.parametrize("sigma", [1.5, 3.0])
def test_the_residual_is_noise_or_warns_of_a_wrong_psf(viewer, deblurred, press, sigma):
    widget = deblurred(sigma=sigma)
    press(widget, widget.trust.check_button)
    assert widget.trust.verdict.value.startswith("Warning") == (sigma == 3)
    if sigma == 1.5:
        assert rms(viewer.layers["a residual"].data) == pytest.approx(0.93, abs=0.1)


def test_the_published_method_shows_gcv_with_k_marked(viewer, deblurred, press):
    widget = deblurred(brightfield().image, method="projection")
    press(widget, widget.trust.check_button)
    k = viewer.layers["a restored"].metadata["napari-epp"]["k"]
    (gcv, mark), (_, other_mark) = (axes.lines for axes in widget.trust.plot.figure.axes)
    assert mark.get_xdata()[0] == other_mark.get_xdata()[0] == k
    assert gcv.get_xdata()[gcv.get_ydata().argmin()] == pytest.approx(1.5 * k, rel=0.1)


def test_a_sharp_layer_is_blurred_and_deblur_takes_up_its_psf(viewer, dock, press, qtbot):
    viewer.add_image(truth := brightfield().truth, name="a")
    widget, deblurring = dock("Compare"), dock("Deblur")
    form = widget.simulation
    form.psf.kind.value, form.psf.radius.value = "disk", 4
    form.noise.value, form.percent.value = "white", 2
    press(widget, form.blur_button)
    clean = ndimage.convolve(truth, psf.disk(4), mode="reflect")
    assert rms(viewer.layers["a blurred"].data - clean) == pytest.approx(
        0.02 * rms(clean), rel=0.05
    )
    qtbot.waitUntil(lambda: (deblurring.psf.kind.value, deblurring.psf.radius.value) == ("disk", 4))

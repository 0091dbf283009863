from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import beads
from scipy import signal
from widget_scenes import FRAMES, IMAGE, hurry, names, report

from napari_epp import deblur, psf
from napari_epp.widgets.report import methods_paragraph

SPACING = (0.2, 0.05, 0.05)


def titles(widget):
    return [axes.get_title() for axes in widget.plot.figure.axes]


def said(widget, press):
    return press(widget, widget.deblur_button) or report(widget)


def test_a_model_becomes_a_calibrated_layer_that_deblur_can_use(viewer, dock, press, enter):
    kernel = psf.confocal(spacing=SPACING, na=1.4, immersion=1.515, emission=520)
    image = np.tile(IMAGE[:32, :32], (6, 1, 1))
    viewer.add_image(image, scale=SPACING, units="um")
    widget = dock("PSF")
    enter(kind="confocal", na="1.4", immersion="1.515", emission="520")
    press(widget, widget.add_button)
    layer = viewer.layers["confocal PSF"]
    assert_allclose(layer.data, kernel)
    assert_allclose(layer.scale, SPACING)
    assert titles(widget) == ["xy (µm)", "xz (µm)"]

    deblurring = dock("Deblur")
    enter(kind="layer")
    press(deblurring, deblurring.deblur_button)
    expected = deblur(image, kernel, spacing=SPACING).restored
    assert_allclose(viewer.layers[-1].data, expected, rtol=1e-3)


def test_widths_are_physical_and_undersampling_is_pointed_out(dock, press, enter):
    widget = dock("PSF")
    dock("Deblur").image.pixel_size.value = "0.1"
    enter(sigma=3)
    press(widget, widget.show_button)
    assert (widget.widths.value, widget.warning.value) == ("FWHM: y 0.709, x 0.709 µm", "")
    enter(sigma=0.6)
    press(widget, widget.show_button)
    assert "undersampled" in widget.warning.value


def test_a_measured_psf_is_cleaned(viewer, dock, press, enter):
    viewer.add_image(bead := beads((40, 40), [(15.4, 22.7)], (2, 2)))
    widget = dock("PSF")
    enter(kind="layer")
    assert "background" in press(widget, widget.add_button)
    assert_allclose(viewer.layers[-1].data, psf.measured(bead).array)


def test_beads_are_distilled_and_marked(viewer, dock, press):
    positions = [(12, 2, 50), (12, 25, 25), (11.5, 70.2, 70.6)]
    field = beads((25, 100, 100), positions, (2, 2, 2))
    source = viewer.add_image(field, name="a", scale=(0.2, 0.1, 0.1), translate=(0, 5, 5))
    viewer.dims.set_current_step(0, 3)
    widget = dock("PSF")
    assert press(widget, widget.beads_button).startswith("Beads: 2 used, 1 clipped.")
    assert viewer.dims.current_step[0] == 12
    points = viewer.layers["a beads"]
    marks = sorted(zip(map(tuple, points.data), points.features["verdict"], strict=True))
    assert [verdict for _, verdict in marks] == ["clipped", "used", "used"]
    place = source.data_to_world(positions[2])[1:]
    assert_allclose(points.data_to_world(marks[2][0]), place, atol=0.01)
    assert viewer.layers["a PSF"].data.sum() == pytest.approx(1)
    source.data = np.zeros((5, 9, 9))
    assert "blank" in press(widget, widget.beads_button)


def test_distilling_again_replaces_the_psf_unless_it_was_renamed(viewer, dock, press):
    viewer.add_image(beads((60, 60), [(20, 20), (40.4, 42)], (1.5, 1.5)), name="a")
    widget, form = dock("PSF"), dock("Deblur").psf
    for _ in range(2):
        press(widget, widget.beads_button)
    assert names(viewer) == ["a", "a PSF", "a beads"]
    viewer.layers["a PSF"].name = "kept"
    press(widget, widget.beads_button)
    assert names(viewer) == ["a", "kept", "a PSF", "a beads"]
    assert (form.kind.value, form.fields["layer"].value) == ("layer", viewer.layers["a PSF"])


def test_deblur_takes_up_the_distilled_psf_and_warns_of_a_bead_field(viewer, dock, press, enter):
    field = viewer.add_image(beads((80, 80), [(20, 20), (55.4, 60)], (1.5, 1.5)), name="beads")
    target, deblurring = viewer.add_image(IMAGE, name="target"), dock("Deblur")
    deblurring.components.value = False
    enter(kind="layer", layer=field)
    assert "2 beads" in said(deblurring, press)
    viewer.layers.selection.active = field
    press(widget := dock("PSF"), widget.beads_button)
    viewer.layers.selection.active = target
    assert said(deblurring, press).splitlines()[1] == "PSF: the mean of 2 beads."
    assert deblurring.psf.fields["layer"].value is viewer.layers["beads PSF"]
    expected = deblur(IMAGE, viewer.layers["beads PSF"].data).restored
    assert_allclose(viewer.layers["target restored"].data, expected, rtol=1e-3)


def test_the_fit_to_beads_finds_their_aberration(viewer, dock, press, enter):
    lens, spacing = {"na": 1.2, "immersion": 1.333, "emission": 520}, (0.25, 0.1, 0.1)
    true = psf.Microscope(spherical=(0.6, 0), **lens).array(spacing)
    scene = np.zeros((21, 32, 32))
    scene[10, 16, 16] = 3000 / true.max()
    field = np.random.default_rng(0).poisson(signal.fftconvolve(scene, true, "same") + 20)
    viewer.add_image(field, name="a", scale=spacing, units="um", metadata=lens)
    widget = dock("PSF")
    assert "spherical aberration" in press(widget, widget.bead_fit_button)
    assert titles(widget) == [f"{t} {v} (µm)" for v in ("xy", "xz") for t in ("beads", "fitted")]
    assert viewer.layers["a PSF"].data.max() == pytest.approx(true.max(), rel=0.15)
    viewer.add_image(FRAMES[:3, :20, :20], scale=spacing, units="um")
    hurry(deblurring := dock("Deblur"))
    press(deblurring, deblurring.deblur_button)
    methods = methods_paragraph(deblurring.selection.run)
    assert ": widefield, NA 1.2 water, emission 520 nm, fitted to the image of one bead" in methods


class TestTheFit:
    """A stand-in finds coma at once; what the real fit finds is tested with it."""

    @pytest.fixture(autouse=True)
    def fits(self, viewer, monkeypatch):
        def fit(channels):
            fits.append(channels)
            yield from ()
            return replace(channels[0].optics, coma=(0.5, 0))

        fits = []
        monkeypatch.setattr("napari_epp.widgets.optics.models._fits", {})
        monkeypatch.setattr("napari_epp.plans.psf_fit.fit_pupil", fit)
        lens = {"na": 1.2, "immersion": "water", "emission": 520, "pinhole": 1}
        viewer.add_image(FRAMES.copy(), scale=(0.3, 0.1, 0.1), units="um", metadata=lens)
        return fits

    SIDE_BY_SIDE = tuple(f"{t} {v} (µm)" for v in ("xy", "xz") for t in ("nominal", "fitted"))

    def test_it_is_said_shown_applied_and_can_be_switched_off(
        self, viewer, dock, press, settle, fits
    ):
        widget, showing = dock("Deblur"), dock("PSF")
        hurry(widget)
        status = said(widget, press)
        assert "fitted to the image" in status
        assert "The objective shows coma" in status
        assert "The objective shows coma" in press(showing, showing.show_button)
        assert tuple(titles(showing)) == self.SIDE_BY_SIDE
        widget.apply_to([viewer.add_image(FRAMES[::-1], scale=(0.3, 0.1, 0.1), units="um")])
        assert "fitted beforehand" in (settle(widget) or report(widget))
        widget.selection.select([viewer.layers["Image"]])
        widget.reset_button.native.click()
        widget.settings.fit_psf.native.click()
        assert "fitted" not in said(widget, press)
        assert len(fits) == 1

    def test_one_that_changes_nothing_is_drawn_once(self, dock, press, monkeypatch):
        def fit(channels):
            yield from ()
            return replace(channels[0].optics, coma=(0, 0))

        monkeypatch.setattr("napari_epp.plans.psf_fit.fit_pupil", fit)
        widget = dock("PSF")
        assert "no fault" in press(widget, widget.fit_button)
        assert titles(widget) == ["xy (µm)", "xz (µm)"]

    def test_the_psf_widget_fits_alone_and_deblur_need_not_again(self, viewer, dock, press, fits):
        widget = dock("PSF")
        assert "The objective shows coma" in press(widget, widget.fit_button)
        assert (tuple(titles(widget)), len(viewer.layers)) == (self.SIDE_BY_SIDE, 1)
        hurry(deblurring := dock("Deblur"))
        assert "The objective shows coma" in said(deblurring, press)
        assert len(fits) == 1
        deblurring.selection.layers[0].data[:, :9] += 50
        press(deblurring, deblurring.deblur_button)
        assert len(fits) == 2

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import beads, fluorescence

from napari_epp import deblur, psf


def test_a_model_becomes_a_calibrated_layer_that_deblur_can_use(viewer, dock, press):
    kernel = psf.confocal(spacing=(0.2, 0.05, 0.05), na=1.4, immersion=1.515, emission=520)
    image = np.tile(fluorescence((32, 32)).image, (6, 1, 1))
    viewer.add_image(image, scale=(0.2, 0.05, 0.05), units="um")
    widget = dock("PSF")
    widget.psf.kind.value = "confocal"
    widget.psf.na.value, widget.psf.immersion.value, widget.psf.emission.value = (
        "1.4",
        "1.515",
        "520",
    )
    press(widget, widget.add_button)
    layer = viewer.layers["confocal PSF"]
    assert_allclose(layer.data, kernel)
    assert_allclose(layer.scale, (0.2, 0.05, 0.05))
    assert [axes.get_title() for axes in widget.plot.figure.axes] == ["xy (µm)", "xz (µm)"]

    deblurring = dock("Deblur")
    deblurring.psf.kind.value = "layer"
    press(deblurring, deblurring.deblur_button)
    assert_allclose(
        viewer.layers[-1].data, deblur(image, kernel, spacing=(0.2, 0.05, 0.05)).restored, rtol=1e-3
    )


def test_widths_are_physical_and_undersampling_is_pointed_out(dock, press):
    widget = dock("PSF")
    widget.image.pixel_size.value, widget.psf.sigma.value = "0.1", 3
    press(widget, widget.show_button)
    assert (widget.widths.value, widget.warning.value) == ("FWHM: y 0.709 µm, x 0.709 µm", "")
    widget.psf.sigma.value = 0.6
    press(widget, widget.show_button)
    assert "undersampled" in widget.warning.value


def test_a_measured_psf_is_cleaned(viewer, dock, press):
    viewer.add_image(bead := beads((40, 40), [(15.4, 22.7)], (2, 2)))
    widget = dock("PSF")
    widget.psf.kind.value = "layer"
    assert "background" in press(widget, widget.add_button)
    assert_allclose(viewer.layers[-1].data, psf.measured(bead).array)


def test_beads_are_distilled_and_marked(viewer, dock, press):
    positions = [(12, 2, 50), (12, 25, 25), (11.5, 70.2, 70.6)]
    source = viewer.add_image(
        beads((25, 100, 100), positions, (2, 2, 2)),
        name="a",
        scale=(0.2, 0.1, 0.1),
        translate=(0, 5, 5),
    )
    widget = dock("PSF")
    assert press(widget, widget.beads_button) == "Beads: 2 used, 1 clipped."
    points = viewer.layers["a beads"]
    marks = sorted(zip(map(tuple, points.data), points.features["verdict"], strict=True))
    assert [verdict for _, verdict in marks] == ["clipped", "used", "used"]
    assert_allclose(
        points.data_to_world(marks[2][0]), source.data_to_world(positions[2])[1:], atol=0.01
    )
    assert viewer.layers["a PSF"].data.sum() == pytest.approx(1)
    source.data = np.zeros((5, 9, 9))
    assert "blank" in press(widget, widget.beads_button)

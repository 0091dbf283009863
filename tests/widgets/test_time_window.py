import numpy as np
from numpy.testing import assert_array_equal
from scenes import OFFSET, blocks
from scipy import ndimage
from widget_scenes import IMAGE

from napari_epp.widgets.report import methods_paragraph

LIGHT = ndimage.gaussian_filter(blocks((40, 48)) / 8, 2)
FILM = (OFFSET + np.random.default_rng(0).poisson(LIGHT, (7, 40, 48))).astype(np.uint16)


def test_a_good_verdict_leads_to_the_window_and_its_preview(viewer, widget, press, qtbot):
    viewer.add_image(IMAGE)
    qtbot.waitUntil(lambda: not widget.settings.time_window.native.isVisible())
    viewer.layers.clear()
    viewer.add_image(FILM, name="film", axis_labels=("t", "y", "x"))
    qtbot.waitUntil(widget.settings.time_window.native.isVisible)
    press(widget, widget.deblur_button)
    assert widget.runs.line.value.startswith("Good")
    assert "time window" in widget.runs.remedy.value
    assert "independent" not in methods_paragraph(widget.selection.run)

    press(widget, widget.runs.step_button)
    assert widget.settings.time_window.value == 7
    assert not widget.runs.remedy.value
    assert "frames on average" in widget.runs.details.value
    for words in ("(time window 7)", "not independent"):
        assert words in methods_paragraph(widget.selection.run)

    viewer.dims.set_current_step(0, 3)
    widget.preview.button.native.click()
    qtbot.waitUntil(lambda: "Preview of" in widget.preview.tasks.status.value, timeout=60_000)
    (preview,) = widget.preview.layers.values()
    assert_array_equal(preview.data[0], viewer.layers["film restored"].data[3])

import re

import dask.array as da
import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent
from numpy.testing import assert_array_equal
from scenes import beads

from napari_epp.common import METADATA_KEY
from napari_epp.psf import Gaussian
from napari_epp.widgets.deblur.widget import deblur_and_compare

SPACING, SPOT = (0.3, 0.1, 0.1), (14, 20, 41)
WIDE, NARROW = (beads((30, 48, 64), [SPOT], (z, 2, 2)) for z in (4, 2))


@pytest.fixture
def sections(viewer, dock, settle):
    viewer.add_image(WIDE, name="wide", scale=SPACING, units="um")
    viewer.add_image(da.from_array(NARROW, 16), name="narrow", scale=SPACING, units="um")
    viewer.layers.select_all()
    widget = dock("Compare")
    widget.sections_button.native.click()
    settle(widget.sections)
    return widget.sections


@pytest.fixture
def act(sections, qtbot, settle):
    """Send mouse events to pixels (row, column) of a view of the second volume."""

    def send(name, *events, step=0):
        canvas = sections.canvas.figure.canvas
        canvas.draw()
        axes = sections.canvas.figure.axes[1]
        picture = axes.images[["xy", "xz", "yz"].index(name)]
        left, right, bottom, top = picture.get_extent()
        for kind, pixel in events:
            down, across = (np.add(pixel, 0.5) - sections.montage.starts(name)) / picture.get_size()
            place = left + across * (right - left), top + down * (bottom - top)
            MouseEvent(
                f"{kind}_event", canvas, *axes.transData.transform(place), 1, step=step
            )._process()
        qtbot.wait(60)
        settle(sections)

    return send


def click(pixel):
    return ("button_press", pixel), ("button_release", pixel)


def widths(sections):
    return [float(width) for width in re.findall(r"FWHM ([\d.]+)", sections.profile.widths.value)]


def test_the_views_are_linked_to_each_other_and_to_napari(window, viewer, sections, act, qtbot):
    act("xy", *click(SPOT[1:]))
    act("xz", *click((9, SPOT[2])))
    assert (sections.point, viewer.dims.current_step[0]) == ((9, *SPOT[1:]), 9)
    for cuts, volume in zip(sections.montage.cuts, (WIDE, NARROW), strict=True):
        assert_array_equal(cuts["xy"], volume[9])
        assert_array_equal(cuts["xz"], volume[:, 20])
        assert_array_equal(cuts["yz"], volume[:, :, 41].T)
    assert "axial FWHM" in sections.profile.widths.value
    assert widths(sections) == pytest.approx([2.355 * 0.3 * z for z in (4, 2)], rel=0.03)
    viewer.dims.set_current_step(0, 14)
    qtbot.waitUntil(lambda: np.array_equal(sections.montage.cuts[0]["xy"], WIDE[14]))
    assert sections.native.window().height() <= 700


def test_projections_and_a_profile_drawn_in_one(sections, act, monkeypatch):
    monkeypatch.setattr("napari_epp.widgets.compare.montage.SLAB_PIXELS", 20_000)
    sections.mode.value = True
    act("yz")
    for name, expected in {"xy": NARROW.max(0), "xz": NARROW.max(1), "yz": NARROW.max(2).T}.items():
        assert_array_equal(sections.montage.cuts[1][name], expected)
    act("yz", ("button_press", (5, 14)), ("motion_notify", (30, 14)), ("button_release", (40, 14)))
    assert "axial" not in sections.profile.widths.value
    assert widths(sections) == pytest.approx([2.355 * 0.2] * 2, rel=0.04)


def test_scrolling_zooms_in_on_the_pointer(sections, act):
    act("xy", ("scroll", SPOT[1:]), step=1)
    assert sections.montage.box[1:] == (slice(4, 36), slice(25, 57))
    assert_array_equal(sections.montage.cuts[0]["xy"], WIDE[sections.point[0], 4:36, 25:57])


def test_the_demo_ends_with_the_crosshair_on_an_object(window, viewer, qtbot, settle):
    stack = 100 + beads((8, 20, 24), [(3, 7, 15)], (1.5, 1.5, 1.5))
    carried = {METADATA_KEY: {"axes": "ZYX", "psf": Gaussian((1.2, 1.2, 1.2))}}
    viewer.add_image(stack, name="bead", scale=SPACING, units="um", metadata=carried)
    widget = deblur_and_compare(viewer)
    qtbot.waitUntil(lambda: "bead restored" in viewer.layers, timeout=120_000)
    compare = widget.open_tab("Compare")
    qtbot.waitUntil(lambda: compare.sections.montage is not None)
    settle(compare.sections)
    assert compare.sections.point == (3, 7, 15)
    assert len(compare.sections.montage.cuts) == 2

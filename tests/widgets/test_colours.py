"""Before and after, with all channels in their colours."""

import threading

import numpy as np
import pytest
from napari.layers.shapes._shape_list import ShapeList
from numpy.testing import assert_array_equal
from widget_scenes import FRAMES, names

from napari_epp.common import finish
from napari_epp.images import Channel
from napari_epp.widgets.layers.adding import warm_up_shapes

COLOURS = {"a": "red", "b": "green", "c": "gray"}


@pytest.fixture
def three(viewer, dock, widget, run):
    """Two dyes of very different brightness and transmitted light, deblurred and compared."""
    for (name, colour), plane, gain in zip(COLOURS.items(), FRAMES, (1, 9, 3), strict=False):
        channel = Channel(kind="transmitted" if name == "c" else None)
        noted = {"napari-epp": {"axes": "YX", "channels": (channel,)}}
        look = {"colormap": colour, "blending": "additive", "opacity": 0.3 if name == "c" else 1}
        viewer.add_image(gain * plane, name=name, metadata=noted, **look)
    viewer.layers.select_all()
    widget.components.value = True
    run()
    return dock("Compare")


def cells(viewer):
    grid, layers = viewer.canvas.grid, viewer.layers
    return [[layers[i].name for i in own] for _, own in grid.iter_viewboxes(layers)]


def looks(viewer):
    return [(layer.name, layer.visible, tuple(layer.contrast_limits)) for layer in viewer.layers]


def test_every_view_merges_them_in_their_own_ranges_and_leaves_no_trace(
    viewer, widget, three, press, qtbot
):
    restored = [f"{name} restored" for name in COLOURS]
    assert names(viewer)[-6:] == [*COLOURS, *restored]
    before = looks(viewer)
    ranges = {name: limits for name, _, limits in before}
    press(widget, widget.compare_button)
    assert cells(viewer) == [list(COLOURS), restored]
    assert {name: limits for name, _, limits in looks(viewer)} == ranges

    three.layer_list.channel.value = 1
    qtbot.waitUntil(lambda: cells(viewer) == [["b"], ["b restored"]])
    press(three, three.parts_button)
    assert cells(viewer) == [["b smooth"], ["b correction"]]
    assert "red adds light" in three.views.caption.value
    assert {name: limits for name, _, limits in looks(viewer)} == ranges

    press(widget, widget.compare_button)
    three.layer_list.channel.value = -1
    press(three, three.views.wipe_button)
    shown = [layer for layer in viewer.layers if layer.visible]
    assert [layer.name for layer in shown] == [*restored, "a wipe", "b wipe", "c wipe"]
    assert [tuple(layer.contrast_limits) for layer in shown[3:]] == [ranges[n] for n in COLOURS]
    press(three, three.views.normal_button)
    assert looks(viewer) == before

    press(three, three.baselines.buttons["Wiener"])
    assert cells(viewer) == [list(COLOURS), restored, [f"{name} Wiener" for name in COLOURS]]
    press(three, three.views.normal_button)
    assert looks(viewer)[3:] == before
    assert not any(layer.visible for layer in viewer.layers[:3])


def test_the_difference_names_the_one_channel_that_it_shows(three, press):
    press(three, three.views.difference_button)
    assert three.views.caption.value.startswith("This is a. Red is where restored")


def test_the_sections_merge_them(viewer, three, settle):
    three.show_sections()
    settle(three.sections)
    raw = three.sections.canvas.figure.axes[0].images[0].get_array().astype(int)
    for colour, plane in zip((0, 1), FRAMES, strict=False):  # blue holds only the grey channel
        dye, is_clear = raw[..., colour] - raw[..., 2], raw[..., colour] < 255
        assert np.corrcoef(dye[is_clear], plane[is_clear])[0, 1] > 0.99
    styles = three.layer_list.styles()
    assert [np.argmax(style["color"]) for style in styles.values()] == [0, 1, 0, 1]
    assert [style["linestyle"] for style in styles.values()] == ["--", "--", "-", "-"]


def test_a_layer_with_a_channel_axis_is_merged_too(viewer, dock, run, press, settle):
    stack = np.stack([FRAMES[:2], 9 * FRAMES[2:4]], axis=1)
    viewer.add_image(stack, name="a", axis_labels="tcyx")
    run()
    compare, before, restored = dock("Compare"), looks(viewer), viewer.layers["a restored"].data
    press(compare, compare.views.side_button)
    assert cells(viewer) == [[f"{n} channel {c}" for c in (0, 1)] for n in ("a", "a restored")]
    dim, bright = (viewer.layers[f"a restored channel {c}"] for c in (0, 1))
    assert_array_equal(bright.data[:, 0], restored[:, 1])
    assert [x.colormap.colors[-1, :3].tolist() for x in (dim, bright)] == [[0, 1, 1], [1, 0, 1]]
    assert bright.contrast_limits[1] > 5 * dim.contrast_limits[1]
    press(compare, compare.views.wipe_button)
    assert_array_equal(viewer.layers["a channel 1 wipe"].data[:, 0], stack[:, 1, :, :24])
    assert sum(layer.visible for layer in viewer.layers) == 4
    press(compare, compare.views.normal_button)
    assert looks(viewer) == before

    viewer.dims.set_point(0, 1)
    compare.show_sections()
    settle(compare.sections)
    cuts = [own["xy"] for own in compare.sections.montage.cuts]
    assert_array_equal(cuts, [*stack[1], *restored[1]])
    compare.measurements.reference.value = viewer.layers["a"]
    press(compare, compare.measurements.measure_button)
    assert next(iter(compare.measurements.rows["channel 1 raw"].values())) == 0
    compare.layer_list.channel.value = 0
    assert [layer.name for layer in compare.layer_list.panes()["raw"]] == ["a channel 0"]


def test_profiles_get_ready_off_the_gui_thread_and_can_be_scaled_alike(
    viewer, dock, press, qtbot, monkeypatch
):
    slow = []  # whether each slow first step was taken in the GUI thread

    def note():
        slow.append(threading.current_thread() is threading.main_thread())

    monkeypatch.setattr("napari.layers.shapes.shapes.warmup_numba_cache", note)
    monkeypatch.setattr("napari_epp.widgets.compare.profiles.load_matplotlib", note)
    for gain in (1, 30):
        viewer.add_image(gain * FRAMES[0].astype(float))
    viewer.layers.select_all()
    curves = dock("Compare").curves
    curves.profile.normalise.value = True
    press(curves, curves.profile_button)
    viewer.layers["profile line"].add_lines([[[20, 2], [20, 45]]])
    qtbot.waitUntil(lambda: bool(curves.profile.widths.value))
    dim, bright = (line.get_ydata().round(6) for line in curves.profile.plot.figure.axes[0].lines)
    assert_array_equal(dim, bright)
    assert (dim.min(), dim.max()) == (0, 1)
    assert (slow[0], slow[-1]) == (False, False)


def test_getting_ready_to_draw_covers_each_kind_of_shape(viewer, monkeypatch):
    """napari's own warm-up leaves out the outlines, which take numba 20 seconds."""
    kinds, add = [], ShapeList.add

    def noting(self, shape, **options):
        kinds.extend(map(type, shape))
        add(self, shape, **options)

    monkeypatch.setattr(ShapeList, "add", noting)
    finish(warm_up_shapes())
    assert {kind.__name__ for kind in kinds} == {"Line", "Rectangle"}

"""What is read from layers and their files, and how results are shown."""

import numpy as np
import pytest
import tifffile
from napari.layers._layer_actions import _split_stack
from napari.utils.history import update_open_history
from numpy.testing import assert_allclose, assert_array_equal
from scenes import fluorescence
from widget_scenes import FRAMES, IMAGE, tags, write_cells

from napari_epp import deblur, psf
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import visible_box
from napari_epp.widgets.layers.reading import image_of


def test_axes_and_pixel_size_come_from_the_layer(viewer, widget, qtbot):
    layer = viewer.add_image(FRAMES)
    cases = [
        ((300, 110, 110), "nm", "abc", ("ZYX", "0.11", "0.3")),
        ((1, 0.1, 0.1), "um", "abc", ("ZYX", "0.1", "1")),
        ((2, 0.1, 0.1), ("s", "um", "um"), "abc", ("TYX", "0.1", "")),
        ((0.5, 0.1, 0.1), ("day", "um", "um"), "abc", ("TYX", "0.1", "")),
        ((1, 1, 1), "pixel", "zyx", ("ZYX", "", "")),
        ((0.1, 0.1, 0.4), "um", "yxz", ("YXZ", "0.1", "0.4")),
    ]
    for layer.scale, layer.units, layer.axis_labels, expected in cases:
        widget.selection.refresh()
        form = widget.image
        assert (form.stack.value, form.pixel_size.value, form.z_step.value) == expected


def test_a_stack_with_z_last_is_deblurred_as_labelled(viewer, run):
    viewer.add_image(np.moveaxis(FRAMES, 0, -1), axis_labels="yxz")
    run()
    expected = deblur(FRAMES, psf.gaussian((1, 1.5, 1.5))).restored
    assert_array_equal(viewer.layers[-1].data, np.moveaxis(expected, 0, -1))


@pytest.mark.parametrize("how", ["channel_axis", "Split Stack", "Split Stack, then the widget"])
def test_split_channels_keep_what_their_file_says(viewer, dock, qtbot, tmp_path, how):
    write_cells(path := tmp_path / "cells.ome.tif")
    if how == "Split Stack":
        dock("Deblur")
    viewer.open(path, plugin="napari", **{"channel_axis": 0} if how == "channel_axis" else {})
    qtbot.wait(1)
    if how != "channel_axis":
        update_open_history(
            str(path if how.endswith("widget") else tmp_path)
        )  # as File > Open does
        _split_stack(viewer.layers)
    viewer.layers.select_all()
    widget = dock("Deblur")
    widget.selection.refresh()
    form, fields = widget.image, widget.psf.fields
    assert (form.stack.value, form.pixel_size.value, form.z_step.value) == ("ZYX", "0.1", "0.4")
    assert [fields[name].value for name in ("kind", "na", "emission")] == [
        "widefield", "1.2", "450, 520",
    ]  # fmt: skip


def test_a_reader_that_renames_and_splits_keeps_the_optics(viewer, tmp_path):
    """As napari-tiff does, which also leaves the file's path on each layer."""
    from napari.layers._source import layer_source

    pixels = write_cells(path := tmp_path / "cells.ome.tif")
    with layer_source(path=str(path), reader_plugin="napari-tiff"):
        layers = viewer.add_image(pixels, channel_axis=0, name=["Channel 0", "Channel 1"])
    images = list(map(image_of, layers))
    assert [(i.axes, i.spacing) for i in images] == [("ZYX", (0.4, 0.1, 0.1))] * 2
    assert [image.channel(0).emission for image in images] == [450, 520]


def test_a_second_scene_gets_its_own_pixel_size(viewer, tmp_path):
    from napari.layers._source import layer_source

    with tifffile.TiffWriter(path := tmp_path / "two.ome.tif") as file:
        for plane, size in zip(FRAMES, (0.1, 0.2), strict=False):
            file.write(plane, metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    with layer_source(path=str(path)):
        found = [image_of(viewer.add_image(plane)).spacing for plane in FRAMES[1:3]]
    assert found == [(0.2, 0.2), None]


def test_what_cannot_be_found_is_a_guess_or_empty(viewer, widget, qtbot):
    viewer.add_image(FRAMES, name="gone layer 0")
    qtbot.waitUntil(lambda: widget.deblur_button.enabled)
    assert tags(widget.image) == {"axes": "guess", "pixel_size": "", "z_step": ""}


def test_a_typed_pixel_size_reaches_the_source_its_kin_and_the_results(viewer, widget, run):
    stranger = viewer.add_image(FRAMES[:3].copy())
    source, sibling = viewer.add_image(FRAMES.reshape(2, 3, 40, 48), channel_axis=0)
    marks = viewer.add_points([[10, 20]])
    viewer.layers.selection.active = source
    widget.selection.refresh()
    widget.image.stack.value = "ZYX"
    widget.image.pixel_size.value, widget.image.z_step.value = "40 nm", "0,25"
    run()
    for layer in (source, sibling, viewer.layers[-1]):
        assert_allclose(layer.scale, (0.25, 0.04, 0.04))
        assert set(map(str, layer.units)) == {"micrometer"}
    assert_allclose(marks.data_to_world((10, 20)), source.data_to_world((0, 10, 20))[1:])
    assert_array_equal(stranger.scale, 1)


def test_other_files_are_calibrated_too_and_the_view_stays(
    window, viewer, widget, run, enter, tmp_path
):
    for name, planes in (("beads", 3), ("cells", 2)):
        write_cells(tmp_path / f"{name}.ome.tif", planes)
        (layer,) = viewer.open(tmp_path / f"{name}.ome.tif", plugin="napari")
    viewer.dims.current_step, viewer.scene.camera.zoom = (1, 1, 0, 0), 40
    viewer.scene.camera.center = (10, 30)
    enter(kind="gaussian", sigma=1.5)
    before = visible_box(viewer, layer)
    run()
    assert str(viewer.layers.units[-1]) == "micrometer"  # which the scale bar shows
    assert visible_box(viewer, layer) == before
    write_cells(tmp_path / "next.ome.tif")
    (layer,) = viewer.open(tmp_path / "next.ome.tif", plugin="napari")
    widget.selection.refresh()
    assert_allclose(layer.scale, (1, 0.4, 0.1, 0.1))
    assert visible_box(viewer, layer)[1:] == (slice(1, 2), slice(0, 40), slice(0, 48))


class TestContrast:
    @staticmethod
    def suits(layer, shown):
        """Little of what is on show is saturated, and its brightest part is not dark."""
        low, high = layer.contrast_limits
        return np.mean(shown > high) < 0.01 and (shown.max() - low) / (high - low) > 0.7

    def test_it_follows_the_channel_and_keeps_what_the_user_set(self, viewer, widget, run):
        viewer.add_image(np.stack([30.0 * IMAGE, IMAGE]), axis_labels="cyx")
        viewer.dims.set_point(0, 1)
        run()
        restored = viewer.layers[-1]
        assert self.suits(restored, restored.data[1])
        restored.contrast_limits = (100, 300)
        viewer.dims.set_point(0, 0)
        assert self.suits(restored, restored.data[0])
        viewer.dims.set_point(0, 1)
        assert list(restored.contrast_limits) == [100, 300]

    def test_it_follows_a_switch_to_3d(self, viewer, widget, run):
        stack = fluorescence((24, 48, 48), psf.gaussian((1, 1.5, 1.5))).image
        viewer.add_image(stack, axis_labels="zyx")
        run()
        restored = viewer.layers[-1]
        flat = list(restored.contrast_limits)
        viewer.dims.ndisplay = 3
        assert self.suits(restored, restored.data.max(axis=0))
        assert restored.contrast_limits[1] > flat[1]
        viewer.dims.ndisplay = 2
        assert list(restored.contrast_limits) == flat

    def test_only_small_parts_are_read(self):
        reads = []

        class Huge:
            shape, dtype, ndim = (2, 30, 20_000, 20_000), np.dtype("u2"), 4

            def __getitem__(self, index):
                reads.append(part := np.broadcast_to(np.uint16(7), self.shape)[index])
                return part

        assert Picture.of(Huge(), "CZYX").limits == (7, 8)
        assert sum(part.size for part in reads) < 20_000**2 / 50

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scenes import BLUR, brightfield, fluorescence, rms
from widget_scenes import FRAMES, IMAGE, dense, psfs

from napari_epp import deblur, psf
from napari_epp.common import finish
from napari_epp.images import Image
from napari_epp.plans import Overrides, Recipe
from napari_epp.runs import Previewer, preview

VOLUME_BLUR = psf.gaussian((1, 1.5, 1.5))
VOLUME = brightfield((32, 40, 40), VOLUME_BLUR)


@pytest.fixture
def shown(widget, qtbot):
    """Do something, and return the preview layers once they have caught up."""

    def after(action=widget.preview.button.native.click):
        qtbot.wait(20)  # for the dock to take its room from the canvas
        widget.preview.tasks.status.set_text("")
        action()
        qtbot.waitUntil(lambda: "Preview of" in widget.preview.tasks.status.value, timeout=60_000)
        return list(widget.preview.layers.values())

    return after


def test_it_follows_the_settings_and_the_view_in_one_layer(viewer, widget, shown):
    image = dense((300, 300))
    source = viewer.add_image(image, scale=(2, 2), translate=(30, 0))
    (layer,) = shown()
    assert_array_equal(layer.data, deblur(image, BLUR).restored)

    def change():
        viewer.scene.camera.zoom *= 4
        for sharpness in (-3, 1, 2):
            widget.settings.sharpness.value = sharpness

    assert shown(change) == [layer]
    assert len(viewer.layers) == 2
    assert layer.data.size < image.size / 6
    corner = np.rint(source.world_to_data(layer.data_to_world((0, 0)))).astype(int)
    box = tuple(map(slice, corner, corner + layer.data.shape))
    final = deblur(image, BLUR, sharpness=2).restored[box]
    assert rms(layer.data - final) < 0.005 * final.std()
    widget.preview.button.native.click()
    assert list(viewer.layers) == [source]


def test_it_shows_the_plane_in_view_in_xy_and_in_xz(window, viewer, widget, shown):
    viewer.add_image(VOLUME.image, axis_labels="zyx")
    final = deblur(VOLUME.image, VOLUME_BLUR).restored
    viewer.dims.set_point(0, 9)
    (layer,) = shown()
    assert layer.translate[0] == 9
    assert rms(layer.data[0] - final[9]) < 0.01 * final[9].std()

    def turn():
        viewer.dims.order = (1, 0, 2)
        viewer.dims.set_point(1, 22)
        viewer.reset_view()

    (layer,) = shown(turn)
    assert (layer.data.shape, layer.translate[1]) == ((32, 1, 40), 22)
    assert rms(layer.data[:, 0] - final[:, 22]) < 0.01 * final[:, 22].std()


def test_a_planes_first_look_is_its_final_picture():
    image, view = Image(IMAGE, "YX"), tuple(slice(0, n) for n in IMAGE.shape)
    whole = deblur(IMAGE, BLUR)
    first = finish(Previewer().steps(image, Overrides(recipe=whole.recipe), view, rough=True))
    assert not first.is_rough
    assert_array_equal(first.pixels, whole.restored)


def test_a_volume_gets_a_rough_look_before_anything_is_solved(
    viewer, widget, qtbot, endless_solver
):
    viewer.add_image(VOLUME.image, axis_labels="zyx")
    viewer.dims.set_point(0, 16)
    qtbot.wait(1)
    widget.preview.set_on(True)
    qtbot.waitUntil(endless_solver[0].is_set, timeout=60_000)
    (layer,) = widget.preview.layers.values()
    assert "rough" in widget.preview.tasks.status.value
    assert rms(layer.data[0] - VOLUME.truth[16]) < 0.9 * rms(VOLUME.image[16] - VOLUME.truth[16])
    widget.preview.set_on(False)


def test_over_a_result_it_shows_progress_and_no_rough_look(viewer, widget, run, qtbot, request):
    viewer.add_image(FRAMES, axis_labels="zyx")
    run()
    started, _ = request.getfixturevalue("endless_solver")
    widget.preview.button.native.click()
    qtbot.waitUntil(started.is_set)
    qtbot.waitUntil(widget.preview.tasks.cancel_button.native.isVisible)
    assert not widget.preview.layers
    widget.preview.tasks.cancel_button.native.click()
    assert not widget.preview.is_on


def test_a_new_sharpness_over_a_result_previews_what_a_run_would_give(viewer, widget, run, shown):
    viewer.add_image(IMAGE)
    run()
    widget.settings.sharpness.value = 2
    assert_array_equal(shown()[0].data, deblur(IMAGE, BLUR, sharpness=2).restored)


def test_a_composite_shows_every_channel_with_its_own_sharpness(viewer, widget, shown):
    viewer.add_image(FRAMES[:2], channel_axis=0)
    viewer.layers.select_all()
    widget.settings.each_sharpness.value = "-2, 3"
    layers = shown()
    for layer, plane, sharpness in zip(layers, FRAMES, (-2, 3), strict=False):
        assert_array_equal(layer.data, deblur(plane, BLUR, sharpness=sharpness).restored)
    assert [x.colormap.name for x in layers] == ["magenta", "green"]
    assert [x.blending for x in layers] == ["translucent_no_depth", "additive"]


def test_so_does_a_stack_of_channels(viewer, widget, shown):
    viewer.add_image(FRAMES[:2])
    viewer.dims.set_point(0, 1)
    widget.settings.each_sharpness.value = "-2, 3"
    assert_array_equal(shown()[0].data[0], deblur(FRAMES[1], BLUR, sharpness=3).restored)


def test_an_edit_in_place_brings_new_estimates(viewer, dock, widget, shown, enter):
    viewer.add_image(image := IMAGE.copy())
    enter(sigma=0)
    shown()
    image[...] = fluorescence((64, 80), psf.gaussian(2.5), seed=1).image // 4
    (layer,) = shown(widget.preview.refresh)
    assert_array_equal(layer.data, deblur(image, psfs(widget)).restored)
    assert psfs(widget) == deblur(image).recipe.psf != deblur(IMAGE).recipe.psf


def test_estimates_go_on_where_a_cancelled_preview_left_them(monkeypatch):
    calls, estimate = [], preview.estimate
    monkeypatch.setattr(preview, "estimate", lambda *args: calls.append(1) or estimate(*args))
    previewer, view = Previewer(), (slice(0, 64), slice(0, 80))
    steps = previewer.steps(Image(IMAGE, "YX"), Overrides(recipe=Recipe(psf=BLUR)), view)
    next(steps), next(steps)
    steps.close()
    sharper = Recipe(psf=BLUR).with_settings(sharpness=1)
    patch = finish(previewer.steps(Image(IMAGE, "YX"), Overrides(recipe=sharper), view))
    assert_array_equal(patch.pixels, deblur(IMAGE, sharper).restored)
    assert len(calls) == 1


@pytest.mark.parametrize("method", ["adaptive", "projection"])
def test_rgb(viewer, widget, shown, method):
    rgb = (np.moveaxis(FRAMES[:4], 0, -1) // 8).astype("u1")
    viewer.add_image(rgb, rgb=True)
    widget.settings.method.value = method
    assert_array_equal(shown()[0].data, deblur(rgb, BLUR, channel_axis=-1, method=method).restored)


def test_deleting_its_layer_turns_it_off(viewer, widget, shown, qtbot):
    viewer.add_image(IMAGE)
    viewer.layers.remove(shown()[0])
    qtbot.waitUntil(lambda: not widget.preview.is_on)


def test_a_new_sharpness_keeps_the_estimates(viewer, widget, shown, monkeypatch):
    calls, estimate = [], preview.estimate
    monkeypatch.setattr(preview, "estimate", lambda plan: calls.append(1) or estimate(plan))
    viewer.add_image(IMAGE)
    shown()
    shown(lambda: setattr(widget.settings.sharpness, "value", 2))
    assert len(calls) == 1

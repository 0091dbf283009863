import gc
import threading
import tracemalloc
import weakref

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scenes import BLUR, beads, fluorescence, rms
from typer.testing import CliRunner

from napari_epp import deblur, load_recipe, psf
from napari_epp.cli._command import app
from napari_epp.methods.adaptive.method import Adaptive

IMAGE = fluorescence().image
FRAMES = np.stack([fluorescence((40, 48), seed=seed).image for seed in range(6)])
ROLES = ("smooth", "correction", "restored")


@pytest.fixture
def widget(dock):
    widget = dock("Deblur")
    widget.psf.sigma.value = 1.5
    return widget


@pytest.fixture
def run(widget, press):
    return lambda: press(widget, widget.deblur_button)


def names(viewer):
    return [layer.name for layer in viewer.layers]


def test_it_adds_three_layers_that_overlay_the_source(viewer, run):
    affine = [[1, 0.2, 5], [0, 1, -3], [0, 0, 1]]
    source = viewer.add_image(
        IMAGE,
        name="<b>a",
        colormap="green",
        scale=(0.2, 0.1),
        units="nm",
        translate=(4, 9),
        rotate=30,
        affine=affine,
    )
    status, expected = run(), deblur(IMAGE, BLUR, spacing=(2, 1))
    assert names(viewer) == ["<b>a", *(f"<b>a {role}" for role in ROLES)]
    assert status.startswith(f"k = {expected.k:,}, {expected.iterations} iterations, ")
    for role, layer in zip(ROLES, viewer.layers[1:], strict=True):
        assert_array_equal(layer.data, getattr(expected, role))
        assert_allclose(layer.data_to_world((7, 11)), source.data_to_world((7, 11)))
        assert layer.units == source.units
        assert layer.metadata["napari-epp"]["settings"]["gain"] == expected.settings.gain
    correction, restored = viewer.layers[2:]
    assert (restored.colormap.name, restored.visible) == ("green", True)
    assert sum(correction.contrast_limits) == 0
    assert correction.colormap.map([0.5]).min() > 0.9


def test_with_nothing_set_it_estimates_the_blur_and_says_so(viewer, dock, press):
    problem, widget = fluorescence((128, 128)), dock("Deblur")
    viewer.add_image(problem.image)
    assert "estimated from the image" in press(widget, widget.deblur_button)
    assert problem.gain(viewer.layers[-1].data) > 3
    press(widget, widget.psf.estimate_buttons[0])
    assert widget.psf.sigma.value == pytest.approx(1.5, rel=0.2)


def test_the_published_method_is_one_choice_away(viewer, widget, run):
    viewer.add_image(IMAGE)
    assert not widget.advanced.is_open
    widget.settings.method.value = "projection"
    widget.settings.fields["k"].value, widget.settings.fields["p"].value = "900", "1.3"
    assert run().startswith("k = 900")
    assert_array_equal(
        viewer.layers[-1].data, deblur(IMAGE, BLUR, method="projection", k=900, p=1.3).restored
    )


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_only_the_chosen_psfs_fields_show_and_they_fit_the_dock(viewer, widget, qtbot, theme):
    viewer.theme = theme
    viewer.add_image(FRAMES, scale=(0.3, 0.1, 0.1))
    for kind in widget.psf.kind.choices:
        widget.psf.kind.value = kind
        qtbot.wait(10)
        assert widget.psf.pinhole.visible == (kind == "confocal")
        assert widget.psf.sigma.visible == (kind == "gaussian")
        size = widget.native.widget().sizeHint()
        assert size.height() <= 700
        assert (
            widget.native.widget().minimumSizeHint().width() <= widget.native.minimumWidth() <= 400
        )


def test_the_button_is_off_and_says_why(viewer, widget, qtbot):
    assert not widget.deblur_button.enabled
    assert "Open an image" in widget.hint.value
    image = viewer.add_image(IMAGE)
    qtbot.waitUntil(lambda: widget.deblur_button.enabled)
    for add, kind in ((lambda: viewer.add_labels(IMAGE), "labels"), (viewer.add_shapes, "shapes")):
        add()
        qtbot.waitUntil(lambda kind=kind: f"is a {kind} layer" in widget.hint.value)
        assert not widget.deblur_button.enabled
    widget.image.layer.value = image
    qtbot.waitUntil(lambda: widget.deblur_button.enabled)


def test_a_second_run_replaces_or_keeps(viewer, widget, run):
    viewer.add_image(IMAGE, name="a")
    run()
    viewer.layers.selection.active = viewer.layers["a restored"]  # still means its source
    widget.settings.sharpness.value = 2
    run()
    assert len(viewer.layers) == 4
    assert_array_equal(viewer.layers["a restored"].data, deblur(IMAGE, BLUR, sharpness=2).restored)
    widget.keep_earlier.value = True
    run()
    assert len(viewer.layers) == 7


def test_kept_estimates_serve_the_next_image(viewer, widget, run):
    viewer.add_image(IMAGE)
    run()
    widget.settings.keep_button.native.click()
    viewer.add_image(other := 3 * IMAGE[::-1])
    run()
    assert_array_equal(
        viewer.layers[-1].data, deblur(other, BLUR, settings=deblur(IMAGE, BLUR).settings).restored
    )


def test_rgba(viewer, run):
    rgba = (np.moveaxis(FRAMES[:4], 0, -1) // 8).astype("u1")
    viewer.add_image(rgba, rgb=True, scale=(2, 3))
    run()
    assert [(layer.rgb, layer.ndim) for layer in viewer.layers[1:]] == [
        (True, 2),
        (False, 2),
        (True, 2),
    ]
    assert_array_equal(viewer.layers[-1].data, deblur(rgba, BLUR, channel_axis=-1).restored)


def test_the_third_axis_is_shown_and_can_be_changed(viewer, widget, run):
    viewer.add_image(FRAMES)
    expected = {
        "TYX": deblur(FRAMES, BLUR),
        "CYX": deblur(FRAMES, BLUR, channel_axis=0),
        "ZYX": deblur(FRAMES, psf.gaussian((1, 1.5, 1.5))),
    }
    run()
    assert (widget.image.stack.visible, widget.image.stack.value) == (True, "TYX")
    for axes, result in expected.items():
        widget.image.stack.value = axes
        run()
        assert_array_equal(viewer.layers[-1].data, result.restored)


@pytest.mark.parametrize(
    ("options", "axes", "pixel"),
    [
        ({"scale": (300, 110, 110), "units": "nm"}, "ZYX", "0.11"),
        ({"scale": (2, 0.1, 0.1), "units": ("s", "um", "um")}, "TYX", "0.1"),
        ({"axis_labels": ("z", "y", "x")}, "ZYX", ""),
    ],
)
def test_axes_and_pixel_size_come_from_the_layer(viewer, widget, qtbot, options, axes, pixel):
    viewer.add_image(FRAMES, **options)
    qtbot.waitUntil(lambda: widget.deblur_button.enabled)
    assert (widget.image.stack.value, widget.image.pixel_size.value) == (axes, pixel)


def test_selected_layers_run_in_one_go_each_with_its_wavelength(viewer, dock, press):
    widget, optics = dock("Deblur"), {"na": 1.2, "immersion": 1.33}
    for nm in (450, 650):
        viewer.add_image(
            IMAGE, name=str(nm), scale=(0.08, 0.08), units="um", metadata={**optics, "emission": nm}
        )
    viewer.layers.select_all()
    press(widget, widget.deblur_button)
    assert (widget.psf.kind.value, widget.psf.emission.value) == ("widefield", "450, 650")
    for nm in (450, 650):
        kernel = psf.widefield(spacing=(0.08, 0.08), emission=nm, **optics)
        assert_array_equal(viewer.layers[f"{nm} restored"].data, deblur(IMAGE, kernel).restored)


def test_a_measured_psf_from_a_layer_or_a_file(viewer, widget, run, tmp_path):
    bead = beads((40, 40), [(15.4, 22.7)], (1.5, 1.5))
    np.save(tmp_path / "bead.npy", bead)
    layer = viewer.add_image(bead)
    viewer.add_image(IMAGE)
    widget.psf.layer.value, widget.psf.file.value = layer, tmp_path / "bead.npy"
    for kind in ("layer", "file"):
        widget.psf.kind.value = kind
        assert "background" in run()
        assert_array_equal(viewer.layers[-1].data, deblur(IMAGE, psf.measured(bead)).restored)


def test_a_rectangle_limits_the_run_and_is_placed_correctly(viewer, widget, run):
    source = viewer.add_image(FRAMES, scale=(1, 2, 2), translate=(0, 100, 50))
    widget.image.follow_selection()
    widget.region.value = viewer.add_shapes([[[119, 59], [161, 131]]], shape_type="rectangle")
    run()
    restored = viewer.layers[-1]
    assert_array_equal(restored.data, deblur(FRAMES[:, 10:31, 5:41], BLUR).restored)
    assert_allclose(restored.data_to_world((2, 0, 0)), source.data_to_world((2, 10, 5)))


@pytest.mark.parametrize("kind", ["multiscale", "dask", "zarr"])
def test_lazy_layers_are_deblurred_at_full_resolution_onto_disk(
    viewer, widget, run, kind, monkeypatch
):
    monkeypatch.setattr("napari_epp.stacks.pyramid.COARSEST_SIDE", 200)
    image = fluorescence((300, 300)).image
    lazy = zarr.array(image, chunks=(100, 100)) if kind == "zarr" else da.from_array(image, 100)
    viewer.add_image([lazy, lazy[::2, ::2]] if kind == "multiscale" else lazy)
    widget.memory.value = "6MB"
    run()
    finest, coarser = viewer.layers[-1].data
    assert isinstance(finest, da.Array)
    assert coarser.shape == (150, 150)
    assert_array_equal(finest, deblur(image, BLUR, memory="6MB").restored)


def test_errors_are_one_message_and_leave_the_widget_usable(viewer, widget, run, monkeypatch):
    viewer.add_image(IMAGE)
    widget.psf.kind.value = "widefield"
    assert "needs the pixel size" in run()
    widget.psf.na.value = "high"
    assert "NA is 'high'" in run()
    widget.psf.kind.value = "gaussian"
    with monkeypatch.context() as patch:
        patch.setattr(
            Adaptive, "solve", lambda *args: (_ for _ in ()).throw(RuntimeError("broken"))
        )
        assert run() == "RuntimeError: broken"
    assert len(viewer.layers) == 1
    assert run().startswith("k = ")


@pytest.mark.parametrize("image", [IMAGE, FRAMES], ids=["one block", "many blocks"])
@pytest.mark.parametrize(
    "how", ["cancel", "remove the layer", "close the viewer", "close the dock"]
)
def test_a_run_stops_cleanly(viewer, widget, qtbot, endless_solver, how, image):
    started, ended = endless_solver
    viewer.add_image(image)
    widget.deblur()
    qtbot.waitUntil(started.is_set, timeout=60_000)
    assert not widget.deblur_button.enabled
    {
        "cancel": widget.tasks.cancel_button.native.click,
        "remove the layer": viewer.layers.pop,
        "close the viewer": viewer.close,
        "close the dock": widget.native.parent().destroyOnClose,
    }[how]()
    qtbot.waitUntil(ended.is_set)
    assert not widget.tasks.busy
    assert len(viewer.layers) <= 1
    if how == "cancel":
        assert (widget.deblur_button.enabled, widget.tasks.status.value) == (True, "Cancelled.")


def test_a_closed_dock_leaves_the_viewer_working(viewer, dock, qtbot):
    for name in ("Deblur", "PSF", "Compare"):
        dock(name).native.parent().destroyOnClose()
    qtbot.wait(50)
    viewer.add_image(FRAMES)
    viewer.dims.set_point(0, 1)
    viewer.layers.pop()
    qtbot.wait(50)
    assert not viewer.layers


def test_pressing_twice_runs_once_off_the_gui_thread(viewer, widget, settle, monkeypatch):
    threads, solve = [], Adaptive.solve
    monkeypatch.setattr(
        Adaptive, "solve", lambda *args: threads.append(threading.current_thread()) or solve(*args)
    )
    viewer.add_image(IMAGE)
    widget.deblur()
    widget.deblur()
    settle(widget)
    assert len(threads) == 1
    assert threads[0] is not threading.main_thread()


def test_fifty_runs_with_cancels_leave_no_memory_or_threads(viewer, widget, settle, qtbot):
    """It counts live allocations, as the resident size swings with what the allocator caches."""
    viewer.add_image(np.stack([fluorescence((256, 256)).image] * 2))
    results, threads = [], []
    for number in range(50):
        widget.deblur()
        if number % 3 == 2:
            qtbot.wait(30)
            widget.tasks.cancel_button.native.click()
        settle(widget)
        results.append(weakref.ref(viewer.layers[-1].data))
        threads.append(threading.active_count())
        if number == 30:
            tracemalloc.start()
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len({id(result()) for result in results if result() is not None}) == 1
    assert threads[-1] <= max(threads[:10]) + 1  # Qt's pool may hold one idle worker more
    assert held < 5e6  # the layers on show take 1.6 MB, and so would each run that leaked


class TestPreview:
    @pytest.fixture
    def shown(self, widget, qtbot):
        """Do something, and return the preview layer once it has caught up."""

        qtbot.wait(100)  # for the dock to take its room from the canvas

        def after(action):
            widget.preview.tasks.status.say("")
            action()
            qtbot.waitUntil(
                lambda: "Preview of" in widget.preview.tasks.status.value, timeout=60_000
            )
            return widget.preview.layer

        return after

    def test_it_follows_the_settings_and_the_view_in_one_layer(self, viewer, widget, shown, qtbot):
        image = fluorescence((400, 400)).image
        source = viewer.add_image(image, scale=(2, 2), translate=(30, 0))
        qtbot.wait(1)
        layer = shown(widget.preview.button.native.click)
        assert_array_equal(layer.data, deblur(image, BLUR).restored)

        def change():
            viewer.scene.camera.zoom *= 4
            for sharpness in (-3, 1, 2):
                widget.settings.sharpness.value = sharpness

        assert shown(change) is layer
        assert len(viewer.layers) == 2
        assert layer.data.size < image.size / 6
        corner = np.rint(source.world_to_data(layer.data_to_world((0, 0)))).astype(int)
        final = deblur(image, BLUR, sharpness=2).restored[
            tuple(map(slice, corner, corner + layer.data.shape))
        ]
        assert rms(layer.data - final) < 0.005 * final.std()
        widget.preview.button.native.click()
        assert list(viewer.layers) == [source]

    def test_it_shows_the_current_plane_of_a_volume(self, viewer, widget, shown, qtbot):
        kernel = psf.gaussian((1, 1.5, 1.5))
        volume = fluorescence((40, 48, 48), kernel).image
        viewer.add_image(volume, axis_labels="zyx")
        qtbot.wait(1)
        shown(widget.preview.button.native.click)
        layer, final = shown(lambda: viewer.dims.set_point(0, 9)), deblur(volume, kernel).restored
        assert layer.translate[0] == 9
        assert rms(layer.data[0] - final[9]) < 0.01 * final[9].std()

    @pytest.mark.parametrize("method", ["adaptive", "projection"])
    def test_rgb(self, viewer, widget, shown, qtbot, method):
        rgb = (np.moveaxis(FRAMES[:3], 0, -1) // 8).astype("u1")
        viewer.add_image(rgb, rgb=True)
        widget.settings.method.value = method
        qtbot.wait(1)
        layer = shown(widget.preview.button.native.click)
        assert_array_equal(layer.data, deblur(rgb, BLUR, channel_axis=-1, method=method).restored)


class TestFiles:
    @pytest.fixture
    def path(self, tmp_path):
        channels = {"Name": ["DAPI", "GFP"], "EmissionWavelength": [450, 520]}
        metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.1, "PhysicalSizeZ": 0.4, "Channel": channels}
        tifffile.imwrite(
            tmp_path / "cells.ome.tif", FRAMES.reshape(3, 2, 40, 48), metadata=metadata
        )
        return tmp_path / "cells.ome.tif"

    def test_open_fills_in_calibration_and_optics(self, viewer, widget, settle, path):
        widget.files.open_image(path)
        settle(widget)
        assert names(viewer) == ["cells DAPI", "cells GFP"]
        assert_allclose(viewer.layers[0].scale, (0.4, 0.1, 0.1))
        assert (widget.image.z_step.value, widget.psf.emission.value) == ("0.4", "450, 520")

    @pytest.mark.parametrize("opener", ["napari", "plugin"])
    def test_a_saved_recipe_gives_the_same_pixels_everywhere(
        self, viewer, widget, run, settle, path, opener
    ):
        viewer.open(path) if opener == "napari" else widget.files.open_image(path)
        settle(widget)
        widget.psf.kind.value, widget.psf.na.value, widget.psf.immersion.value = (
            "confocal",
            "1.2",
            "1.33",
        )
        widget.settings.sharpness.value = 0.7
        run()
        restored = [layer.data for layer in viewer.layers if layer.name.endswith("restored")]
        shown = restored[0] if opener == "napari" else np.stack(restored, 1)
        widget.files.save_recipe(recipe := path.with_name("r.json"))
        assert settle(widget) == "Saved r.json."
        assert_array_equal(
            deblur(tifffile.imread(path), load_recipe(recipe), channel_axis=1).restored, shown
        )
        CliRunner().invoke(
            app, ["deblur", str(path), "-o", str(path.with_name("o.tif")), "--recipe", str(recipe)]
        )
        assert_array_equal(tifffile.imread(path.with_name("o.tif")), shown)

    def test_a_loaded_recipe_is_used_exactly(self, viewer, widget, run, settle, tmp_path):
        viewer.add_image(IMAGE)
        for text in (
            '{"model": "gaussian", "sigma": [1.234, 1.6]}',
            '[{"model": "disk", "radius": 2.2}]',
        ):
            (recipe := tmp_path / "r.json").write_text(
                f'{{"version": 1, "psf": {text}, "settings": {{"detail": 80, "sharpness": 6.17}}}}'
            )
            widget.files.load_recipe(recipe)
            settle(widget)
            run()
            assert_array_equal(viewer.layers[-1].data, deblur(IMAGE, load_recipe(recipe)).restored)

    def test_a_folder(self, widget, press, path):
        path.with_name("bad.png").write_text("no picture")
        widget.files.inputs.value, widget.files.outputs.value = path.parent, path.parent / "out"
        assert "1 failed, 1 done" in press(widget, widget.files.run_button)
        written = tifffile.imread(path.parent / "out" / "cells_restored.ome.tif")
        assert_array_equal(written, deblur(tifffile.imread(path), BLUR, channel_axis=1).restored)


@pytest.mark.parametrize(
    ("key", "kind"),
    [
        ("tissue", "gaussian"),
        ("cell", "gaussian"),
        ("filaments", "widefield"),
        ("filament-stack", "confocal"),
    ],
)
def test_samples_bring_their_psf(viewer, dock, key, kind):
    viewer.open_sample("napari-epp", key)
    widget = dock("Deblur")
    assert widget.deblur_button.enabled
    assert (widget.psf.kind.value, widget.psf.is_automatic) == (kind, False)

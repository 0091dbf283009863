"""The PSF form, and the optics that the three widgets share."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QDoubleSpinBox, QTabBar
from scenes import beads, brightfield
from widget_scenes import FRAMES, IMAGE, psfs, report, tags, write_cells

from napari_epp import Recipe, deblur, psf, save_recipe
from napari_epp.images import Channel
from napari_epp.widgets.deblur.widget import DeblurWidget
from napari_epp.widgets.psf import PsfWidget

CALIBRATED = {"scale": (0.08, 0.08), "units": "um"}


def model(widget):
    (only,) = psfs(widget)
    return only


def test_with_optics_in_the_file_it_is_open_and_deblur(viewer, dock, press, tmp_path):
    pixels = write_cells(path := tmp_path / "cells.ome.tif", planes=1)
    widget = dock("Deblur")
    viewer.open(path, plugin="napari")
    status = press(widget, widget.deblur_button) or report(widget)
    assert "PSF: widefield, NA 1.2 water, emission 450, 520 nm" in status
    assert set(tags(widget.image).values()) == {"file"}
    assert {tags(widget.psf)[name] for name in ("kind", "na", "immersion", "emission")} == {"file"}
    optics = psf.Microscope(na=1.2, immersion=1.333, emission=(450, 520))
    expected = deblur(pixels[:, 0], optics, spacing=(0.1, 0.1), channel_axis=0)
    assert_array_equal(viewer.layers[-1].data, expected.restored)


@pytest.mark.parametrize("is_open_first", [True, False])
def test_all_channels_of_a_file_are_meant(viewer, dock, qtbot, tmp_path, is_open_first):
    write_cells(tmp_path / "cells.ome.tif")
    viewer.add_image(IMAGE)
    if is_open_first:
        dock("Deblur")
    opened = viewer.open(tmp_path / "cells.ome.tif", plugin="napari", channel_axis=0)
    qtbot.waitUntil(lambda: dock("Deblur").selection.layers == opened)
    viewer.layers.selection.active = opened[-1]
    qtbot.waitUntil(lambda: dock("Deblur").selection.layers == opened[-1:])


def test_guesses_are_marked_until_they_are_replaced(viewer, dock, enter):
    viewer.add_image(IMAGE, metadata={"na": 1.4, "emission": 520}, **CALIBRATED)
    widget = dock("Deblur")
    wanted = {"kind": "guess", "na": "layer", "immersion": "guess", "emission": "layer"}
    assert wanted.items() <= tags(widget.psf).items()
    enter(immersion="oil")
    assert (tags(widget.psf)["immersion"], widget.psf.advice.value) == ("", "")


@pytest.mark.parametrize(("na", "medium"), [("0.75", "air"), ("1,2", "water"), ("1.4", "oil")])
def test_a_guessed_immersion_is_shown_as_the_run_takes_it(viewer, dock, enter, na, medium):
    viewer.add_image(IMAGE, **CALIBRATED)
    widget = dock("Deblur")
    field = widget.psf.fields["immersion"].native
    enter(kind="widefield", emission="520", na=na)
    assert (field.placeholderText(), field.text()) == (f"{medium}, from the NA", "")
    assert model(widget).instrument().pupil.immersion == psf.IMMERSIONS[medium]
    enter(na="high")
    assert field.placeholderText() == "air, water, oil or 1.47"


def test_selected_layers_run_in_one_go_each_with_its_own_optics(viewer, dock, press):
    widget, lens = dock("Deblur"), {"na": 1.2, "immersion": 1.33}
    own = {"a": ("widefield", 450), "b": ("confocal", 650), "c": ("transmitted", None)}
    for name, (kind, nm) in own.items():
        noted = {
            "axes": "YX",
            "channels": (Channel().with_optics("a file", kind=kind, emission=nm, **lens),),
        }
        viewer.add_image(IMAGE, name=name, metadata={"napari-epp": noted}, **CALIBRATED)
    viewer.layers.select_all()
    widget.settings.fit_psf.value = widget.components.value = False
    press(widget, widget.deblur_button)
    assert "(c): The light is transmitted" in report(widget)
    assert widget.psf.kind.current_choice == "Each channel's own"
    assert widget.psf.fields["emission"].value == "450, 650"
    for name, build, nm in (("a", psf.widefield, 450), ("b", psf.confocal, 650)):
        kernel = build(spacing=(0.08, 0.08), emission=nm, **lens)
        assert_array_equal(viewer.layers[f"{name} restored"].data, deblur(IMAGE, kernel).restored)
    assert_array_equal(viewer.layers["c restored"].data, IMAGE)


def test_entries_stay_with_their_layers_and_serve_the_next_that_has_none(
    viewer, dock, enter, qtbot
):
    first, second = viewer.add_image(FRAMES[:2], channel_axis=0, **CALIBRATED)
    viewer.layers.select_all()
    widget = dock("Deblur")
    enter(kind="confocal", na="1.3", emission="450, 610")
    viewer.layers.selection.active = second
    qtbot.wait(1)
    assert model(widget) == psf.Microscope("confocal", na=1.3, emission=610)
    viewer.add_image(IMAGE, metadata={"na": 0.8, "emission": 520}, **CALIBRATED)
    qtbot.wait(1)
    assert model(widget) == psf.Microscope("widefield", na=0.8, emission=520)
    viewer.add_image(IMAGE, **CALIBRATED)
    qtbot.wait(1)
    assert (widget.psf.fields["na"].value, tags(widget.psf)["na"]) == ("1.3", "last")
    viewer.layers.selection.active = first
    qtbot.wait(1)
    assert model(widget).emission == (450,)


@pytest.mark.parametrize(
    ("kind", "entries", "values"),
    [
        (
            "spinning-disk",
            {"pinhole": "2", "pinhole_spacing": "4"},
            {"pinhole": 2, "pinhole_spacing": 4},
        ),
        ("two-photon", {"excitation": "0,92 µm"}, {"excitation": 920}),
        ("light-sheet", {"sheet_thickness": "2 um"}, {"sheet_thickness": 2}),
        ("widefield", {"specimen_thickness": "5"}, {"specimen_thickness": 5}),
    ],
)
def test_each_kind_of_microscope_has_its_fields(viewer, dock, enter, kind, entries, values):
    viewer.add_image(IMAGE, **CALIBRATED)
    widget = dock("Deblur")
    widget.psf.more.set_open(True)
    enter(kind=kind, na="1.1", emission="520", **entries)
    assert set(entries) <= set(tags(widget.psf))
    assert model(widget) == psf.Microscope(kind, na=1.1, emission=520, **values)


def test_a_named_microscope_is_remembered(viewer, dock, enter, press, qtbot):
    viewer.add_image(IMAGE)
    widget = dock("Deblur")
    saved = widget.psf.microscopes
    assert not saved.menu.visible
    enter(kind="confocal", na="1.4", immersion="oil", emission="520")
    widget.image.pixel_size.value, saved.name.value = "0.04", "Room 2/63×, <oil>"
    press(widget, saved.remember_button)
    before = model(widget)
    press(widget, widget.reset_button)
    viewer.add_image(IMAGE.copy())
    qtbot.wait(1)
    other = DeblurWidget(viewer)
    qtbot.addWidget(other.native)
    other.native.show()
    assert (other.psf.kind.value, other.psf.microscopes.menu.visible) == ("gaussian", True)
    other.psf.microscopes.choose("Room 2/63×, <oil>")
    assert (model(other), other.selection.draft.image.spacing) == (before, (0.04, 0.04))
    press(other, other.psf.microscopes.forget_button)
    assert not other.psf.microscopes.menu.visible


def test_a_measured_psf_from_a_layer_or_a_file(viewer, widget, run, enter, tmp_path):
    np.save(tmp_path / "bead.npy", bead := beads((40, 40), [(15.4, 22.7)], (1.5, 1.5)))
    layer = viewer.add_image(bead)
    viewer.add_image(IMAGE)
    for kind, value in (("layer", layer), ("file", tmp_path / "bead.npy")):
        enter(kind=kind, **{kind: value})
        assert "background" in run()
        assert_array_equal(viewer.layers[-1].data, deblur(IMAGE, psf.measured(bead)).restored)


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_widgets_are_tabs_that_share_their_optics(window, viewer, dock, enter, qtbot, theme):
    viewer.theme = theme
    viewer.add_image(FRAMES, scale=(0.3, 0.1, 0.1))
    widgets = [dock(name) for name in ("Deblur", "PSF", "Compare")]
    qtbot.wait(20)
    bars = (bar for bar in widgets[0].native.window().findChildren(QTabBar) if bar.isVisible())
    titles = [[bar.tabText(i) for i in range(bar.count())] for bar in bars]
    assert ["Deblur", "PSF", "Compare"] in titles
    enter(kind="confocal", na="1.4", emission="520")
    for summary in (widgets[1].optics, widgets[2].simulation.optics):
        assert summary.text.value.endswith("PSF: confocal, NA 1.4, emission 520 nm, pinhole 1 AU")

    deblurring = widgets[0]
    widgets[1].optics.edit_button.native.click()
    for kind in deblurring.psf.kind.choices:
        enter(kind=kind)
        qtbot.wait(1)
        has_pinhole = kind in ("confocal", "spinning-disk", "sted")
        assert deblurring.psf.fields["pinhole"].visible == has_pinhole
        assert deblurring.psf.fields["resolution"].visible == (kind == "sted")
        assert deblurring.psf.fields["sigma"].visible == (kind == "gaussian")
        content = deblurring.native.widget()
        assert deblurring.deblur_button.native.mapTo(content, QPoint()).y() < 500
        assert content.minimumSizeHint().width() <= deblurring.native.minimumWidth() <= 400


def test_a_tab_that_the_menu_opened_is_not_opened_twice(window, viewer):
    for kind in (PsfWidget, DeblurWidget):
        name = f"{kind.title} (Edge-Preserving Deblur)"
        viewer.window.add_dock_widget(widget := kind(viewer), name=name)
    assert isinstance(widget.open_tab("PSF"), PsfWidget)
    widget.open_tab("Compare")
    names = [f"{title} (Edge-Preserving Deblur)" for title in ("PSF", "Deblur", "Compare")]
    assert list(viewer.window.dock_widgets) == names


def test_numbers_are_understood_as_typed(window, viewer, dock, enter, qtbot):
    viewer.add_image(IMAGE)
    widget = dock("Deblur")
    for field in (widget.psf.fields["sigma"].native, widget.settings.sharpness.native):
        box = field if isinstance(field, QDoubleSpinBox) else field.findChild(QDoubleSpinBox)
        box.selectAll()
        qtbot.keyClicks(box, "1,5\r")
        assert box.value() == 1.5
    enter(kind="widefield")
    for name, text in {"na": "1,4", "immersion": "Oil", "emission": "520 nm"}.items():
        qtbot.keyClicks(widget.psf.fields[name].native, text)
    assert model(widget) == psf.Microscope("widefield", na=1.4, immersion=1.515, emission=520)
    for text, size in (("0.04 um", 0.04), ("1,5", 1.5)):
        widget.image.pixel_size.native.clear()
        qtbot.keyClicks(widget.image.pixel_size.native, text)
        assert widget.selection.draft.image.spacing == (size, size)


@pytest.mark.parametrize(
    ("key", "kind"),
    [
        ("tissue", "gaussian"),
        ("cell", "gaussian"),
        ("filaments", "widefield"),
        ("filament-stack", "confocal"),
        ("widefield-stack", "widefield"),
    ],
)
def test_samples_bring_their_psf(viewer, dock, key, kind):
    opened = viewer.open_sample("napari-epp", key)
    widget = dock("Deblur")
    assert widget.selection.layers == [layer for layer in opened if layer.visible]
    assert widget.deblur_button.enabled
    assert (widget.psf.kind.value, tags(widget.psf)["kind"]) == (kind, "layer")
    assert not tags(widget.psf).get("specimen_thickness")  # an empty field came from nowhere


def test_estimate_fills_in_the_radius_of_a_disk(viewer, widget, enter, press):
    viewer.add_image(brightfield((256, 256), psf.disk(7)).image)
    enter(kind="disk", radius=2)
    assert "a starting value" in press(widget, widget.psf.estimate_buttons["radius"])
    assert model(widget).radius == pytest.approx(7, abs=1)  # its edge is a pixel wide


def test_a_recipe_leaves_a_layer_its_pixel_size_and_the_form_says_whose_it_shows(
    viewer, dock, settle, qtbot, tmp_path
):
    save_recipe(Recipe(psf=psf.Microscope(na=1.1), spacing=(0.2, 0.2)), tmp_path / "r.json")
    viewer.add_image(IMAGE, metadata={"emission": 520}, **CALIBRATED)
    widget = dock("Deblur")
    widget.files.load_recipe(tmp_path / "r.json")
    settle(widget)
    assert (widget.image.pixel_size.value, tags(widget.image)["pixel_size"]) == ("0.08", "layer")
    wanted = {"kind": "guess", "na": "recipe", "emission": "layer"}
    assert wanted.items() <= tags(widget.psf).items()
    viewer.add_image(IMAGE)
    qtbot.wait(1)
    assert (widget.image.pixel_size.value, tags(widget.image)["pixel_size"]) == ("0.2", "recipe")
    assert tags(widget.psf)["emission"] == "fill in"

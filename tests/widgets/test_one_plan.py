"""The window, the command and Python make the same plan from the same input."""

import shlex
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from made_files import write_dv
from scenes import through_focus
from typer.testing import CliRunner
from widget_scenes import FRAMES, IMAGE, write_cells

import napari_epp
from napari_epp import InputError, Recipe, Settings, deblur, save_recipe
from napari_epp.cli._command import app
from napari_epp.common import finish
from napari_epp.files import save_image
from napari_epp.images import Channel, Image
from napari_epp.notices import verdict_of
from napari_epp.psf import Gaussian, Microscope
from napari_epp.widgets.io import add_channels, read_channels

LENS = {"na": 1.2, "immersion": 1.333}
DYE = Channel("GFP", kind="confocal", emission=520, pinhole=1.5, **LENS)
WIDEFIELD = Microscope("widefield", emission=520, **LENS)
TYPED = {"kind": "widefield", "na": "1.2", "immersion": "water", "emission": "520"}
FLAGS = "--microscope widefield --na 1.2 --immersion water --emission 520"
ARRAYS = {
    "plane": IMAGE,
    "pair": FRAMES[:2],
    "film": FRAMES,
    "focus": through_focus(),
    "films": FRAMES.reshape(2, 3, 40, 48),
}


def described(*channels, spacing=(0.1, 0.1)):
    image = Image(FRAMES[: len(channels)], "CYX", spacing, channels=channels)
    return lambda path: finish(save_image(path, image))


FILES = {
    "cells.ome.tif": write_cells,
    "confocal.ome.tif": described(DYE),
    "coarse.ome.tif": described(replace(DYE, kind="widefield"), spacing=(6.5, 6.5)),
    "brightfield.ome.tif": described(DYE, Channel("light", kind="transmitted"), DYE),
    "no_optics.ome.tif": described(Channel("DAPI", na=1.2), Channel("other")),
    "three.tif": lambda path: tifffile.imwrite(
        path, FRAMES[:3], photometric="rgb", planarconfig="separate"
    ),
    "cells.dv": write_dv,
}
FITTED = Recipe(
    psf=replace(WIDEFIELD, dimming=0.5), settings=Settings(sharpness=1), spacing=(0.4, 0.2, 0.2)
)
# The input; the window's fields; the flags; Python's arguments; a recipe for all three.
CASES = [
    *((name, {}, "", {}, None) for name in (*ARRAYS, *FILES) if name != "cells.dv"),
    ("cells.dv", {"kind": "disk", "radius": 2}, "--disk 2", {"psf": napari_epp.psf.Disk(2)}, None),
    ("plane", {"sigma": 1.5}, "--gaussian 1,5", {"psf": Gaussian((1.5,))}, None),
    ("focus", {"sigma": 1.5}, "--gaussian 1,1.5,1.5", {"psf": Gaussian((1, 1.5, 1.5))}, None),
    (
        "plane",
        {**TYPED, "na": "1,2", "emission": "0,52 µm", "pixel_size": "80 nm"},
        f"{FLAGS} --na 1,2 --emission '0,52 µm' --spacing 80nm",
        {"psf": WIDEFIELD, "spacing": (0.08, 0.08)},
        None,
    ),
    (
        "pair",
        {**TYPED, "emission": "450,610", "pixel_size": "0,1"},
        f"{FLAGS} --emission 450,610 --spacing 0,1",
        {"psf": replace(WIDEFIELD, emission=(450, 610)), "spacing": (0.1, 0.1)},
        None,
    ),
    (
        "focus",
        {**TYPED, "pixel_size": "0.1"},
        f"{FLAGS} --spacing 0.1",
        {"psf": WIDEFIELD, "spacing": (0.1, 0.1)},
        None,
    ),
    (
        "film",
        {**TYPED, "pixel_size": "0.1", "z_step": "0.3"},
        f"{FLAGS} --spacing 0.3,0.1,0.1",
        {"psf": WIDEFIELD, "spacing": (0.3, 0.1, 0.1)},
        None,
    ),
    ("film", {"stack": "ZYX"}, "--axes ZYX", {"axes": "ZYX"}, None),
    ("confocal.ome.tif", {"na": "1.1"}, "--na 1.1", {"psf": Microscope(na=1.1)}, None),
    (
        "brightfield.ome.tif",
        {"emission": "450, 610"},
        "--emission 450,610",
        {"psf": Microscope(emission=(450, 610))},
        None,
    ),
    ("cells.ome.tif", {}, "", {}, Recipe(settings=Settings(sharpness=1))),
    ("cells.ome.tif", {}, "", {}, Recipe(psf=[Gaussian((1,)), Gaussian((2,))])),
    ("cells.ome.tif", {}, "", {}, FITTED),
    ("film", {}, "", {}, FITTED),
    ("pair", {}, "", {}, Recipe(psf=Gaussian((1,)), axes="CYX")),
    ("confocal.ome.tif", {"pixel_size": "0.05"}, "--spacing 0.05", {"spacing": (0.05,)}, FITTED),
]


@pytest.fixture
def plans(monkeypatch):
    """Collects the plans that any face starts to run. The command's and Python's runs then stop."""
    from napari_epp.runs import run

    found = []

    def stop(plan, *args, **options):
        found.append(plan)
        raise InputError("Stopped.")

    def copy(plan, *args, **options):
        found.append(plan)
        skipped = tuple(replace(channel, skipped="in a test") for channel in plan.channels)
        return run(replace(plan, channels=skipped, is_estimated=True), *args, **options)

    monkeypatch.setattr("napari_epp.api.run", stop)
    monkeypatch.setattr("napari_epp.files.conversion.run", stop)
    monkeypatch.setattr("napari_epp.widgets.deblur.jobs.carry_out", copy)
    return found


def geometry(plan):
    return plan.axes.value.replace("C", ""), plan.layout.space, plan.image.spacing


def decisions(plans):
    """What decides the pixels and the verdict."""
    channels = [
        (*geometry(plan), channel.model, channel.settings.value, channel.skipped)
        for plan in plans
        for channel in plan.channels
    ]
    verdict = verdict_of(notice for plan in plans for notice in plan.notices)
    plans.clear()
    return channels, verdict


@pytest.mark.parametrize(("name", "fields", "flags", "arguments", "recipe"), CASES)
def test_all_three_make_the_same_plan(
    viewer, dock, press, settle, plans, tmp_path, name, fields, flags, arguments, recipe
):
    if name in ARRAYS:
        np.save(path := tmp_path / "a.npy", image := ARRAYS[name])
        viewer.add_image(image, rgb=False)
    else:
        FILES[name](path := tmp_path / name)
        image = napari_epp.open_image(path)
        add_channels(viewer, read_channels(path, None))
    widget = dock("Deblur")
    if recipe:
        save_recipe(recipe, tmp_path / "r.json")
        flags, arguments = f"{flags} --recipe '{tmp_path / 'r.json'}'", {**arguments, "psf": recipe}
        widget.files.load_recipe(tmp_path / "r.json")
        settle(widget)

    with suppress(InputError):
        deblur(image, **arguments)
    in_python = decisions(plans)
    assert in_python[0]

    words = ["deblur", str(path), "-o", str(tmp_path / "b.ome.tif"), *shlex.split(flags)]
    assert "Stopped." in CliRunner().invoke(app, words).output
    assert decisions(plans) == in_python

    for field, value in fields.items():
        (widget.psf.fields.get(field) or getattr(widget.image, field)).value = value
    assert press(widget, widget.deblur_button) == ""
    assert decisions(plans) == in_python


@pytest.mark.parametrize(("pixel", "verdict"), [(0.1, "good"), (6.5, "check")])
def test_the_verdict_is_the_same_for_a_value_that_was_typed_read_or_loaded(pixel, verdict):
    spacing, channel = (pixel, pixel), Channel(kind="widefield", emission=520, **LENS)
    results = (
        deblur(IMAGE, WIDEFIELD, spacing=spacing),
        deblur(Image(IMAGE, "YX", spacing, channels=(channel,))),
        deblur(IMAGE, Recipe(psf=WIDEFIELD, spacing=spacing)),
    )
    assert [result.verdict for result in results] == [verdict] * 3
    assert all(np.array_equal(result.restored, results[0].restored) for result in results)

import base64
import json
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_plans import plan_for

from napari_epp import InputError, Recipe, Settings, load_recipe, save_recipe
from napari_epp.files.recipes import from_json, to_json
from napari_epp.images.image import as_image
from napari_epp.psf._microscope import Microscope
from napari_epp.psf._models import Disk, Exact, Gaussian, Measured, Motion

PIXELS = np.outer([1, 5, 2], [1, 9, 3, 1]).astype(">u2")
RECIPES = [
    Recipe(psf=(Gaussian((1, 2, 2)),), axes="ZYX", spacing=(0.3, 0.1, 0.1)),
    Recipe(psf=(Disk(3), Motion(7, 30)), settings=(Settings(k=9), Settings(aspect=(2, 1, 1)))),
    Recipe(
        psf=(Microscope("confocal", na=1.2, immersion=1.33, emission=(450, 520)),),
        spacing=(0.1, 0.1),
    ),
    Recipe(psf=(Measured(PIXELS, (0.1, 0.1)), Exact(PIXELS / 7))),
]
VERSION_1 = """{
  "version": 1,
  "psf": {"model": "widefield", "na": 1.2, "immersion": 1.33, "emission": 455},
  "settings": {"sharpness": 1, "iterations": 30.0},
  "spacing": [0.5, 0.2, 0.2]
}"""


@pytest.mark.parametrize("recipe", RECIPES)
def test_round_trip(tmp_path, recipe):
    save_recipe(recipe, tmp_path / "r.json")
    assert load_recipe(tmp_path / "r.json") == recipe
    with pytest.raises(ValueError, match="exists"):
        save_recipe(recipe, tmp_path / "r.json")
    assert [path.name for path in tmp_path.iterdir()] == ["r.json"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_version_1_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "r.json").write_bytes(VERSION_1.replace("\n", "\r\n").encode(encoding))
    assert load_recipe(tmp_path / "r.json") == Recipe(
        psf=Microscope(
            "widefield", na=1.2, immersion=1.33, emission=455, pinhole=1, varies_with_depth=False
        ),
        settings=Settings(sharpness=1, iterations=30, fit_psf=False),
        spacing=(0.5, 0.2, 0.2),
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sharpness", "sharpnes", "'sharpnes'; did you mean 'sharpness'"),
        ("emission", "emision", "'emision'"),
        ("spacing", "spacings", "'spacings'"),
        ("model", "modle", "'modle'"),
        ("version", "verison", "'verison'"),
        ('"version": 1', '"version": 7, "new": 0', "version 7.*upgrade"),
        ("1.2,", '"1.2",', "na is '1.2'"),
        ('"na"', '"immersion"', "'immersion' twice"),
        ("}", "", "not JSON"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(ValueError, match=message):
        from_json(VERSION_1.replace(old, new))


texts = st.text(st.characters(exclude_categories=["Cs"]), max_size=6)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | texts
json_values = st.recursive(
    scalars,
    lambda s: st.lists(s, max_size=4) | st.dictionaries(texts, s, max_size=3),
    max_leaves=5,
)


def places(node):
    for key in (
        node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    ):
        yield node, key
        yield from places(node[key])


@settings(max_examples=600)
@given(st.sampled_from(RECIPES), json_values, st.data())
def test_any_value_anywhere_is_used_or_refused_clearly(recipe, value, data):
    content = json.loads(to_json(recipe))
    node, key = data.draw(st.sampled_from(list(places(content))))
    is_unchanged = data.draw(st.integers(0, 9)) == 0
    node[key] = node[key] if is_unchanged else value
    try:
        read = from_json(json.dumps(content))
        plan_for(as_image(np.zeros((2, 8, 8)), channel_axis=0), read)
    except InputError:
        assert not is_unchanged
        return
    assert from_json(to_json(read)) == read


@given(st.binary(max_size=60))
def test_arbitrary_bytes_are_refused(raw):
    with pytest.raises(InputError):
        from_json(raw)


def test_a_recipe_may_leave_the_psf_to_each_image():
    assert from_json(to_json(Recipe(psf=None))).psf == ()


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        ({"model": "gaussian", "sigma": [1] * 10**6}, "1,000,000 entries; give at most 1024"),
        ({"model": "gaussian", "sigma": [1] * 1000}, "σ|sigma"),
        ({"model": "x" * 10**6}, "choose one of"),
        ({"model": "array", "pixels": {"shape": [16000, 16000], "dtype": "u1"}}, "256,000,000"),
        ([{"model": "array", "pixels": {"shape": [4000, 4000], "dtype": "u1"}}] * 3, "48,000,000"),
    ],
)
def test_an_oversized_recipe_gets_a_short_refusal(psf, message):
    with pytest.raises(InputError, match=message) as refusal:
        from_json(json.dumps({"version": 1, "psf": psf}))
    assert len(str(refusal.value)) < 500


def test_no_more_is_unpacked_than_the_psfs_shape_says():
    data = base64.b64encode(zlib.compress(bytes(2**25), 1)).decode()
    psf = {"model": "array", "pixels": {"shape": [3, 3], "dtype": "u1", "data": data}}
    tracemalloc.start()
    with pytest.raises(InputError, match="damaged"):
        from_json(json.dumps({"version": 2, "psf": psf}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22

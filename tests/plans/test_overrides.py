"""Typed text, and how typed values, a recipe and a file combine."""

import numpy as np
import pytest
from made_plans import plan_for
from scenes import fluorescence

from napari_epp import InputError, Recipe, Settings, load_recipe, save_recipe
from napari_epp.images import Channel, Image
from napari_epp.plans import Overrides, Value, draft_plan, parse_numbers
from napari_epp.psf import Gaussian, Microscope, NoBlur

PLANE = fluorescence((48, 48)).image
LENS = {"na": 1.2, "immersion": 1.33}
CONFOCAL = Channel(kind="confocal", emission=520, pinhole=1.5, **LENS)
BLUR = Gaussian((1.5,))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,515", {}, (1.515,)),
        ("450,650", {"unit": "nm"}, (450, 650)),
        ("450,520,650", {"unit": "nm"}, (450, 520, 650)),
        ("0,45; 0,65 µm", {"unit": "nm"}, (450, 650)),
        ("0.1,0.2", {"most": 2}, (0.1, 0.2)),
        ("0,1 × 0,2", {"most": 2}, (0.1, 0.2)),
        ("110nm", {"unit": "µm"}, (0.11,)),
        ("16,000", {"thousands": True}, (16000,)),
        ("−1e-3", {}, (-0.001,)),
        (" ", {}, None),
    ],
)
def test_ways_to_write_numbers(text, options, expected):
    assert parse_numbers("It", text, **options) == expected


@pytest.mark.parametrize("text", ["1 2", "5 kg", "oil", "1.2.3", "nan", "1,2,3"])
def test_what_is_no_number_is_refused_by_name(text):
    with pytest.raises(InputError, match=r"The z step is .*give one number in µm"):
        parse_numbers("The z step", text, most=1, unit="µm")


@pytest.mark.parametrize(
    ("stated", "typed", "pixel_size", "z_step"),
    [
        (None, None, Value((0.2, 0.2), "recipe"), Value(0.5, "recipe")),
        ((1, 1, 1), None, Value((0.2, 0.2), "recipe"), Value(0.5, "recipe")),
        ((0.3, 0.1, 0.1), None, Value((0.1, 0.1), "file"), Value(0.3, "file")),
        ((0.1, 0.1), None, Value((0.1, 0.1), "file"), Value(0.5, "recipe")),
        ((0.3, 0.1, 0.1), (0.4,), Value((0.4, 0.4), "typed"), Value(0.3, "file")),
    ],
)
def test_a_recipes_spacing_serves_only_an_image_that_has_none(stated, typed, pixel_size, z_step):
    image = Image(np.stack([PLANE] * 3), "ZYX", stated)
    plan = plan_for(image, Recipe(psf=BLUR, spacing=(0.5, 0.2, 0.2)), spacing=typed)
    assert (plan.pixel_size, plan.z_step) == (pixel_size, z_step)
    assert plan.image.spacing == (z_step.value, *pixel_size.value)


def test_a_recipe_says_only_what_it_was_told():
    image = Image(PLANE, "YX", (0.1, 0.1), channels=(CONFOCAL,))
    (channel,) = plan_for(image, Recipe(settings=Settings(sharpness=1))).channels
    assert channel.psf == Value(Microscope("confocal", emission=520, pinhole=1.5, **LENS), "file")
    assert (channel.settings.value.sharpness, channel.settings.source) == (1, "recipe")


def test_optics_without_a_kind_take_the_files_also_from_a_saved_recipe(tmp_path):
    save_recipe(Recipe(psf=Microscope(na=1.1)), tmp_path / "r.json")
    image = Image(PLANE, "YX", (0.1, 0.1), channels=(CONFOCAL,))
    (channel,) = plan_for(image, load_recipe(tmp_path / "r.json")).channels
    assert channel.optics["kind"] == Value("confocal", "file")
    assert channel.optics["na"] == Value(1.1, "recipe")


def test_a_fit_is_dropped_only_if_the_typed_optics_differ():
    recipe = Recipe(psf=Microscope("widefield", emission=520, dimming=0.5, **LENS))
    image = Image(PLANE, "YX", (0.1, 0.1))
    same, other = (plan_for(image, recipe, optics={"na": (na,)}).recipe.psf for na in (1.2, 1.1))
    assert (same[0].dimming, other[0].dimming) == (0.5, None)


@pytest.mark.parametrize("emission", [(450, 610), (450, 500, 610)])
def test_a_list_may_leave_out_transmitted_light(emission):
    channels = CONFOCAL, Channel(kind="transmitted"), CONFOCAL
    image = Image(np.stack([PLANE] * 3), "CYX", (0.1, 0.1), channels=channels)
    first, light, last = plan_for(image, optics={"emission": emission}).channels
    assert (first.model.emission, light.model, last.model.emission) == ((450,), NoBlur(), (610,))
    assert (bool(light.skipped), bool(first.skipped)) == (True, False)


def test_a_draft_lists_what_is_missing_and_reads_no_pixel():
    image = Image(np.zeros((4, 48, 48)), "ZYX", (0.1, 0.1), channels=(Channel(na=1.2),))
    unreadable = draft_plan(image, Overrides()).without_pixels().image
    assert draft_plan(unreadable, Overrides(kind="confocal")).channels[0].missing == (
        "emission",
        "z_step",
    )

"""From an image's optics and a recipe to each channel's PSF, with every assumption said."""

import numpy as np
import pytest
from made_plans import plan_for
from scenes import fluorescence

from napari_epp import InputError, Recipe
from napari_epp.images import Channel, Image
from napari_epp.notices import Kind
from napari_epp.plans import Value
from napari_epp.psf import EstimatedGaussian, Microscope, NoBlur

PLANE = fluorescence((48, 48)).image
WIDEFIELD = {"kind": "widefield", "na": 1.2, "immersion": 1.33}


def image_with(*channels, spacing=(0.1, 0.1)):
    return Image(np.stack([PLANE] * len(channels)), "CYX", spacing, channels=channels)


def default_psfs(image):
    plan = plan_for(image)
    return plan.recipe.psf, plan.notices


@pytest.mark.parametrize(
    ("channel", "emission", "words"),
    [
        (Channel("w1 DAPI", **WIDEFIELD), 460, "from the dye in its name"),
        (Channel(excitation=552, **WIDEFIELD), 600, "from the excitation"),
        (Channel(na=1.2, immersion=1.33, emission=500), 500, "was taken as widefield"),
        (Channel(kind="confocal", na=1.2, emission=500), 500, "taken as 1 Airy unit"),
        (Channel(kind="widefield", na=1.4, immersion=1, emission=500), 500, "cannot give an NA"),
    ],
)
def test_every_assumption_is_said(channel, emission, words):
    image = image_with(Channel(emission=670, **WIDEFIELD), channel)
    models, notices = default_psfs(image)
    assert models[1].emission == (emission,)
    (notice,) = (notice for notice in notices if words in notice)
    assert notice.startswith("In channel 1")
    assert (notice.kind, notice.channels) == (Kind.OPTICS, (1,))
    assert {notice.severity for notice in notices} == {"good"}
    assert plan_for(image, Recipe(psf=models)).recipe.psf == models


def test_a_missing_value_is_named_with_its_channel():
    image = image_with(Channel("a", emission=670, **WIDEFIELD), Channel("b", **WIDEFIELD))
    models, notices = default_psfs(image)
    assert list(map(type, models)) == [Microscope, EstimatedGaussian]
    assert "In channel 1 (b): The metadata lack the emission wavelength" in " ".join(notices)
    with pytest.raises(InputError, match=r"channel 1 \(b\) lack; set the emission wavelength"):
        plan_for(image, Recipe(psf=Microscope()))


def test_without_optics_the_blur_is_estimated_where_there_is_something_to_see():
    pixels = np.full((3, 500, 900), 100, PLANE.dtype)
    pixels[1, -128:, -128:] = fluorescence((128, 128)).image
    pixels[1] += np.random.default_rng(0).poisson(9, pixels.shape[1:]).astype(pixels.dtype)
    ((model,), notices) = default_psfs(Image(pixels, "ZYX"))
    assert model.sigma[0] == 0  # as the other planes are blank
    assert 0.8 < model.sigma[-1] < 1.8
    assert "Gaussian estimated" in notices[-1]
    assert default_psfs(Image(pixels[0], "YX"))[0] == (NoBlur(),)


def test_the_psf_is_settled_for_the_recipes_axes_and_pixel_size():
    image = Image(np.stack([PLANE] * 2), "QYX", (1, 1), channels=(Channel(**WIDEFIELD),))
    optics = Microscope(emission=(450, 600))
    plan = plan_for(image, Recipe(psf=optics, axes="CYX", spacing=(0.1, 0.1)))
    assert [(model.na, model.emission) for model in plan.recipe.psf] == [
        (1.2, (450,)),
        (1.2, (600,)),
    ]
    with pytest.raises(InputError, match="placeholder"):
        plan_for(image, Recipe(psf=optics, axes="CYX"))


def test_channels_that_a_recipe_calls_colours_keep_their_optics():
    image = image_with(*(Channel(emission=nm, **WIDEFIELD) for nm in (600, 520, 450)))
    plan = plan_for(image, Recipe(psf=Microscope(), axes="SYX"))
    assert [model.emission for model in plan.recipe.psf] == [(600,), (520,), (450,)]


def test_given_optics_leave_the_kind_to_each_channel():
    image = image_with(Channel("GFP", kind="confocal"), Channel(emission=600))
    plan = plan_for(image, optics={"na": (1.4,)})
    assert [c.optics["kind"] for c in plan.channels] == [
        Value("confocal", "file"),
        Value("widefield", "assumed"),
    ]
    assert [c.optics["na"] for c in plan.channels] == [Value(1.4, "typed")] * 2
    assert [c.optics["emission"].source for c in plan.channels] == ["assumed", "file"]
    assert [model.emission for model in plan.recipe.psf] == [(515,), (600,)]

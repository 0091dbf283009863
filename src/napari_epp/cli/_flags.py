"""Turn the command's flags into a recipe."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_epp.errors import InputError, check_choice, parse_numbers
from napari_epp.files import load_recipe, open_image
from napari_epp.psf import (
    IMMERSIONS,
    Disk,
    Gaussian,
    Measured,
    Microscope,
    Motion,
    PsfModel,
    from_beads,
)
from napari_epp.stacks import Recipe, load

PSF_FLAGS = ("gaussian", "disk", "motion", "microscope", "psf", "beads")
OPTICS_FLAGS = ("na", "immersion", "emission", "excitation", "pinhole", "sample_index", "depth")
SETTINGS_FLAGS = ("method", "sharpness", "iterations", "p", "basis", "k", "solver")


def build_recipe(flags: dict[str, Any]) -> tuple[Recipe, tuple[str, ...]]:
    """The recipe, and notices about its PSF. Flags override the recipe file's entries."""
    given = {name: value for name, value in flags.items() if value not in (None, [], ())}
    chosen = [name for name in PSF_FLAGS if name in given]
    if len(chosen) > 1 or not (chosen or "recipe" in given):
        names = ", ".join(f"--{name}" for name in PSF_FLAGS)
        raise InputError(f"Say what blurred the image with exactly one of {names}, or --recipe.")
    recipe = load_recipe(given["recipe"]) if "recipe" in given else Recipe()
    notices: list[str] = []
    models = _models(chosen[0], given, recipe, notices) if chosen else recipe.psf
    spacing = _numbers("spacing", given["spacing"]) if "spacing" in given else recipe.spacing
    recipe = replace(recipe, psf=_with_optics(models, given), spacing=spacing)
    settings = {name: given[name] for name in SETTINGS_FLAGS if name in given}
    return recipe.with_settings(**settings), tuple(notices)


def _models(
    flag: str, given: dict[str, Any], recipe: Recipe, notices: list[str]
) -> tuple[PsfModel, ...]:
    value = given[flag]
    if flag == "gaussian":
        return (Gaussian(_numbers(flag, value)),)
    if flag == "disk":
        return (Disk(value),)
    if flag == "motion":
        length, angle, *_ = *_numbers(flag, value, most=2), 0.0
        return (Motion(length, angle),)
    if flag == "microscope":
        optics = [model for model in recipe.psf if isinstance(model, Microscope)] or [Microscope()]
        return tuple(replace(model, model=value) for model in optics)
    return tuple(_measured(Path(path), flag == "beads", given, notices) for path in value)


def _measured(path: Path, has_beads: bool, given: dict[str, Any], notices: list[str]) -> Measured:
    image = open_image(path)
    pixels = load(image.data, path.name)
    spacing = (
        _numbers("psf-spacing", given["psf_spacing"]) if "psf_spacing" in given else image.spacing
    )
    if not has_beads:
        return Measured(pixels, spacing, clean=not given["exact_psf"])
    distilled = from_beads(pixels)
    notices += distilled.notices
    return Measured(distilled.array, spacing, clean=False)


def _with_optics(models: tuple[PsfModel, ...], given: dict[str, Any]) -> tuple[PsfModel, ...]:
    optics = {name: given[name] for name in OPTICS_FLAGS if name in given}
    if optics and not all(isinstance(model, Microscope) for model in models):
        flag = next(iter(optics)).replace("_", "-")
        raise InputError(f"--{flag} describes a microscope; add --microscope, or leave it out.")
    for name in {"emission", "excitation"} & set(optics):
        optics[name] = _numbers(name, optics[name])
    if (medium := optics.get("immersion", "").lower()).isalpha():
        check_choice("--immersion", medium, IMMERSIONS)
        optics["immersion"] = IMMERSIONS[medium]
    elif medium:
        (optics["immersion"],) = _numbers("immersion", medium, most=1)
    return tuple(replace(model, **optics) for model in models)


def _numbers(flag: str, text: str, most: int | None = None) -> tuple[float, ...]:
    if numbers := parse_numbers(f"--{flag}", text, most):
        return numbers
    raise InputError(f"--{flag} is empty; give it a number.")

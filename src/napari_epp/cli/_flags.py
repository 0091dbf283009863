"""Turn the command's flags into a recipe, and into options for the files."""

import re
from dataclasses import fields, replace
from typing import Any

from napari_epp.cli._beads import distilled, fitted, read_psfs
from napari_epp.errors import InputError, check_choice, parse_numbers
from napari_epp.files import FileOptions, files_read, load_recipe
from napari_epp.methods import SETTING_NAMES
from napari_epp.plans import Recipe
from napari_epp.psf import (
    IMMERSIONS,
    KIND_FIELDS,
    SHAPES,
    Gaussian,
    Measured,
    Microscope,
    PsfModel,
)

FORMATS = {"tiff": ".ome.tif", "zarr": ".ome.zarr", "imagej": ".tif"}
PSF_FLAGS = (*SHAPES, "microscope", "psf", "beads")
OPTICS_FLAGS = tuple(dict.fromkeys(name for names in KIND_FIELDS.values() for name in names))


def build_recipe(flags: dict[str, Any]) -> tuple[Recipe, dict[str, Any], tuple[str, ...]]:
    """The recipe, optics that wait for each file to name its microscope, and notices.

    Flags override the recipe file's entries.
    """
    given = {name: value for name, value in flags.items() if value not in (None, [], ())}
    chosen = [name for name in PSF_FLAGS if name in given]
    if len(chosen) > 1 and chosen != ["microscope", "beads"]:
        names = ", ".join(f"--{name}" for name in PSF_FLAGS)
        raise InputError(f"Say what blurred the image with exactly one of {names}, or with none.")
    if "bead_diameter" in given and len(chosen) < 2:
        raise InputError(
            "--bead-diameter is for fitting a microscope; add --microscope and --beads."
        )
    recipe = load_recipe(given["recipe"]) if "recipe" in given else Recipe(psf=None)
    optics = _optics(given)
    models = _with_optics(_described(given, recipe), optics)
    notices = _idle_flags(given)
    if "psf" in given or "beads" in given:
        if optics and "microscope" not in given:
            raise _needs_microscope(optics)
        models = _measured(given, models, notices)
    if optics and not models and "save_recipe" in given:
        raise InputError(
            "A recipe needs the kind of microscope for these optics; add --microscope."
        )
    spacing = _numbers("spacing", given["spacing"]) if "spacing" in given else recipe.spacing
    settings = {name: given[name] for name in SETTING_NAMES if name in given}
    recipe = replace(recipe, psf=models, spacing=spacing).with_settings(**settings)
    return recipe, {} if models else optics, tuple(dict.fromkeys(notices))


def build_options(flags: dict[str, Any], optics: dict[str, Any]) -> FileOptions:
    check_choice("--format", flags["format"], FORMATS)
    as_given = ("components", "uncertainty", "dtype", "overwrite", "memory")
    return FileOptions(
        series=_series_number(flags["series"]),
        axes=flags["axes"] and flags["axes"].upper(),
        times=_counted("times", flags["times"]),
        channels=_counted("channels", flags["channels"]),
        optics=optics,
        imagej=flags["format"] == "imagej",
        protected=tuple(
            f for path in flags["psf"] or flags["beads"] or () for f in files_read(path)
        ),
        **{name: flags[name] for name in as_given},
    )


def _idle_flags(given: dict[str, Any]) -> list[str]:
    notices = []
    if "psf_spacing" in given and "psf" not in given and "beads" not in given:
        notices.append("--psf-spacing had no effect without --psf or --beads.")
    if given["exact_psf"] and "psf" not in given:
        notices.append("--exact-psf had no effect without --psf.")
    return notices


def _series_number(text: str | None) -> Any:
    if text is None or text.lower() == "all":
        return text and "all"
    if not re.fullmatch(r"-?\d{1,9}", text.strip()):
        raise InputError(f"--series is {text!r}; give a number from 0, or all.")
    return int(text)


def _counted(flag: str, text: str | None) -> list[int] | None:
    if text is None:
        return None
    numbers: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,6})\s*(?:[-–]\s*(\d{1,6})\s*)?", part)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise InputError(f"--{flag} is {text!r}; give numbers from 0, written like 0,2 or 3-7.")
        numbers += range(int(found[1]), int(found[2] or found[1]) + 1)
    return numbers


def _described(given: dict[str, Any], recipe: Recipe) -> tuple[PsfModel, ...]:
    if shapes := tuple(_shape(name, given[name]) for name in SHAPES if name in given):
        return shapes
    if "microscope" not in given:
        return recipe.psf
    check_choice("--microscope", kind := given["microscope"], KIND_FIELDS)
    if not any(isinstance(model, Microscope) for model in recipe.psf):
        return (Microscope(kind),)
    return tuple(m.of_kind(kind) if isinstance(m, Microscope) else m for m in recipe.psf)


def _shape(name: str, text: str) -> PsfModel:
    """The flag's numbers are the shape's fields in order, except that σ has one for each axis."""
    if name == "gaussian":
        return Gaussian(_numbers(name, text))
    sizes = [field for field in fields(SHAPES[name]) if field.name != "model"]
    return SHAPES[name](*_numbers(name, text, most=len(sizes)))


def _measured(
    given: dict[str, Any], microscopes: tuple[PsfModel, ...], notices: list[str]
) -> tuple[PsfModel, ...]:
    size = _numbers("psf-spacing", given["psf_spacing"]) if "psf_spacing" in given else None
    images = read_psfs(given.get("psf") or given["beads"], size, notices)
    if "psf" in given:
        return tuple(Measured(x.data[...], x.spacing, clean=not given["exact_psf"]) for x in images)
    if "microscope" in given:
        return fitted(images, microscopes, given.get("bead_diameter", 0.0), notices)
    return tuple(distilled(image, notices) for image in images)


def _optics(given: dict[str, Any]) -> dict[str, Any]:
    optics = {name: given[name] for name in OPTICS_FLAGS if name in given}
    for name in {"emission", "excitation"} & set(optics):
        optics[name] = _numbers(name, optics[name])
    if (medium := optics.get("immersion", "").lower()).isalpha():
        check_choice("--immersion", medium, IMMERSIONS)
        optics["immersion"] = IMMERSIONS[medium]
    elif medium:
        (optics["immersion"],) = _numbers("immersion", medium, most=1)
    return optics


def _with_optics(models: tuple[PsfModel, ...], optics: dict[str, Any]) -> tuple[PsfModel, ...]:
    if optics and models and not any(isinstance(model, Microscope) for model in models):
        raise _needs_microscope(optics)
    return tuple(_changed(model, optics) for model in models)


def _changed(model: PsfModel, optics: dict[str, Any]) -> PsfModel:
    """What was fitted for other optics no longer holds."""
    if not isinstance(model, Microscope) or replace(model, **optics) == model:
        return model
    return replace(model.nominal(), **optics)


def _needs_microscope(optics: dict[str, Any]) -> InputError:
    flag = next(iter(optics)).replace("_", "-")
    return InputError(f"--{flag} describes a microscope; add --microscope, or leave it out.")


def _numbers(flag: str, text: str, most: int | None = None) -> tuple[float, ...]:
    if numbers := parse_numbers(f"--{flag}", text, most):
        return numbers
    raise InputError(f"--{flag} is empty; give it a number.")

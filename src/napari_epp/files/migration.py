"""Bring the content of a recipe, or of an output's record, from an earlier release up to date."""

import math
from typing import Any

from napari_epp.errors import check_number
from napari_epp.methods import SHARPNESS_LIMIT
from napari_epp.notices import Kind, Notice

# Version 1 did not say which values were estimated. A result's recipe held at least these.
_ALWAYS_FILLED = {
    "adaptive": (
        "p", "iterations", "strength", "hessian_share", "intensity_power", "detail", "brightness",
        "aspect", "gain", "read_noise", "model_error", "background", "bounded",
    ),
    "projection": ("k", "p"),
}  # fmt: skip
# The settings of the two solvers that versions 1 to 3 were written for.
_RETIRED = (
    "strength", "hessian_share", "intensity_power", "detail", "brightness", "sparsity",
    "sparse_iterations", "follow", "spot_threshold",
)  # fmt: skip
# Their estimates of `strength` lay around this, mostly within two steps of sharpness.
_USUAL_STRENGTH, _MOST_STEPS = 0.06, 2
# The sparse solver usually took 30 steps, as many as the gradient steps of 12 iterations are.
_USUAL_ITERATIONS, _USUAL_SPARSE_ITERATIONS = 12, 30
# Spots of a single pixel need these to come out as sharp as that solver made them.
_POINT_SIZE, _FOR_POINTS = 0.3, {"p": 0.5, "iterations": 30}
_ASSUMED = "assumed, as "  # how release 2 began the origin of a value that no file stated


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Entries that make no sense are left as they are, for the reader to refuse."""
    psfs, settings = (listed(content.get(key, {})) for key in ("psf", "settings"))
    return {
        **content,
        "psf": [_psf_from_version_1(entry) for entry in psfs],
        "settings": [_settings_from_version_1(entry) for entry in settings],
    }


def from_version_3(content: dict[str, Any]) -> tuple[dict[str, Any], tuple[Notice, ...]]:
    """Return the content without retired settings, and a notice for each that the user chose."""
    entries, notices = [], []
    for entry in listed(content.get("settings", {})):
        if isinstance(entry, dict):
            entry, own = _settings_from_version_3(entry)
            notices += own
        entries.append(entry)
    return {**content, "settings": entries}, tuple(dict.fromkeys(notices))


def channel_from_release_2(entry: dict[str, Any]) -> dict[str, Any]:
    """A channel's optics in an output's record. Those of a later release stay as they are."""
    origins = {
        name: {"reason": origin.removeprefix(_ASSUMED)}
        if isinstance(origin, str) and origin.startswith(_ASSUMED)
        else origin
        for name, origin in entry.get("origins", {}).items()
    }
    kind = "sted" if entry.get("kind") == "STED" else entry.get("kind")
    return {**entry, "kind": kind, "origins": origins}


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _psf_from_version_1(entry: Any) -> Any:
    """A microscope's PSF was the same in every plane, and its pinhole never the file's."""
    if not isinstance(entry, dict) or entry.get("model") not in ("widefield", "confocal"):
        return entry
    return {"varies_with_depth": False, "pinhole": 1.0, **entry}


def _settings_from_version_1(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    entry = {"fit_psf": False, **entry}
    filled = _ALWAYS_FILLED.get(str(entry.get("method", "adaptive")), ())
    if not all(name in entry for name in filled):
        return entry
    if "strength" in filled:
        entry = {"even_flicker": False, **entry}
    return {**entry, "estimated": list(dict.fromkeys([*filled, "aspect", "saturation"]))}


def _settings_from_version_3(entry: dict[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    estimated = listed(entry.get("estimated", []))
    chosen = {n: value for n, value in entry.items() if n not in estimated and value is not None}
    new = {name: value for name, value in entry.items() if name not in _RETIRED}
    successors = {}
    if entry.get("method", "adaptive") == "adaptive":
        # The spot size that was estimated still suits, but only where the sparse solver led.
        is_sparse = check_number("sparsity", entry.get("sparsity") or 0, 0, 1) > 0.5
        for name in ("p", "iterations") if is_sparse else ("p", "iterations", "spot_size"):
            if name not in chosen:
                new.pop(name, None)
        size = check_number("spot_size", new.get("spot_size") or 0, 0)
        if is_sparse and size < _POINT_SIZE:
            new |= {name: value for name, value in _FOR_POINTS.items() if name in estimated}
        if "sparse_iterations" in chosen and "iterations" not in chosen:
            count = check_number("sparse_iterations", chosen["sparse_iterations"], 0, above=True)
            if count > _USUAL_SPARSE_ITERATIONS:
                new["iterations"] = round(count * _USUAL_ITERATIONS / _USUAL_SPARSE_ITERATIONS)
                successors["sparse_iterations"] = "iterations"
        if "strength" in chosen:
            new["sharpness"] = _sharpness_for(chosen["strength"], chosen.get("sharpness", 0))
            successors["strength"] = "sharpness"
    new["estimated"] = [name for name in estimated if name not in (*_RETIRED, *successors.values())]
    retired = [name for name in _RETIRED if name in chosen]
    return new, [_notice(name, chosen[name], successors.get(name), new) for name in retired]


def _sharpness_for(strength: Any, sharpness: Any) -> float:
    steps = math.log2(_USUAL_STRENGTH / check_number("strength", strength, 0, above=True))
    sharpness = check_number("sharpness", sharpness, -SHARPNESS_LIMIT, SHARPNESS_LIMIT)
    sharpness += min(max(steps, -_MOST_STEPS), _MOST_STEPS)
    return round(min(max(sharpness, -SHARPNESS_LIMIT), SHARPNESS_LIMIT), 1)


def _notice(name: str, value: Any, successor: str | None, settings: dict[str, Any]) -> Notice:
    finding = (
        f"The recipe is from an earlier release, and its {name} of {value!r:.40} no longer acts"
    )
    if successor:
        finding += f"; {successor} was set to {settings[successor]:g} instead"
    return Notice(f"{finding}.", Kind.SETTINGS)

"""Bring the content of a recipe, or of an output's record, from an earlier release up to date."""

from typing import Any

# Version 1 did not say which values were estimated. A result's recipe held at least these.
_ALWAYS_FILLED = {
    "adaptive": (
        "p", "iterations", "strength", "hessian_share", "intensity_power", "detail", "brightness",
        "aspect", "gain", "read_noise", "model_error", "background", "bounded",
    ),
    "projection": ("k", "p"),
}  # fmt: skip
# Those estimates were made for the dense solver alone.
_DENSE_ALONE = {"sparsity": 0.0, "follow": 0.0, "spot_threshold": 4.7}
_ASSUMED = "assumed, as "  # how release 2 began the origin of a value that no file stated


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Entries that make no sense are left as they are, for the reader to refuse."""
    psfs, settings = (listed(content.get(key, {})) for key in ("psf", "settings"))
    return {
        **content,
        "psf": [_psf_from_version_1(entry) for entry in psfs],
        "settings": [_settings_from_version_1(entry) for entry in settings],
    }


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
        entry, filled = {**_DENSE_ALONE, "even_flicker": False, **entry}, (*filled, *_DENSE_ALONE)
    return {**entry, "estimated": list(dict.fromkeys([*filled, "aspect", "saturation"]))}

"""Bring the content of a recipe from an earlier release up to date."""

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


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Entries that make no sense are left as they are, for the reader to refuse."""
    psfs, settings = (listed(content.get(key, {})) for key in ("psf", "settings"))
    return {
        **content,
        "psf": [_psf_from_version_1(entry) for entry in psfs],
        "settings": [_settings_from_version_1(entry) for entry in settings],
    }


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

"""The calibration and optics in MetaMorph's MetaSeries TIFF and STK, as tifffile unpacks them."""

from typing import Any

import numpy as np

from napari_epp.files import units
from napari_epp.files.formats.vocabulary import named, with_lens_name
from napari_epp.images import Channel

ORIGIN = "the MetaSeries tags"


def metaseries_fields(
    metadata: dict[str, Any], second: dict[str, Any] | None = None
) -> dict[str, Any]:
    """If the `second` plane lies at another height, the planes are a z stack."""
    plane = metadata.get("PlaneInfo") or {}
    unit = (
        plane.get("spatial-calibration-units") if plane.get("spatial-calibration-state") else None
    )
    sizes = {a: (plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    stage = {"Z": "z-position", "Y": "stage-position-y", "X": "stage-position-x"}
    channel = named(Channel(), plane.get("_IllumSetting_")).told(
        ORIGIN,
        na=units.positive(plane.get("_MagNA_")),
        immersion=units.positive(plane.get("_MagRI_")),
        emission=units.positive(plane.get("wavelength")),
    )
    heights = (one.get("PlaneInfo") or {} for one in (metadata, second or metadata))
    low, high = (units.finite(one.get("z-position")) for one in heights)
    step = 0 if low is None or high is None else round(high - low, 6)
    return {
        **({"axes": "ZYX"} if step else {}),
        "spacing": units.spacing_from({**sizes, "Z": (step, "µm")}),
        "channels": (with_lens_name(channel, plane.get("_MagSetting_")),),
        "position": units.position_from({a: (plane.get(key), "µm") for a, key in stage.items()}),
        "origins": dict.fromkeys(("spacing", "position"), ORIGIN),
    }


def stk_fields(stk: dict[str, Any]) -> dict[str, Any]:
    def first(key: str) -> object:
        return next(iter(np.ravel(stk.get(key, ()))), None)

    unit = stk.get("CalibrationUnits") if stk.get("SpatialCalibration") else None
    sizes = {a: (stk.get(f"{a}Calibration"), unit) for a in "YX"}
    return {
        "spacing": units.spacing_from({**sizes, "Z": (first("ZDistance"), "µm")}),
        "channels": (
            Channel().told("the STK tags", emission=units.positive(first("Wavelengths"))),
        ),
        "origins": {"spacing": "the STK tags"},
    }

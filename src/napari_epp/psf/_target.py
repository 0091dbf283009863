"""What every description of a PSF shares: the image that it is built for, and its checks."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from napari_epp.errors import check_number

Spacing: TypeAlias = tuple[float, ...] | None


@dataclass(frozen=True)
class Target:
    """The image that a PSF is built for. `spacing` is in µm, matched from the last axis."""

    ndim: int
    spacing: Spacing = None
    channel: int = 0
    channels: int = 1
    planes: int = 1  # of a frame


def store_numbers(model: Any, *single: str, several: tuple[str, ...] = ()) -> None:
    """Check fields that may come from JSON, and store them as floats or tuples of floats."""
    for name in (*single, *several):
        value = getattr(model, name)
        if value is None and getattr(type(model), name) is None:
            continue
        if name in single:
            object.__setattr__(model, name, check_number(name, value))
        else:
            values = list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]
            values = values or [value]
            object.__setattr__(model, name, tuple(check_number(name, v) for v in values))

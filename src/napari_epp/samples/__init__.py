"""Sample images that need no download, and the scenes that the simulated ones show."""

from napari_epp.samples.layers import (
    CAMERA_OFFSET,
    cell,
    filament_stack,
    filaments,
    live_cell,
    tissue,
    widefield_stack,
)
from napari_epp.samples.scenes import CELL_SPACING, cell_scenes, flowing, phantom

__all__ = [
    "CAMERA_OFFSET",
    "CELL_SPACING",
    "cell",
    "cell_scenes",
    "filament_stack",
    "filaments",
    "flowing",
    "live_cell",
    "phantom",
    "tissue",
    "widefield_stack",
]

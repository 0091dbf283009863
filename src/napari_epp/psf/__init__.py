"""Point-spread functions. Each is an array with sum 1 and its origin at index `size // 2`."""

from napari_epp.psf._beads import from_beads
from napari_epp.psf._blind import estimate_size
from napari_epp.psf._measured import measured
from napari_epp.psf._optics import confocal, widefield
from napari_epp.psf._shapes import disk, gaussian, motion

__all__ = [
    "confocal",
    "disk",
    "estimate_size",
    "from_beads",
    "gaussian",
    "measured",
    "motion",
    "widefield",
]

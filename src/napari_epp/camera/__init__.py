"""What any method needs to know of the data: its noise, background and faulty pixels."""

from napari_epp.camera.faults import Fault, saturation_level, spread
from napari_epp.camera.noise import measure_noise

__all__ = ["Fault", "measure_noise", "saturation_level", "spread"]

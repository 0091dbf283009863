"""What any method needs to know of the data: its noise, background, faults and limits."""

from napari_epp.camera.colour import Colour
from napari_epp.camera.faults import Fault, saturation_level, spread
from napari_epp.camera.flicker import Flicker, measure_flicker
from napari_epp.camera.gaps import unseen_regions
from napari_epp.camera.inspection import Inspection, inspect
from napari_epp.camera.model import Camera
from napari_epp.camera.noise import BackgroundTuning, Noise, measure_noise, ramp
from napari_epp.camera.sample import Sample
from napari_epp.camera.scan import BLOCKED, scan_noise
from napari_epp.camera.shear import Shears

__all__ = [
    "BLOCKED",
    "BackgroundTuning",
    "Camera",
    "Colour",
    "Fault",
    "Flicker",
    "Inspection",
    "Noise",
    "Sample",
    "Shears",
    "inspect",
    "measure_flicker",
    "measure_noise",
    "ramp",
    "saturation_level",
    "scan_noise",
    "spread",
    "unseen_regions",
]

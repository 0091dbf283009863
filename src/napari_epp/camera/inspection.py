"""Where an image is not what a PSF and white noise would give."""

from dataclasses import dataclass

from napari_epp.camera.colour import Colour, EmptySpectrum, measure_colour
from napari_epp.camera.restored import seems_restored
from napari_epp.camera.sample import Sample
from napari_epp.camera.width import SCALES, widest_psf
from napari_epp.common import Array
from napari_epp.numerics import binned_spectra


@dataclass(frozen=True)
class Inspection:
    colour: Colour
    widest_psf: float = 1.0  # over the given one's width
    seems_restored: bool = False


def inspect(sample: Sample, kernel: Array, colour: Colour | None = None) -> Inspection:
    """The noise is settled first, unless its `colour` is given, as it would pass for detail."""
    if sample.is_blank:
        return Inspection(colour or Colour())
    empty = EmptySpectrum(sample)
    colour = colour or measure_colour(empty, kernel)
    crops = [colour.undone(crop) for crop in sample.crops]
    bins = binned_spectra(crops, kernel, sample.fades, colour.band, SCALES)
    has_white_noise = colour.is_white and empty.is_even
    is_restored = not has_white_noise and seems_restored(sample, kernel, colour)
    return Inspection(colour, widest_psf(bins, colour.is_white), is_restored)

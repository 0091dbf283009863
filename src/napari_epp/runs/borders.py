"""Whether the sides of a widefield stack cut through something bright."""

import math

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.images import Box
from napari_epp.methods import Report, Settings, margin
from napari_epp.psf import haze

LEAST_HAZE = 0.6  # of the PSF's light; with less, what lies outside hardly reaches in
PATCH = 6  # pixels on a side, whose mean neither noise nor a spot can make bright
BRIGHT = 2.0  # times the background's noise, from which a patch counts


def border_report(tile: Array, settings: Settings, kernel: Array, box: Box, frame: Shape) -> Report:
    """For the tile that lies in this `box` of its frame."""
    if settings.background is None or settings.read_noise is None:
        return Report()
    if len(kernel) == 1 or haze(kernel) < LEAST_HAZE or min(tile.shape[1:]) < PATCH:
        return Report()
    rows, columns = (np.arange(n // PATCH) * n // (n // PATCH) for n in tile.shape[1:])
    sums = np.add.reduceat(np.add.reduceat(tile, rows, 1, dtype=float), columns, 2)
    areas = np.outer(np.diff(rows, append=tile.shape[1]), np.diff(columns, append=tile.shape[2]))
    least = settings.background + BRIGHT * settings.read_noise
    light = np.nan_to_num(sums / areas - least, posinf=0).max(axis=0).clip(0)
    sides = [0.0]
    for lines, part, length in zip((light, light.T), box[1:], frame[1:], strict=True):
        sides += [lines[0].max()] * (part.start == 0) + [lines[-1].max()] * (part.stop == length)
    inside = (max(1 - 2 * r / n, 0) for r, n in zip(margin(kernel)[1:], frame[1:], strict=True))
    return Report(
        brightest=float(light.max()),
        brightest_at_border=float(max(sides)),
        near_border=1 - math.prod(inside),
    )

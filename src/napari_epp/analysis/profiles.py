"""Intensity along a line, and the widths of its peaks."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from napari_epp.common import Array

SAMPLES_PER_PIXEL = 4
LEAST_PROMINENCE = 0.2  # of the profile's range


@dataclass(frozen=True)
class Profile:
    """A peak's width is taken at half its height above the higher of its two valleys."""

    distance: Array
    values: Array
    peaks: Array  # indices
    widths: Array


def line_profile(plane: Array, ends: Array, spacing: tuple[float, ...]) -> Profile:
    """`ends` holds two (row, column) points. Distances are in the unit of `spacing`."""
    span = ends[1] - ends[0]
    count = max(int(SAMPLES_PER_PIXEL * np.linalg.norm(span)), 1) + 1
    points = np.linspace(ends[0], ends[1], count).T
    values = ndimage.map_coordinates(plane.astype(float), points, order=1, cval=np.nan)
    distance = np.linspace(0, np.linalg.norm(span * spacing), count)
    known = np.flatnonzero(np.isfinite(values))
    if not len(known) or not np.ptp(values[known]):
        return Profile(distance, values, np.empty(0, int), np.empty(0))
    bridged = np.interp(np.arange(count), known, values[known])
    peaks, shapes = signal.find_peaks(
        bridged, prominence=LEAST_PROMINENCE * np.ptp(bridged), width=0
    )
    return Profile(distance, values, peaks, shapes["widths"] * distance[1])

"""Measure and draw line profiles, for napari's canvas and for the sections alike."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, SpinBox

from napari_epp.analysis import Profile, line_profile
from napari_epp.common import Array
from napari_epp.errors import InputError
from napari_epp.widgets.controls import Text
from napari_epp.widgets.layers.planes import grey
from napari_epp.widgets.layout import Column, Labelled
from napari_epp.widgets.plot import Pens, Plot, curve

MOST_WIDTHS = 6
BAND = 2.0  # in units of the uncertainty
NOISE_MARGIN = 5  # pixels beside the line, from which its noise is judged


class ProfilePlot(Column):
    """The curves with their peaks' widths, and the fields that shape them."""

    def __init__(self, viewer: Any, name: str, height: int) -> None:
        self.line_width = SpinBox(label="Line width", value=3, min=1, max=201)
        self.line_width.tooltip = "The mean of so many pixels across the line has less noise."
        self.normalise = CheckBox(text="Scale each profile from 0 to 1")
        self.normalise.tooltip = "A restored peak may be many times as high as the raw one."
        self.plot, self.widths = Plot(viewer, name, height), Text()
        super().__init__(Labelled(self.line_width), self.normalise, self.plot, self.widths)

    def show(
        self, pens: Pens, profiles: list[Profile], along: str, unit: str, is_axial: bool
    ) -> None:
        self.plot.draw(partial(_draw, pens, profiles, f"{along} ({unit})", self.normalise.value))
        self.widths.say(_describe_widths(pens, profiles, unit, is_axial))

    def empty(self) -> None:
        self.plot.empty()
        self.widths.say("")


def measure(plane: Any, band: Any, ends: Array, spacing: tuple[float, ...], width: int) -> Profile:
    """Only the line's surroundings are read, as the plane may be huge."""
    if (ends.max(axis=0) < -0.5).any() or (ends.min(axis=0) + 0.5 > plane.shape[:2]).any():
        raise InputError("The line misses one of the chosen layers; draw it across them all.")
    margin = width // 2 + NOISE_MARGIN
    first = np.maximum(np.floor(ends.min(axis=0)) - margin, 0).astype(int)
    box = tuple(map(slice, first, np.ceil(ends.max(axis=0)).astype(int) + margin + 1))
    spread = None if band is None else grey(band[box])
    return line_profile(grey(plane[box]), ends - first, spacing, width=width, uncertainty=spread)


def _draw(pens: Pens, profiles: list[Profile], along: str, normalise: bool, figure: Any) -> None:
    axes = figure.subplots()
    for label, profile in zip(pens, profiles, strict=True):
        values, unit = profile.values, 1.0
        if normalise and np.isfinite(values).any():
            unit = float(np.nanmax(values) - np.nanmin(values)) or 1.0
            values = (values - np.nanmin(values)) / unit
        colour = curve(axes, profile.distance, values, label, **pens[label])
        axes.scatter(profile.distance[profile.peaks], values[profile.peaks], 10, color=colour)
        if profile.uncertainty is not None:
            low, high = (values + s * BAND * profile.uncertainty / unit for s in (-1, 1))
            axes.fill_between(profile.distance, low, high, color=colour, alpha=0.3, linewidth=0)
    if len(pens) > 2:  # room for the legend
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.15 * len(pens) * (high - low))
    axes.set(xlabel=along, ylabel="Scaled intensity" if normalise else "Intensity")


def _describe_widths(
    labels: Iterable[str], profiles: list[Profile], unit: str, is_axial: bool
) -> str:
    lines, kind = [], "axial FWHM" if is_axial else "FWHM"
    for label, profile in zip(labels, profiles, strict=True):
        whole = profile.widths[np.isfinite(profile.widths)]
        widths = ", ".join(f"{width:.3g}" for width in whole[:MOST_WIDTHS])
        parts = [f"{kind} {widths}{', …' * (len(whole) > MOST_WIDTHS)} {unit}"] * bool(widths)
        parts += ["a peak is merged or cut off"] * (len(whole) < len(profile.widths))
        lines.append(f"{label}: {'; '.join(parts) or 'no clear peak'}")
    if any(profile.uncertainty is not None for profile in profiles):
        lines.append("The band is ± 2 × the uncertainty: a bump within it may be noise.")
    return "\n".join(lines)


def is_along_z(letters: str, ends: Array, spacing: tuple[float, ...]) -> bool:
    """Whether the line keeps within about ten degrees of z. `letters` names the plane's axes."""
    span = np.abs(ends[1] - ends[0]) * spacing
    return "Z" in letters and bool(span[letters.index("Z")] > 0.98 * np.linalg.norm(span))

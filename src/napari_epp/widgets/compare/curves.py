"""Line profiles and power spectra of the plane on show."""

from typing import Any

import numpy as np
from napari import layers as layer_types
from qtpy.QtCore import QTimer

from napari_epp.analysis import Profile, line_profile, radial_spectrum
from napari_epp.common import Array, Steps
from napari_epp.errors import InputError
from napari_epp.widgets.compare.choice import LayerChoice
from napari_epp.widgets.controls import Section, Text, button, row
from napari_epp.widgets.layers.geometry import chosen_shape, in_world, lateral_placement
from napari_epp.widgets.layers.planes import LARGEST_SIDE, grey, lateral_spacing, shown_plane
from napari_epp.widgets.plot import Plot, curve
from napari_epp.widgets.tasks import TaskPanel, in_one_step

MOST_WIDTHS = 6


class Curves(Section):
    def __init__(self, viewer: Any, choice: LayerChoice) -> None:
        self._viewer, self._choice = viewer, choice
        self._lines: Any = None  # the shapes layer that the profile follows
        self.tasks, self.plot, self.widths = TaskPanel(viewer, quiet=True), Plot(viewer), Text()
        self.profile_button = button(
            "Line profile", self.follow_line, "Along a line that you draw."
        )
        self.spectra_button = button(
            "Power spectra", self.spectra, "How much detail there is at each scale."
        )
        buttons = row(self.profile_button, self.spectra_button)
        super().__init__("Profiles and spectra", buttons, self.tasks, self.plot, self.widths)
        self._timer = QTimer(self.native, singleShot=True, interval=50)
        self._timer.timeout.connect(self._profile)
        viewer.dims.events.point.connect(self._refresh)
        choice.changed.connect(self._refresh)

    def follow_line(self) -> None:
        """Use the top layer that holds a line, or add one to draw in."""
        shapes = (x for x in reversed(self._viewer.layers) if isinstance(x, layer_types.Shapes))
        lines = next((x for x in shapes if "line" in x.shape_type or x is self._lines), None)
        if lines is None and (chosen := self._choice.value):
            lines = self._viewer.add_shapes(
                name="profile line", ndim=2, edge_color="yellow", **lateral_placement(chosen[0])
            )
            lines.mode = "add_line"
        if lines is not None:
            lines.events.data.connect(self._refresh)
        self._lines = lines
        if lines is None or "line" in lines.shape_type:
            self._profile()
        else:
            self.tasks.status.say("Drag across the image to draw a line.")

    def spectra(self) -> None:
        self._lines = None

        def steps() -> Steps[tuple[list[str], str, list[tuple[Array, Array]]]]:
            layers = self._choice.layers()
            names, (spacings, unit) = [layer.name for layer in layers], lateral_spacing(layers)
            planes = [shown_plane(self._viewer, layer, LARGEST_SIDE) for layer in layers]
            return in_one_step(
                lambda: (names, unit, list(map(radial_spectrum, map(grey, planes), spacings))),
                "Measuring",
            )

        self.tasks.start(steps, lambda done: self._draw_spectra(*done))

    def _refresh(self, _event: Any = None) -> None:
        if self._lines in self._viewer.layers and "line" in self._lines.shape_type:
            self._timer.start()

    def _profile(self) -> None:
        def steps() -> Steps[tuple[list[str], str, list[Profile]]]:
            layers = self._choice.layers()
            names, (spacings, unit) = [layer.name for layer in layers], lateral_spacing(layers)
            line = [
                in_world(self._viewer, self._lines, v) for v in chosen_shape(self._lines, "line")
            ]
            ends = [np.array([layer.world_to_data(end)[-2:] for end in line]) for layer in layers]
            planes = [shown_plane(self._viewer, layer) for layer in layers]
            return in_one_step(
                lambda: (names, unit, list(map(_along, planes, ends, spacings))), "Measuring"
            )

        self.tasks.start(steps, lambda done: self._draw_profiles(*done))

    def _draw_profiles(self, names: list[str], unit: str, profiles: list[Profile]) -> None:
        (axes,), lines = self.plot.fresh_axes(), []
        for number, (name, profile) in enumerate(zip(names, profiles, strict=True)):
            colour = curve(axes, profile.distance, profile.values, name, number)
            axes.scatter(profile.distance[profile.peaks], profile.values[profile.peaks], 10, colour)
            widths = ", ".join(f"{width:.3g}" for width in profile.widths[:MOST_WIDTHS])
            lines.append(f"{name}: FWHM {widths} {unit}" if widths else f"{name}: no peak")
        axes.set(xlabel=f"Distance ({unit})", ylabel="Intensity")
        self.plot.finish()
        self.widths.say("\n".join(lines))

    def _draw_spectra(
        self, names: list[str], unit: str, spectra: list[tuple[Array, Array]]
    ) -> None:
        (axes,) = self.plot.fresh_axes()
        for number, (name, (frequency, power)) in enumerate(zip(names, spectra, strict=True)):
            curve(axes, frequency, np.maximum(power, 1e-12 * power.max() or 1e-30), name, number)
        axes.set(xlabel=f"Frequency (1/{unit})", ylabel="Power", yscale="log")
        self.plot.finish()
        self.widths.say("")


def _along(plane: Any, ends: Array, spacing: tuple[float, ...]) -> Profile:
    """Only the line's surroundings are read, as the plane may be huge."""
    first = np.clip(np.floor(ends.min(axis=0)), 0, plane.shape[:2]).astype(int)
    end = np.clip(np.ceil(ends.max(axis=0)) + 1, 0, plane.shape[:2]).astype(int)
    if (end <= first).any():
        raise InputError("The line misses one of the chosen layers; draw it across them all.")
    return line_profile(grey(plane[tuple(map(slice, first, end))]), ends - first, spacing)

"""Lay out xy, xz and yz views of several volumes to one scale, with a scale bar."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.widgets.compare.volumes import PLANES, Box, Cuts, Volume, Volumes
from napari_epp.widgets.layers.contrast import QUANTILES

GAP, SPACE, HEADING = 0.015, 0.05, 0.07  # as shares of the xy view's longer side
MARK = "#ffd84a"


@dataclass(frozen=True)
class Montage:
    """Its coordinates are in the volumes' unit, from the top left of the first xy view."""

    volumes: Volumes
    box: Box
    cuts: list[Cuts]
    same_contrast: bool = False
    gamma: float = 1.0
    aspect: float = 1.5  # of the room that it is drawn in

    @cached_property
    def panes(self) -> dict[str, list[int]]:
        """By label, the numbers of the volumes that each picture merges."""
        found: dict[str, list[int]] = {}
        for number, volume in enumerate(self.volumes.each):
            found.setdefault(volume.pane, []).append(number)
        return found

    @cached_property
    def limits(self) -> list[tuple[float, float]]:
        """With the same contrast, a channel has one range in all the pictures."""
        each = self.volumes.each
        own = [_limits(cuts, v.is_signed) for v, cuts in zip(each, self.cuts, strict=True)]
        for channel in zip(*self.panes.values(), strict=True) if self.same_contrast else ():
            alike = [number for number in channel if not each[number].is_signed]
            shared = [own[number] for number in alike]
            for number in alike:
                own[number] = min(low for low, _ in shared), max(high for _, high in shared)
        return own

    def range_of(self, number: int) -> str:
        low, high = self.limits[number]
        digits = 2 - math.floor(math.log10(high - low))
        return " to ".join(f"{round(value, max(digits, 0)) + 0:.9g}" for value in (low, high))

    @property
    def size(self) -> Array:
        """Height and width."""
        return self._cell * (math.ceil(len(self.panes) / self._columns), self._columns)

    def draw(self, figure: Any) -> None:
        figure.set_layout_engine("none")
        axes = figure.add_axes((0, 0, 1, 1))
        for label, name, (top, left) in self._panels():
            numbers, each = self.panes[label], self.volumes.each
            height, width = self._sides[list(PLANES[name])]
            lights = [
                _coloured(self.cuts[n][name], each[n], self.limits[n], self.gamma) for n in numbers
            ]
            picture = np.minimum(np.sum(lights, axis=0), 255).astype(np.uint8)
            axes.imshow(picture, extent=(left, left + width, top + height, top))
            if name == "xy":
                heading = label if numbers[1:] else f"{label}  ({self.range_of(numbers[0])})"
                axes.annotate(heading, (left, top), (0, 3), textcoords="offset points", va="bottom")
                self._draw_scale_bar(axes, left + width, top + height)
                for line, number in enumerate(numbers[::-1] if numbers[1:] else ()):
                    text = f"{each[number].channel} ({self.range_of(number)})"
                    colour = _legible(each[number].colours[-1, :3])
                    _caption(axes, text, (left, top + height), (3, 4 + 10 * line), color=colour)
            if len(self.cuts[0]) > 1:
                _caption(axes, name, (left, top), (3, -3), va="top")
        (height, width), above = self.size - SPACE * self._span, HEADING * self._span
        axes.set(xlim=(0, width), ylim=(height - above, -above), aspect="equal")
        axes.set_axis_off()

    def mark(self, figure: Any, point: Shape | None, line: tuple[str, Array] | None) -> None:
        """Draw the crosshair and the profile's line in every volume, in place of earlier ones."""
        axes = figure.axes[0]
        for old in [*axes.lines]:
            old.remove()
        for _, name, corner in self._panels():
            sides = self._sides[list(PLANES[name])]
            if point is not None:
                y, x = corner + self._offset(name, np.take(point, PLANES[name]))
                gap = 0.025 * self._span  # leaves the object itself in sight
                (top, left), (bottom, right) = corner, corner + sides
                xs = [left, max(x - gap, left), np.nan, min(x + gap, right), right]
                ys = [top, max(y - gap, top), np.nan, min(y + gap, bottom), bottom]
                axes.plot(xs, [y] * 5, [x] * 5, ys, color="white", linewidth=0.6, alpha=0.45)
            if line is not None and line[0] == name:
                ends = corner + np.clip(self._offset(name, line[1]), 0, sides)
                axes.plot(ends[:, 1], ends[:, 0], color=MARK, linewidth=1.2)
        figure.canvas.draw_idle()

    def locate(self, x: float, y: float) -> tuple[str, Array] | None:
        """The view under a point of the montage, and the pixel's row and column in its volume."""
        for _, name, corner in self._panels():
            axes = list(PLANES[name])
            offset = np.array([y, x]) - corner
            if (offset >= 0).all() and (offset < self._sides[axes]).all():
                return name, offset / self.volumes.steps[axes] - 0.5 + self.starts(name)
        return None

    def starts(self, name: str) -> Array:
        """The row and column in its volume of a view's first pixel."""
        return np.array([self.box[axis].start for axis in PLANES[name]])

    def _offset(self, name: str, pixel: Array) -> Array:
        return (pixel - self.starts(name) + 0.5) * self.volumes.steps[list(PLANES[name])]

    @cached_property
    def _sides(self) -> Array:
        return np.array([part.stop - part.start for part in self.box]) * self.volumes.steps

    @property
    def _span(self) -> float:
        return float(self._sides[1:].max())

    @property
    def _cell(self) -> Array:
        depth = self._sides[0] + GAP * self._span if len(self.cuts[0]) > 1 else 0
        return self._sides[1:] + depth + np.array([HEADING + SPACE, SPACE]) * self._span

    @cached_property
    def _columns(self) -> int:
        """As many as make the pictures largest, but a pair stays side by side."""
        count = len(self.panes)

        def extent(columns: int) -> float:
            height, width = self._cell * (math.ceil(count / columns), columns)
            return max(height, width / self.aspect)

        return min(range(min(count, 2), count + 1), key=extent)

    def _panels(self) -> Iterator[tuple[str, str, Array]]:
        height, width = self._sides[1:] + GAP * self._span
        offsets = {"xy": (0, 0), "xz": (height, 0), "yz": (0, width)}
        for number, label in enumerate(self.panes):
            for name in self.cuts[0]:
                yield label, name, self._cell * divmod(number, self._columns) + offsets[name]

    def _draw_scale_bar(self, axes: Any, right: float, bottom: float) -> None:
        decade = 10 ** math.floor(math.log10(self._sides[2] / 3))
        length = max(n * decade for n in (1, 2, 5) if n * decade <= self._sides[2] / 3 * 1.001)
        x, y = right - 0.04 * self._sides[2], bottom - 0.04 * self._sides[1]
        bar = (x - length, x), y - 0.012 * self._span, y
        axes.fill_between(*bar, facecolor="white", edgecolor="black", linewidth=0.3, zorder=3)
        text = f"{length:g} {self.volumes.unit}"
        _caption(axes, text, (x - length / 2, bar[1]), (0, 2), ha="center", va="bottom")


def _caption(axes: Any, text: str, place: tuple[float, float], shift: Shape, **how: Any) -> None:
    from matplotlib.patheffects import withStroke

    outline = [withStroke(linewidth=1.5, foreground="black")]
    look = {"color": "white", "fontsize": 8, "path_effects": outline, "gid": "on picture"}
    axes.annotate(text, place, shift, textcoords="offset points", **look | how)


def _legible(colour: Array) -> tuple[float, ...]:
    """Pure blue is too dark to read on black."""
    return tuple(0.35 + 0.65 * colour / max(colour.max(), 1e-6))


def _limits(cuts: Cuts, is_signed: bool) -> tuple[float, float]:
    values = np.concatenate([(c[..., :3] if c.ndim == 3 else c).ravel() for c in cuts.values()])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, QUANTILES).tolist() if values.size else (0.0, 0.0)
    if is_signed:
        low, high = -max(-low, high), max(-low, high)
    return low, high if high > low else low + 1


def _coloured(cut: Array, volume: Volume, limits: tuple[float, float], gamma: float) -> Array:
    shares = np.clip(np.nan_to_num((cut - limits[0]) / (limits[1] - limits[0])), 0, 1)
    levels = np.rint(255 * shares ** (1 if volume.is_signed else gamma)).astype(np.uint8)
    return levels[..., :3] if cut.ndim == 3 else (255 * volume.colours).astype(np.uint8)[levels, :3]

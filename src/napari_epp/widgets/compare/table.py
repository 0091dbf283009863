"""A table of measurements, against a reference layer or without one."""

from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Table
from qtpy.QtWidgets import QStyledItemDelegate

from napari_epp.analysis import against_reference, clearest_objects, noise_level
from napari_epp.common import Progress, Steps
from napari_epp.files import write_csv
from napari_epp.images import load
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.controls import Form, Section, button, menu, row
from napari_epp.widgets.dialogs import ask_to_save
from napari_epp.widgets.layers.geometry import shared_region
from napari_epp.widgets.layers.planes import grey, shown_middles, shown_spacing
from napari_epp.widgets.layers.reading import content_of, image_layers
from napari_epp.widgets.tasks import TaskPanel

Rows = dict[str, dict[str, float]]


class Measurements(Section):
    def __init__(self, viewer: Any, layer_list: LayerList, tasks: TaskPanel) -> None:
        self._viewer, self._layer_list, self._tasks = viewer, layer_list, tasks
        self.rows: Rows = {}
        self.reference = menu("Reference", self._references, "The true image, if you have it.")
        self.measure_button = button("Measure", self.measure)
        self.export_button = button(
            "Export CSV…",
            lambda: ask_to_save(self, "measurements", {"Table (*.csv)": ".csv"}, self.export),
        )
        self.table = Table()
        self.table.read_only = True
        self.table.native.setItemDelegate(QStyledItemDelegate())  # magicgui's pads with zeros
        super().__init__(
            "Measurements",
            Form(self.reference),
            row(self.measure_button, self.export_button),
            self.table,
        )
        self.export_button.enabled = self.table.visible = False

    def measure(self) -> None:
        def steps() -> Steps[Rows]:
            layers, reference = self._layer_list.layers(), self.reference.value
            named = dict(zip(self._layer_list.labels(layers), layers, strict=True))
            if reference:
                pairs = {n: (*shared_region([x, reference])[0], x.rgb) for n, x in named.items()}
                return _against_reference(pairs)
            (spacing, *_), unit = shown_spacing(self._viewer, layers)
            planes = dict(zip(named, shown_middles(self._viewer, layers), strict=True))
            raw = next((n for n, x in named.items() if content_of(x) is None), next(iter(named)))
            return _without_reference(planes, raw, spacing, unit)

        self._tasks.start(steps, self._show, self._layer_list.value)

    def export(self, path: Path) -> None:
        def write() -> str:
            header = ["Layer", *next(iter(self.rows.values()))]
            write_csv(path, [header, *([name, *row.values()] for name, row in self.rows.items())])
            return f"Saved {path.name}."

        self._tasks.attempt(write)

    def _show(self, rows: Rows) -> None:
        self.rows = rows
        self.table.value = {
            "data": [
                [f"{value:.4g}".replace("nan", "none") for value in row.values()]
                for row in rows.values()
            ],
            "index": list(rows),
            "columns": list(next(iter(rows.values()))),
        }
        self.table.native.resizeColumnsToContents()
        self.table.native.verticalHeader().setMaximumWidth(140)
        self.table.native.setFixedHeight(45 + 31 * min(len(rows), 8))
        self.export_button.enabled = self.table.visible = True

    def _references(self) -> list[tuple[str, Any]]:
        layers = image_layers(self._viewer)
        return [("none", ""), *zip(self._layer_list.labels(layers), layers, strict=True)]


def _against_reference(pairs: dict[str, tuple[Any, Any, bool]]) -> Steps[Rows]:
    rows: Rows = {}
    for name, (image, reference, is_rgb) in pairs.items():
        yield Progress(len(rows) / len(pairs), "Measuring")
        both = (load(data, name) for data in (image, reference))
        rows[name] = against_reference(
            *(np.moveaxis(x[..., :3], -1, 0) if is_rgb else x for x in both)
        )
    return rows


def _without_reference(
    planes: dict[str, Any], raw: str, spacing: tuple[float, ...], unit: str
) -> Steps[Rows]:
    """All are measured on the objects of the raw image, so that grain cannot pass for detail."""
    yield Progress(0, "Measuring")
    objects = clearest_objects(grey(planes[raw]))
    rows: Rows = {}
    for name, plane in planes.items():
        yield Progress(len(rows) / len(planes), "Measuring")
        pixels = grey(plane)
        rows[name] = {
            f"FWHM ({unit})": objects.width_in(pixels, spacing),
            "Noise": noise_level(pixels, max(round(4 * objects.scale), 8)),
        }
    return rows

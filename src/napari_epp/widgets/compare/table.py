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
from napari_epp.widgets.controls import button, menu
from napari_epp.widgets.layers.channels import same_channel, stand_in_name, whole_of
from napari_epp.widgets.layers.geometry import shared_region
from napari_epp.widgets.layers.labels import differing_parts
from napari_epp.widgets.layers.planes import grey, shown_middles, shown_spacing
from napari_epp.widgets.layers.reading import content_of, image_layers
from napari_epp.widgets.layout import Labelled, Row, Section, scroll_to
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel
from napari_epp.widgets.windows import ask_to_save

Rows = dict[str, dict[str, float]]


class Measurements(Section):
    def __init__(self, subject: Subject, layer_list: LayerList, tasks: TaskPanel) -> None:
        self._subject, self._viewer = subject, subject.viewer
        self._layer_list, self._tasks = layer_list, tasks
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
            Labelled(self.reference),
            Row(self.measure_button, self.export_button),
            self.table,
        )
        subject.followed.connect(self.reference.reset_choices)
        subject.retargeted.connect(self._show)
        self._show()

    @property
    def rows(self) -> Rows:
        """Those of the selected run or layers, by label."""
        return self._subject.findings.get("measurements", ({}, []))[0]

    def measure(self) -> None:
        findings = self._subject.findings
        names: list[str] = []

        def steps() -> Steps[Rows]:
            named, reference = self._layer_list.labelled(), self.reference.value
            names.extend(layer.name for layer in named.values())
            if reference:
                return _against_reference({n: self._pair(x, reference) for n, x in named.items()})
            layers = list(named.values())
            (spacing, *_), unit = shown_spacing(self._viewer, layers)
            planes = dict(zip(named, shown_middles(self._viewer, layers), strict=True))
            raws = {name: self._raw_for(layer, named) for name, layer in named.items()}
            return _without_reference(planes, raws, spacing, unit)

        def show(rows: Rows) -> None:
            findings["measurements"] = rows, names
            self._show()
            scroll_to(self.table)

        self._tasks.start(steps, show, self._layer_list.in_use)

    def export(self, path: Path) -> None:
        def write() -> str:
            rows, names = self._subject.findings["measurements"]
            lines = ([name, *row.values()] for name, row in zip(names, rows.values(), strict=True))
            write_csv(path, [["Layer", *next(iter(rows.values()))], *lines])
            return f"Saved {path.name}."

        self._tasks.attempt(write)

    def _pair(self, layer: Any, reference: Any) -> tuple[Any, Any, bool]:
        both = [layer, same_channel(self._viewer, layer, reference)]
        image, truth = shared_region(both)[0]
        return image, truth, layer.rgb

    def _raw_for(self, layer: Any, named: dict[str, Any]) -> str:
        """The label of the layer whose objects are measured: if it can be, its channel's raw."""

        def channel(one: Any) -> object:
            return self._layer_list.piece_for(one), stand_in_name(one)

        alike = [name for name, other in named.items() if channel(other) == channel(layer)]
        return min(alike, key=lambda name: content_of(whole_of(named[name])) is not None)

    def _show(self) -> None:
        rows = self.rows
        self.export_button.enabled = self.table.visible = bool(rows)
        self.table.value = {
            "data": [
                [f"{value:.4g}".replace("nan", "none") for value in row.values()]
                for row in rows.values()
            ],
            "index": list(rows),
            "columns": list(next(iter(rows.values()), ())),
        }
        self.table.native.resizeColumnsToContents()
        self.table.native.verticalHeader().setMaximumWidth(180)
        self.table.native.setFixedHeight(45 + 31 * min(len(rows), 8))

    def _references(self) -> list[tuple[str, Any]]:
        layers = image_layers(self._viewer)
        return [("none", ""), *zip(differing_parts([x.name for x in layers]), layers, strict=True)]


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
    planes: dict[str, Any], raws: dict[str, str], spacing: tuple[float, ...], unit: str
) -> Steps[Rows]:
    """All are measured on the objects of the raw image, so that grain cannot pass for detail."""
    yield Progress(0, "Measuring")
    found = {raw: clearest_objects(grey(planes[raw])) for raw in set(raws.values())}
    rows: Rows = {}
    for name, plane in planes.items():
        yield Progress(len(rows) / len(planes), "Measuring")
        pixels, objects = grey(plane), found[raws[name]]
        rows[name] = {
            f"FWHM ({unit})": objects.width_in(pixels, spacing),
            "Noise": noise_level(pixels, max(round(4 * objects.scale), 8)),
        }
    return rows

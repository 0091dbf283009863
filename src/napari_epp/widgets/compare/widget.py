"""The Compare widget."""

from functools import cached_property
from pathlib import Path
from typing import Any

from napari_epp.widgets.compare.curves import Curves
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.rivals import Rivals
from napari_epp.widgets.compare.sections import Sections
from napari_epp.widgets.compare.simulate import Simulation
from napari_epp.widgets.compare.table import Measurements
from napari_epp.widgets.compare.trust import Trust
from napari_epp.widgets.compare.views import Views
from napari_epp.widgets.controls import Text, button, row
from napari_epp.widgets.dialogs import ask_to_save
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.plot import PICTURES, bring_up, own_window
from napari_epp.widgets.tasks import TaskPanel

SECTIONS_SIZE = (1280, 680)


class CompareWidget(Dock):
    title = "Compare"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.layer_list, self.tasks = LayerList(self.viewer), TaskPanel(self.viewer)
        self.views = Views(self.viewer, self.layer_list, self.tasks)
        self.sections_button = button(
            "Sections along z", self.show_sections, "Linked xy, xz and yz views and projections."
        )
        self.figure_button = button(
            "Save figure…",
            lambda: ask_to_save(self, "figure", PICTURES, self.save_figure),
            "The chosen layers with a scale bar, and a paragraph for the methods.",
        )
        self.curves = Curves(self.viewer, self.layer_list, self.views)
        self.trust = Trust(self.viewer, self.layer_list, self.tasks)
        self.measurements = Measurements(self.viewer, self.layer_list, self.tasks)
        self.rivals = Rivals(self.viewer, self.layer_list, self.tasks)
        self.simulation = Simulation(self.viewer, self.tasks)
        self.fill(
            Text("Layers to compare"), self.layer_list,
            self.views, row(self.sections_button, self.figure_button), self.tasks,
            self.curves, self.trust, self.measurements, self.rivals, self.simulation,
        )  # fmt: skip

    @cached_property
    def sections(self) -> Sections:
        sections = Sections(self.viewer, self.layer_list)
        own_window(self, sections, "Sections", SECTIONS_SIZE)
        return sections

    def show_result(self, restored: Any) -> None:
        self.layer_list.value = []
        self.layer_list.choose_with_source(restored)
        self.tasks.attempt(self.views.side_by_side)

    def show_sections(self) -> None:
        bring_up(self.sections)
        self.sections.read()

    def save_figure(self, path: Path) -> None:
        def write(done: Any) -> str:
            self.sections.take(done)
            return self.sections.write(path)

        self.tasks.start(self.sections.steps, write, self.layer_list.value)

    def tidy_up(self) -> None:
        self.views.restore()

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
from napari_epp.widgets.controls import Text, button
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.layout import Row
from napari_epp.widgets.plot import PICTURES
from napari_epp.widgets.windows import ask_to_save, bring_up, own_window

SECTIONS_SIZE = (1280, 680)


class CompareWidget(Dock):
    title = "Compare"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, only_images=True)
        subject, tasks = self.subject, self.tasks
        self.layer_list = layer_list = LayerList(subject)
        self.views = Views(subject, layer_list, tasks)
        self.parts_button = button(
            "Smooth beside correction",
            lambda: self.show_outputs("smooth", "correction"),
            "What the data determine, and what leans on the prior.",
        )
        self.sections_button = button(
            "Sections along z", self.show_sections, "Linked xy, xz and yz views and projections."
        )
        self.figure_button = button(
            "Save figure…",
            lambda: ask_to_save(self, "figure", PICTURES, self.save_figure),
            "The chosen layers with a scale bar, and a paragraph for the methods.",
        )
        self.curves = Curves(subject, layer_list, self.views)
        self.trust = Trust(subject, layer_list, self.views, tasks)
        self.measurements = Measurements(subject, layer_list, tasks)
        self.rivals = Rivals(subject, layer_list, self.views, tasks)
        self.simulation = Simulation(self)
        self.fill(
            Text("What to compare"), layer_list, self.views, self.parts_button,
            Row(self.sections_button, self.figure_button), tasks,
            self.curves, self.trust, self.measurements, self.rivals, self.simulation,
        )  # fmt: skip
        subject.followed.connect(self._enable)
        subject.begin()

    @cached_property
    def sections(self) -> Sections:
        sections = Sections(self.subject, self.layer_list)
        own_window(self, sections, "Sections", SECTIONS_SIZE)
        return sections

    def show_outputs(self, *contents: str) -> None:
        """Put those of the selected run's layers side by side."""

        def show() -> None:
            self.views.restore()
            self.layer_list.choose(*contents)
            self.views.side_by_side()

        self.tasks.attempt(show)

    def show_sections(self) -> None:
        bring_up(self.sections)
        self.sections.read()

    def save_figure(self, path: Path) -> None:
        def write(done: Any) -> str:
            self.sections.take(done)
            return self.sections.write(path)

        self.tasks.start(self.sections.steps, write, self.layer_list.in_use)

    def tidy_up(self) -> None:
        self.views.restore()

    def _enable(self) -> None:
        run = self.subject.run
        self.parts_button.enabled = bool(run and run.layers(self.viewer, "smooth"))

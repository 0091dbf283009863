"""The Compare widget."""

from functools import cached_property
from pathlib import Path
from typing import Any

from napari_epp.widgets import controls as ui
from napari_epp.widgets.compare.evaluation import Baselines, Measurements, ResultChecks, Simulation
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.montage import montage_of_view, save_figure
from napari_epp.widgets.compare.profiles import Curves
from napari_epp.widgets.compare.sections import Sections
from napari_epp.widgets.compare.views import Views
from napari_epp.widgets.dock import Dock, Task, one_step, task
from napari_epp.widgets.plot import PICTURES

SECTIONS_SIZE = (1280, 680)


class CompareWidget(Dock):
    title = "Compare"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, only_images=True)
        selection, tasks = self.selection, self.tasks
        self.layer_list = layer_list = LayerList(selection)
        self.views = Views(selection, layer_list, tasks)
        self.parts_button = ui.button(
            "Smooth beside correction",
            lambda: self.show_outputs("smooth", "correction"),
            "What the data determine, and what leans on the prior.",
        )
        self.sections_button = ui.button(
            "Sections along z", self.show_sections, "Linked xy, xz and yz views and projections."
        )
        self.figure_button = ui.button(
            "Save figure…",
            lambda: ui.ask_to_save(self, "figure", PICTURES, self.save_figure),
            "What the viewer shows, with a scale bar, and a paragraph for the methods.",
        )
        self.curves = Curves(selection, layer_list, self.views)
        self.checks = ResultChecks(selection, self.views, tasks)
        self.measurements = Measurements(selection, layer_list, tasks)
        self.baselines = Baselines(selection, layer_list, self.views, tasks)
        self.simulation = Simulation(self)
        self.fill(
            ui.Text("What to compare"), layer_list, self.views, self.parts_button,
            ui.Row(self.sections_button, self.figure_button), tasks,
            self.curves, self.checks, self.measurements, self.baselines, self.simulation,
        )  # fmt: skip
        selection.refreshed.connect(self._enable)
        selection.begin()

    @cached_property
    def sections(self) -> Sections:
        sections = Sections(self.selection, self.layer_list)
        ui.make_window(self, sections, "Sections", SECTIONS_SIZE)
        return sections

    def show_outputs(self, *contents: str) -> None:
        """Put those of the selected run's layers side by side."""

        def show() -> None:
            self.views.restore()
            self.layer_list.choose(*contents)
            self.views.side_by_side()

        self.tasks.attempt(show)

    def show_sections(self) -> None:
        ui.raise_window(self.sections)
        self.sections.read()

    @task
    def save_figure(self, path: Path) -> Task:
        montage = yield montage_of_view(self.selection, self.views.in_view())
        return (yield one_step("Saving", save_figure, montage, path))

    def clean_up(self) -> None:
        self.views.restore()

    def _enable(self) -> None:
        run = self.selection.run
        self.parts_button.enabled = bool(run and run.layers(self.viewer, "smooth"))

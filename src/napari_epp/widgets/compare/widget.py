"""The Compare widget."""

from typing import Any

from napari_epp.widgets.compare.choice import LayerChoice
from napari_epp.widgets.compare.curves import Curves
from napari_epp.widgets.compare.rivals import Rivals
from napari_epp.widgets.compare.simulate import Simulation
from napari_epp.widgets.compare.table import Measurements
from napari_epp.widgets.compare.trust import Trust
from napari_epp.widgets.compare.views import Views
from napari_epp.widgets.controls import Text
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.tasks import TaskPanel


class CompareWidget(Dock):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.choice, self.tasks = LayerChoice(self.viewer), TaskPanel(self.viewer)
        self.views = Views(self.viewer, self.choice, self.tasks)
        self.curves = Curves(self.viewer, self.choice)
        self.measurements = Measurements(self.viewer, self.choice, self.tasks)
        self.rivals = Rivals(self.viewer, self.choice, self.tasks)
        self.trust = Trust(self.viewer, self.choice, self.tasks)
        self.simulation = Simulation(self.viewer, self.tasks)
        self.fill(
            Text("Layers to compare"), self.choice, self.tasks,
            self.views, self.curves, self.measurements, self.rivals, self.trust, self.simulation,
        )  # fmt: skip
        self.views.set_open(True)

    def tidy_up(self) -> None:
        self.views.restore()

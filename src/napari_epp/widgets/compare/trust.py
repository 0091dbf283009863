"""Can I trust it? The residual, and for the published method the choice of k."""

from typing import Any

import numpy as np

from napari_epp.analysis import Verdict, judge
from napari_epp.common import Array, Steps
from napari_epp.stacks import check_loadable, execute, memory_budget, sample
from napari_epp.widgets.compare.choice import LayerChoice
from napari_epp.widgets.compare.results import Deblurred, chosen_result
from napari_epp.widgets.controls import Section, Text, button
from napari_epp.widgets.layers.adding import Picture, add_over
from napari_epp.widgets.plot import Plot, curve
from napari_epp.widgets.tasks import TaskPanel

SHOWN_SIGMAS = 4.0
PLOTTED_POINTS = 2000


class Trust(Section):
    def __init__(self, viewer: Any, choice: LayerChoice, tasks: TaskPanel) -> None:
        self._viewer, self._choice, self._tasks = viewer, choice, tasks
        self.verdict, self.plot = Text(), Plot(viewer, height=300)
        self.check_button = button(
            "Check the residual",
            self.check,
            "The data minus the re-blurred result, which should be pure noise.",
        )
        super().__init__("Can I trust it?", self.check_button, self.verdict, self.plot)

    def check(self) -> None:
        self._tasks.start(
            lambda: _steps(chosen_result(self._viewer, self._choice.value)),
            lambda done: self._show(*done),
            self._choice.value,
        )

    def _show(
        self, result: Deblurred, picture: Picture, verdict: Verdict, curves: dict[str, Array]
    ) -> None:
        add_over(self._viewer, result.source, picture, "residual", result.corner)
        self.verdict.say(str(verdict), is_problem=verdict.shows_structure)
        self.plot.visible = bool(curves)
        if not curves:
            return
        k = result.recipe.settings[0].k
        panels = self.plot.fresh_axes(len(curves))
        for axes, (name, values) in zip(panels, curves.items(), strict=True):
            numbers = np.unique(np.geomspace(1, len(values), PLOTTED_POINTS).astype(int))
            curve(axes, numbers, np.maximum(values[numbers - 1], 1e-30), name, 0)
            axes.axvline(k, color="#f08c2e", gid=f"k = {k}")
            axes.set(xscale="log", yscale="log")
        panels[-1].set(xlabel="Basis vector")
        self.plot.finish()


def _steps(result: Deblurred) -> Steps[tuple[Deblurred, Picture, Verdict, dict[str, Array]]]:
    """It solves again, because re-blurring needs the scene beyond the border, which is not kept."""
    check_loadable(result.image.data, result.image.name)
    plan, data = result.plan(), result.image.data
    solved = yield from execute(plan, data, memory_budget(None), names=("residual",))
    residual, method = solved.residual, plan.method(0)
    crops = yield from sample(data, plan.layout, 0, whole_frames=not method.tiles)
    curves = method.curves(crops[0], plan.blurs[0].middle, plan.recipe.settings[0])
    shown = Picture.of(residual, plan.layout.axes.endswith("S"), signed=True).data
    picture = Picture(shown, (-SHOWN_SIGMAS, SHOWN_SIGMAS), signed=True)
    return result, picture, judge(residual, plan.layout.axes), curves

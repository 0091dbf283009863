"""Can I trust it? The residual and what it still holds, the uncertainty, and the choice of k."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_epp.analysis import Verdict, judge, missed_objects
from napari_epp.common import METADATA_KEY, Array, Progress, Steps
from napari_epp.images import Excerpt, check_loadable, memory_budget
from napari_epp.methods import REPEATS
from napari_epp.plans import Plan, sample
from napari_epp.psf import fwhm
from napari_epp.runs import execute, run_for_viewing
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.results import Deblurred, chosen_result
from napari_epp.widgets.controls import Section, Text, button, row
from napari_epp.widgets.layers.adding import add_over, keeping_selection, link_to, replaceable
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import placement, to_world
from napari_epp.widgets.plot import COLOURS, Plot, curve
from napari_epp.widgets.tasks import TaskPanel

SHOWN_SIGMAS = 4.0
PLOTTED_POINTS = 2000
MOST_MARKS = 500
ABOUT_UNCERTAINTY = (
    "The uncertainty is how much each pixel would change if the image were taken again. Profiles "
    "now show it as a band. It leaves out bias and errors in the PSF."
)


@dataclass(frozen=True)
class ResidualCheck:
    residual: Picture
    verdict: Verdict
    missed: Array  # a row for each object: its pixel, then how many times the noise it is
    size: float  # of the PSF, in pixels
    curves: dict[str, Array]


class Trust(Section):
    def __init__(self, viewer: Any, layer_list: LayerList, tasks: TaskPanel) -> None:
        self._viewer, self._layer_list, self._tasks = viewer, layer_list, tasks
        self.verdict, self.missed = Text(), Text()
        self.plot = Plot(viewer, "choice of k", height=300)
        self.uncertainty_button = button(
            "Add uncertainty",
            self.add_uncertainty,
            f"Is that bump real? It deblurs {REPEATS} more times, with fresh noise.",
        )
        self.check_button = button(
            "Check the residual",
            self.check,
            "Is anything missing? The data minus the re-blurred result should be pure noise.",
        )
        buttons = row(self.uncertainty_button, self.check_button)
        super().__init__("Can I trust it?", buttons, self.verdict, self.missed, self.plot)

    def add_uncertainty(self) -> None:
        def show(done: tuple[Deblurred, Picture]) -> str:
            self._add(*done, "uncertainty")
            return ABOUT_UNCERTAINTY

        self._tasks.start(lambda: _uncertainty(self._result()), show, self._layer_list.value)

    def check(self) -> None:
        self._tasks.start(
            lambda: _check(self._result()), lambda done: self._show(*done), self._layer_list.value
        )

    def _result(self) -> Deblurred:
        return chosen_result(self._viewer, self._layer_list.value)

    def _add(
        self, result: Deblurred, picture: Picture, content: str, visible: bool = False
    ) -> None:
        source, corner = result.source, result.corner
        earlier = replaceable(self._viewer, source, content)
        options = {"earlier": earlier, "visible": visible, "recipe": result.recipe}
        add_over(self._viewer, source, picture, content, corner, **options)

    def _show(self, result: Deblurred, check: ResidualCheck) -> None:
        self._add(result, check.residual, "residual", visible=check.verdict.shows_structure)
        self.verdict.say(str(check.verdict), is_problem=check.verdict.shows_structure)
        self._mark(result, check)
        if check.curves:
            self.plot.draw(partial(_draw_curves, check.curves, result.recipe.settings[0].k))
        else:
            self.plot.empty()

    def _mark(self, result: Deblurred, check: ResidualCheck) -> None:
        source, count = result.source, len(check.missed)
        with keeping_selection(self._viewer):
            if (earlier := replaceable(self._viewer, source, "missed")) is not None:
                self._viewer.layers.remove(earlier)
            if not count:
                self.missed.say("No object was left behind in it.")
                return
            shown = check.missed[:MOST_MARKS]
            marks = self._viewer.add_points(
                shown[:, : source.ndim],
                name=f"{source.name} missed",
                features={"times the noise": shown[:, -1].round(1)},
                size=max(4 * check.size, 8),
                face_color="transparent",
                border_color="yellow",
                **placement(source, result.corner),
            )
        marks.metadata[METADATA_KEY] = {**link_to(source, "missed"), "given_name": marks.name}
        self._viewer.dims.point = tuple(to_world(self._viewer, marks, marks.data[0]))
        self.missed.say(
            f"At {count} place{'s' * (count > 1)} it holds an object that the result lacks; see "
            "the yellow rings, of which the clearest is in this plane. A higher Sharpness or a "
            "better PSF may bring them back.",
            is_problem=True,
        )


def _uncertainty(result: Deblurred) -> Steps[tuple[Deblurred, Picture]]:
    image, names = result.image, ("uncertainty",)
    solved = yield from run_for_viewing(image, result.recipe, memory_budget(None), names=names)
    return result, Picture.of(solved.uncertainty, image.axes.endswith("S"), axes=image.axes)


def _check(result: Deblurred) -> Steps[tuple[Deblurred, ResidualCheck]]:
    """It solves again, because re-blurring needs the scene beyond the border, which is not kept."""
    check_loadable(result.image.data, result.image.name)
    plan, data = result.plan(), result.image.data
    solved = yield from execute(plan, data, memory_budget(None), names=("residual",))
    residual, method, kernel = solved.residual, plan.method(0), plan.blurs[0].middle
    crops = yield from sample(plan, data, 0)
    curves = method.curves(crops[0], kernel, plan.recipe.settings[0])
    shown = Picture.of(residual, plan.layout.axes.endswith("S"), signed=True).data
    picture = Picture(shown, (-SHOWN_SIGMAS, SHOWN_SIGMAS), signed=True)
    missed = yield from _missed(plan, data, residual)
    size = float(np.nan_to_num(fwhm(kernel)[-1]))
    return result, ResidualCheck(picture, judge(residual, plan.layout.axes), missed, size, curves)


def _missed(plan: Plan, data: Any, residual: Array) -> Steps[Array]:
    layout = plan.layout
    rows: list[list[Any]] = []
    for channel, frame in np.ndindex(layout.channels, layout.frames):
        yield Progress(1, "Looking for what was missed")
        index = layout.index(channel, frame)
        image, left = (
            layout.as_volume(np.asarray(Excerpt(one, index))) for one in (data, residual)
        )
        places, scores = missed_objects(image, left, plan.blurs[channel].middle)
        for place, score in zip(places, scores, strict=True):
            pairs = zip(layout.axes, index, strict=True)
            rows.append(
                [*(place["ZYX".index(a)] if a in layout.space else i for a, i in pairs), score]
            )
    return np.array(sorted(rows, key=lambda row: -row[-1]), float)


def _draw_curves(curves: dict[str, Array], k: int | None, figure: Any) -> None:
    panels = figure.subplots(len(curves), squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        numbers = np.unique(np.geomspace(1, len(values), PLOTTED_POINTS).astype(int))
        curve(axes, numbers, np.maximum(values[numbers - 1], 1e-30), name, 0)
        axes.axvline(k, color=COLOURS[1], gid=f"k = {k}")
        axes.set(xscale="log", yscale="log")
    panels[-1].set(xlabel="Basis vector")

"""Can I trust it? The residual and what it still holds, the uncertainty, and the choice of k."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_epp.analysis import missed_objects, residual_figures
from napari_epp.common import METADATA_KEY, Array, Progress, Steps
from napari_epp.images import Excerpt, Image, check_loadable, memory_budget
from napari_epp.methods import REPEATS
from napari_epp.plans import Plan, sample
from napari_epp.psf import fwhm
from napari_epp.runs import run_part
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.views import MEANINGS, Views
from napari_epp.widgets.controls import Text, button
from napari_epp.widgets.deblur.jobs import solve
from napari_epp.widgets.layers.adding import add_to_run, keeping_selection, layer_name, link_to
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import placement, to_world
from napari_epp.widgets.layout import Row, Section, scroll_to
from napari_epp.widgets.plot import COLOURS, Plot, curve
from napari_epp.widgets.record import Piece, Run
from napari_epp.widgets.subject import Subject
from napari_epp.widgets.tasks import TaskPanel

SHOWN_SIGMAS = 4.0
PLOTTED_POINTS = 2000
MOST_MARKS = 500


@dataclass(frozen=True)
class ResidualCheck:
    """Figures, and no verdict: the run has its own."""

    rms: float
    correlation: float  # between neighbouring pixels
    missed: Array  # a row for each object: its pixel, then how many times the noise it is
    size: float  # of the PSF, in pixels
    curves: dict[str, Array]


class Trust(Section):
    def __init__(
        self, subject: Subject, layer_list: LayerList, views: Views, tasks: TaskPanel
    ) -> None:
        self._subject, self._viewer = subject, subject.viewer
        self._layer_list, self._views, self._tasks = layer_list, views, tasks
        self.figures, self.plot = Text(), Plot(self._viewer, "choice of k", height=300)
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
        buttons = Row(self.uncertainty_button, self.check_button)
        super().__init__("Can I trust it?", buttons, self.figures, self.plot)
        subject.retargeted.connect(self._show_checks)

    def add_uncertainty(self) -> None:
        def show(run: Run, done: dict[Piece, Picture]) -> str:
            for piece, picture in done.items():
                self._add(run, piece, picture, "uncertainty")
            return f"{MEANINGS['uncertainty']} Profiles now show it as a band."

        self._tasks.for_each_piece(_uncertainty, show, self._layer_list.pieces)

    def check(self) -> None:
        def show(run: Run, done: dict[Piece, tuple[Picture, ResidualCheck]]) -> None:
            shown = []
            for piece, (picture, check) in done.items():
                run.findings.setdefault("checks", {})[piece] = check
                residual = self._add(run, piece, picture, "residual")
                shown.append([residual, *self._mark(run, piece, check)])
            if run is self._subject.run:
                self._subject.catch_up()
                worst = max(shown, key=len)
                self._views.alone(worst, self._layer_list.which_channel(worst[0]))
                for marks in worst[1:]:
                    self._viewer.dims.point = tuple(to_world(self._viewer, marks, marks.data[0]))
                self._show_checks()
                scroll_to(self.figures)

        self._tasks.for_each_piece(_check, show, self._layer_list.pieces)

    def _add(self, run: Run, piece: Piece, picture: Picture, content: str) -> Any:
        self._views.restore()
        source, recipe = run.input_of(self._viewer, piece)[0], piece.result.recipe
        return add_to_run(self._viewer, run, piece, source, picture, content, recipe=recipe)

    def _show_checks(self) -> None:
        checks: dict[Piece, ResidualCheck] = self._subject.findings.get("checks", {})
        is_named = bool(self._subject.run and len(self._subject.run.pieces) > 1)
        lines = [f"{p.name}: " * is_named + _in_words(check) for p, check in checks.items()]
        lines += ["Pure noise gives about 1 and 0."] * bool(checks)
        if any(len(check.missed) for check in checks.values()):
            lines[-1] += " Yellow rings mark the objects, which a higher Sharpness may bring back."
        self.figures.say("\n".join(lines))
        self.plot.empty()
        for piece, check in checks.items():
            if check.curves:
                self.plot.draw(partial(_draw_curves, check.curves, piece.result.settings.k))

    def _mark(self, run: Run, piece: Piece, check: ResidualCheck) -> list[Any]:
        """A layer of rings, if there is anything to mark."""
        source, shown = run.input_of(self._viewer, piece)[0], check.missed[:MOST_MARKS]
        with keeping_selection(self._viewer):
            if (earlier := run.layers(self._viewer, "missed").get(piece)) is not None:
                self._viewer.layers.remove(earlier)
            if not len(shown):
                return []
            marks = self._viewer.add_points(
                shown[:, : source.ndim],
                name=layer_name(source, "missed", run.part),
                features={"times the noise": shown[:, -1].round(1)},
                size=max(4 * check.size, 8),
                face_color="transparent",
                border_color="yellow",
                metadata={METADATA_KEY: link_to(source, "missed")},
                **placement(source, piece.corner),
            )
        run.adopt(marks, piece)
        return [marks]


def _in_words(check: ResidualCheck) -> str:
    count = len(check.missed)
    return (
        f"The residual is {check.rms:.2f} × the noise, and neighbours correlate at "
        f"{check.correlation:.2f}. It holds {count or 'no'} object{'s' * (count > 1)} that the "
        "result lacks."
    )


def _uncertainty(piece: Piece, image: Image) -> Steps[Picture]:
    names, budget = ("uncertainty",), memory_budget(None)
    solved = yield from solve(image, piece.result.recipe, piece.box, names, budget)
    return Picture.of(solved.uncertainty, image.axes)


def _check(piece: Piece, whole: Image) -> Steps[tuple[Picture, ResidualCheck]]:
    """It solves again, because re-blurring needs the scene beyond the border, which is not kept."""
    image, plan = piece.cut_from(whole)
    check_loadable(image.data, image.name)
    box = piece.box or tuple(slice(0, length) for length in whole.data.shape)
    solved = yield from run_part(
        whole, piece.result.recipe, memory_budget(None), box, ("residual",)
    )
    residual, kernel = np.asarray(solved.residual), plan.blurs[0].middle
    crops = yield from sample(plan, image.data, 0)
    curves = plan.method(0).curves(crops[0], kernel, plan.recipe.settings[0])
    shown = Picture.of(residual, image.axes, signed=True).data
    missed = yield from _missed(plan, image.data, residual)
    size, figures = float(np.nan_to_num(fwhm(kernel)[-1])), residual_figures(residual, image.axes)
    picture = Picture(shown, (-SHOWN_SIGMAS, SHOWN_SIGMAS), signed=True)
    return picture, ResidualCheck(*figures, missed, size, curves)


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
        curve(axes, numbers, np.maximum(values[numbers - 1], 1e-30), name)
        axes.axvline(k, color=COLOURS[1], gid=f"k = {k}")
        axes.set(xscale="log", yscale="log")
    panels[-1].set(xlabel="Basis vector")

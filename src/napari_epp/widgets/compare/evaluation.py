"""Tools to judge a result: residual and uncertainty, measurements, baselines and simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import SpinBox, Table
from qtpy.QtWidgets import QStyledItemDelegate

from napari_epp.analysis import (
    LUCY_ITERATIONS,
    against_reference,
    blurred,
    clearest_objects,
    missed_objects,
    noise_level,
    residual_figures,
    richardson_lucy,
    total_variation,
    wiener,
    with_shot_noise,
    with_white_noise,
)
from napari_epp.common import METADATA_KEY, Array, Progress, Steps
from napari_epp.files import write_csv
from napari_epp.images import Excerpt, Image, check_loadable, load
from napari_epp.methods import REPEATS
from napari_epp.plans import Plan, resolve, sample
from napari_epp.psf import PsfModel, fwhm
from napari_epp.runs import map_frames, run
from napari_epp.widgets.compare.layer_list import LayerList
from napari_epp.widgets.compare.views import MEANINGS, Views
from napari_epp.widgets.controls import (
    Labelled,
    Row,
    Section,
    Text,
    ask_to_save,
    button,
    menu,
    scroll_to,
    sharpness,
    spin,
)
from napari_epp.widgets.dock import Dock, TaskPanel, in_one_step
from napari_epp.widgets.layers.adding import (
    add_over,
    add_to_run,
    keeping_selection,
    layer_name,
    link_to,
    parent_layer,
    same_channel,
    split_channel_name,
)
from napari_epp.widgets.layers.calibration import shown_spacing
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import (
    grey,
    placement,
    shared_region,
    shown_middles,
    to_world,
)
from napari_epp.widgets.layers.reading import content_of, image_layers
from napari_epp.widgets.optics.form import OpticsSummary
from napari_epp.widgets.optics.models import Request, requests_of
from napari_epp.widgets.plot import COLOURS, Plot, curve
from napari_epp.widgets.report import differing_parts
from napari_epp.widgets.selection import Selection
from napari_epp.widgets.state import LayerResult, Run

SHOWN_SIGMAS = 4.0
PLOTTED_POINTS = 2000
MOST_MARKS = 500

Rows = dict[str, dict[str, float]]

METHODS = {
    "Richardson-Lucy": (richardson_lucy, "iterations"),
    "Wiener": (wiener, "sharpness"),
    "TV": (total_variation, "sharpness"),
}


@dataclass(frozen=True)
class ResidualCheck:
    """Statistics of a run's residual. The verdict is the run's own."""

    rms: float
    correlation: float  # between neighbouring pixels
    missed: Array  # a row for each object: its pixel, then how many times the noise it is
    size: float  # of the PSF, in pixels
    curves: dict[str, Array]


class ResultChecks(Section):
    """The section that checks the residual, adds the uncertainty and plots the choice of k."""

    def __init__(
        self, selection: Selection, layer_list: LayerList, views: Views, tasks: TaskPanel
    ) -> None:
        self._selection, self._viewer = selection, selection.viewer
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
        selection.target_changed.connect(self._show_checks)

    def add_uncertainty(self) -> None:
        def show(run: Run, done: dict[LayerResult, Picture]) -> str:
            for result, picture in done.items():
                self._add(run, result, picture, "uncertainty")
            return f"{MEANINGS['uncertainty']} Profiles now show it as a band."

        self._tasks.for_each_layer(_uncertainty, show, self._layer_list.results)

    def check(self) -> None:
        def show(run: Run, done: dict[LayerResult, tuple[Picture, ResidualCheck]]) -> None:
            shown = []
            for result, (picture, check) in done.items():
                run.findings.setdefault("checks", {})[result] = check
                residual = self._add(run, result, picture, "residual")
                shown.append([residual, *self._mark(run, result, check)])
            if run is self._selection.run:
                self._selection.sync()
                worst = max(shown, key=len)
                self._views.alone(worst, self._layer_list.which_channel(worst[0]))
                for marks in worst[1:]:
                    self._viewer.dims.point = tuple(to_world(self._viewer, marks, marks.data[0]))
                self._show_checks()
                scroll_to(self.figures)

        self._tasks.for_each_layer(_check, show, self._layer_list.results)

    def _add(self, run: Run, result: LayerResult, picture: Picture, content: str) -> Any:
        self._views.restore()
        source, recipe = run.input_of(self._viewer, result)[0], result.recipe
        return add_to_run(self._viewer, run, result, source, picture, content, recipe=recipe)

    def _show_checks(self) -> None:
        checks: dict[LayerResult, ResidualCheck] = self._selection.findings.get("checks", {})
        is_named = self._selection.run and len(self._selection.run.results) > 1
        lines = [
            (f"{r.name}: " if is_named else "") + _describe_check(c) for r, c in checks.items()
        ]
        if checks:
            lines.append("Pure noise gives about 1 and 0.")
        if any(len(check.missed) for check in checks.values()):
            lines[-1] += " Yellow rings mark the objects, which a higher Sharpness may bring back."
        self.figures.set_text("\n".join(lines))
        self.plot.empty()
        for result, check in checks.items():
            if check.curves:
                self.plot.draw(partial(_draw_curves, check.curves, result.stats.settings.k))

    def _mark(self, run: Run, result: LayerResult, check: ResidualCheck) -> list[Any]:
        """Replace the layer of rings around missed objects. Return it in a list, or [] if none."""
        source, shown = run.input_of(self._viewer, result)[0], check.missed[:MOST_MARKS]
        with keeping_selection(self._viewer):
            if (earlier := run.layers(self._viewer, "missed").get(result)) is not None:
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
                **placement(source, result.corner),
            )
        run.adopt(marks, result)
        return [marks]


def _describe_check(check: ResidualCheck) -> str:
    count = len(check.missed)
    objects = f"{count} objects" if count > 1 else f"{count or 'no'} object"
    return (
        f"The residual is {check.rms:.2f} × the noise, and neighbours correlate at "
        f"{check.correlation:.2f}. It holds {objects} that the result lacks."
    )


def _uncertainty(result: LayerResult, image: Image) -> Steps[Picture]:
    plan = result.repeat_on(image)
    solved = yield from run(plan, result.box, outputs=("uncertainty",), pyramids=True)
    return Picture.of(solved.uncertainty, image.axes)


def _check(result: LayerResult, whole: Image) -> Steps[tuple[Picture, ResidualCheck]]:
    """Return the residual and its statistics.

    It solves again, because re-blurring needs the scene beyond the border, which is not kept.
    """
    plan = result.cut_from(whole)
    image = plan.image
    check_loadable(image.data, image.name)
    box = result.box or tuple(slice(0, length) for length in whole.data.shape)
    solved = yield from run(result.repeat_on(whole), box, outputs=("residual",))
    residual, kernel = np.asarray(solved.residual), plan.kernel(0)
    crops = yield from sample(plan, 0)
    curves = plan.channels[0].method.curves(crops[0], kernel, plan.settings(0))
    shown = Picture.of(residual, image.axes, signed=True).data
    missed = yield from _missed(plan, image.data, residual)
    size, figures = float(np.nan_to_num(fwhm(kernel)[-1])), residual_figures(residual, image.axes)
    picture = Picture(shown, (-SHOWN_SIGMAS, SHOWN_SIGMAS), signed=True)
    return picture, ResidualCheck(*figures, missed, size, curves)


def _missed(plan: Plan, data: Any, residual: Array) -> Steps[Array]:
    """Return the position and score of each object in the residual, the strongest first."""
    layout = plan.layout
    rows: list[list[Any]] = []
    for channel, frame in np.ndindex(layout.channels, layout.frames):
        yield Progress(1, "Looking for what was missed")
        index = layout.index(channel, frame)
        image, left = (
            layout.as_volume(np.asarray(Excerpt(array, index))) for array in (data, residual)
        )
        places, scores = missed_objects(image, left, plan.kernel(channel))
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


class Measurements(Section):
    """A table of measurements, against a reference layer or without one."""

    def __init__(self, selection: Selection, layer_list: LayerList, tasks: TaskPanel) -> None:
        self._selection, self._viewer = selection, selection.viewer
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
        selection.refreshed.connect(self.reference.reset_choices)
        selection.target_changed.connect(self._show)
        self._show()

    @property
    def rows(self) -> Rows:
        """The measurements of the selected run or layers, by label."""
        return self._selection.findings.get("measurements", ({}, []))[0]

    def measure(self) -> None:
        findings = self._selection.findings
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
            rows, names = self._selection.findings["measurements"]
            lines = ([name, *row.values()] for name, row in zip(names, rows.values(), strict=True))
            write_csv(path, [["Layer", *next(iter(rows.values()))], *lines])
            return f"Saved {path.name}."

        self._tasks.attempt(write)

    def _pair(self, layer: Any, reference: Any) -> tuple[Any, Any, bool]:
        both = [layer, same_channel(self._viewer, layer, reference)]
        image, truth = shared_region(both)[0]
        return image, truth, layer.rgb

    def _raw_for(self, layer: Any, named: dict[str, Any]) -> str:
        """Return the label of the layer to find objects in: the channel's raw image, if chosen."""

        def channel(candidate: Any) -> object:
            return self._layer_list.result_for(candidate), split_channel_name(candidate)

        alike = [name for name, other in named.items() if channel(other) == channel(layer)]
        return min(alike, key=lambda name: content_of(parent_layer(named[name])) is not None)

    def _show(self) -> None:
        rows = self.rows
        self.export_button.enabled = self.table.visible = bool(rows)
        cells = [[f"{v:.4g}".replace("nan", "none") for v in row.values()] for row in rows.values()]
        columns = list(next(iter(rows.values()), ()))
        self.table.value = {"data": cells, "index": list(rows), "columns": columns}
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
    """Measure FWHM and noise. Objects are found in the raw image, so that noise is no detail."""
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


class Baselines(Section):
    """The section that adds a classic method's result for the same image and PSF."""

    def __init__(
        self, selection: Selection, layer_list: LayerList, views: Views, tasks: TaskPanel
    ) -> None:
        self._selection, self._layer_list = selection, layer_list
        self._views, self._tasks = views, tasks
        self.buttons = {name: button(name, partial(self.add, name)) for name in METHODS}
        self.iterations = SpinBox(
            label="Iterations",
            value=LUCY_ITERATIONS,
            min=1,
            max=5000,
            tooltip="For Richardson-Lucy. More is sharper and noisier.",
        )
        self.sharpness = sharpness()
        self.sharpness.tooltip = "For Wiener and TV."
        fields = Labelled(self.iterations), Labelled(self.sharpness)
        super().__init__("Other methods", Row(*self.buttons.values()), *fields)

    def add(self, name: str) -> None:
        method, option = METHODS[name]
        settings, viewer = {option: getattr(self, option).value}, self._selection.viewer

        def show(run: Run, done: dict[LayerResult, Picture]) -> None:
            self._views.restore()
            for result, picture in done.items():
                source = run.input_of(viewer, result)[0]
                add_to_run(viewer, run, result, source, picture, name, settings=settings)
            if run is self._selection.run:
                self._selection.sync()
                self._layer_list.add(name)
                self._views.side_by_side()

        work = partial(_deblurred, partial(method, **settings))
        self._tasks.for_each_layer(work, show)


def _deblurred(
    method: Callable[[Array, Array], Steps[Array]], result: LayerResult, whole: Image
) -> Steps[Picture]:
    plan = result.cut_from(whole)
    image = plan.image
    pixels = (yield from map_frames(plan, method)) if result.has_psf else image.data
    return Picture.of(pixels, image.axes)


class Simulation(Section):
    """The section that blurs a sharp layer, to try settings against a known answer."""

    def __init__(self, dock: Dock) -> None:
        self._selection, self._viewer, self._tasks = dock.selection, dock.viewer, dock.tasks
        self.optics = OpticsSummary(dock)
        self.noise = menu(
            "Noise", {"Photons (fluorescence)": "shot", "Even (brightfield)": "white"}
        )
        self.photons = spin(
            "Photons", 1000, (1, 1e7), 100, "In the brightest pixel. Fewer is noisier."
        )
        self.percent = spin(
            "Level (%)", 1, (0, 100), 0.5, "The noise's RMS as a share of the image's."
        )
        self.blur_button = button("Blur", self.blur)
        self._amounts = {"shot": Labelled(self.photons), "white": Labelled(self.percent)}
        rows = Labelled(self.noise), *self._amounts.values()
        super().__init__("Blur a sharp image", self.optics, *rows, self.blur_button)
        self.noise.changed.connect(self._show_rows)
        self._show_rows()

    def blur(self) -> None:
        layers, rng = self._selection.layers[:1], np.random.default_rng(0)
        is_shot = self.noise.value == "shot"
        add = with_shot_noise if is_shot else with_white_noise
        amount = self.photons.value if is_shot else self.percent.value / 100

        def steps() -> Steps[tuple[Image, PsfModel, Picture]]:
            request = requests_of(self._selection)[0]
            return _simulate(request, lambda pixels: add(pixels, amount, rng))

        def show(done: tuple[Image, PsfModel, Picture]) -> str:
            image, model, picture = done
            self._selection.state.about_to_add_layers.emit()
            layer = add_over(
                self._viewer, layers[0], picture, "blurred", like=layers[0], psf=model, path=None
            )
            self._viewer.layers.selection.active = layer
            return f"Now deblur {layer.name}, and measure with {image.name} as the reference."

        self._tasks.start(steps, show, layers)

    def _show_rows(self) -> None:
        for kind, row in self._amounts.items():
            row.visible = kind == self.noise.value


def _simulate(
    request: Request, add_noise: Callable[[Array], Array]
) -> Steps[tuple[Image, PsfModel, Picture]]:
    def degrade(volume: Array, kernel: Array) -> Steps[Array]:
        return in_one_step(lambda: add_noise(blurred(volume, kernel)), "Blurring")

    plan = resolve(request.image, request.overrides())
    pixels = yield from map_frames(plan, degrade)
    return plan.image, plan.channels[0].model, Picture.of(pixels, plan.axes.value)

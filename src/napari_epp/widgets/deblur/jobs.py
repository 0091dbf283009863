"""Deblur each selected layer in a worker, and add the results to the viewer."""

from dataclasses import dataclass, replace
from typing import Any

from napari_epp.common import Progress, Steps, named
from napari_epp.files import Entry, load_recipe
from napari_epp.images import Box, Image, memory_budget
from napari_epp.methods import SETTING_NAMES, Settings
from napari_epp.plans import Recipe, with_skew_of
from napari_epp.runs import Result, run_for_viewing, run_part
from napari_epp.widgets.dock import in_sequence
from napari_epp.widgets.io import Opened, add_channels, channel_of_recipe, read_channels
from napari_epp.widgets.layers.adding import add_to_run, covering, is_renamed
from napari_epp.widgets.layers.calibration import calibrate, show_deskewed
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import look_at, slide_into
from napari_epp.widgets.layers.reading import content_of, image_of, made_from
from napari_epp.widgets.optics.models import DeferredOptics, remember_fit, with_earlier_fit
from napari_epp.widgets.report import differing_parts, shortened
from napari_epp.widgets.state import LayerResult, Run, layer_result_of

Done = tuple[LayerResult, dict[str, Picture]]

OUTPUT_LAYERS = ("smooth", "correction", "uncertainty", "restored")
CHECKS = ("residual", "missed")


@dataclass(frozen=True)
class Job:
    """What to do to one layer. `image` is all of it, and `box` the part to deblur, if any."""

    layer: Any
    image: Image
    optics: DeferredOptics
    settings: tuple[Settings, ...]
    box: Box = ()

    def problem(self) -> tuple[Image, Recipe, str]:
        """Return the image, the recipe and the PSF's origin. It may read pixels: use a worker."""
        models, notices, origin = self.optics()
        image = replace(self.image, notices=self.image.notices + notices)
        spacing, axes = self.image.spacing, self.image.axes
        return image, Recipe(psf=models, settings=self.settings, spacing=spacing, axes=axes), origin


def run_jobs(jobs: list[Job], outputs: tuple[str, ...], memory: str | None) -> Steps[list[Done]]:
    def run(job: Job, name: str) -> Steps[Done]:
        steps = _run(job, name, outputs, memory_budget(memory))
        return (yield from named(steps, shortened(name)) if len(jobs) > 1 else steps)

    return in_sequence(list(map(run, jobs, differing_parts([job.image.name for job in jobs]))))


def solve(
    image: Image, recipe: Recipe, box: Box, names: tuple[str, ...], budget: int
) -> Steps[Result]:
    if box:
        return run_part(image, recipe, budget, box, names)
    return run_for_viewing(image, recipe, budget, names)


def _run(job: Job, name: str, outputs: tuple[str, ...], budget: int) -> Steps[Done]:
    yield Progress(0, "Finding the PSF")
    image, asked, origin = job.problem()
    result = yield from solve(*with_earlier_fit(image, asked), job.box, outputs, budget)
    remember_fit(image, asked, result.recipe.psf)
    pictures = {
        output: Picture.of(getattr(result, output), image.axes, signed=output == "correction")
        for output in outputs
    }
    no_pixels: dict[str, Any] = dict.fromkeys(outputs)
    return LayerResult(name, replace(result, **no_pixels), asked, job.box, origin), pictures


def add_results(viewer: Any, jobs: list[Job], done: list[Done], keep_earlier: bool) -> None:
    """Add a run's layers in place of an earlier run's for the same part, and select the result."""
    run = Run(tuple(result for result, _ in done), describe_box(jobs[0].box, jobs[0].image))
    pairs = list(zip(jobs, done, strict=True))
    if run.part:  # its lowest layer hides what is under it, so that must be an opaque one
        pairs.sort(key=lambda pair: -pair[0].layer.opacity)
    for job in jobs:
        calibrate(viewer, job.layer, job.image)
    _deskew_sources(viewer, jobs, run.results)
    for number, (job, (result, pictures)) in enumerate(pairs):
        source, stats = job.layer, result.stats
        record = {
            "recipe": stats.recipe,
            "settings": {name: getattr(stats.settings, name) for name in SETTING_NAMES},
            **{name: getattr(stats, name) for name in ("k", "iterations", "converged", "notices")},
        }
        earlier = {} if keep_earlier else _earlier(viewer, source, result.box)
        for name in (name for name in OUTPUT_LAYERS if name in pictures):
            old = earlier.pop(name, None)
            layer = add_to_run(viewer, run, result, source, pictures[name], name, old, **record)
        for outdated in earlier.values():
            viewer.layers.remove(outdated)
        if run.part:
            layer.blending, layer.opacity = covering(source, is_lowest=not number)
        elif source.blending == "additive":  # it would shine through
            source.visible = False
    _show_run(viewer, run)


def _deskew_sources(viewer: Any, jobs: list[Job], results: tuple[LayerResult, ...]) -> None:
    """Show the sources deskewed. Channels move together, so a corrected skew is applied last."""
    corrected = []
    for job, result in zip(jobs, results, strict=True):
        shown = with_skew_of(job.image, result.recipe.psf)
        if result.asked and shown.skew != with_skew_of(job.image, result.asked.psf).skew:
            corrected.append((job.layer, shown))
        else:
            show_deskewed(viewer, job.layer, shown)
    for layer, shown in corrected:
        show_deskewed(viewer, layer, shown)


def _show_run(viewer: Any, run: Run) -> None:
    """Select one restored layer. With several, napari's contrast slider would move them all."""
    restored = run.layers(viewer)
    first = restored[min(restored, key=lambda result: result.is_unchanged)]
    viewer.layers.selection.active = first
    slide_into(viewer, first)


def _earlier(viewer: Any, source: Any, box: Box) -> dict[str, Any]:
    """Return the last run's layers for that part by content, except those that were renamed."""
    results = (
        x
        for x in made_from(source, viewer, "restored")
        if (p := layer_result_of(x)) and p.box == box
    )
    if (latest := next(results, None)) is None or is_renamed(latest):
        return {}
    replaceable = (
        x
        for x in viewer.layers
        if layer_result_of(x) is layer_result_of(latest) and not is_renamed(x)
    )
    return {name: x for x in replaceable if (name := content_of(x)) in (*OUTPUT_LAYERS, *CHECKS)}


def read_pair(entry: Entry) -> tuple[Opened, Opened, Recipe]:
    raw, restored = read_channels(entry.source, entry.series), read_channels(entry.output, None)
    return raw, restored, load_recipe(entry.output)


def add_pair(viewer: Any, entry: Entry, raw: Opened, restored: Opened, recipe: Recipe) -> None:
    """Add a batch's input and output as a run, and hide the layers that were there before."""
    for layer in viewer.layers:
        layer.visible = False
    add_channels(viewer, raw)
    sources = list(viewer.layers[-len(raw.layers) :])
    look_at(viewer, sources[0], at_its_middle=True)
    if _shapes(raw) != _shapes(restored):  # the format has its own order of axes or colours
        add_channels(viewer, restored)
        viewer.layers.selection.update(sources)
        return
    names = differing_parts([source.name for source in sources])
    recipes = (_of_layer(recipe, n, len(sources), image_of(x).axes) for n, x in enumerate(sources))
    pairs = zip(names, recipes, strict=True)
    run = Run(tuple(_layer_result(entry, name, len(sources), used) for name, used in pairs))
    for result, source, (data, options) in zip(run.results, sources, restored.layers, strict=True):
        record = {"recipe": result.recipe, "notices": entry.messages}
        picture = Picture(data, options["contrast_limits"])
        add_to_run(viewer, run, result, source, picture, "restored", **record)
        source.visible = source.blending != "additive"
    _show_run(viewer, run)


def _shapes(opened: Opened) -> list[Any]:
    return [(data[0] if isinstance(data, list) else data).shape for data, _ in opened.layers]


def _of_layer(recipe: Recipe, number: int, count: int, axes: str) -> Recipe:
    """Return the part of a file's recipe that is for one of its `count` layers."""
    if count == 1:
        return replace(recipe, axes=recipe.axes if "Q" in axes else axes)
    model, settings = channel_of_recipe(recipe, number, count)
    layer_axes = recipe.axes and recipe.axes.replace("C", "", 1)
    return Recipe(psf=model, settings=settings, spacing=recipe.spacing, axes=layer_axes)


def _layer_result(entry: Entry, name: str, count: int, recipe: Recipe) -> LayerResult:
    """Return the record of a batch's output, whose file lacks k and the number of iterations."""
    no_pixels: dict[str, Any] = dict.fromkeys(("restored", "smooth", "correction"))
    figures: dict[str, Any] = {"k": 0, "iterations": 0, "seconds": (entry.seconds or 0) / count}
    result = Result(**no_pixels, **figures, converged=True, notices=entry.messages, recipe=recipe)
    return LayerResult(name, result, None)


def describe_box(box: Box, image: Image) -> str:
    """Describe a part of the image, such as "t 2, z 3–5, region"."""
    words = []
    for part, letter, length in zip(box, image.axes, image.data.shape, strict=False):
        if part != slice(0, length):
            span = "–".join(map(str, dict.fromkeys((part.start, part.stop - 1))))
            words.append("region" if letter in "YX" else f"{letter.lower()} {span}")
    return ", ".join(dict.fromkeys(words))

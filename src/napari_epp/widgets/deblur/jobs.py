"""Deblur each selected layer in a worker, and add the results to the viewer."""

from dataclasses import dataclass, replace
from typing import Any

from napari_epp.common import Progress, Steps, named
from napari_epp.files import Entry, load_recipe
from napari_epp.images import Box, Image
from napari_epp.methods import SETTING_NAMES
from napari_epp.plans import Overrides, Plan, Recipe, draft_plan, with_skew_of
from napari_epp.runs import Result, run
from napari_epp.widgets.dock import in_sequence
from napari_epp.widgets.io import Opened, add_channels, channel_of_recipe, read_channels
from napari_epp.widgets.layers.adding import add_to_run, covering, is_renamed
from napari_epp.widgets.layers.calibration import calibrate, show_deskewed
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.geometry import look_at, slide_into
from napari_epp.widgets.layers.reading import content_of, image_of, made_from
from napari_epp.widgets.optics.models import Request, remember_fit
from napari_epp.widgets.report import differing_parts, shortened
from napari_epp.widgets.state import LayerResult, Run, layer_result_of

Done = tuple[LayerResult, dict[str, Picture]]

OUTPUT_LAYERS = ("smooth", "correction", "uncertainty", "restored")
CHECKS = ("residual", "missed")


@dataclass(frozen=True)
class Job:
    """What to do to one layer. `image` is as the form shows it, and `box` the part to deblur."""

    layer: Any
    image: Image
    request: Request
    box: Box = ()


def run_jobs(jobs: list[Job], outputs: tuple[str, ...], memory: str | None) -> Steps[list[Done]]:
    def named_run(job: Job, name: str) -> Steps[Done]:
        steps = _run(job, name, outputs, memory)
        return named(steps, shortened(name)) if len(jobs) > 1 else steps

    names = differing_parts([job.image.name for job in jobs])
    return in_sequence(list(map(named_run, jobs, names)))


def _run(job: Job, name: str, outputs: tuple[str, ...], memory: str | None) -> Steps[Done]:
    yield Progress(0, "Building the PSF")
    plan = job.request.resolve()
    result = yield from run(plan, job.box, outputs=outputs, memory=memory, pyramids=True)
    remember_fit(job.image, result.plan)
    pictures = {
        output: Picture.of(getattr(result, output), plan.axes.value, signed=output == "correction")
        for output in outputs
    }
    no_pixels: dict[str, Any] = dict.fromkeys(outputs)
    stats = replace(result, **no_pixels)
    return LayerResult(name, stats, job.box, job.request.psf_origin), pictures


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
        skews = (c.optics["skew"] for c in result.plan.channels if "skew" in c.optics)
        if any(skew.source == "measured" for skew in skews):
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
    plans = (_plan_for(layer, recipe, n, len(sources)) for n, layer in enumerate(sources))
    pairs = zip(names, plans, strict=True)
    run = Run(tuple(_layer_result(entry, name, len(sources), plan) for name, plan in pairs))
    for result, source, (data, options) in zip(run.results, sources, restored.layers, strict=True):
        record = {"recipe": result.recipe, "notices": entry.messages}
        picture = Picture(data, options["contrast_limits"])
        add_to_run(viewer, run, result, source, picture, "restored", **record)
        source.visible = source.blending != "additive"
    _show_run(viewer, run)


def _shapes(opened: Opened) -> list[Any]:
    return [(data[0] if isinstance(data, list) else data).shape for data, _ in opened.layers]


def _plan_for(layer: Any, recipe: Recipe, number: int, count: int) -> Plan:
    """Return the part of a file's plan that is for one of its `count` layers."""
    image = image_of(layer)
    if count > 1:
        model, settings = channel_of_recipe(recipe, number, count)
        axes = recipe.axes and recipe.axes.replace("C", "", 1)
        recipe = Recipe(psf=model, settings=settings, spacing=recipe.spacing, axes=axes)
    return draft_plan(image, Overrides(recipe=recipe, spacing=recipe.spacing)).without_pixels()


def _layer_result(entry: Entry, name: str, count: int, plan: Plan) -> LayerResult:
    """Return the record of a batch's output, whose file lacks k and says little of its fit."""
    no_pixels: dict[str, Any] = dict.fromkeys(("restored", "smooth", "correction"))
    figures: dict[str, Any] = {"k": 0, "iterations": 0, "seconds": (entry.seconds or 0) / count}
    result = Result(**no_pixels, **figures, converged=True, notices=entry.messages, plan=plan)
    is_fitted = any(getattr(channel.model, "is_fitted", False) for channel in plan.channels)
    return LayerResult(name, result, psf_origin="with fitted aberrations" if is_fitted else "")


def describe_box(box: Box, image: Image) -> str:
    """Describe a part of the image, such as "t 2, z 3–5, region"."""
    words = []
    for part, letter, length in zip(box, image.axes, image.data.shape, strict=False):
        if part != slice(0, length):
            span = "–".join(map(str, dict.fromkeys((part.start, part.stop - 1))))
            words.append("region" if letter in "YX" else f"{letter.lower()} {span}")
    return ", ".join(dict.fromkeys(words))

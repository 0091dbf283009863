"""Put a run's results into the viewer, be they fresh or read from a batch's output."""

from dataclasses import replace
from typing import Any

from napari_epp.common import for_channel
from napari_epp.files import Entry, load_recipe
from napari_epp.images import Box
from napari_epp.methods import SETTING_NAMES
from napari_epp.plans import Recipe, with_skew_of
from napari_epp.psf import Microscope
from napari_epp.runs import Result
from napari_epp.widgets.deblur.jobs import Done, Job
from napari_epp.widgets.deblur.part_form import in_words
from napari_epp.widgets.layers.adding import add_to_run, covering, is_renamed
from napari_epp.widgets.layers.calibrating import calibrate, stand_upright
from napari_epp.widgets.layers.camera import look_at, slide_into
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.labels import differing_parts
from napari_epp.widgets.layers.opening import Opened, add_channels, read_channels
from napari_epp.widgets.layers.reading import content_of, image_of, made_from
from napari_epp.widgets.record import Piece, Run, piece_of

OUTPUT_LAYERS = ("smooth", "correction", "uncertainty", "restored")
CHECKS = ("residual", "missed")


def add_results(viewer: Any, jobs: list[Job], done: list[Done], keep_earlier: bool) -> None:
    """They take the place of an earlier run's for the same part, and the result is selected."""
    run = Run(tuple(piece for piece, _ in done), in_words(jobs[0].box, jobs[0].image))
    pairs = list(zip(jobs, done, strict=True))
    if run.part:  # its lowest layer hides what is under it, so that must be an opaque one
        pairs.sort(key=lambda pair: -pair[0].layer.opacity)
    for job in jobs:
        calibrate(viewer, job.layer, job.image)
    _stand_upright(viewer, jobs, run.pieces)
    for number, (job, (piece, pictures)) in enumerate(pairs):
        source, result = job.layer, piece.result
        record = {
            "recipe": result.recipe,
            "settings": {name: getattr(result.settings, name) for name in SETTING_NAMES},
            **{name: getattr(result, name) for name in ("k", "iterations", "converged", "notices")},
        }
        earlier = {} if keep_earlier else _earlier(viewer, source, piece.box)
        for name in (name for name in OUTPUT_LAYERS if name in pictures):
            old = earlier.pop(name, None)
            layer = add_to_run(viewer, run, piece, source, pictures[name], name, old, **record)
        for outdated in earlier.values():
            viewer.layers.remove(outdated)
        if run.part:
            layer.blending, layer.opacity = covering(source, is_lowest=not number)
        elif source.blending == "additive":  # it would shine through
            source.visible = False
    _show_run(viewer, run)


def _stand_upright(viewer: Any, jobs: list[Job], pieces: tuple[Piece, ...]) -> None:
    """Channels move together, so one whose pixels have overruled the skew has the last word."""
    corrected = []
    for job, piece in zip(jobs, pieces, strict=True):
        shown = with_skew_of(job.image, piece.result.recipe.psf)
        if piece.asked and shown.skew != with_skew_of(job.image, piece.asked.psf).skew:
            corrected.append((job.layer, shown))
        else:
            stand_upright(viewer, job.layer, shown)
    for layer, shown in corrected:
        stand_upright(viewer, layer, shown)


def _show_run(viewer: Any, run: Run) -> None:
    """One layer is selected, as napari's contrast slider would move several together."""
    restored = run.layers(viewer)
    first = restored[min(restored, key=lambda piece: piece.is_unchanged)]
    viewer.layers.selection.active = first
    slide_into(viewer, first)


def _earlier(viewer: Any, source: Any, box: Box) -> dict[str, Any]:
    """The layers of the last run on that part, by content, but for those that were renamed."""
    results = (
        x for x in made_from(source, viewer, "restored") if (p := piece_of(x)) and p.box == box
    )
    if (latest := next(results, None)) is None or is_renamed(latest):
        return {}
    own = (x for x in viewer.layers if piece_of(x) is piece_of(latest) and not is_renamed(x))
    return {name: x for x in own if (name := content_of(x)) in (*OUTPUT_LAYERS, *CHECKS)}


def read_pair(entry: Entry) -> tuple[Opened, Opened, Recipe]:
    raw, restored = read_channels(entry.source, entry.series), read_channels(entry.output, None)
    return raw, restored, load_recipe(entry.output)


def add_pair(viewer: Any, entry: Entry, raw: Opened, restored: Opened, recipe: Recipe) -> None:
    """As if it had just been deblurred here. The layers that were there before are hidden."""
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
    run = Run(tuple(_piece(entry, name, len(sources), own) for name, own in pairs))
    for piece, source, (data, options) in zip(run.pieces, sources, restored.layers, strict=True):
        record = {"recipe": piece.result.recipe, "notices": entry.messages}
        picture = Picture(data, options["contrast_limits"])
        add_to_run(viewer, run, piece, source, picture, "restored", **record)
        source.visible = source.blending != "additive"
    _show_run(viewer, run)


def _shapes(opened: Opened) -> list[Any]:
    return [(data[0] if isinstance(data, list) else data).shape for data, _ in opened.layers]


def _of_layer(recipe: Recipe, number: int, count: int, axes: str) -> Recipe:
    if count == 1:
        return replace(recipe, axes=recipe.axes if "Q" in axes else axes)
    model = for_channel("PSFs", recipe.psf, number, count)
    return Recipe(
        psf=model.of_channel(number) if isinstance(model, Microscope) else model,
        settings=for_channel("settings", recipe.settings, number, count),
        spacing=recipe.spacing,
        axes=recipe.axes and recipe.axes.replace("C", "", 1),
    )


def _piece(entry: Entry, name: str, count: int, recipe: Recipe) -> Piece:
    """A file does not keep all of a run's figures, nor say where a fitted PSF came from."""
    no_pixels: dict[str, Any] = dict.fromkeys(("restored", "smooth", "correction"))
    figures: dict[str, Any] = {"k": 0, "iterations": 0, "seconds": (entry.seconds or 0) / count}
    result = Result(**no_pixels, **figures, converged=True, notices=entry.messages, recipe=recipe)
    return Piece(name, result, None)

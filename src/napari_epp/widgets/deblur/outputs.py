"""Open a batch's output beside its input, as if it had just been deblurred here."""

from dataclasses import replace
from typing import Any

from napari_epp.common import for_channel
from napari_epp.files import Entry, load_recipe
from napari_epp.plans import Recipe
from napari_epp.psf import Microscope
from napari_epp.runs import Result
from napari_epp.widgets.deblur.jobs import show_run
from napari_epp.widgets.layers.adding import add_to_run
from napari_epp.widgets.layers.camera import look_at
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.labels import differing_parts
from napari_epp.widgets.layers.opening import Opened, add_channels, read_channels
from napari_epp.widgets.layers.reading import image_of
from napari_epp.widgets.record import Piece, Run


def read_pair(entry: Entry) -> tuple[Opened, Opened, Recipe]:
    raw, restored = read_channels(entry.source, entry.series), read_channels(entry.output, None)
    return raw, restored, load_recipe(entry.output)


def add_pair(viewer: Any, entry: Entry, raw: Opened, restored: Opened, recipe: Recipe) -> None:
    """The layers that were there before are hidden."""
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
    show_run(viewer, run)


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

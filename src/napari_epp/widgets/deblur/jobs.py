"""What one press of Deblur does to each layer: read in the GUI thread, run in a worker."""

from dataclasses import dataclass, replace
from typing import Any

from napari_epp.common import Progress, Steps, named, share
from napari_epp.images import Box, Image, memory_budget
from napari_epp.methods import SETTING_NAMES, Settings
from napari_epp.plans import Recipe, with_skew_of
from napari_epp.runs import Result, run_for_viewing, run_part
from napari_epp.widgets.deblur.part_form import in_words
from napari_epp.widgets.layers.adding import add_to_run, covering, is_renamed
from napari_epp.widgets.layers.calibrating import calibrate, stand_upright
from napari_epp.widgets.layers.camera import slide_into
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.labels import differing_parts, shortened
from napari_epp.widgets.layers.reading import content_of, made_from
from napari_epp.widgets.optics.deferred import DeferredOptics
from napari_epp.widgets.optics.fits import remember_fit, with_earlier_fit
from napari_epp.widgets.record import Piece, Run, piece_of

OUTPUT_LAYERS = ("smooth", "correction", "uncertainty", "restored")
CHECKS = ("residual", "missed")

Done = tuple[Piece, dict[str, Picture]]


@dataclass(frozen=True)
class Job:
    """`image` is the layer's, all of it. `box` is the part to deblur, if it is only a part."""

    layer: Any
    image: Image
    optics: DeferredOptics
    settings: tuple[Settings, ...]
    box: Box = ()

    def problem(self) -> tuple[Image, Recipe, str]:
        """With the PSF's origin. Call it in a worker, as finding the PSF may read pixels."""
        models, notices, origin = self.optics()
        image = replace(self.image, notices=self.image.notices + notices)
        spacing, axes = self.image.spacing, self.image.axes
        return image, Recipe(psf=models, settings=self.settings, spacing=spacing, axes=axes), origin


def run_jobs(jobs: list[Job], outputs: tuple[str, ...], memory: str | None) -> Steps[list[Done]]:
    done = []
    names = differing_parts([job.image.name for job in jobs])
    for number, (job, name) in enumerate(zip(jobs, names, strict=True)):
        steps = _run(job, name, outputs, memory_budget(memory))
        steps = named(steps, shortened(name)) if len(jobs) > 1 else steps
        done.append((yield from share(steps, number, len(jobs))))
    return done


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
    is_rgb = image.axes.endswith("S")
    pictures = {
        one: Picture.of(getattr(result, one), is_rgb, signed=one == "correction", axes=image.axes)
        for one in outputs
    }
    no_pixels: dict[str, Any] = dict.fromkeys(outputs)
    return Piece(name, replace(result, **no_pixels), asked, job.box, origin), pictures


def add_results(viewer: Any, jobs: list[Job], done: list[Done], keep_earlier: bool) -> None:
    """They take the place of an earlier run's for the same part, and the result is selected."""
    run = Run(tuple(piece for piece, _ in done), in_words(jobs[0].box, jobs[0].image))
    in_turn = sorted(zip(jobs, done, strict=True), key=lambda pair: -pair[0].layer.opacity)
    for job, _ in in_turn:
        calibrate(viewer, job.layer, job.image)
    _stand_upright(viewer, jobs, run.pieces)
    for number, (job, (piece, pictures)) in enumerate(
        in_turn if run.part else zip(jobs, done, strict=True)
    ):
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
    show_run(viewer, run)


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


def show_run(viewer: Any, run: Run) -> None:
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

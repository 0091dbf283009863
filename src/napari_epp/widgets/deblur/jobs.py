"""What one press of Deblur does to each layer: read in the GUI thread, run in a worker."""

from dataclasses import dataclass, replace
from typing import Any

from napari_epp.common import Progress, Shape, Steps, named, share
from napari_epp.images import Image, memory_budget
from napari_epp.methods import SETTING_NAMES, Settings
from napari_epp.plans import Recipe
from napari_epp.runs import Result, run_for_viewing
from napari_epp.widgets.layers.adding import add_over, replaceable
from napari_epp.widgets.layers.calibrating import calibrate
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.labels import shortened
from napari_epp.widgets.optics.deferred import DeferredOptics
from napari_epp.widgets.optics.fits import remember_fit, with_earlier_fit

OUTPUT_LAYERS = ("smooth", "correction", "uncertainty", "restored")  # from the bottom up


@dataclass(frozen=True)
class Job:
    """`image` is the layer's, or the part of it that starts at the pixel `corner`."""

    layer: Any
    image: Image
    optics: DeferredOptics
    settings: tuple[Settings, ...]
    corner: Shape = ()

    def problem(self) -> tuple[Image, Recipe]:
        """Call it in a worker, as finding the PSF may read pixels."""
        models, notices = self.optics()
        image = replace(self.image, notices=notices)
        spacing, axes = self.image.spacing, self.image.axes
        recipe = Recipe(psf=models, settings=self.settings, spacing=spacing, axes=axes)
        return with_earlier_fit(image, recipe)


def run_jobs(jobs: list[Job], outputs: tuple[str, ...], memory: str | None) -> Steps[list[Result]]:
    """The results hold a Picture in place of each output."""
    results = []
    for number, job in enumerate(jobs):
        steps = _run(job, outputs, memory_budget(memory))
        steps = named(steps, shortened(job.image.name)) if len(jobs) > 1 else steps
        results.append((yield from share(steps, number, len(jobs))))
    return results


def _run(job: Job, outputs: tuple[str, ...], budget: int) -> Steps[Result]:
    yield Progress(0, "Finding the PSF")
    image, recipe = job.problem()
    result = yield from run_for_viewing(image, recipe, budget, names=outputs)
    remember_fit(image, recipe, result.recipe.psf)
    axes = job.image.axes
    pictures: dict[str, Any] = {
        name: Picture.of(
            getattr(result, name), axes.endswith("S"), signed=name == "correction", axes=axes
        )
        for name in outputs
    }
    return replace(result, **pictures)


def add_results(viewer: Any, job: Job, result: Result, keep_earlier: bool) -> None:
    source = job.layer
    calibrate(viewer, source, job.image)
    record = {
        "recipe": result.recipe,
        "settings": {name: getattr(result.settings, name) for name in SETTING_NAMES},
        **{name: getattr(result, name) for name in ("k", "iterations", "converged", "notices")},
    }
    if not keep_earlier and replaceable(viewer, source, "restored") is not None:
        _drop_outdated(viewer, source, result)
    for name in OUTPUT_LAYERS:
        if (picture := getattr(result, name)) is not None:
            earlier = None if keep_earlier else replaceable(viewer, source, name)
            visible = name == "restored"
            add_over(
                viewer,
                source,
                picture,
                name,
                job.corner,
                earlier=earlier,
                visible=visible,
                **record,
            )
    if source.blending == "additive" and not job.corner:  # it would shine through
        source.visible = False


def _drop_outdated(viewer: Any, source: Any, result: Result) -> None:
    """What described the result that is being replaced would mislead beside the new one."""
    for name in (*OUTPUT_LAYERS, "residual", "missed"):
        is_renewed = name in OUTPUT_LAYERS and getattr(result, name) is not None
        if not is_renewed and (layer := replaceable(viewer, source, name)) is not None:
            viewer.layers.remove(layer)

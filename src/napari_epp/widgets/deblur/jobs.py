"""What one press of Deblur does to each layer: read in the GUI thread, run in a worker."""

from dataclasses import dataclass, replace
from typing import Any

from napari_epp.common import Progress, Steps, named, share
from napari_epp.images import Box, Image, memory_budget
from napari_epp.methods import Settings
from napari_epp.plans import Recipe
from napari_epp.runs import Result, run_for_viewing, run_part
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.labels import differing_parts, shortened
from napari_epp.widgets.optics.deferred import DeferredOptics
from napari_epp.widgets.optics.fits import remember_fit, with_earlier_fit
from napari_epp.widgets.record import Piece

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
    pictures = {
        one: Picture.of(getattr(result, one), image.axes, signed=one == "correction")
        for one in outputs
    }
    no_pixels: dict[str, Any] = dict.fromkeys(outputs)
    return Piece(name, replace(result, **no_pixels), asked, job.box, origin), pictures

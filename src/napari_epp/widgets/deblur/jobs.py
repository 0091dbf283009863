"""What one press of Deblur does to each layer: read in the GUI thread, run in a worker."""

from dataclasses import dataclass
from typing import Any

from napari_epp.common import Shape, Steps, for_channel, named, share
from napari_epp.methods import SETTING_NAMES, Settings
from napari_epp.psf import Microscope, PsfModel
from napari_epp.stacks import Image, Recipe, Result, memory_budget, run_for_viewing
from napari_epp.widgets.layers.adding import Picture, add_over, is_renamed
from napari_epp.widgets.layers.reading import notes, source_of
from napari_epp.widgets.psf_form import LaterModels

ROLES = ("smooth", "correction", "restored")  # from the bottom of the layer list up


@dataclass(frozen=True)
class Job:
    """Layer `number` of `count`. Several layers of one channel each count as channels."""

    layer: Any
    image: Image
    models: LaterModels
    settings: tuple[Settings, ...]
    number: int = 0
    count: int = 1
    corner: Shape = ()

    def recipe(self) -> Recipe:
        models, settings = self.models(), self.settings
        if self.count > 1 and not {"C", "S"} & set(self.image.axes):
            models = (self._own_optics(for_channel("PSFs", models, self.number, self.count)),)
            settings = (for_channel("settings", settings, self.number, self.count),)
        return Recipe(
            psf=models, settings=settings, spacing=self.image.spacing, axes=self.image.axes
        )

    def _own_optics(self, model: PsfModel) -> PsfModel:
        if not isinstance(model, Microscope):
            return model
        for wavelengths in filter(None, (model.emission, model.excitation)):
            for_channel("wavelengths", wavelengths, self.number, self.count)
        return model.of_channel(self.number)


@dataclass(frozen=True)
class Finished:
    job: Job
    result: Result
    pictures: dict[str, Picture]

    def summary(self) -> str:
        result, name = self.result, f"{self.job.image.name}: " * (self.job.count > 1)
        figures = f"{name}k = {result.k:,}, {result.iterations} iterations, {result.seconds:.1f} s."
        return " ".join((figures, *result.notices))


def run_jobs(jobs: list[Job], memory: str | None) -> Steps[list[Finished]]:
    finished = []
    for job in jobs:
        is_rgb = job.image.axes.endswith("S")
        steps = run_for_viewing(job.image, job.recipe(), memory_budget(memory))
        result = yield from share(named(steps, job.image.name), job.number, job.count)
        pictures = {
            r: Picture.of(getattr(result, r), is_rgb, signed=r == "correction") for r in ROLES
        }
        finished.append(Finished(job, result, pictures))
    return finished


def add_results(viewer: Any, finished: Finished, keep_earlier: bool) -> None:
    source, result = finished.job.layer, finished.result
    record = {
        "axes": finished.job.image.axes,
        "spacing": result.recipe.spacing,
        "recipe": result.recipe,
        "settings": {name: getattr(result.settings, name) for name in SETTING_NAMES},
        **{name: getattr(result, name) for name in ("k", "iterations", "converged", "notices")},
    }
    for role, picture in finished.pictures.items():
        earlier = None if keep_earlier else _latest(viewer, source, role)
        corner, visible = finished.job.corner, role == "restored"
        add_over(viewer, source, picture, role, corner, earlier=earlier, visible=visible, **record)
    if source.blending == "additive" and not finished.job.corner:  # it would shine through
        source.visible = False


def _latest(viewer: Any, source: Any, role: str) -> Any:
    """The layer to replace. One that the user has renamed is one that they want to keep."""
    for layer in reversed(viewer.layers):
        if notes(layer).get("role") == role and source_of(layer, viewer) is source:
            return None if is_renamed(layer) else layer
    return None

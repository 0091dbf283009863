"""The Deblur widget."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from magicgui.widgets import CheckBox, LineEdit
from napari import layers

from napari_epp.stacks import Recipe, sliceable_lazily
from napari_epp.widgets.controls import Form, Section, Text, button, menu, row
from napari_epp.widgets.deblur.files import FileTools
from napari_epp.widgets.deblur.jobs import Finished, Job, add_results, run_jobs
from napari_epp.widgets.deblur.preview import Preview
from napari_epp.widgets.deblur.settings_form import SettingsForm
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.image_form import ImageForm
from napari_epp.widgets.layers.geometry import rectangle_box
from napari_epp.widgets.psf_form import PsfForm
from napari_epp.widgets.tasks import TaskPanel


class DeblurWidget(Dock):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.tasks, self.image, self.hint = TaskPanel(self.viewer), ImageForm(self.viewer), Text()
        self.psf = PsfForm(self.viewer, self.tasks, self.image)
        self.settings, self.preview = SettingsForm(), Preview(self.viewer, lambda: self._jobs()[0])
        self.deblur_button = button("Deblur", self.deblur)
        self.region = menu(
            "Region", self._regions, "Draw a rectangle in a shapes layer, and choose that here."
        )
        self.memory = LineEdit(
            label="Memory", tooltip="Such as 2GB. Larger images are solved in tiles."
        )
        self.memory.native.setPlaceholderText("half of what is free")
        self.keep_earlier = CheckBox(
            text="Keep earlier results", tooltip="Otherwise a run replaces the last one."
        )
        self.files = FileTools(self.viewer, self.tasks, self._recipe, self._adopt, self.memory)
        self.output = Section(
            "Region and output", Form(self.region, self.memory, self.keep_earlier)
        )
        self.advanced = Section("Advanced", self.settings.advanced)
        self.fill(
            self.image, self.psf, self.settings.main, row(self.preview.button, self.deblur_button),
            self.hint, self.tasks, self.preview.tasks,
            self.output, self.advanced, self.files.files, self.files.folder,
        )  # fmt: skip

        self.image.retargeted.connect(self._on_retarget)
        self.region.changed.connect(self._on_region)
        self.tasks.busy_changed.connect(self._enable)
        for part in (self.image, self.psf, self.settings.main, self.settings.advanced):
            part.changed.connect(self.preview.refresh)
        self.image.follow_selection()

    def deblur(self) -> None:
        if self.tasks.busy:
            return
        self.image.follow_selection()
        self.preview.set_on(False)

        def steps() -> Any:
            return run_jobs([self._cropped(job) for job in self._jobs()], self.memory.value or None)

        self.tasks.start(steps, self._show, self.image.layers)

    def tidy_up(self) -> None:
        self.preview.set_on(False)

    def _jobs(self) -> list[Job]:
        models, settings = self.psf.models(), self.settings.settings()
        pairs = list(zip(self.image.layers, self.image.images(), strict=True))
        return [Job(*pair, models, settings, n, len(pairs)) for n, pair in enumerate(pairs)]

    def _cropped(self, job: Job) -> Job:
        if not isinstance(self.region.value, layers.Shapes):
            return job
        rows, columns = rectangle_box(self.viewer, self.region.value, job.layer)
        box = *[slice(0, None)] * (job.layer.ndim - 2), rows, columns
        image = replace(job.image, data=sliceable_lazily(job.image.data)[box])
        return replace(job, image=image, corner=tuple(part.start for part in box))

    def _show(self, results: list[Finished]) -> str:
        for finished in results:
            add_results(self.viewer, finished, self.keep_earlier.value)
        self.settings.show_estimates(sum((f.result.recipe.settings for f in results), ()))
        summaries = "\n".join(finished.summary() for finished in results)
        return summaries + self.psf.remark(results[0].result.recipe.psf[0])

    def _recipe(self) -> Callable[[], Recipe]:
        """With several layers selected, its wavelengths and settings are those of channels."""
        models, settings, spacing = (
            self.psf.models(),
            self.settings.settings(),
            self.image.spacing(),
        )
        axes = self.image.stack.value if self.image.layers else None
        return lambda: Recipe(psf=models(), settings=settings, spacing=spacing, axes=axes)

    def _adopt(self, recipe: Recipe) -> None:
        self.image.adopt(recipe.axes, recipe.spacing)
        self.psf.load(recipe.psf)
        self.settings.load(recipe.settings)

    def _regions(self) -> list[tuple[str, Any]]:
        shapes = [layer for layer in self.viewer.layers if isinstance(layer, layers.Shapes)]
        return [("the whole image", ""), *((f"rectangle in {s.name}", s) for s in shapes)]

    def _on_region(self, region: Any) -> None:
        self.image.helper_layer = region
        self.image.reset_choices()

    def _on_retarget(self) -> None:
        self.preview.refresh()
        self._enable()

    def _enable(self) -> None:
        is_ready = bool(self.image.layers) and not self.tasks.busy
        self.deblur_button.enabled = is_ready
        self.preview.button.enabled = is_ready or self.preview.is_on
        self.files.files.enabled = self.files.run_button.enabled = (
            self.psf.enabled
        ) = not self.tasks.busy
        self.hint.say(self.image.problem)

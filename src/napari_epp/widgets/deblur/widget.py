"""The Deblur widget."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, LineEdit
from napari import layers

from napari_epp.common import Steps, for_channel, one_if_alike
from napari_epp.images import sliceable_lazily
from napari_epp.plans import Recipe, channels_of
from napari_epp.psf import Microscope, PsfModel
from napari_epp.runs import Result
from napari_epp.widgets import wording
from napari_epp.widgets.controls import GREY, Form, Section, Text, button, menu, row
from napari_epp.widgets.deblur.files import FileTools
from napari_epp.widgets.deblur.jobs import Job, add_results, run_jobs
from napari_epp.widgets.deblur.preview import Preview
from napari_epp.widgets.deblur.settings_form import SettingsForm
from napari_epp.widgets.dialogs import ask_to_save
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.image_form import ImageForm
from napari_epp.widgets.io.saving import SAVE_FILTERS, save_layers
from napari_epp.widgets.layers.geometry import rectangle_box
from napari_epp.widgets.layers.labels import common_part, differing_parts
from napari_epp.widgets.layers.reading import made_from
from napari_epp.widgets.optics.form import PsfForm
from napari_epp.widgets.shared import Shared
from napari_epp.widgets.tasks import TaskPanel


class DeblurWidget(Dock):
    title = "Deblur"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.tasks, self.image, self.hint = TaskPanel(self.viewer), ImageForm(self.viewer), Text()
        self.psf = PsfForm(self.viewer, self.tasks, self.image)
        self.settings, self.preview = SettingsForm(), Preview(self.viewer, self._jobs)
        self._last_status = ""
        self._last_psfs: tuple[PsfModel, ...] = ()
        self.deblur_button = button("Deblur", self.deblur)
        self.compare_button = button("Compare", self.compare, "Raw beside restored.")
        self.save_button = button(
            "Save…", self._ask_to_save, "The restored channels, with pixel size and recipe."
        )
        self.region = menu(
            "Region", self._regions, "Draw a rectangle in a shapes layer, and choose that here."
        )
        self.memory = LineEdit(
            label="Memory", tooltip="Such as 2GB. Larger images are solved in tiles."
        )
        self.memory.native.setPlaceholderText("half of what is free")
        self.components = CheckBox(
            text="Add smooth and correction",
            value=True,
            tooltip="The part that the data determine, and the part that leans on the prior.",
        )
        self.uncertainty = CheckBox(
            text="Add uncertainty (slower)",
            tooltip="How much each pixel would change if the image were taken again.",
        )
        self.keep_earlier = CheckBox(
            text="Keep earlier results", tooltip="Otherwise a run replaces the last one."
        )
        self.files = FileTools(self.viewer, self.tasks, self._recipe, self._adopt, self.memory)
        extras = self.components, self.uncertainty, self.keep_earlier
        self.output = Section("Region and output", *extras, Form(self.region, self.memory))
        self.details = Text(colour=GREY)
        self.advanced = Section("Advanced and details", self.details, self.settings.advanced)
        actions = row(
            self.preview.button, self.deblur_button, self.compare_button, self.save_button
        )
        self.fill(
            self.image, self.psf, self.settings.main, actions,
            self.hint, self.tasks, self.preview.tasks,
            self.psf.more, self.output, self.advanced, self.files.files, self.files.folder,
        )  # fmt: skip

        self.image.followed.connect(self._enable)
        self.image.retargeted.connect(self._on_retarget)
        self.psf.updated.connect(self._on_optics)
        self.region.changed.connect(self._on_region)
        self.tasks.busy_changed.connect(self._enable)
        self.settings.keep_button.changed.connect(self._keep_fitted_psf)
        self.settings.reset_button.changed.connect(self.psf.drop_fit)
        Shared.of(self.viewer).watch(self.native, self.preview.refresh)
        for changed in (
            self.image.retargeted,
            self.settings.main.changed,
            self.settings.advanced.changed,
        ):
            changed.connect(self.preview.refresh)
        self.image.select_all_channels()

    def deblur(self) -> None:
        if self.tasks.busy:
            return
        self.image.follow_selection()
        self.preview.set_on(False)
        outputs = ("smooth", "correction") * self.components.value
        outputs += ("uncertainty",) * self.uncertainty.value
        jobs: list[Job] = []

        def steps() -> Steps[list[Result]]:
            jobs.extend(map(self._cropped, self._jobs()))
            return run_jobs(jobs, ("restored", *outputs), self.memory.value or None)

        self.tasks.start(steps, lambda results: self._show(jobs, results), self.image.layers)

    def compare(self) -> None:
        self.open_tab("Compare").show_result(self._restored()[-1])

    def save(self, path: Path) -> None:
        restored = self._restored()
        self.tasks.start(
            lambda: save_layers(path, [layer.as_layer_data_tuple() for layer in restored]),
            lambda notices: " ".join((f"Saved {path.name}.", *notices)),
            restored,
        )

    def tidy_up(self) -> None:
        self.preview.set_on(False)

    def _restored(self) -> list[Any]:
        """Of each selected image: the result that is selected too, or else its latest."""
        each = (made_from(layer, self.viewer, "restored") for layer in self.image.layers)
        selection = self.viewer.layers.selection
        return [max(own, key=lambda layer: layer in selection) for own in each if own]

    def _ask_to_save(self) -> None:
        name = common_part([layer.name for layer in self.image.layers])
        ask_to_save(self, f"{name}_restored", SAVE_FILTERS, self.save)

    def _jobs(self) -> list[Job]:
        """Where settings are given by channel, the layers' channels are counted through."""
        images, settings = self.image.images(), self.settings.settings()
        counts = [len(channels_of(image)) for image in images]
        jobs = []
        for number, (layer, optics) in enumerate(
            zip(self.image.layers, self.psf.optics(), strict=True)
        ):
            own = settings
            if len(settings) not in (1, counts[number]):
                channels = range(sum(counts[:number]), sum(counts[: number + 1]))
                own = tuple(for_channel("settings", settings, c, sum(counts)) for c in channels)
            jobs.append(Job(layer, images[number], optics, own))
        return jobs

    def _cropped(self, job: Job) -> Job:
        if not isinstance(self.region.value, layers.Shapes):
            return job
        box = rectangle_box(self.viewer, self.region.value, job.layer)
        image = replace(job.image, data=sliceable_lazily(job.image.data)[box])
        return replace(job, image=image, corner=tuple(part.start for part in box))

    def _show(self, jobs: list[Job], results: list[Result]) -> str:
        for job, result in zip(jobs, results, strict=True):
            add_results(self.viewer, job, result, self.keep_earlier.value)
        self.settings.show_estimates(sum((result.recipe.settings for result in results), ()))
        self._last_psfs = _joined_psfs([r.recipe.psf for r in results], [j.image for j in jobs])
        names = differing_parts([job.layer.name for job in jobs])
        self.details.say(wording.details(names, results))
        self._enable()
        self._last_status = wording.status(names, results)
        return self._last_status

    def _recipe(self, is_for_others: bool) -> Callable[[], Recipe]:
        """With several layers selected, its PSFs and settings are those of channels."""
        settings = self.settings.settings()
        if is_for_others and self.psf.is_untouched and not self.image.is_edited:
            return lambda: Recipe(psf=None, settings=settings)
        optics, spacing = self.psf.optics(), self.image.spacing()
        images = self.image.images() if self.image.layers else []
        axes = self.image.stack.value if images else None

        def finish() -> Recipe:
            models = _joined_psfs([deferred().models for deferred in optics], images)
            return Recipe(psf=models or None, settings=settings, spacing=spacing, axes=axes)

        return finish

    def _adopt(self, recipe: Recipe) -> None:
        self.image.adopt(recipe.axes, recipe.spacing)
        self.psf.load(recipe.psf)
        self.settings.load(recipe.settings)

    def _keep_fitted_psf(self) -> None:
        if any(isinstance(model, Microscope) and model.is_fitted for model in self._last_psfs):
            self.psf.load(self._last_psfs)

    def _regions(self) -> list[tuple[str, Any]]:
        shapes = [layer for layer in self.viewer.layers if isinstance(layer, layers.Shapes)]
        return [("the whole image", ""), *((f"rectangle in {s.name}", s) for s in shapes)]

    def _on_region(self, region: Any) -> None:
        self.image.helper_layer = region
        self.image.reset_choices()

    def _on_retarget(self) -> None:
        """The last run's report would pass for that of an image which has not been deblurred."""
        if not self._restored() and self.tasks.status.value == self._last_status:
            self.tasks.status.say("")
            self.details.say("")

    def _on_optics(self) -> None:
        self.settings.fit_psf.visible = self.psf.is_microscope and self.image.is_volume

    def _enable(self) -> None:
        is_idle = not self.tasks.busy
        self.deblur_button.enabled = is_ready = bool(self.image.layers) and is_idle
        self.preview.button.enabled = is_ready or self.preview.is_on
        self.compare_button.enabled = self.save_button.enabled = is_idle and bool(self._restored())
        self.files.files.enabled = self.files.run_button.enabled = self.psf.enabled = is_idle
        self.hint.say(self.image.problem)


def _joined_psfs(each: list[tuple[PsfModel, ...]], images: list[Any]) -> tuple[PsfModel, ...]:
    """The layers' PSFs in one row, or a single one if they are all the same."""
    if len(each) > 1:
        counts = (len(channels_of(image)) for image in images)
        each = [own * (count // len(own)) for own, count in zip(each, counts, strict=True)]
    return one_if_alike(sum(each, ()))

"""The Deblur widget."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, LineEdit

from napari_epp.common import Steps, for_channel, one_if_alike
from napari_epp.plans import Recipe, channels_of
from napari_epp.psf import Microscope, PsfModel
from napari_epp.widgets.controls import Text, button, primary
from napari_epp.widgets.deblur.batch import FolderTools
from napari_epp.widgets.deblur.files import FileTools
from napari_epp.widgets.deblur.image_form import ImageForm
from napari_epp.widgets.deblur.jobs import Done, Job, run_jobs
from napari_epp.widgets.deblur.part_form import PartForm
from napari_epp.widgets.deblur.preview import Preview
from napari_epp.widgets.deblur.results import add_results
from napari_epp.widgets.deblur.settings_form import SettingsForm
from napari_epp.widgets.deblur.verdict import Verdict
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.io.saving import SAVE_FILTERS, save_layers
from napari_epp.widgets.layers.labels import common_part
from napari_epp.widgets.layout import Labelled, Row, Section, scroll_to
from napari_epp.widgets.optics.deferred import optics_of
from napari_epp.widgets.optics.form import PsfForm
from napari_epp.widgets.windows import ask_to_save


class DeblurWidget(Dock):
    title = "Deblur"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        subject, self.hint = self.subject, Text()
        self.memory = LineEdit(
            label="Memory", tooltip="Such as 2GB. Larger images are solved in tiles."
        )
        self.memory.native.setPlaceholderText("half of what is free")
        self.files = FileTools(self.viewer, self.tasks, self._recipe, self._adopt)
        self.image = ImageForm(subject, self.files.open_series)
        self.psf = PsfForm(subject, self.tasks)
        self.settings, self.part = SettingsForm(), PartForm(subject, self.tasks)
        self.preview = Preview(subject, self._jobs)
        self.verdict = Verdict(self)
        self.folder = FolderTools(self, self._folder_recipe, self.memory)
        self.deblur_button = primary(button("Deblur", self.deblur))
        self.compare_button = button("Compare", self.compare, "Raw beside restored.")
        self.save_button = button(
            "Save…", self._ask_to_save, "The restored channels, with pixel size and recipe."
        )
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
        extras = self.components, self.uncertainty, self.keep_earlier
        self.output = Section("Output", *extras, Labelled(self.memory))
        actions = Row(
            self.preview.button, self.deblur_button, self.compare_button, self.save_button
        )
        self.fill(
            self.image, self.psf, self.settings.main, self.part, actions,
            self.hint, self.tasks, self.preview.tasks, self.verdict,
            self.psf.more, self.output, self.settings.advanced,
            self.files.section, self.folder.section,
        )  # fmt: skip

        subject.followed.connect(self._enable)
        subject.retargeted.connect(self._show_estimates)
        self.psf.updated.connect(self._on_optics)
        self.tasks.busy_changed.connect(self._enable)
        self.settings.keep_button.changed.connect(lambda: self.psf.load(self._fitted_psfs()))
        self.settings.reset_button.changed.connect(self.psf.drop_fit)
        subject.edited.connect(self.preview.refresh)
        self.settings.changed.connect(self.preview.refresh)
        subject.begin()

    @property
    def is_busy(self) -> bool:
        return self.tasks.busy or self.folder.is_busy

    def deblur(self, **overrides: Any) -> None:
        """`overrides` are settings for this run alone."""
        if self.tasks.busy:
            return
        self.subject.follow()
        self.preview.set_on(False)
        outputs = ("smooth", "correction") * self.components.value
        outputs += ("uncertainty",) * self.uncertainty.value
        jobs: list[Job] = []

        def steps() -> Steps[list[Done]]:
            for job in self._jobs():
                settings = tuple(replace(own, **overrides) for own in job.settings)
                box = self.part.box(job.layer, job.image)
                jobs.append(replace(job, settings=settings, box=box))
            return run_jobs(jobs, ("restored", *outputs), self.memory.value or None)

        def show(done: list[Done]) -> None:
            self.subject.shared.making_room.emit()
            add_results(self.viewer, jobs, done, self.keep_earlier.value)
            self.part.raise_region()
            scroll_to(self.verdict.more.heading)

        self.tasks.start(steps, show, self.subject.layers)

    def compare(self) -> None:
        self.preview.set_on(False)
        self.open_tab("Compare").show_outputs("raw", "restored")

    def save(self, path: Path) -> None:
        restored = list(self.subject.needed_run().layers(self.viewer).values())
        self.tasks.start(
            lambda: save_layers(path, [layer.as_layer_data_tuple() for layer in restored]),
            lambda notices: " ".join((f"Saved {path.name}.", *notices)),
            restored,
        )

    def tidy_up(self) -> None:
        self.preview.set_on(False)

    def _ask_to_save(self) -> None:
        name = common_part([layer.name for layer in self.subject.layers])
        ask_to_save(self, f"{name}_restored", SAVE_FILTERS, self.save)

    def _jobs(self) -> list[Job]:
        """Where settings are given by channel, the layers' channels are counted through."""
        images, settings = self.subject.images(), self.settings.settings()
        counts = [len(channels_of(image)) for image in images]
        jobs = []
        for number, (layer, optics) in enumerate(
            zip(self.subject.layers, optics_of(self.subject), strict=True)
        ):
            own = settings
            if len(settings) not in (1, counts[number]):
                channels = range(sum(counts[:number]), sum(counts[: number + 1]))
                own = tuple(for_channel("settings", settings, c, sum(counts)) for c in channels)
            jobs.append(Job(layer, images[number], optics, own))
        return jobs

    def _recipe(self) -> Callable[[], Recipe]:
        """Read the form, and return what finishes its recipe in a worker.

        With several layers selected, its PSFs and settings are those of channels.
        """
        settings, optics = self.settings.settings(), optics_of(self.subject)
        images = self.subject.images() if self.subject.layers else []
        spacing, axes = self.subject.spacing(), images[0].axes if images else None

        def finish() -> Recipe:
            counts = [len(channels_of(image)) for image in images]
            models = _joined_psfs([deferred().models for deferred in optics], counts)
            return Recipe(psf=models or None, settings=settings, spacing=spacing, axes=axes)

        return finish

    def _folder_recipe(self, with_optics: bool) -> Callable[[], Recipe]:
        own = Recipe(psf=None, settings=self.settings.settings())
        return self._recipe() if with_optics else lambda: own

    def _adopt(self, recipe: Recipe) -> None:
        self.image.adopt(recipe.axes, recipe.spacing)
        self.psf.load(recipe.psf)
        self.settings.load(recipe.settings)
        self._on_optics()

    def _used_recipes(self) -> list[Recipe]:
        return [piece.result.recipe for piece in run.pieces] if (run := self.subject.run) else []

    def _show_estimates(self) -> None:
        self.settings.show_estimates(sum((own.settings for own in self._used_recipes()), ()))
        self.settings.keep_button.enabled = bool(self._fitted_psfs())

    def _fitted_psfs(self) -> tuple[PsfModel, ...]:
        """Return the last run's PSFs, if any of them was fitted."""
        used = self._used_recipes()
        models = _joined_psfs([own.psf for own in used], [len(own.settings) for own in used])
        return models if any(isinstance(m, Microscope) and m.is_fitted for m in models) else ()

    def _on_optics(self) -> None:
        self.settings.fit_psf.visible = self.psf.is_microscope
        images = self.subject.images_so_far()
        self.settings.show_time_window(any(image.size("T") > 1 for image in images))

    def _enable(self) -> None:
        is_idle = not self.tasks.busy
        self.deblur_button.enabled = is_ready = bool(self.subject.layers) and is_idle
        self.preview.button.enabled = is_ready or self.preview.is_on
        self.compare_button.enabled = self.save_button.enabled = is_idle and bool(self.subject.run)
        for part in (self.files.section, self.psf, self.image.series, self.part):
            part.native.setEnabled(is_idle)  # they would end the run
        self.verdict.visible = is_idle
        self.hint.say(self.subject.problem)


def _joined_psfs(each: list[tuple[PsfModel, ...]], counts: list[int]) -> tuple[PsfModel, ...]:
    """The layers' PSFs in one row, or a single one if they are all the same."""
    if len(each) > 1:
        each = [own * (count // len(own)) for own, count in zip(each, counts, strict=True)]
    return one_if_alike(sum(each, ()))

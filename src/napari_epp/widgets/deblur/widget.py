"""The Deblur widget, with the verdict on its result."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import napari
from magicgui.widgets import CheckBox, LineEdit
from qtpy.QtCore import Qt, QTimer

from napari_epp.common import Steps, one_if_alike
from napari_epp.errors import InputError
from napari_epp.notices import Kind, Notice, most_helpful
from napari_epp.plans import ADVISED_WINDOW, Overrides, Plan, Recipe, resolve
from napari_epp.psf import Disk, Gaussian, Microscope, PsfModel
from napari_epp.widgets import report
from napari_epp.widgets.controls import (
    SEVERITY_COLOURS,
    Column,
    Labelled,
    Row,
    Section,
    Text,
    ask_to_save,
    button,
    primary,
    restyle,
    scroll_to,
)
from napari_epp.widgets.deblur.files import FileTools, FolderTools
from napari_epp.widgets.deblur.forms import ImageForm, PartForm, SettingsForm
from napari_epp.widgets.deblur.jobs import Done, Job, add_results, run_jobs
from napari_epp.widgets.deblur.preview import Preview
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.io import SAVE_FILTERS, save_layers
from napari_epp.widgets.optics.form import PsfForm
from napari_epp.widgets.optics.models import Request, requests_of
from napari_epp.widgets.report import common_part
from napari_epp.widgets.state import LayerResult


class DeblurWidget(Dock):
    title = "Deblur"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        selection, self.hint = self.selection, Text()
        self.memory = LineEdit(
            label="Memory", tooltip="Such as 2GB. Larger images are solved in tiles."
        )
        self.memory.native.setPlaceholderText("half of what is free")
        self.files = FileTools(self.viewer, self.tasks, self._recipe, self._adopt)
        self.image = ImageForm(selection, self.files.open_series)
        self.psf = PsfForm(selection, self.tasks)
        self.settings, self.part = SettingsForm(), PartForm(selection, self.tasks)
        self.preview = Preview(selection, self._jobs)
        self.verdict = Verdict(self)
        self.folder = FolderTools(self, self._folder_overrides, self.memory)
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

        selection.refreshed.connect(self._enable)
        selection.target_changed.connect(self._show_estimates)
        self.psf.updated.connect(self._on_optics)
        self.tasks.busy_changed.connect(self._enable)
        self.settings.keep_button.changed.connect(self._keep_fit)
        self.settings.reset_button.changed.connect(self.psf.drop_fit)
        selection.edited.connect(self.preview.refresh)
        self.settings.changed.connect(self._share_settings)
        self.settings.changed.connect(self.preview.refresh)
        selection.begin()

    @property
    def is_busy(self) -> bool:
        return self.tasks.busy or self.folder.is_busy

    def deblur(self, **changes: Any) -> None:
        """Start a run on the selected layers. `changes` are settings for this run alone."""
        if self.tasks.busy:
            return
        self.selection.refresh()
        self.preview.set_on(False)
        outputs: tuple[str, ...] = ("smooth", "correction") if self.components.value else ()
        outputs += ("uncertainty",) if self.uncertainty.value else ()
        jobs: list[Job] = []

        def steps() -> Steps[list[Done]]:
            for job in self._jobs(**changes):
                jobs.append(replace(job, box=self.part.box(job.layer, job.image)))
            return run_jobs(jobs, ("restored", *outputs), self.memory.value or None)

        def show(done: list[Done]) -> None:
            self.selection.state.about_to_add_layers.emit()
            add_results(self.viewer, jobs, done, self.keep_earlier.value)
            self.part.raise_region()
            scroll_to(self.verdict.more.heading)

        self.tasks.start(steps, show, self.selection.layers)

    def compare(self) -> None:
        self.preview.set_on(False)
        self.open_tab("Compare").show_outputs("raw", "restored")

    def save(self, path: Path) -> None:
        restored = list(self.selection.require_run().layers(self.viewer).values())
        self.tasks.start(
            lambda: save_layers(path, [layer.as_layer_data_tuple() for layer in restored]),
            lambda notices: " ".join((f"Saved {path.name}.", *notices)),
            restored,
        )

    def clean_up(self) -> None:
        self.preview.set_on(False)

    def _ask_to_save(self) -> None:
        name = common_part([layer.name for layer in self.selection.layers])
        ask_to_save(self, f"{name}_restored", SAVE_FILTERS, self.save)

    def _share_settings(self) -> None:
        """Give the forms the settings, as one for each channel can tell which axis holds those."""
        state = self.selection.state
        with suppress(InputError):  # a number is still being typed
            before, state.settings = len(state.settings), self.settings.settings()
            if len(state.settings) != max(before, 1):
                state.edited.emit()

    def _requests(self, *, needs_layer: bool = True, **changes: Any) -> list[Request]:
        self.selection.state.settings = self.settings.settings()
        requests = requests_of(self.selection, needs_layer=needs_layer)
        return [replace(r, entered=r.entered.with_settings(**changes)) for r in requests]

    def _jobs(self, **changes: Any) -> list[Job]:
        requests = self._requests(**changes)
        return list(map(Job, self.selection.layers, self.selection.images(), requests))

    def _recipe(self) -> Callable[[], Recipe]:
        """Read the form, and return a function that builds its recipe in a worker.

        With several layers selected, its PSFs and settings are those of channels.
        """
        requests, has_image = self._requests(needs_layer=False), bool(self.selection.layers)
        settings, spacing = self.settings.settings(), self.selection.spacing()

        def finish() -> Recipe:
            if not has_image:
                return replace(requests[0].overrides().as_recipe(), spacing=spacing)
            plans = [request.draft() for request in requests]
            if any(channel.psf.value is None for plan in plans for channel in plan.channels):
                plans = [resolve(request.image, request.overrides()) for request in requests]
            axes = plans[0].axes.value
            return Recipe(psf=_psfs_of(plans), settings=settings, spacing=spacing, axes=axes)

        return finish

    def _folder_overrides(self, with_optics: bool) -> Callable[[], Overrides]:
        """Read the form, and return a function that builds a batch's overrides in a worker."""
        if not with_optics:
            settings = self.settings.settings()
            return lambda: Overrides(settings=settings)
        recipe, typed = self._recipe(), self._requests(needs_layer=False)[0].entered
        return lambda: Overrides(recipe=recipe(), spacing=typed.spacing, z_step=typed.z_step)

    def _adopt(self, recipe: Recipe) -> None:
        self.settings.load(recipe.settings)
        self._share_settings()
        self.psf.load(recipe)

    def _keep_fit(self) -> None:
        self.psf.load(replace(self.selection.state.recipe, psf=self._fitted_psfs()))

    def _used_recipes(self) -> list[Recipe]:
        return [result.recipe for result in run.results] if (run := self.selection.run) else []

    def _show_estimates(self) -> None:
        self.settings.show_estimates(sum((recipe.settings for recipe in self._used_recipes()), ()))
        self.settings.keep_button.enabled = bool(self._fitted_psfs())

    def _fitted_psfs(self) -> tuple[PsfModel, ...]:
        """Return the last run's PSFs, if any of them was fitted."""
        models = _psfs_of([r.plan for r in run.results] if (run := self.selection.run) else [])
        return models if any(isinstance(m, Microscope) and m.is_fitted for m in models) else ()

    def _on_optics(self) -> None:
        self.settings.fit_psf.visible = self.psf.is_microscope
        images = self.selection.images()
        self.settings.show_time_window(any(image.size("T") > 1 for image in images))

    def _enable(self) -> None:
        is_idle = not self.tasks.busy
        self.deblur_button.enabled = is_ready = bool(self.selection.layers) and is_idle
        self.preview.button.enabled = is_ready or self.preview.is_on
        self.compare_button.enabled = self.save_button.enabled = is_idle and bool(
            self.selection.run
        )
        for part in (self.files.section, self.psf, self.image.series, self.part):
            part.native.setEnabled(is_idle)  # they would end the run
        self.verdict.visible = is_idle
        self.hint.set_text(self.selection.problem)


def _psfs_of(plans: list[Plan]) -> tuple[PsfModel, ...]:
    """Return the PSFs of all the layers' channels, or a single one if they are equal."""
    return one_if_alike(channel.model for plan in plans for channel in plan.channels)


class Step(NamedTuple):
    """A button under the verdict. With `is_remedy`, it replaces the remedy's text."""

    label: str
    action: Callable[[], object]
    is_remedy: bool = False


class Verdict(Column):
    """The selected run's verdict, the step that would help, and the details."""

    def __init__(self, widget: DeblurWidget) -> None:
        self._widget, self._selection = widget, widget.selection
        self._step: Step | None = None
        self.line, self.remedy, self.details = Text(), Text(), Text()
        self.step_button = button("", lambda: self._step and self._step.action())
        self.more = Section("Details", self.details)
        super().__init__(self.line, self.remedy, self.step_button, self.more)
        self._selection.refreshed.connect(self.refresh)

    def refresh(self) -> None:
        run = self._selection.run
        results: list[LayerResult] = list(run.layers(self._selection.viewer)) if run else []
        notice = most_helpful(notice for result in results for notice in result.notices)
        self._step = step = _step_for(self._widget, notice) if notice else None
        colour = SEVERITY_COLOURS[notice.severity if notice else "good"]
        self.line.set_text(report.verdict(results, run.part) if run else "")
        look = f"background: {colour}; color: white; border-radius: 3px; padding: 4px"
        restyle(self.line.native, look)
        self.remedy.set_text(notice.remedy if notice and not (step and step.is_remedy) else "")
        self.step_button.text, self.step_button.visible = step.label if step else "", bool(step)
        self.details.set_text(report.details(results) if run else "")
        self.more.native.setVisible(bool(run))


def _step_for(widget: DeblurWidget, notice: Notice) -> Step | None:
    """Return the button for a notice, or None if the widget cannot act on it."""
    match notice.kind:
        case Kind.RESTORED if notice.severity == "check":  # it was left as it is
            return Step("Deblur it anyway", lambda: widget.deblur(already_restored=False))
        case Kind.PSF_WIDTH if narrower := _narrower(widget):
            return Step("Narrow the PSF, and deblur again", lambda: _rerun(widget, narrower), True)
        case Kind.PSF_WIDTH | Kind.OPTICS:
            return Step("Go to the optics", lambda: _go_to(widget.psf.kind))
        case Kind.PIXEL_SIZE | Kind.SAMPLING:
            return Step("Go to the pixel size", lambda: _go_to(widget.image.pixel_size))
        case Kind.AXES:
            return Step("Go to the axes", lambda: _go_to(widget.image.stack))
        case Kind.PSF | Kind.PSF_FIT | Kind.MISFIT:
            return Step("Show the PSF", lambda: widget.open_tab("PSF").build())
        case Kind.TIME:
            return Step("Deblur again with that window", lambda: _with_window(widget))
    return None


def _with_window(widget: DeblurWidget) -> None:
    widget.settings.time_window.value = ADVISED_WINDOW
    widget.deblur()


def _narrower(widget: DeblurWidget) -> dict[Any, dict[str, Any]]:
    """Return the form entries that narrow each layer's Gaussian or disk, where it is too wide."""
    sources = widget.selection.require_run().sources(widget.viewer)
    return {source: entries for result, source in sources.items() if (entries := _narrowed(result))}


def _narrowed(result: LayerResult) -> dict[str, Any]:
    def scaled(size: float) -> float:
        return math.floor(100 * size * result.stats.widest_psf) / 100  # as the form shows it

    match one_if_alike(result.recipe.psf) if result.stats.widest_psf < 1 else ():
        case [Gaussian(sigma=sigma)]:
            depth = scaled(sigma[0]) if len(sigma) == 3 else 0.0
            return {"kind": "gaussian", "sigma": scaled(sigma[-1]), "sigma_z": depth}
        case [Disk(radius=radius)]:
            return {"kind": "disk", "radius": scaled(radius)}
    return {}


def _rerun(widget: DeblurWidget, entries: dict[Any, dict[str, Any]]) -> None:
    for layer, values in entries.items():
        widget.selection.state.enter([layer], values)
    widget.deblur()


def _go_to(field: Any) -> None:
    scroll_to(field)
    field.native.setFocus(Qt.FocusReason.TabFocusReason)  # which selects its text


def show_demo(sample: str) -> None:
    """Open napari with a sample deblurred, raw beside restored."""
    viewer = napari.Viewer()
    viewer.open_sample("napari-epp", sample)
    deblur_and_compare(viewer)
    napari.run()


def deblur_and_compare(viewer: Any) -> Any:
    """Start a run on the selected layers, and return the Deblur widget."""
    _, widget = viewer.window.add_plugin_dock_widget("napari-epp", "Deblur")

    def compare() -> None:
        if widget.tasks.busy:
            return
        waiting.stop()
        if widget.selection.run is not None:
            widget.compare()
            widget.open_tab("Compare").show_sections()

    waiting = QTimer(widget.native, interval=100)
    waiting.timeout.connect(compare)
    widget.deblur()
    waiting.start()
    return widget

"""The Deblur widget: the forms, and what can be done with a run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import napari
from magicgui.widgets import CheckBox, LineEdit
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QMenu

from napari_epp.common import Steps, one_if_alike
from napari_epp.errors import InputError
from napari_epp.methods import Settings
from napari_epp.notices import Kind, Notice
from napari_epp.plans import ADVISED_WINDOW, Overrides, Recipe
from napari_epp.psf import Disk, Gaussian
from napari_epp.widgets.controls import (
    Labelled,
    Row,
    Section,
    Text,
    ask_to_open,
    ask_to_save,
    button,
    menu,
    primary,
    scroll_to,
)
from napari_epp.widgets.deblur.files import IMAGES, FileTools, FolderTools
from napari_epp.widgets.deblur.forms import ImageForm, PartForm, SettingsForm
from napari_epp.widgets.deblur.jobs import Pictures, add_run, deblurred
from napari_epp.widgets.deblur.preview import Preview
from napari_epp.widgets.deblur.run_list import RunList, Step
from napari_epp.widgets.dock import Dock, in_one_step
from napari_epp.widgets.io import SAVE_FILTERS, save_layers
from napari_epp.widgets.layers.adding import add_to_run
from napari_epp.widgets.layers.geometry import look_at, slide_into
from napari_epp.widgets.layers.names import common_part
from napari_epp.widgets.layers.reading import channels_beside, content_of, image_layers
from napari_epp.widgets.optics.form import PsfForm
from napari_epp.widgets.optics.models import Request, request_of
from napari_epp.widgets.runs import Run, runs_of
from napari_epp.widgets.state import SPACING_FIELDS, Snapshot, choices_of, shape_entries


class DeblurWidget(Dock):
    title = "Deblur"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        selection, self.hint = self.selection, Text()
        self._shown: Run | None = None  # the run whose layers and settings were last brought up
        self.files = FileTools(self, self._recipe, self._adopt, self.choose)
        self.image = ImageForm(selection, self.files.open_series)
        self.psf = PsfForm(selection, self.tasks)
        self.settings, self.part = SettingsForm(), PartForm(selection, self.tasks)
        self.preview = Preview(selection, self._request)
        self.deblur_button = primary(button("Deblur", self.deblur))
        self.reset_button = button(
            "Back to the image's own values", self.reset, "Drop all that was typed or loaded."
        )
        self.compare_button = button("Compare", self.compare, "Raw beside restored.")
        self.save_button = button(
            "Save…", self._ask_to_save, "All of its channels. Under Output, choose 16 or 32 bits."
        )
        self.apply_button = button(
            "Apply to…", self._offer_images, "Deblur another image with its PSF and settings."
        )
        self.remove_button = button("Remove", self.remove_run, "The run, with all of its layers.")
        actions = Row(self.compare_button, self.save_button, self.apply_button, self.remove_button)
        self.runs = RunList(selection, self.choose, self._step_for, actions)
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
            text="Keep earlier results", value=True, tooltip="Or a run replaces the last one."
        )
        self.dtype = menu(
            "Save as",
            {"32-bit float": "float32", "16-bit": "uint16"},
            "16-bit values are rounded. If they would not fit, they are scaled, and never clipped.",
        )
        self.memory = LineEdit(
            label="Memory", tooltip="Such as 2GB. Larger images are solved in tiles."
        )
        self.memory.native.setPlaceholderText("half of what is free")
        extras = self.components, self.uncertainty, self.keep_earlier
        self.output = Section("Output", *extras, Labelled(self.dtype), Labelled(self.memory))
        self.folder = FolderTools(self, self._folder_overrides, self.memory)
        self.fill(
            self.image, self.psf, self.settings.main, self.part,
            Row(self.preview.button, self.deblur_button),
            self.hint, self.tasks, self.preview.tasks, self.runs,
            self.psf.more, self.output, self.settings.advanced,
            self.files.section, self.folder.section, self.reset_button,
        )  # fmt: skip

        selection.refreshed.connect(self._follow_run)
        selection.refreshed.connect(self._enable)
        self.psf.updated.connect(self._on_optics)
        self.tasks.busy_changed.connect(self._enable)
        selection.edited.connect(self.preview.refresh)
        self.settings.changed.connect(self._share_settings)
        self.viewer.dims.events.ndisplay.connect(self._on_ndisplay)
        self._load_settings(selection.state.settings or (Settings(),))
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
        layers, state = self.selection.layers, self.selection.state
        outputs: tuple[str, ...] = ("smooth", "correction") if self.components.value else ()
        outputs += ("uncertainty", "restored") if self.uncertainty.value else ("restored",)

        def steps() -> Steps[tuple[Run, Pictures]]:
            request, box, memory = self._request(**changes), self.part.box(), self.memory.value
            return deblurred(
                request, state.snapshot(layers), len(layers), box, outputs, memory or None
            )

        def show(done: tuple[Run, Pictures]) -> None:
            """Add one output at a time, as all at once would freeze the window."""
            (run, pictures), keep = done, self.keep_earlier.value
            state.about_to_add_layers.emit()
            if "restored" in pictures:
                add_run(self.viewer, run, layers, pictures.pop("restored"), keep)
                self.choose(run)
                self.part.region.raise_outline()
                scroll_to(self.runs.more.heading)
            else:
                add_to_run(
                    self.viewer, run, layers, name := next(iter(pictures)), pictures.pop(name)
                )
            if pictures:
                self.tasks.start(lambda: in_one_step(lambda: done, "Adding layers"), show, layers)

        self.tasks.start(steps, show, layers)

    def choose(self, run: Run) -> None:
        """Select a run, and bring up its layers and its settings."""
        restored, is_elsewhere = run.layers(self.viewer), self.selection.layers
        first = restored[min(restored, key=run.is_unchanged)]
        self._shown = None
        self.selection.select([first])  # with several, the contrast slider would move them all
        if is_elsewhere != self.selection.layers:
            look_at(self.viewer, first)
        slide_into(self.viewer, first)

    def compare(self) -> None:
        self.preview.set_on(False)
        self.open_tab("Compare").show_outputs("raw", "restored")

    def save(self, path: Path) -> None:
        restored = list(self.selection.require_run().layers(self.viewer).values())
        self.tasks.start(
            lambda: save_layers(path, restored, self.dtype.value),
            lambda notices: " ".join((f"Saved {path.name}.", *notices)),
            restored,
        )

    def apply_to(self, target: Path | list[Any]) -> None:
        """Deblur a file, or an image's layers, with the selected run's recipe."""
        form = Snapshot.of(self.selection.require_run().plan.recipe)

        def start(layers: list[Any]) -> None:
            self.selection.select(layers)
            state = self.selection.state
            typed = state.entered_for(self.selection.layers)
            kept = {name: typed[name] for name in ("axes", *SPACING_FIELDS) if name in typed}
            self._restore(form._replace(entered=form.entered | kept))
            look_at(self.viewer, layers[0], at_its_middle=True)
            self.deblur()

        if isinstance(target, Path):
            self.files.open_image(target, then=lambda: start(list(self.viewer.layers.selection)))
        else:
            start(target)

    def remove_run(self) -> None:
        run, state = self.selection.require_run(), self.selection.state
        raw = list(run.layers(self.viewer, "raw").values())
        state.about_to_add_layers.emit()
        run.remove(self.viewer)
        self.selection.select(raw)
        for other in runs_of(self.viewer, raw)[-1:]:
            self.choose(other)

    def reset(self) -> None:
        self._load_settings((Settings(),))
        self.selection.state.forget([*self.psf.fields, *self.image.rows, "recipe"])

    def clean_up(self) -> None:
        self.preview.set_on(False)

    def _ask_to_save(self) -> None:
        name = self.selection.draft.image.name.removesuffix("_restored")
        ask_to_save(self, f"{name}_restored", SAVE_FILTERS, self.save)

    def _offer_images(self) -> None:
        """Show a menu of the other open images, and of a file. Without any, ask for the file."""
        from_file = partial(ask_to_open, self, "Apply to", IMAGES, self.apply_to)
        raw = [x for x in image_layers(self.viewer)[::-1] if content_of(x) is None]
        others = (x for x in raw if x not in self.selection.layers)
        if not (images := dict.fromkeys(tuple(channels_beside(x, raw) or [x]) for x in others)):
            from_file()
            return
        choices = QMenu(self.apply_button.native)
        choices.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        for layers in images:
            name = common_part([layer.name for layer in layers]).replace("&", "&&")
            choices.addAction(name, partial(self.apply_to, list(layers)))
        choices.addAction("A file…", from_file)
        choices.popup(
            self.apply_button.native.mapToGlobal(self.apply_button.native.rect().center())
        )

    def _follow_run(self) -> None:
        """Bring up a run when one of its layers is selected."""
        run = self.selection.run
        self._shown = self._shown if self._shown is run else None
        if run and self.selection.is_picked and self._shown is None:
            self._shown = run
            self._restore(run.form)
            if not self.selection.state.is_comparing:
                run.show(self.viewer)
        self.settings.show_estimates(run.plan.recipe.settings if run else ())

    def _on_ndisplay(self) -> None:
        """Hide the raw image in 3D, where it would shine through its result."""
        run = self.selection.run
        is_in_view = run and any(layer.visible for layer in run.layers(self.viewer).values())
        if run and is_in_view and not self.selection.state.is_comparing:
            run.show(self.viewer)

    def _restore(self, form: Snapshot) -> None:
        self.settings.load(form.settings)
        self.selection.state.restore(self.selection.layers, form)

    def _load_settings(self, settings: tuple[Settings, ...]) -> None:
        self.settings.load(settings)
        self.selection.state.settings = settings

    def _share_settings(self) -> None:
        """Give the forms the settings, as one for each channel can tell which axis holds those."""
        state = self.selection.state
        with suppress(InputError):  # a number is still being typed
            before, state.settings = len(state.settings), self.settings.settings()
            if len(state.settings) != before:
                state.edited.emit()
        self.preview.refresh()

    def _request(self, **changes: Any) -> Request:
        """Read the forms, or raise InputError for the first field that is empty or not valid."""
        self.selection.first_layer()
        self.selection.state.settings = self.settings.settings()
        request = request_of(self.selection)
        rows = {**self.psf.rows, **self.image.rows}
        names = (name for channel in self.selection.draft.channels for name in channel.missing)
        if missing := [rows[name].field for name in dict.fromkeys(names)]:
            _go_to(missing[0])
            raise InputError(f"Fill in what is marked: {', '.join(x.label for x in missing)}.")
        return replace(request, entered=request.entered.with_settings(**changes))

    def _recipe(self) -> Callable[[], Recipe]:
        """Read the form, and return a function that builds its recipe in a worker."""
        self.selection.state.settings = self.settings.settings()
        request = request_of(self.selection)
        if self.selection.layers:
            return request.recipe
        spacing = request.image.spacing
        return lambda: replace(request.overrides().as_recipe(), spacing=spacing)

    def _folder_overrides(self, with_optics: bool) -> Callable[[], Overrides]:
        """Read the form, and return a function that builds a batch's overrides in a worker."""
        if not with_optics:
            settings = self.settings.settings()
            return lambda: Overrides(settings=settings)
        recipe, typed = self._recipe(), request_of(self.selection).entered
        return lambda: Overrides(recipe=recipe(), spacing=typed.spacing, z_step=typed.z_step)

    def _adopt(self, recipe: Recipe) -> None:
        """Start afresh from a recipe, whose PSF is used exactly until a field is changed."""
        self._load_settings(choices_of(recipe))
        self.selection.state.forget([*self.psf.fields, "recipe"])
        self.selection.state.enter([], {"recipe": recipe})

    def _on_optics(self) -> None:
        self.settings.fit_psf.visible = self.psf.is_microscope
        self.settings.show_time_window(self.selection.draft.image.size("T") > 1)

    def _enable(self) -> None:
        is_idle = not self.tasks.busy
        self.deblur_button.enabled = is_ready = bool(self.selection.layers) and is_idle
        self.preview.button.enabled = is_ready or self.preview.is_on
        for part in (self.files.section, self.psf, self.image.series, self.part, self.runs):
            part.native.setEnabled(is_idle)  # they would end the run
        self.hint.set_text(self.selection.problem)

    def _step_for(self, run: Run, notice: Notice) -> Step | None:
        """Return the button for a notice, or None if the widget cannot act on it."""
        first, *others = one_if_alike(run.plan.recipe.psf)
        match notice.kind:
            case Kind.RESTORED if notice.severity == "check":  # it was left as it is
                return Step("Deblur it anyway", partial(self.deblur, already_restored=False))
            case Kind.PSF_WIDTH if isinstance(first, Disk | Gaussian) and not others:
                entries = shape_entries(first, run.plan.widest_psf)
                return Step("Narrow the PSF, and deblur again", partial(self._rerun, entries), True)
            case Kind.PSF_WIDTH | Kind.OPTICS:
                return Step("Go to the optics", partial(_go_to, self.psf.kind))
            case Kind.PIXEL_SIZE | Kind.SAMPLING:
                return Step("Go to the pixel size", partial(_go_to, self.image.pixel_size))
            case Kind.AXES:
                return Step("Go to the axes", partial(_go_to, self.image.stack))
            case Kind.PSF | Kind.PSF_FIT | Kind.MISFIT:
                return Step("Show the PSF", lambda: self.open_tab("PSF").build())
            case Kind.TIME:
                return Step("Deblur again with that window", self._with_window)
        return None

    def _with_window(self) -> None:
        self.settings.time_window.value = ADVISED_WINDOW
        self.deblur()

    def _rerun(self, entries: dict[str, Any]) -> None:
        self.selection.state.enter(self.selection.layers, entries)
        self.deblur()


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
        if widget.selection.run and not widget.tasks.busy:
            waiting.stop()
            widget.compare()
            widget.open_tab("Compare").show_sections()

    waiting = QTimer(widget.native, interval=100, timeout=compare)
    widget.deblur()
    waiting.start()
    return widget

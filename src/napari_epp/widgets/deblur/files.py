"""Deblur's tools for files: open an image, load or save a recipe, and run a whole folder."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakSet

from magicgui.widgets import CheckBox, FileEdit
from qtpy.QtCore import QTimer

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.files import (
    COLUMNS,
    OURS,
    SUFFIXES,
    TABLE_NAME,
    Batch,
    Entry,
    FileOptions,
    batch_summary,
    load_recipe,
    pair_up,
    run_batch,
    save_recipe,
    survey_batch,
)
from napari_epp.plans import Overrides, Recipe
from napari_epp.widgets.controls import (
    Column,
    Labelled,
    Row,
    Section,
    Text,
    TextTable,
    ask_to_open,
    ask_to_save,
    button,
    make_window,
    menu,
    primary,
    raise_window,
    scroll_to,
)
from napari_epp.widgets.deblur.saved import Saved, add_saved, read_saved
from napari_epp.widgets.dock import Dock, TaskPanel, in_one_step
from napari_epp.widgets.io import Opened, add_channels, read_channels
from napari_epp.widgets.layers.geometry import look_at
from napari_epp.widgets.layers.reading import content_of, image_layers, path_of, series_of
from napari_epp.widgets.runs import Run, runs_of

IMAGES = f"Images ({' '.join(f'*{s}' for s in SUFFIXES)} zarr.json .zattrs);;All files (*)"
RECIPES = "Recipes (*.json);;Results (*.tif *.tiff)"

WINDOW_SIZE = (1280, 560)
SHOWN = tuple(column for column in COLUMNS if column not in ("Output", "Folder"))
REFRESH_MS = 200

Work = tuple[Batch, Overrides, FileOptions]


class FileTools:
    """Opens images and saved runs, and loads and saves recipes."""

    def __init__(
        self,
        dock: Dock,
        recipe: Callable[[], Callable[[], Recipe]],
        adopt: Callable[[Recipe], None],
        choose: Callable[[Run], None],
    ) -> None:
        """`recipe` reads the form, and returns a function that builds the recipe in a worker."""
        self._selection, self._viewer, self._tasks = dock.selection, dock.viewer, dock.tasks
        self._recipe, self._adopt, self._choose = recipe, adopt, choose
        self._tried: WeakSet[Any] = WeakSet()  # the layers that may have been saved runs
        tasks = dock.tasks
        opening = button(
            "Open image…",
            lambda: ask_to_open(tasks, "Open image", IMAGES, self.open_image),
            "With its pixel size, channels and optics. A saved result opens as a run.",
        )
        loading = button(
            "Load recipe…", lambda: ask_to_open(tasks, "Load recipe", RECIPES, self.load_recipe)
        )
        saving = button(
            "Save recipe…",
            lambda: ask_to_save(tasks, "recipe", {"Recipe (*.json)": ".json"}, self.save_recipe),
            "The selected run's PSF and settings, for later, for the command line or for Python.",
        )
        self.section = Section("Files and recipes", opening, Row(loading, saving))
        dock.selection.refreshed.connect(self._reopen_if_saved)

    def open_image(
        self, path: Path, series: int | None = None, then: Callable[[], object] | None = None
    ) -> None:
        """Open a file in place of the images in view, select its layers, and call `then`."""

        def show(opened: Opened) -> str:
            self._hide_images()
            message = add_channels(self._viewer, opened)
            look_at(self._viewer, self._viewer.layers[-1], at_its_middle=True)
            if then:
                then()
            return message

        stage = f"Opening {path.name}"
        self._tasks.start(lambda: in_one_step(lambda: read_channels(path, series), stage), show)

    def open_series(self, layer: Any, number: int) -> None:
        """Show another series of the layer's file, with its last run if it has one."""
        viewer, path = self._viewer, path_of(layer)
        raw = (x for x in image_layers(viewer) if content_of(x) is None and path_of(x) == path)
        if not (wanted := [x for x in raw if series_of(x)[0] == number]):
            self.open_image(Path(str(path)), number)
            return
        self._hide_images()
        for channel in wanted:
            channel.visible = True
        self._selection.select(wanted)
        for run in runs_of(viewer, wanted)[-1:]:
            self._choose(run)
        look_at(viewer, wanted[0], at_its_middle=True)

    def open_run(
        self, path: Path, raw: Path | None = None, then: Callable[[], object] | None = None
    ) -> None:
        """Open a saved result as a run, select it, and call `then`."""

        def show(saved: Saved | None) -> str:
            if saved is None:
                return ""
            self._selection.state.about_to_add_layers.emit()
            self._choose(add_saved(self._viewer, saved))
            if then:
                then()
            return (
                "" if saved.raw else "Its raw image was not found; put that beside it to compare."
            )

        stage = f"Opening {path.name}"
        self._tasks.start(lambda: in_one_step(lambda: read_saved(path, raw), stage), show)

    def _hide_images(self) -> None:
        self._selection.state.about_to_add_layers.emit()
        for layer in image_layers(self._viewer):
            layer.visible = False

    def _reopen_if_saved(self) -> None:
        layers = [x for x in self._selection.layers if not content_of(x) and x not in self._tried]
        is_result = layers and self._selection.draft.image.restored_by == OURS
        if is_result and not self._tasks.busy and (path := path_of(layers[0])):
            self._tried.update(layers)
            self.open_run(Path(path))

    def load_recipe(self, path: Path) -> None:
        def show(recipe: Recipe) -> str:
            self._adopt(recipe)
            return " ".join((f"Loaded {path.name}.", *recipe.notices))

        self._tasks.start(lambda: in_one_step(lambda: load_recipe(path), "Loading"), show)

    def save_recipe(self, path: Path) -> None:
        def steps() -> Steps[None]:
            run = self._selection.run
            recipe = (lambda: run.plan.recipe) if run else self._recipe()
            # The dialog has asked about replacing the file.
            return in_one_step(lambda: save_recipe(recipe(), path, overwrite=True), "Saving")

        self._tasks.start(steps, lambda _: f"Saved {path.name}.")


class FolderTools:
    """The section with the options for deblurring a whole folder."""

    def __init__(
        self, dock: Any, overrides: Callable[[bool], Callable[[], Overrides]], memory: Any
    ) -> None:
        """`overrides` reads the form, with its optics or without, and returns their builder."""
        self._dock, self._overrides, self._memory = dock, overrides, memory
        self.window: BatchWindow | None = None
        self._has_chosen = False  # whose optics to take
        self.inputs = FileEdit(mode="d", label="From")
        self.outputs = FileEdit(mode="d", label="To")
        self.optics = menu(
            "Optics",
            {"each file's own": False, "as in the form above": True},
            "Axes, pixel size and PSF. The other settings always come from the form.",
        )
        self.format = menu(
            "Format", {"OME-TIFF": ".ome.tif", "OME-Zarr": ".ome.zarr", "TIFF for Fiji": ".tif"}
        )
        self.components = CheckBox(text="Also write smooth and correction")
        self.all_series = CheckBox(text="Every series of each file", value=True)
        self.uncertainty = CheckBox(text="Also write uncertainty")
        self.overwrite = CheckBox(text="Replace existing outputs")
        self.list_button = button(
            "List the images…", self.list_images, "See what each would get, and then run them."
        )
        fields = map(Labelled, (self.inputs, self.outputs, self.optics, self.format))
        switches = self.all_series, self.components, self.uncertainty, self.overwrite
        self.section = Section("A whole folder", *fields, *switches, self.list_button)
        self.section.heading.clicked.connect(lambda: scroll_to(self.list_button))
        dock.selection.watch(self._suggest_optics)
        self.optics.native.activated.connect(lambda: setattr(self, "_has_chosen", True))

    @property
    def is_busy(self) -> bool:
        return self.window is not None and self.window.tasks.busy

    def list_images(self) -> None:
        if self.window is None:
            self.window = BatchWindow(self._dock)
            make_window(self._dock, self.window, "A whole folder", WINDOW_SIZE)
        raise_window(self.window)
        if not self.is_busy:
            self.window.survey(self._read_form)

    def _suggest_optics(self) -> None:
        """Preselect the form's optics, if any were typed or loaded."""
        chosen, state = self._dock.selection.layers, self._dock.selection.state
        if not self._has_chosen:
            entered = chosen and state.entered_for(chosen)
            self.optics.value = bool(entered or state.in_force(chosen, "recipe"))

    def _read_form(self) -> Callable[[], Work]:
        inputs, outputs, suffix = self.inputs.value, self.outputs.value, self.format.value
        if Path() in (inputs, outputs):
            raise InputError("Choose the folder to read from and the folder to write to.")
        overrides = self._overrides(self.optics.value)
        how = FileOptions(
            series="all" if self.all_series.value else None,
            uncertainty=self.uncertainty.value,
            components=self.components.value,
            imagej=suffix == ".tif",
            overwrite=self.overwrite.value,
            memory=self._memory.value or None,
        )
        return lambda: (pair_up([inputs], outputs, suffix), overrides(), how)


class BatchWindow(Column):
    """The table of a folder's images. It runs what it lists, whatever the form says later."""

    def __init__(self, dock: Any) -> None:
        self._dock, self.entries = dock, list[Entry]()
        self._work: Work | None = None
        self._arrived: list[Entry] = []  # from the worker
        self.tasks, self.summary, self.remark = TaskPanel(dock.selection), Text(), Text()
        self.run_button = primary(button("Run", self.run, "What is already done is skipped."))
        self.open_button = button("Open beside its input", self.open_selected)
        buttons = Row(self.run_button, self.open_button)
        self.table = TextTable(most_rows=0)
        super().__init__(self.summary, self.table, self.remark, self.tasks, buttons)
        self.table.native.itemSelectionChanged.connect(self._enable)
        self.table.native.doubleClicked.connect(lambda: self.open_button.native.click())
        self._timer = QTimer(self.native, interval=REFRESH_MS)
        self._timer.timeout.connect(self._take_arrived)
        self.tasks.busy_changed.connect(self._on_busy)

    def survey(self, read_form: Callable[[], Callable[[], Work]]) -> None:
        def steps(finish: Callable[[], Work]) -> Steps[tuple[Work, list[Entry]]]:
            work = yield from in_one_step(finish, "Looking at the folder")
            return work, (yield from survey_batch(*work))

        def show(done: tuple[Work, list[Entry]]) -> None:
            self._work = done[0]
            self._fill(done[1])
            self.summary.set_text(
                f"{batch_summary(done[1])} Check what was guessed, and press Run."
            )

        self._work = None
        self._fill([])
        self.tasks.start(lambda: steps(read_form()), show)

    def run(self) -> None:
        work = self._work
        assert work is not None
        where = f"This table is also in {work[0].folder / TABLE_NAME}."
        self.tasks.start(
            lambda: run_batch(*work, self._arrived.append),
            lambda entries: self.summary.set_text(f"{batch_summary(entries)} {where}"),
        )

    def open_selected(self) -> None:
        entry, dock = self.entries[self.table.native.currentRow()], self._dock
        dock.files.open_run(entry.output, entry.source, then=dock.compare)
        dock.native.window().raise_()

    def _fill(self, entries: list[Entry]) -> None:
        self.entries = sorted(entries, key=lambda entry: entry.status == "skipped")
        self.summary.set_text("")
        self.table.fill([SHOWN, *map(_cells, self.entries)])
        self._enable()

    def _take_arrived(self) -> None:
        while self._arrived:
            new = self._arrived.pop(0)
            keys = [(entry.source, entry.series) for entry in self.entries]
            if (new.source, new.series) not in keys:  # it has come since the list was made
                self._fill([*self.entries, new])
                continue
            old = self.entries[number := keys.index((new.source, new.series))]
            if not (old.status == "done" and new.status == "already done"):
                self.entries[number] = replace(new, facts=new.facts or old.facts)
            self.table.set_row(number, _cells(self.entries[number]))
        self._enable()

    def _on_busy(self) -> None:
        (self._timer.start if self.tasks.busy else self._timer.stop)()
        self._take_arrived()

    def _enable(self) -> None:
        table = self.table.native
        entry = self.entries[table.currentRow()] if table.selectedItems() else None
        self.run_button.enabled = self._work is not None and not self.tasks.busy
        self.open_button.enabled = entry is not None and entry.is_done and not self._dock.tasks.busy
        cells = entry.row() if entry else {}
        long = (name for name in ("Image", "Optics", "Guessed", "Remark") if cells.get(name))
        self.remark.set_text("\n".join(f"{name}: {cells[name]}" for name in long))


def _cells(entry: Entry) -> list[str]:
    row = entry.row()
    return [row[column] for column in SHOWN]

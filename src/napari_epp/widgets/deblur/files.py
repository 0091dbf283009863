"""Deblur's tools for files: open an image, load or save a recipe, and run a whole folder."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, FileEdit
from qtpy.QtCore import QTimer
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QTableWidget, QTableWidgetItem

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.files import (
    COLUMNS,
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
    SEVERITY_COLOURS,
    Column,
    Labelled,
    Row,
    Section,
    Text,
    ask_to_open,
    ask_to_save,
    button,
    make_window,
    menu,
    primary,
    raise_window,
    scroll_to,
)
from napari_epp.widgets.deblur.jobs import add_pair, read_pair
from napari_epp.widgets.dock import Dock, TaskPanel, in_one_step
from napari_epp.widgets.io import Opened, add_channels, read_channels
from napari_epp.widgets.layers.geometry import look_at
from napari_epp.widgets.layers.reading import (
    content_of,
    image_layers,
    made_from,
    path_of,
    series_of,
    source_of,
)
from napari_epp.widgets.state import FormState

IMAGES = f"Images ({' '.join(f'*{s}' for s in SUFFIXES)} zarr.json .zattrs);;All files (*)"
RECIPES = "Recipes (*.json);;Results (*.tif *.tiff)"

WINDOW_SIZE = (1280, 560)
SHOWN = tuple(column for column in COLUMNS if column not in ("Output", "Folder"))
WIDEST_COLUMN = 200
REFRESH_MS = 200

Work = tuple[Batch, Overrides, FileOptions]


class FileTools:
    def __init__(
        self,
        viewer: Any,
        tasks: TaskPanel,
        recipe: Callable[[], Callable[[], Recipe]],
        adopt: Callable[[Recipe], None],
    ) -> None:
        """`recipe` reads the form, and returns a function that builds the recipe in a worker."""
        self._viewer, self._tasks, self._recipe, self._adopt = viewer, tasks, recipe, adopt
        opening = button(
            "Open image…",
            lambda: ask_to_open(tasks, "Open image", IMAGES, self.open_image),
            "With its pixel size, channels and optics.",
        )
        loading = button(
            "Load recipe…", lambda: ask_to_open(tasks, "Load recipe", RECIPES, self.load_recipe)
        )
        saving = button(
            "Save recipe…",
            lambda: ask_to_save(tasks, "recipe", {"Recipe (*.json)": ".json"}, self.save_recipe),
            "The PSF and settings, for later, for the command line or for Python.",
        )
        self.section = Section("Files and recipes", opening, Row(loading, saving))

    def open_image(self, path: Path, series: int | None = None, hide: Sequence[Any] = ()) -> None:
        def show(opened: Opened) -> str:
            FormState.of(self._viewer).about_to_add_layers.emit()
            for layer in hide:
                layer.visible = False
            message = add_channels(self._viewer, opened)
            look_at(self._viewer, self._viewer.layers[-1], at_its_middle=True)
            return message

        stage = f"Opening {path.name}"
        self._tasks.start(lambda: in_one_step(lambda: read_channels(path, series), stage), show)

    def open_series(self, layer: Any, number: int) -> None:
        """Show another series of the layer's file, and hide the file's other layers."""
        viewer, path = self._viewer, path_of(layer)
        FormState.of(viewer).about_to_add_layers.emit()
        raw = [x for x in image_layers(viewer) if content_of(x) is None and path_of(x) == path]
        every = [x for x in viewer.layers if x in raw or source_of(x, viewer) in raw]
        if not (wanted := [x for x in raw if series_of(x)[0] == number]):
            self.open_image(Path(str(path)), number, hide=every)
            return
        shown = [next(iter(made_from(x, viewer, "restored")), x) for x in wanted]
        for other in every:
            other.visible = other in shown
        viewer.layers.selection.clear()
        viewer.layers.selection.update(wanted)
        look_at(viewer, wanted[0], at_its_middle=True)

    def load_recipe(self, path: Path) -> None:
        def show(recipe: Recipe) -> str:
            self._adopt(recipe)
            return " ".join((f"Loaded {path.name}.", *recipe.notices))

        self._tasks.start(lambda: in_one_step(lambda: load_recipe(path), "Loading"), show)

    def save_recipe(self, path: Path) -> None:
        def steps() -> Steps[None]:
            recipe = self._recipe()  # the dialog has asked about replacing the file
            return in_one_step(lambda: save_recipe(recipe(), path, overwrite=True), "Saving")

        self._tasks.start(steps, lambda _: f"Saved {path.name}.")


class FolderTools:
    """The section with the options for deblurring a whole folder."""

    def __init__(
        self, dock: Dock, overrides: Callable[[bool], Callable[[], Overrides]], memory: Any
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
            entered = state.entered_for(chosen[0]) if chosen else {}
            self.optics.value = bool(entered or state.recipe.psf)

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

    def __init__(self, dock: Dock) -> None:
        self._dock, self.entries = dock, list[Entry]()
        self._work: Work | None = None
        self._arrived: list[Entry] = []  # from the worker
        self.tasks, self.summary, self.remark = TaskPanel(dock.selection), Text(), Text()
        self.run_button = primary(button("Run", self.run, "What is already done is skipped."))
        self.open_button = button("Open beside its input", self.open_selected)
        buttons = Row(self.run_button, self.open_button)
        super().__init__(self.summary, self.remark, self.tasks, buttons)
        self.table = table = QTableWidget(0, len(SHOWN))
        table.setHorizontalHeaderLabels(SHOWN)
        table.setEditTriggers(table.EditTrigger.NoEditTriggers)
        table.setSelectionBehavior(table.SelectionBehavior.SelectRows)
        table.setSelectionMode(table.SelectionMode.SingleSelection)
        table.setWordWrap(False)
        table.verticalHeader().hide()
        table.horizontalHeader().setStretchLastSection(True)
        table.itemSelectionChanged.connect(self._enable)
        table.doubleClicked.connect(lambda: self.open_button.native.click())
        self.layout.insertWidget(1, table, 1)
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
        entry, dock = self.entries[self.table.currentRow()], self._dock

        def show(pair: Any) -> None:
            dock.selection.state.about_to_add_layers.emit()
            add_pair(dock.viewer, entry, *pair)
            dock.open_tab("Compare").views.side_by_side()
            dock.native.window().raise_()

        dock.tasks.start(lambda: in_one_step(lambda: read_pair(entry), "Opening"), show)

    def _fill(self, entries: list[Entry]) -> None:
        self.entries = sorted(entries, key=lambda entry: entry.status == "skipped")
        self.summary.set_text("")
        self.table.clearSelection()
        self.table.setRowCount(len(entries))
        for number in range(len(entries)):
            self._show_row(number)
        self.table.resizeColumnsToContents()
        for column in range(len(SHOWN) - 1):
            self.table.setColumnWidth(column, min(self.table.columnWidth(column), WIDEST_COLUMN))
        self._enable()

    def _show_row(self, number: int) -> None:
        cells = self.entries[number].row()
        for column, name in enumerate(SHOWN):
            self.table.setItem(number, column, item := QTableWidgetItem(cells[name]))
            severity = "poor" if cells[name] == "failed" else cells[name]
            if name in ("Status", "Verdict") and severity in SEVERITY_COLOURS:
                item.setBackground(QColor(SEVERITY_COLOURS[severity]))
                item.setForeground(QColor("white"))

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
            self._show_row(number)
        self._enable()

    def _on_busy(self) -> None:
        (self._timer.start if self.tasks.busy else self._timer.stop)()
        self._take_arrived()

    def _enable(self) -> None:
        entry = self.entries[self.table.currentRow()] if self.table.selectedItems() else None
        self.run_button.enabled = self._work is not None and not self.tasks.busy
        self.open_button.enabled = entry is not None and entry.is_done and not self._dock.tasks.busy
        cells = entry.row() if entry else {}
        long = (name for name in ("Image", "Optics", "Guessed", "Remark") if cells.get(name))
        self.remark.set_text("\n".join(f"{name}: {cells[name]}" for name in long))

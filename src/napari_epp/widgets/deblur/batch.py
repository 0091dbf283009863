"""A whole folder: its options, and the table in which it is looked over, run and opened."""

from collections.abc import Callable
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
    TABLE_NAME,
    Batch,
    Entry,
    FileOptions,
    batch_summary,
    pair_up,
    run_batch,
    survey_batch,
)
from napari_epp.plans import Recipe
from napari_epp.widgets.controls import SEVERITY_COLOURS, Text, button, menu, primary
from napari_epp.widgets.deblur.results import add_pair, read_pair
from napari_epp.widgets.dock import Dock
from napari_epp.widgets.layout import Column, Labelled, Row, Section, scroll_to
from napari_epp.widgets.tasks import TaskPanel, in_one_step
from napari_epp.widgets.windows import bring_up, own_window

WINDOW_SIZE = (1280, 560)
SHOWN = tuple(column for column in COLUMNS if column not in ("Output", "Folder"))
WIDEST_COLUMN = 200
REFRESH_MS = 200

Work = tuple[Batch, Recipe, FileOptions]


class FolderTools:
    def __init__(
        self, dock: Dock, recipe: Callable[[bool], Callable[[], Recipe]], memory: Any
    ) -> None:
        """`recipe` reads the form, with its optics or without, and returns what finishes it."""
        self._dock, self._recipe, self._memory = dock, recipe, memory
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
        dock.subject.watch(self._suggest_optics)
        self.optics.native.activated.connect(lambda: setattr(self, "_has_chosen", True))

    @property
    def is_busy(self) -> bool:
        return self.window is not None and self.window.tasks.busy

    def list_images(self) -> None:
        if self.window is None:
            self.window = BatchWindow(self._dock)
            own_window(self._dock, self.window, "A whole folder", WINDOW_SIZE)
        bring_up(self.window)
        if not self.is_busy:
            self.window.survey(self._read_form)

    def _suggest_optics(self) -> None:
        """The form's, if it holds anything that was typed or loaded."""
        chosen, shared = self._dock.subject.layers, self._dock.subject.shared
        if not self._has_chosen:
            entered = shared.entered_for(chosen[0]) if chosen else {}
            self.optics.value = bool(entered or shared.recipe_psf)

    def _read_form(self) -> Callable[[], Work]:
        inputs, outputs, suffix = self.inputs.value, self.outputs.value, self.format.value
        if Path() in (inputs, outputs):
            raise InputError("Choose the folder to read from and the folder to write to.")
        recipe = self._recipe(self.optics.value)
        how = FileOptions(
            series="all" if self.all_series.value else None,
            uncertainty=self.uncertainty.value,
            components=self.components.value,
            imagej=suffix == ".tif",
            overwrite=self.overwrite.value,
            memory=self._memory.value or None,
        )
        return lambda: (pair_up([inputs], outputs, suffix), recipe(), how)


class BatchWindow(Column):
    """It runs just what it lists: a later change to the form needs a new list."""

    def __init__(self, dock: Dock) -> None:
        self._dock, self.entries = dock, list[Entry]()
        self._work: Work | None = None
        self._arrived: list[Entry] = []  # from the worker
        self.tasks, self.summary, self.remark = TaskPanel(dock.subject), Text(), Text()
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
            self.summary.say(f"{batch_summary(done[1])} Check what was guessed, and press Run.")

        self._work = None
        self._fill([])
        self.tasks.start(lambda: steps(read_form()), show)

    def run(self) -> None:
        work = self._work
        assert work is not None
        where = f"This table is also in {work[0].folder / TABLE_NAME}."
        self.tasks.start(
            lambda: run_batch(*work, self._arrived.append),
            lambda entries: self.summary.say(f"{batch_summary(entries)} {where}"),
        )

    def open_selected(self) -> None:
        entry, dock = self.entries[self.table.currentRow()], self._dock

        def show(pair: Any) -> None:
            dock.subject.shared.making_room.emit()
            add_pair(dock.viewer, entry, *pair)
            dock.open_tab("Compare").views.side_by_side()
            dock.native.window().raise_()

        dock.tasks.start(lambda: in_one_step(lambda: read_pair(entry), "Opening"), show)

    def _fill(self, entries: list[Entry]) -> None:
        self.entries = sorted(entries, key=lambda entry: entry.status == "skipped")
        self.summary.say("")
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
        self.remark.say("\n".join(f"{name}: {cells[name]}" for name in long))

"""Deblur's dealings with files: opening images, recipes, and runs over a folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, FileEdit

from napari_epp.common import Steps
from napari_epp.errors import InputError
from napari_epp.files import (
    SUFFIXES,
    Entry,
    FileOptions,
    batch_summary,
    list_series,
    load_recipe,
    pair_up,
    run_batch,
    save_recipe,
)
from napari_epp.plans import Recipe
from napari_epp.widgets.controls import Form, Section, button, menu, row
from napari_epp.widgets.dialogs import ask_to_open, ask_to_save
from napari_epp.widgets.layers.opening import Opened, add_channels, read_channels
from napari_epp.widgets.tasks import TaskPanel, in_one_step

IMAGES = f"Images ({' '.join(f'*{s}' for s in SUFFIXES)} zarr.json .zattrs);;All files (*)"
RECIPES = "Recipes (*.json);;Results (*.tif *.tiff)"
MOST_LISTED = 5


class FileTools:
    def __init__(
        self,
        viewer: Any,
        tasks: TaskPanel,
        recipe: Callable[[bool], Callable[[], Recipe]],
        adopt: Callable[[Recipe], None],
        memory: Any,
    ) -> None:
        """`recipe` reads the form and returns what finishes the recipe in a worker.

        Its argument says whether the recipe is for other files, which may bring their own optics.
        """
        self._viewer, self._tasks, self._recipe, self._adopt, self._memory = (
            viewer,
            tasks,
            recipe,
            adopt,
            memory,
        )
        self._opened: tuple[Path, list[str]] = Path(), []  # the last file, and its series
        self.series = menu(
            "Series",
            lambda: [(name or str(n), n) for n, name in enumerate(self._opened[1])],
            "Open another scene, position or well of that file.",
        )
        self.series.native.activated.connect(
            lambda number: self.open_image(self._opened[0], number)
        )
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
        self.files = Section("Files and recipes", opening, Form(self.series), row(loading, saving))
        self.series.visible = False

        self.inputs = FileEdit(mode="d", label="From")
        self.outputs = FileEdit(mode="d", label="To")
        self.format = menu(
            "Format", {"OME-TIFF": ".ome.tif", "OME-Zarr": ".ome.zarr", "TIFF for Fiji": ".tif"}
        )
        self.components = CheckBox(text="Also write smooth and correction")
        self.all_series = CheckBox(text="Every series of each file", value=True)
        self.uncertainty = CheckBox(text="Also write uncertainty")
        self.overwrite = CheckBox(text="Replace existing outputs")
        self.run_button = button(
            "Run on the folder", self.run_folder, "Files that are already done are skipped."
        )
        fields = Form(self.inputs, self.outputs, self.format)
        switches = self.all_series, self.components, self.uncertainty, self.overwrite
        self.folder = Section("A whole folder", fields, *switches, self.run_button)

    def open_image(self, path: Path, series: int | None = None) -> None:
        def show(done: tuple[Opened, list[str]]) -> str:
            self._opened = path, done[1]
            self.series.reset_choices()
            self.series.value, self.series.visible = series or 0, len(done[1]) > 1
            return add_channels(self._viewer, done[0])

        stage = f"Opening {path.name}"
        steps = in_one_step(lambda: (read_channels(path, series), list_series(path)), stage)
        self._tasks.start(lambda: steps, show)

    def load_recipe(self, path: Path) -> None:
        def show(recipe: Recipe) -> str:
            self._adopt(recipe)
            return f"Loaded {path.name}."

        self._tasks.start(lambda: in_one_step(lambda: load_recipe(path), "Loading"), show)

    def save_recipe(self, path: Path) -> None:
        def steps() -> Steps[None]:
            recipe = self._recipe(False)  # the dialog has asked about replacing the file
            return in_one_step(lambda: save_recipe(recipe(), path, overwrite=True), "Saving")

        self._tasks.start(steps, lambda _: f"Saved {path.name}.")

    def run_folder(self) -> None:
        def steps() -> Steps[list[Entry]]:
            if Path() in (self.inputs.value, self.outputs.value):
                raise InputError("Choose the folder to read from and the folder to write to.")
            how = FileOptions(
                series="all" if self.all_series.value else None,
                uncertainty=self.uncertainty.value,
                components=self.components.value,
                imagej=self.format.value == ".tif",
                overwrite=self.overwrite.value,
                memory=self._memory.value or None,
            )
            return _run(
                self.inputs.value, self.outputs.value, self.format.value, self._recipe(True), how
            )

        self._tasks.start(steps, _summary)


def _run(
    inputs: Path, outputs: Path, suffix: str, recipe: Callable[[], Recipe], how: FileOptions
) -> Steps[list[Entry]]:
    return (yield from run_batch(pair_up([inputs], outputs, suffix), recipe(), how))


def _summary(entries: list[Entry]) -> str:
    failures_first = sorted(entries, key=lambda entry: entry.status != "failed")
    remarks = [f"{e.source.name}: {' '.join(e.messages)}" for e in failures_first if e.messages]
    more = [f"… and {len(remarks) - MOST_LISTED} more."] * (len(remarks) > MOST_LISTED)
    return "\n".join([batch_summary(entries), *remarks[:MOST_LISTED], *more])

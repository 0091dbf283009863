"""Deblur's dealings with files: opening images and their series, and recipes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari_epp.common import Steps
from napari_epp.files import SUFFIXES, load_recipe, save_recipe
from napari_epp.plans import Recipe
from napari_epp.widgets.controls import button
from napari_epp.widgets.layers.camera import look_at
from napari_epp.widgets.layers.opening import Opened, add_channels, read_channels
from napari_epp.widgets.layers.reading import (
    content_of,
    image_layers,
    made_from,
    path_of,
    series_of,
    source_of,
)
from napari_epp.widgets.layout import Row, Section
from napari_epp.widgets.shared import Shared
from napari_epp.widgets.tasks import TaskPanel, in_one_step
from napari_epp.widgets.windows import ask_to_open, ask_to_save

IMAGES = f"Images ({' '.join(f'*{s}' for s in SUFFIXES)} zarr.json .zattrs);;All files (*)"
RECIPES = "Recipes (*.json);;Results (*.tif *.tiff)"


class FileTools:
    def __init__(
        self,
        viewer: Any,
        tasks: TaskPanel,
        recipe: Callable[[], Callable[[], Recipe]],
        adopt: Callable[[Recipe], None],
    ) -> None:
        """`recipe` reads the form and returns what finishes the recipe in a worker."""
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
            Shared.of(self._viewer).making_room.emit()
            for layer in hide:
                layer.visible = False
            message = add_channels(self._viewer, opened)
            look_at(self._viewer, self._viewer.layers[-1], at_its_middle=True)
            return message

        stage = f"Opening {path.name}"
        self._tasks.start(lambda: in_one_step(lambda: read_channels(path, series), stage), show)

    def open_series(self, layer: Any, number: int) -> None:
        """Show another image of the layer's file in place of the others, which stay hidden."""
        viewer, path = self._viewer, path_of(layer)
        Shared.of(viewer).making_room.emit()
        raw = [x for x in image_layers(viewer) if content_of(x) is None and path_of(x) == path]
        every = [x for x in viewer.layers if x in raw or source_of(x, viewer) in raw]
        if not (wanted := [x for x in raw if series_of(x)[0] == number]):
            self.open_image(Path(str(path)), number, hide=every)
            return
        shown = [next(iter(made_from(x, viewer, "restored")), x) for x in wanted]
        for one in every:
            one.visible = one in shown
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

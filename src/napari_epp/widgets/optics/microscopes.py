"""Microscopes that the user has named, kept from one day to the next."""

import json
from collections.abc import Callable
from typing import Any

from magicgui.widgets import LineEdit
from qtpy.QtCore import QSettings

from napari_epp.errors import InputError
from napari_epp.widgets.controls import button, menu
from napari_epp.widgets.layout import Column, Labelled, Row
from napari_epp.widgets.tasks import TaskPanel

Values = dict[str, str]  # the form's fields by name


class Microscopes:
    """`menu_row` offers them, and `editor` adds and removes them."""

    def __init__(
        self, tasks: TaskPanel, shown: Callable[[], Values], use: Callable[[Values], None]
    ) -> None:
        self._shown, self._use = shown, use
        self.menu = menu(
            "Microscope",
            lambda: [("choose a saved one", ""), *((name, name) for name in sorted(_load()))],
            "Fills in the optics that you saved under that name.",
        )
        self.menu_row = Labelled(self.menu)
        self.name = LineEdit(label="Name", tooltip="Such as “Room 2, 63× oil”.")
        self.remember_button = button("Remember microscope", lambda: tasks.attempt(self._remember))
        self.forget_button = button("Forget it", lambda: tasks.attempt(self._forget))
        self.editor = Column(Labelled(self.name), Row(self.remember_button, self.forget_button))
        self.menu.native.activated.connect(lambda: self.choose(self.menu.value))

    def choose(self, name: str) -> None:
        if values := _load().get(name):
            self.name.value = name
            self._use(values)

    def refresh(self) -> None:
        self.menu.reset_choices()
        self.menu_row.visible = len(self.menu.choices) > 1

    def _remember(self) -> str:
        if not (name := self.name.value.strip()):
            raise InputError("The microscope has no name; type one.")
        _store({**_load(), name: self._shown()})
        self.refresh()
        self.menu.value = name
        return f"{name} is now in the Microscope menu."

    def _forget(self) -> str:
        saved, name = _load(), self.name.value.strip()
        if saved.pop(name, None) is None:
            raise InputError(f"No microscope is called {name!r}; choose one from the menu first.")
        _store(saved)
        self.refresh()
        return f"{name} was forgotten."


def _settings() -> Any:
    return QSettings(
        QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-epp", "microscopes"
    )


def _load() -> dict[str, Values]:
    try:
        saved = json.loads(_settings().value("saved", "{}"))
        return {name: {k: str(v) for k, v in values.items()} for name, values in saved.items()}
    except (ValueError, TypeError, AttributeError):  # edited by hand
        return {}


def _store(saved: dict[str, Values]) -> None:
    settings = _settings()
    settings.setValue("saved", json.dumps(saved))
    settings.sync()
    if settings.status() != QSettings.Status.NoError:
        raise InputError(f"{settings.fileName()} cannot be written; save a recipe instead.")

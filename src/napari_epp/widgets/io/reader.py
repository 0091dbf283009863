"""What napari calls when a microscope's file is dropped on it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.utils.notifications import show_warning

from napari_epp.widgets.layers.opening import read_channels


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """Several paths are given for File > Open Files as Stack."""
    return _read if all(one.exists() for one in _paths(path)) else None


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(one) for one in (path if isinstance(path, list) else [path])]


def _read(path: str | list[str]) -> list[Any]:
    opened = read_channels(_paths(path), None, lazy=True)
    if opened.doubt:
        show_warning(opened.doubt)
    return [(data, options, "image") for data, options in opened.layers]

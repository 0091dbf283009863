"""Carry out a plan: tiles, dask, stores and the preview."""

from napari_epp.runs.preview import Previewer, PreviewPatch
from napari_epp.runs.running import Result, map_frames, run
from napari_epp.runs.store import (
    OUTPUTS,
    Store,
    add_levels,
    blocks_of,
    files_in,
    flush,
    folder_store,
    levels_for_viewing,
    read_note,
    write_note,
)

__all__ = [
    "OUTPUTS",
    "PreviewPatch",
    "Previewer",
    "Result",
    "Store",
    "add_levels",
    "blocks_of",
    "files_in",
    "flush",
    "folder_store",
    "levels_for_viewing",
    "map_frames",
    "read_note",
    "run",
    "write_note",
]

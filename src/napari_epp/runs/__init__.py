"""Carry out a plan: tiles, dask, stores and the preview."""

from napari_epp.runs.chunks import blocks_of, folder_store
from napari_epp.runs.frames import map_frames
from napari_epp.runs.parts import run_part
from napari_epp.runs.preview import Previewer, PreviewPatch, fingerprint
from napari_epp.runs.pyramid import add_levels, levels_for_viewing
from napari_epp.runs.result import Result
from napari_epp.runs.running import execute, run, run_for_viewing
from napari_epp.runs.store import OUTPUTS, Store, files_in, flush, read_note, write_note

__all__ = [
    "OUTPUTS",
    "PreviewPatch",
    "Previewer",
    "Result",
    "Store",
    "add_levels",
    "blocks_of",
    "execute",
    "files_in",
    "fingerprint",
    "flush",
    "folder_store",
    "levels_for_viewing",
    "map_frames",
    "read_note",
    "run",
    "run_for_viewing",
    "run_part",
    "write_note",
]

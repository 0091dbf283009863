"""Whole images: their channels, time points and tiles."""

from napari_epp.stacks.excerpt import Excerpt, active_client, sliceable_lazily
from napari_epp.stacks.frames import map_frames
from napari_epp.stacks.image import AXIS_NAMES, Image, as_image, unnamed_axes
from napari_epp.stacks.memory import check_loadable, load, memory_budget
from napari_epp.stacks.plan import Plan, prepare
from napari_epp.stacks.preview import Glimpse, Previewer
from napari_epp.stacks.pyramid import add_levels
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.reordering import reordered
from napari_epp.stacks.result import Result
from napari_epp.stacks.running import execute, run, run_for_viewing
from napari_epp.stacks.sampling import sample
from napari_epp.stacks.store import OUTPUTS, Store, read_note, write_note

__all__ = [
    "AXIS_NAMES",
    "OUTPUTS",
    "Excerpt",
    "Glimpse",
    "Image",
    "Plan",
    "Previewer",
    "Recipe",
    "Result",
    "Store",
    "active_client",
    "add_levels",
    "as_image",
    "check_loadable",
    "execute",
    "load",
    "map_frames",
    "memory_budget",
    "prepare",
    "read_note",
    "reordered",
    "run",
    "run_for_viewing",
    "sample",
    "sliceable_lazily",
    "unnamed_axes",
    "write_note",
]

"""Whole images: their channels, time points and tiles."""

from napari_epp.stacks.channel import ASSUMED, OPTICS_NAMES, TRANSMITTED, Channel
from napari_epp.stacks.choosing import choose_psf, psf_from_metadata, with_psf
from napari_epp.stacks.excerpt import Excerpt, active_client, sliceable_lazily
from napari_epp.stacks.fitting import fit_psfs
from napari_epp.stacks.frames import map_frames
from napari_epp.stacks.image import AXIS_NAMES, GIVEN, GUESSED, Image, as_image, unnamed_axes
from napari_epp.stacks.layout import Layout
from napari_epp.stacks.memory import check_loadable, load, memory_budget
from napari_epp.stacks.optics import (
    by_channel,
    channels_of,
    filled_from,
    passed_through,
    with_optics,
)
from napari_epp.stacks.plan import Plan, prepare
from napari_epp.stacks.preview import Glimpse, Previewer, fingerprint
from napari_epp.stacks.pyramid import add_levels, levels_for_viewing
from napari_epp.stacks.recipe import Recipe
from napari_epp.stacks.reordering import one_channel, reordered, selected
from napari_epp.stacks.result import Result
from napari_epp.stacks.running import execute, run, run_for_viewing
from napari_epp.stacks.sampling import sample
from napari_epp.stacks.store import OUTPUTS, Store, files_in, flush, read_note, write_note

__all__ = [
    "ASSUMED",
    "AXIS_NAMES",
    "GIVEN",
    "GUESSED",
    "OPTICS_NAMES",
    "OUTPUTS",
    "TRANSMITTED",
    "Channel",
    "Excerpt",
    "Glimpse",
    "Image",
    "Layout",
    "Plan",
    "Previewer",
    "Recipe",
    "Result",
    "Store",
    "active_client",
    "add_levels",
    "as_image",
    "by_channel",
    "channels_of",
    "check_loadable",
    "choose_psf",
    "execute",
    "files_in",
    "filled_from",
    "fingerprint",
    "fit_psfs",
    "flush",
    "levels_for_viewing",
    "load",
    "map_frames",
    "memory_budget",
    "one_channel",
    "passed_through",
    "prepare",
    "psf_from_metadata",
    "read_note",
    "reordered",
    "run",
    "run_for_viewing",
    "sample",
    "selected",
    "sliceable_lazily",
    "unnamed_axes",
    "with_optics",
    "with_psf",
    "write_note",
]

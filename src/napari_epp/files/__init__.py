"""Images and recipes on disk."""

from napari_epp.files.batch import Entry, batch_summary, pair_up, run_batch
from napari_epp.files.conversion import DTYPES, FileOptions, convert
from napari_epp.files.destination import Destination
from napari_epp.files.ome_xml import read_ome_metadata
from napari_epp.files.reading import SUFFIXES, TIFF_SUFFIXES, is_zarr, open_image
from napari_epp.files.recipes import check_recipe_path, load_recipe, save_recipe
from napari_epp.files.tables import write_csv
from napari_epp.files.units import microns, positive, seconds, spacing_from

__all__ = [
    "DTYPES",
    "SUFFIXES",
    "TIFF_SUFFIXES",
    "Destination",
    "Entry",
    "FileOptions",
    "batch_summary",
    "check_recipe_path",
    "convert",
    "is_zarr",
    "load_recipe",
    "microns",
    "open_image",
    "pair_up",
    "positive",
    "read_ome_metadata",
    "run_batch",
    "save_recipe",
    "seconds",
    "spacing_from",
    "write_csv",
]

"""The record in an output of how it was made."""

from pathlib import Path

import tifffile

from napari_epp.files import ome_xml, ome_zarr


def read_provenance(path: Path) -> dict[str, str]:
    """The record, which is empty for anything that napari-epp did not write."""
    try:
        if path.is_dir():
            return ome_zarr.read_provenance(path)
        with tifffile.TiffFile(path) as tiff:
            return ome_xml.read_provenance(tiff.ome_metadata)
    except Exception:  # whatever is wrong with it, it is not one of ours
        return {}

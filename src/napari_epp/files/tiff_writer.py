"""Copy a stored layer into an OME-TIFF, a chunk at a time."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Progress, Steps
from napari_epp.files import ome_xml
from napari_epp.stacks import Image

LARGEST_CLASSIC = 2**32 - 2**28  # bytes of pixels; the rest is for the pages' headers
STRIP_BYTES = 2**20


def page_order(axes: str) -> str:
    """OME-TIFF ends in YX or YXS, and keeps the order of the axes before those."""
    return "".join(dict.fromkeys(a for a in axes if a not in "YXS")) + "YXS"


def write_tiff(path: Path, image: Image, provenance: dict[str, str]) -> Steps[None]:
    """`image.data` is a zarr array whose axes are in `page_order`."""
    array: Any = image.data
    if "Y" not in image.axes:
        image = replace(image, data=np.expand_dims(array[...], -2), axes=image.axes[:-1] + "YX")
        array = image.data
    shape, y = array.shape, image.axes.index("Y")
    colours = shape[-1] if image.axes.endswith("S") else 1
    offset, _ = tifffile.imwrite(
        path,
        shape=shape,
        dtype=array.dtype,
        bigtiff=array.nbytes + 400 * math.prod(shape[:y]) > LARGEST_CLASSIC,
        photometric="rgb" if colours >= 3 else "minisblack",
        planarconfig="contig" if colours > 1 else None,
        extrasamples=["unassalpha"] if colours in (2, 4) else None,
        rowsperstrip=max(STRIP_BYTES // (array.dtype.itemsize * math.prod(shape[y + 1 :])), 1),
        description=ome_xml.describe(image, provenance).encode(),
        metadata=None,
        ome=False,
        returnoffset=True,
    )
    # Rows are written with plain seeks, as a memory map would crash on a full disk.
    sizes = (*getattr(array, "chunks", shape)[: y + 2], *shape[y + 2 :])
    corners = list(itertools.product(*map(range, [0] * len(shape), shape, sizes)))
    strides = array.dtype.itemsize * np.cumprod([1, *shape[:0:-1]])[::-1]
    with path.open("r+b") as file:
        for done, corner in enumerate(corners):
            yield Progress(done / len(corners), "Writing")
            chunk = array[tuple(slice(c, c + size) for c, size in zip(corner, sizes, strict=True))]
            outer = y if chunk.shape[y + 1] == shape[y + 1] else y + 1
            start = offset + int(strides @ corner)
            for place in np.ndindex(chunk.shape[:outer]):
                file.seek(start + int(strides[:outer] @ np.array(place, int)))
                file.write(chunk[place].tobytes())

"""Copy an image into an OME-TIFF or an ImageJ TIFF, a chunk at a time."""

import itertools
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_epp.common import Progress, Steps
from napari_epp.files.formats.imagej import INFO_PREFIX
from napari_epp.files.writers.colours import channel_colours
from napari_epp.files.writers.ome_xml import ome_description
from napari_epp.images import Excerpt, Image

LARGEST_CLASSIC = 2**32 - 2**28  # bytes of pixels; the rest is for the pages' headers
STRIP_BYTES = 2**20
ROWS_AT_ONCE = 1024


def page_order(axes: str) -> str:
    """OME-TIFF ends in YX or YXS, and keeps the order of the axes before those."""
    return "".join(dict.fromkeys(a for a in axes if a not in "YXS")) + "YXS"


def write_ome_tiff(path: Path, image: Image, provenance: dict[str, str]) -> Steps[None]:
    """The axes are in `page_order`."""
    image = _with_rows(image)
    shape, dtype, y = image.data.shape, image.data.dtype, image.axes.index("Y")
    colours = image.size("S")
    offset, _ = tifffile.imwrite(
        path,
        shape=shape,
        dtype=dtype,
        bigtiff=dtype.itemsize * math.prod(shape) + 400 * math.prod(shape[:y]) > LARGEST_CLASSIC,
        photometric="rgb" if colours >= 3 else "minisblack",
        planarconfig="contig" if colours > 1 else None,
        extrasamples=["unassalpha"] if colours in (2, 4) else None,
        rowsperstrip=max(STRIP_BYTES // (dtype.itemsize * math.prod(shape[y + 1 :])), 1),
        description=ome_description(image, provenance).encode(),
        metadata=None,
        ome=False,
        returnoffset=True,
    )
    yield from _fill(path, offset, image.data, y)


def imagej_order(axes: str) -> str:
    """ImageJ has only 8-bit RGB, so colours become the channels of a composite."""
    return "TZCSYX"


def write_imagej_tiff(path: Path, image: Image, provenance: dict[str, str]) -> Steps[None]:
    """The axes are in `imagej_order`."""
    image = _with_rows(image)
    sizes = {letter: image.size(letter) for letter in "TZCYX"}
    sizes["C"] *= image.size("S")
    lines = (
        f"{INFO_PREFIX}{key} = {' '.join(text.splitlines())}" for key, text in provenance.items()
    )
    metadata: dict[str, Any] = {"axes": "".join(sizes), "Info": "\n".join(lines)}
    if image.time_step:
        metadata["finterval"] = image.time_step
    if len(image.channel_names) == sizes["C"] > 1:
        metadata["Labels"] = list(image.channel_names)
    if sizes["C"] > 1:
        ends = (np.array(list(bytes.fromhex(colour[1:]))) for colour in channel_colours(image))
        metadata["LUTs"] = [np.linspace(0, end, 256, axis=1).round().astype("u1") for end in ends]
        metadata["mode"] = "composite"
    steps = dict(zip("xyz", reversed(image.spacing or ()), strict=False))
    if steps:
        metadata |= {"unit": "micron", **({"spacing": steps["z"]} if "z" in steps else {})}
        if "z" not in steps and sizes["Z"] > 1:
            metadata["zunit"] = "pixel"  # or ImageJ would take the step as 1 µm
        places = zip(steps.items(), reversed(image.position or ()), strict=False)
        metadata |= {f"{letter}origin": -place / step for (letter, step), place in places}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")  # as ImageJ does above 4 GB
        # Only the first image of each channel has a label: the channel's name.
        warnings.filterwarnings("ignore", ".*number of ImageJ Labels")
        offset, _ = tifffile.imwrite(
            path,
            shape=tuple(sizes.values()),
            dtype=image.data.dtype,
            imagej=True,
            photometric="minisblack",
            resolution=(1 / steps["x"], 1 / steps["y"]) if steps else None,
            metadata=metadata,
            returnoffset=True,
        )
    yield from _fill(path, offset, image.data, image.axes.index("Y"))


def _with_rows(image: Image) -> Image:
    if "Y" in image.axes:
        return image
    x = image.axes.index("X")
    pixels = np.expand_dims(np.asarray(Excerpt(image.data)), x)
    return replace(image, data=pixels, axes=image.axes.replace("X", "YX"))


def _fill(path: Path, offset: int, array: Any, y: int) -> Steps[None]:
    """Rows are written with plain seeks, as a memory map would crash on a full disk."""
    shape = array.shape
    chunks = next(
        filter(None, (getattr(array, n, None) for n in ("chunksize", "shards", "chunks"))), None
    )
    sizes = (*(chunks or (*[1] * y, ROWS_AT_ONCE, shape[y + 1]))[: y + 2], *shape[y + 2 :])
    corners = list(itertools.product(*map(range, [0] * len(shape), shape, sizes)))
    strides = array.dtype.itemsize * np.cumprod([1, *shape[:0:-1]])[::-1]
    with path.open("r+b") as file:
        for done, corner in enumerate(corners):
            yield Progress(done / len(corners), "Writing")
            box = tuple(slice(c, c + size) for c, size in zip(corner, sizes, strict=True))
            chunk = np.asarray(Excerpt(array, box))
            outer = y if chunk.shape[y + 1] == shape[y + 1] else y + 1
            start = offset + int(strides @ corner)
            for place in np.ndindex(chunk.shape[:outer]):
                file.seek(start + int(strides[:outer] @ np.array(place, int)))
                file.write(chunk[place].tobytes())

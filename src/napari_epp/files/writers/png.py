"""One plane as a PNG, with its pixel size and record."""

import struct
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_epp.common import Progress, Steps
from napari_epp.errors import InputError
from napari_epp.files.formats.imagej import INFO_PREFIX
from napari_epp.images import Image, load
from napari_epp.notices import Kind, Notice

HEADER_BYTES = 33  # the signature and IHDR


def as_picture(image: Image) -> tuple[Image, tuple[str, ...]]:
    """In 8 or 16 bits. Overshoot at edges is no reason to show an 8-bit picture as nearly black."""
    if image.axes not in ("YX", "YXS"):
        raise InputError(
            f"A PNG holds one plane, and this image has the axes {image.axes}; save it as OME-TIFF."
        )
    pixels = load(image.data, image.name)
    if pixels.dtype in (np.uint8, np.uint16):
        return replace(image, data=pixels), ()
    values = np.nan_to_num(pixels.astype(float))
    top = np.quantile(values, 0.99)
    factor = 255 if 0 < top < 2 and pixels.dtype.kind == "f" else 1
    limits = np.iinfo(np.uint8 if top < 2 * 255 else np.uint16)
    rounded = np.rint(values * factor)
    clipped = np.count_nonzero((rounded < 0) | (rounded > limits.max))
    notice = Notice(
        f"A PNG holds whole numbers, so the values were {'multiplied by 255 and ' * (factor > 1)}"
        f"rounded to {limits.bits} bits, which clipped {clipped:,}.",
        Kind.OUTPUT,
        "check" if clipped else "good",
        "Measure in an OME-TIFF.",
    )
    return replace(image, data=rounded.clip(0, limits.max).astype(limits.dtype)), (notice,)


def write_png(path: Path, image: Image, provenance: dict[str, str]) -> Steps[None]:
    import imagecodecs

    yield Progress(0, "Writing")
    chunks = [
        b"iTXt" + f"{INFO_PREFIX}{key}\0\0\0\0\0{text}".encode(errors="replace")
        for key, text in provenance.items()
    ]
    if image.spacing:
        y, x = (min(round(1e6 / size), 2**31 - 1) for size in image.spacing[-2:])  # per metre
        chunks.append(b"pHYs" + struct.pack(">IIB", x, y, 1))
    added = b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
    plain = bytes(imagecodecs.png_encode(np.ascontiguousarray(image.data)))
    path.write_bytes(plain[:HEADER_BYTES] + added + plain[HEADER_BYTES:])

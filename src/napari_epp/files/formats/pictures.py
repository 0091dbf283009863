"""PNG and JPEG, which are read whole."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array
from napari_epp.files import units
from napari_epp.files.formats.damage import BEST_DEFLATE, DamageError, check_claim
from napari_epp.files.formats.imagej import FINEST_PRINT, INFO_PREFIX
from napari_epp.files.formats.series import Series
from napari_epp.images import Image

ORIENTATION_TAG = 274
# For each EXIF orientation: whether rows and columns swap, and then the step along y and x.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def picture_series(path: Path) -> list[Series]:
    return [Series("", lambda: _read(path), (path,))]


def png_provenance(path: Path) -> dict[str, str]:
    from PIL import Image as Picture

    with Picture.open(path) as file:
        entries = {str(key): str(text) for key, text in file.info.items()}
    return {k.removeprefix(INFO_PREFIX): v for k, v in entries.items() if k.startswith(INFO_PREFIX)}


def _read(path: Path) -> Image:
    import imagecodecs
    from PIL import JpegImagePlugin, PngImagePlugin

    content = path.read_bytes()
    is_png = content.startswith(b"\x89PNG")
    if is_png and b"IEND" not in content:
        raise DamageError("it lacks its end")
    # Image.open would refuse a large picture however much of it the file holds.
    opener = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
    try:
        file: Any = opener(io.BytesIO(content))
    except SyntaxError as error:
        raise DamageError("its header is incomplete or garbled") from error
    with file:
        check_claim(file.size[::-1], 1 / 8, len(content), BEST_DEFLATE)
        if is_png:  # Pillow would cut 16-bit colour to 8
            pixels = imagecodecs.png_decode(content)
        else:
            pixels = np.asarray(file.convert("L" if file.mode == "L" else "RGB"))
        swaps, down, right = _TURNS.get(file.getexif().get(ORIENTATION_TAG), (False, 1, 1))
        densities = file.info.get("dpi", ()) if file.format == "PNG" else ()
    upright: Array = (pixels.swapaxes(0, 1) if swaps else pixels)[::down, ::right]
    pairs = zip("YX" if swaps else "XY", densities, strict=False)
    spacing = units.spacing_from({a: (1 / dots, "inch") for a, dots in pairs if dots})
    return Image(
        upright,
        "YXS"[: pixels.ndim],
        spacing if spacing and spacing[-1] <= FINEST_PRINT else None,
        origins={"spacing": "the PNG's resolution"},
    )

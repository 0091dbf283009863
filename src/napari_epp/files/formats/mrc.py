"""Read DeltaVision DV, and the MRC format that it grew from."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.files import units
from napari_epp.files.formats.base import MappedArray, image_from
from napari_epp.files.formats.damage import DamageError, GapError, check_size, size_error
from napari_epp.files.formats.metadata import BY_CAMERA, immersion_from, softworx_restorer
from napari_epp.images import TRANSMITTED, Channel, Image

HEADER_BYTES = 1024
TITLES_START = 224
ROWS = "in the file's order; Bio-Formats turns them upside down"
ORIGIN = "the DV header"


def is_dv(start: bytes) -> bool:
    return start[96:98] in (b"\xa0\xc0", b"\xc0\xa0")


def is_mrc(start: bytes) -> bool:
    return start[208:211] == b"MAP"


def read_dv(path: Path) -> Image:
    import mrc

    _check_length(path)
    with mrc.DVFile(path) as file:
        header, sizes = file.hdr, file.sizes
        if header.n_sections != math.prod(file.shape[:3]):
            raise GapError(
                f"its {header.n_sections} planes do not fill its channels and time points"
            )
        data = MappedArray(path, HEADER_BYTES + header.ext_hdr_len, file.shape, file.dtype)
        sections = _sections(file)
    steps = {"X": header.dx, "Y": header.dy, "Z": header.dz if sizes["Z"] > 1 else None}
    with path.open("rb") as opened:
        titles = opened.read(HEADER_BYTES)[TITLES_START:].decode("latin-1")
    fields: dict[str, Any] = {"restored_by": softworx_restorer(titles) or ""}
    if first := sections.get((0, 0)):
        stage = {letter: (getattr(first, f"stage{letter}Coord"), "µm") for letter in "ZYX"}
        passed = sections[0, sizes["T"] - 1].timeStampSeconds - first.timeStampSeconds
        fields["position"] = units.position_from(stage)
        fields["time_step"] = units.seconds(passed / max(sizes["T"] - 1, 1), "s")
    return image_from(
        [data],
        "".join(sizes),
        squeeze="TCZ",
        spacing=units.spacing_from({a: (f"{step or 0:.6g}", "µm") for a, step in steps.items()}),
        channels=tuple(_channel(header, c, sections.get((c, 0))) for c in range(sizes["C"])),
        origins=dict.fromkeys(("spacing", "time_step", "position", "restored_by"), ORIGIN),
        **fields,
    )


def _check_length(path: Path) -> None:
    """Refuse sizes that the file cannot hold, before the library reads the extended header."""
    with path.open("rb") as file:
        start = file.read(HEADER_BYTES)
    if len(start) < HEADER_BYTES:
        raise DamageError("it ends within its header")
    is_big = start[96:98] == b"\xc0\xa0" if is_dv(start) else start[212] == 0x11
    words = np.frombuffer(start, ">i4" if is_big else "<i4").tolist()
    check_size(tuple(words[2::-1]), 1, path.stat().st_size - HEADER_BYTES - words[23])


def _sections(file: Any) -> dict[tuple[int, int], Any]:
    """Return each channel's first extended header at the first and the last time point."""
    header, order = file.hdr, file.axes[:3]
    needed = 4 * (header.n_ints + header.n_floats) * header.n_sections
    if header.n_ints != 8 or header.n_floats < 14 or header.ext_hdr_len < needed:
        return {}
    return {
        (c, t): file.ext_hdr.frame(
            int(np.ravel_multi_index([{"C": c, "T": t}.get(a, 0) for a in order], file.shape[:3]))
        )
        for c in range(file.sizes["C"])
        for t in (0, file.sizes["T"] - 1)
    }


def _channel(header: Any, number: int, section: Any) -> Channel:
    from mrc.lenses import D as LENSES

    lens: Any = LENSES.get(header.lens_num, {})
    emission = getattr(header, f"wave{number + 1}", 0)
    return (
        Channel()
        .with_optics(
            f"DeltaVision's lens {header.lens_num}",
            na=lens.get("lensNA"),
            immersion=immersion_from(lens.get("immersion")),
        )
        # The polariser for transmitted light goes by a negative wavelength.
        .with_optics(ORIGIN, kind=TRANSMITTED if emission < 0 else None, emission=emission)
        .with_optics(BY_CAMERA, kind="widefield")
        .with_optics(ORIGIN, excitation=section and section.exWavelen)
    )


def read_mrc(path: Path) -> Image:
    import mrcfile

    _check_length(path)
    # It warns of headers that bend the standard, as most do, and gives no pixels if it cannot.
    with warnings.catch_warnings(action="ignore"), mrcfile.mmap(path, permissive=True) as file:
        if file.data is None:
            mrcfile.utils.data_dtype_from_header(file.header)  # which names an unknown type
            raise size_error(mrcfile.utils.data_shape_from_header(file.header))
        data = MappedArray(path, file.data.offset, file.data.shape, file.data.dtype)
        axes = "TYX" if file.is_image_stack() else "TZYX"[-data.ndim :]
        sizes = {a: (f"{float(file.voxel_size[a.lower()]):.6g}", "Å") for a in "ZYX" if a in axes}
    return Image(data, axes, units.spacing_from(sizes), origins={"spacing": "the MRC header"})

"""Results on disk: a zarr array for each output, and a mark for each finished block."""

import json
import math
import os
import secrets
import shutil
import zlib
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape, counted
from napari_epp.errors import InputError
from napari_epp.images import Index, Layout, readable_size
from napari_epp.methods import Report
from napari_epp.runs.chunks import blocks_of, create_array, folder_store

OUTPUTS = ("restored", "smooth", "correction")


@dataclass(frozen=True)
class Store:
    """Level 0 of the output NAME is the array `folder/NAME/0`, with a file for each block.

    `dtypes` names the outputs to keep. Work is only resumed under the same `fingerprint`, and only
    the `run` that began last may write: a cluster finishes the tiles of a cancelled one.
    """

    folder: Path
    dtypes: dict[str, np.dtype[Any]]
    fingerprint: str = field(default="", repr=False)
    run: str = field(default_factory=lambda: secrets.token_hex(8), repr=False)

    def earlier_core(self) -> Shape | None:
        """The tiles of an interrupted run with the same fingerprint."""
        run = read_note(self.folder / "run.json")
        return tuple(run["core"]) if run.get("fingerprint") == self.fingerprint else None

    def check_room(self, shape: Shape, copies: int = 1) -> None:
        size = copies * math.prod(shape) * sum(dtype.itemsize for dtype in self.dtypes.values())
        room = shutil.disk_usage(next(p for p in self.folder.parents if p.exists())).free
        if size > room and self.earlier_core() is None:
            raise InputError(
                f"The result needs {readable_size(size)} on disk, and {self.folder.parent} has "
                f"{readable_size(room)} free. Make room, or write it elsewhere."
            )

    def begin(self, layout: Layout, core: Shape) -> dict[int, Report]:
        """Make the store ready, and return the reports of the blocks that are already done."""
        if self.earlier_core() == core:
            self._sign(core)
            return self._finished(thorough=True)
        self.clear()
        (self.folder / "done").mkdir(parents=True)
        block = tuple(core["ZYX".index(a)] if a in layout.space else 1 for a in layout.axes)
        for name, dtype in self.dtypes.items():
            create_array(self.level(name), layout.shape, block, dtype, layout.axes)
            flush(self.level(name))
        self._sign(core)
        return {}

    def _sign(self, core: Shape) -> None:
        note = {"fingerprint": self.fingerprint, "core": core, "run": self.run}
        write_note(self.folder / "run.json", note)

    def check_complete(self, blocks: int | None = None) -> None:
        """Whether that many blocks are there, or else all that were marked as done."""
        expected = len(list(self.folder.glob("done/*.json"))) if blocks is None else blocks
        if lost := expected - len(self._finished(thorough=False)):
            raise InputError(
                f"{counted(lost, 'finished tile')} went missing from {self.folder.parent}; check "
                "that disk, and run it again."
            )

    def _finished(self, thorough: bool) -> dict[int, Report]:
        """The blocks whose chunks still have their size, and if `thorough` their checksum."""
        reports = {}
        for path in (self.folder / "done").glob("*.json"):
            if (mark := read_note(path)) and all(
                _seal(self.folder / chunk, thorough) == seal[: 1 + thorough]
                for chunk, seal in mark["chunks"].items()
            ):
                reports[int(path.stem)] = Report(**mark["report"])
        return dict(sorted(reports.items()))

    def clear(self) -> None:
        # The note goes first, so that what a kill leaves behind is never taken for finished work.
        (self.folder / "run.json").unlink(missing_ok=True)
        if self.folder.exists():
            shutil.rmtree(self.folder)

    def level(self, name: str) -> Path:
        return self.folder / name / "0"

    @cached_property
    def arrays(self) -> dict[str, Any]:
        import zarr

        return {
            name: zarr.open_array(folder_store(self.level(name)), mode="r+") for name in self.dtypes
        }

    def write(self, index: Index, outputs: dict[str, Array]) -> tuple[int, int]:
        """Write the outputs that are kept. Count what an integer type clipped, and its lost NaN."""
        if read_note(self.folder / "run.json").get("run") != self.run:
            raise InputError(
                f"{self.folder.parent} is gone, or serves another run. On a cluster, write to a "
                "file system that all workers see."
            )
        clipped = zeroed = 0
        for name, dtype in self.dtypes.items():
            values = outputs[name]
            if dtype.kind in "iu":
                rounded, limits = np.rint(values, dtype=float), np.iinfo(dtype)
                zeroed += int(np.count_nonzero(is_nan := np.isnan(rounded)))
                rounded[is_nan] = 0
                values = np.clip(rounded, limits.min, limits.max)
                clipped += int(np.count_nonzero(values != rounded))
            self.arrays[name][index] = values.astype(dtype, copy=False)
        return clipped, zeroed

    def mark_done(self, number: int, index: Index, report: Report) -> None:
        """Record the block at `index`, once its chunks are safely on the disk."""
        corner = [part.start if isinstance(part, slice) else part for part in index]
        seals = {}
        for name, array in self.arrays.items():
            place = tuple(
                start // side for start, side in zip(corner, blocks_of(array), strict=True)
            )
            chunk = f"{name}/0/{array.metadata.encode_chunk_key(place)}"
            flush(self.folder / chunk)
            seals[chunk] = _seal(self.folder / chunk, thorough=True)
        mark = {"report": asdict(report), "chunks": seals}
        write_note(self.folder / "done" / f"{number}.json", mark)


def _seal(chunk: Path, thorough: bool) -> list[int]:
    """It is empty for a chunk of zeros, which zarr does not store."""
    try:
        return [chunk.stat().st_size, *([zlib.crc32(chunk.read_bytes())] if thorough else [])]
    except FileNotFoundError:
        return []


def files_in(path: Path) -> list[Path]:
    """That file if it exists, or all files under that folder."""
    found = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [file for file in found if file.is_file()]


def flush(path: Path) -> None:
    """Wait until a file, or all in a folder, would outlast a power cut."""
    for file in files_in(path):
        with file.open("r+b") as opened:
            os.fsync(opened.fileno())


def write_note(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content), encoding="utf-8")


def read_note(path: Path) -> dict[str, Any]:
    """A note's content, which is empty if it is missing or was cut short."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}

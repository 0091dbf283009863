"""Results on disk: a zarr array for each output, and a mark for each finished block."""

import json
import math
import shutil
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Array, Shape
from napari_epp.errors import InputError
from napari_epp.methods import Report
from napari_epp.stacks.layout import Index, Layout
from napari_epp.stacks.memory import readable_size

OUTPUTS = ("restored", "smooth", "correction")


@dataclass(frozen=True)
class Store:
    """Level 0 of the output NAME is the array `folder/NAME/0`, with a chunk for each block.

    `dtypes` names the outputs to keep. Work is only resumed under the same `fingerprint`.
    """

    folder: Path
    dtypes: dict[str, np.dtype[Any]]
    fingerprint: str = field(default="", repr=False)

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
        import zarr

        if self.earlier_core() == core:
            marks = {int(p.stem): read_note(p) for p in (self.folder / "done").glob("*.json")}
            return {number: Report(**mark) for number, mark in sorted(marks.items()) if mark}
        self.clear()
        (self.folder / "done").mkdir(parents=True)
        chunks = [core["ZYX".index(a)] if a in layout.space else 1 for a in layout.axes]
        names = list(layout.axes.replace("S", "C").lower())
        for name, dtype in self.dtypes.items():
            zarr.create_array(
                self.level(name),
                shape=layout.shape,
                chunks=chunks,
                dtype=dtype,
                dimension_names=names,
            )
        write_note(self.folder / "run.json", {"fingerprint": self.fingerprint, "core": core})
        return {}

    def clear(self) -> None:
        # The note goes first, so that what a kill leaves behind is never taken for finished work.
        (self.folder / "run.json").unlink(missing_ok=True)
        if self.folder.exists():
            shutil.rmtree(self.folder)

    def level(self, name: str, level: int = 0) -> Path:
        return self.folder / name / str(level)

    @cached_property
    def arrays(self) -> dict[str, Any]:
        import zarr

        return {name: zarr.open_array(self.level(name), mode="r+") for name in self.dtypes}

    def write(self, index: Index, outputs: dict[str, Array]) -> int:
        """Write the outputs that are kept, and return how many pixels had to be clipped."""
        clipped = 0
        for name, dtype in self.dtypes.items():
            values = outputs[name]
            if dtype.kind in "iu":
                rounded, limits = np.rint(values, dtype=float), np.iinfo(dtype)
                values = np.clip(rounded, limits.min, limits.max)
                clipped += int(np.count_nonzero(values != rounded))
            self.arrays[name][index] = values.astype(dtype, copy=False)
        return clipped

    def mark_done(self, number: int, report: Report) -> None:
        write_note(self.folder / "done" / f"{number}.json", asdict(report))


def write_note(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content), encoding="utf-8")


def read_note(path: Path) -> dict[str, Any]:
    """A note's content, which is empty if it is missing or was cut short."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}

"""Uncompressed pixels in a file, read a part at a time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from napari_epp.common import Array, Shape


@dataclass(frozen=True)
class MappedArray:
    """Each read maps the file anew, so its pages leave memory, and workers can open it too."""

    path: Path
    offset: int
    shape: Shape
    dtype: np.dtype[Any]
    order: Literal["C", "F"] = "C"

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return np.array(mapped[index])

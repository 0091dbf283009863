"""Hand out stored outputs as dask arrays, which keep a temporary store alive while in use."""

import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.errors import InputError
from napari_epp.runs.store import Store


class LazyOutputs:
    """A store in `folder`, or in a temporary one that goes when its last array does."""

    def __init__(
        self, names: tuple[str, ...], dtype: np.dtype[Any], folder: Path | None = None
    ) -> None:
        if folder is None:
            folder = Path(tempfile.mkdtemp(prefix="napari-epp-"))
            weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is in use; give a new or empty folder as the store.")
        self.store = Store(folder.absolute(), dict.fromkeys(names, dtype))

    def wrap(self, array: Any) -> Any:
        import dask.array

        meta = np.empty((0,) * array.ndim, array.dtype)
        return dask.array.from_array(array, array.chunks, name=False, meta=meta, getitem=self._read)

    def _read(self, array: Any, index: Any) -> Any:
        """As a bound method in the graph, it keeps the store alive."""
        return array[index]

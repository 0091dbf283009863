"""The memory budget."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_epp.common import Array, Sliceable
from napari_epp.errors import InputError, check_number
from napari_epp.images.excerpt import Excerpt, active_client

FREE_SHARE = 0.5


def memory_budget(memory: str | int | None) -> int:
    """Bytes, from a number or text such as "2GB". By default it is a share of what is free."""
    if memory is None:
        return int(FREE_SHARE * (_free_per_worker_thread() or free_memory()))
    if not isinstance(memory, str):
        return int(check_number("memory", memory, 1, unit="of bytes"))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", memory.lower())
    if not match or not float(match[1]):
        raise InputError(f"memory is {memory!r}; give a size such as 500MB or 2GB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def free_memory() -> int:
    """What the machine has free, or less if a container or a cluster job sets a limit."""
    import psutil

    available: int = psutil.virtual_memory().available
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            available = min(available, int(Path("/sys/fs/cgroup", name).read_text()))
    return available


def _free_per_worker_thread() -> int | None:
    if (client := active_client()) is None:
        return None
    workers = client.scheduler_info()["workers"].values()
    shares = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
    return min(shares, default=None)


def readable_size(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 0), 5)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def check_loadable(data: Sliceable, name: str, copies: int = 12) -> None:
    """Refuse to work on `data` whole if that many float32 copies of it would not fit."""
    size, room = 4 * copies * math.prod(data.shape), FREE_SHARE * free_memory()
    if size > room:
        raise InputError(
            f"{name} would need {readable_size(size)} of memory for this, and "
            f"{readable_size(room)} can be spared. Use a crop of it."
        )


def load(data: Sliceable, name: str) -> Array:
    check_loadable(data, name)
    return np.asarray(Excerpt(data))

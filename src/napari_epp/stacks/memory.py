"""The memory budget, and what a solve takes of it."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_epp.common import Array, Shape, Sliceable
from napari_epp.errors import InputError, check_number
from napari_epp.solver.adaptive.grid import padded_shape
from napari_epp.solver.settings import Settings
from napari_epp.stacks.window import Window, active_client

FREE_SHARE = 0.5
# Peak use in float32 copies of the grid; benchmarks/speed.py measures the first two.
PLANE_COPIES = 30
VOLUME_COPIES = 33
PROJECTION_COPIES = {"admm": 32, "irls": 400}


def budget(memory: str | int | None) -> int:
    """Bytes, from a number or text such as "2GB". By default it is a share of what is free."""
    if memory is None:
        return int(FREE_SHARE * (_free_per_worker_thread() or free()))
    if not isinstance(memory, str):
        return int(check_number("memory", memory, 1, unit="of bytes"))
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", memory.lower())
    if not match or not float(match[1]):
        raise InputError(f"memory is {memory!r}; give a size such as 500MB or 2GB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def free() -> int:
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


def needed(shape: Shape, psf_reach: Shape, settings: Settings) -> int:
    """Bytes to solve one volume of this shape."""
    if settings.method == "projection":
        matrices = 48 * sum(n * n for n in shape) if settings.basis == "svd" else 0
        return 4 * PROJECTION_COPIES[settings.solver] * math.prod(shape) + matrices
    copies = VOLUME_COPIES if shape[0] > 1 else PLANE_COPIES
    return 4 * copies * math.prod(padded_shape(shape, psf_reach))


def readable(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 0), 5)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def check_loadable(data: Sliceable, name: str, copies: int = 12) -> None:
    """Refuse to work on `data` whole if that many float32 copies of it would not fit."""
    size, room = 4 * copies * math.prod(data.shape), FREE_SHARE * free()
    if size > room:
        raise InputError(
            f"{name} would need {readable(size)} of memory for this, and {readable(room)} can be "
            "spared. Use a crop of it."
        )


def load(data: Sliceable, name: str) -> Array:
    check_loadable(data, name)
    return np.asarray(Window(data))

"""The memory budget."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from napari_epp.common import Array, Sliceable
from napari_epp.errors import InputError, check_number
from napari_epp.images.excerpt import Excerpt, active_client

FREE_SHARE = 0.5
OWN_GROUPS, ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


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

    return min(psutil.virtual_memory().available, *_job_limits(), sys.maxsize)


def _job_limits() -> Iterator[int]:
    """Those of this process's control group and of every group above it, in either version."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # it is missing, or says "max"
                yield int(Path(ALL_GROUPS, controller, group, name).read_text())
    # Slurm may enforce its limit without them, by ending the job.
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdecimal() and int(megabytes):
        yield int(megabytes) * 2**20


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

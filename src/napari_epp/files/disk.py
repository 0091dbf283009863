"""What writing needs of a disk: its limits, its errors in words, locks and whole files."""

import errno
import math
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_epp.errors import InputError
from napari_epp.images import readable_size

_FAT_LIMIT = 2**32 - 1  # bytes in a file
_TOO_LARGE = "Choose another disk, or write an .ome.zarr, which has a file for each tile."
_REMEDIES = {
    errno.ENOSPC: "Make room, and run it again to resume.",
    errno.EDQUOT: "Make room, and run it again to resume.",
    errno.EFBIG: _TOO_LARGE,
    errno.ENAMETOOLONG: "Choose a shorter name, or a folder nearer the top of the disk.",
    errno.EROFS: "Choose another folder.",
    errno.EACCES: "Choose another folder, or close the program that has the file open.",
}


def check_file_size(path: Path, size: int) -> None:
    """Before the work, whether the disk will take one file of that many bytes."""
    if size >= (limit := _largest_file(path.parent)):
        raise InputError(
            f"{path} would have {readable_size(size)}, and a file there may have only "
            f"{readable_size(limit)}. {_TOO_LARGE}"
        )


def _largest_file(folder: Path) -> float:
    """By the disk's format, and by the limit that a cluster may set for a job."""
    import psutil

    limits = [math.inf]
    disks = [
        one
        for one in psutil.disk_partitions(all=True)
        if folder.resolve().is_relative_to(one.mountpoint)
    ]
    disk = max(disks, key=lambda one: len(one.mountpoint), default=None)
    if disk and disk.fstype.lower() in ("vfat", "msdos", "fat", "fat32"):
        limits.append(_FAT_LIMIT)
    with suppress(ImportError):  # Windows has none
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_FSIZE)[0])
    return min(limit for limit in limits if limit >= 0)


@contextmanager
def locked(target: Path) -> Iterator[None]:
    import filelock

    path = target.with_name(f".{target.name}.epp-lock")
    # A stepped run may move from thread to thread.
    lock = filelock.FileLock(path, blocking=False, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {target}; wait for it, or choose another output."
        ) from None
    try:
        yield
    finally:
        try:
            with suppress(OSError):  # Windows refuses, and there the release removes it
                path.unlink()
        finally:
            lock.release()


@contextmanager
def with_remedies(output: Path) -> Iterator[None]:
    """Give the errors of writing in that output's folder its path and a remedy."""
    try:
        yield
    except OSError as error:
        is_input = error.filename and not Path(error.filename).is_relative_to(output.parent)
        if error.errno not in _REMEDIES or (is_input and output.parent.is_dir()):
            raise
        worded = type(error)(f"{error.strerror} while writing {output}. {_REMEDIES[error.errno]}")
        worded.errno = error.errno  # given with the text, it would be printed before it
        raise worded from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole.

    It lies beside it: on Windows, one from a temporary folder would keep that folder's rights.
    """
    draft = path.with_name(f".epp~{secrets.token_hex(3)}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

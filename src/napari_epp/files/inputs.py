"""The files that a run reads: keeping outputs off them, and noticing when they change."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_epp.common import Steps, T, each_within
from napari_epp.errors import InputError
from napari_epp.runs import files_in

SAMPLED_FILES = 8
SAMPLE_BYTES = 2**16
LOOKING_SHARE = 0.01  # of a run's time, at most


class InputChangedError(InputError):
    pass


class Guard:
    """Files and folders that must not be written to, under any of their names."""

    def __init__(self, paths: Iterable[Path]) -> None:
        resolved = {path.resolve() for path in set(paths)}
        self._own = _identities(resolved)
        self._around = _identities({parent for path in resolved for parent in path.parents})

    def covers(self, target: Path) -> bool:
        """Whether `target` is one of them, holds one, or lies in one."""
        path = target.resolve()
        return bool(
            _identities([path]) & self._around or _identities([path, *path.parents]) & self._own
        )


def _identities(paths: Iterable[Path]) -> set[object]:
    found: set[object] = set()
    for path in paths:
        found.add(path)
        with suppress(OSError):
            if (status := path.stat()).st_ino:  # some network drives have no such numbers
                found.add((status.st_dev, status.st_ino))
    return found


class Snapshot:
    """The state of some files and folders when it was made."""

    def __init__(self, paths: Iterable[Path], name: str) -> None:
        self._paths, self._name = tuple(paths), name
        self.digest = self._look()

    def _look(self) -> str:
        """Names, sizes and times, and a few samples: unpacked files often share all three."""
        start, digest = time.monotonic(), hashlib.sha256()
        files = [(path, file) for path in self._paths for file in files_in(path)]
        for path, file in files:
            status, name = file.stat(), file.relative_to(path.parent).as_posix()
            digest.update(repr((name, status.st_size, status.st_mtime_ns)).encode())
        for _, file in files[:: len(files) // SAMPLED_FILES + 1]:
            with file.open("rb") as opened:
                for offset in (0, file.stat().st_size // 2):
                    opened.seek(offset)
                    digest.update(opened.read(SAMPLE_BYTES))
        self._next_look = start + (time.monotonic() - start) / LOOKING_SHARE
        return digest.hexdigest()

    def check(self) -> None:
        with suppress(FileNotFoundError):
            if self._look() == self.digest:
                return
        raise InputChangedError(
            f"{self._name} changed while it was being deblurred, so nothing was written; run it "
            "again when the file is complete."
        )

    def watching(self, steps: Steps[T]) -> Steps[T]:
        """Check now and then, and however `steps` end, as a change explains any other error."""

        @contextmanager
        def now_and_then() -> Iterator[None]:
            if time.monotonic() > self._next_look:
                self.check()
            yield

        try:
            return (yield from each_within(steps, now_and_then))
        finally:
            self.check()

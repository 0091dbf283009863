"""Where outputs go, and how they get there whole without harming anything."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from napari_epp.errors import InputError
from napari_epp.files.disk import locked, with_remedies
from napari_epp.files.formats.ome_zarr import is_zarr
from napari_epp.files.inputs import Guard
from napari_epp.files.open import stem
from napari_epp.files.provenance import read_provenance
from napari_epp.notices import Notice
from napari_epp.runs import files_in, flush, read_note, write_note

RESTORED_ENDING = "_restored"
_RUN_FOLDER = re.compile("epp~[0-9a-f]{6}|napari-epp-[0-9a-f]{12}")  # the second is release 2's


@dataclass(frozen=True)
class Destination:
    """The restored image goes to `path`, and each output in `others` beside it."""

    path: Path
    others: tuple[str, ...] = ()
    fingerprint: str = ""

    @property
    def work(self) -> Path:
        """It may be someone else's too: only the run folders in it are ever touched."""
        return self.path.with_name(f"{self.path.name}.partial")

    @property
    def targets(self) -> dict[str, Path]:
        """Restored comes last, so that it exists only when the others do."""
        base, suffix = stem(self.path), self.path.name.removeprefix(stem(self.path))
        base = base.removesuffix(RESTORED_ENDING)
        others = {name: self.path.with_name(f"{base}_{name}{suffix}") for name in self.others}
        return {**others, "restored": self.path}

    def is_ours(self, path: Path) -> bool:
        return read_provenance(path).get("fingerprint") == self.fingerprint

    def is_finished(self) -> bool:
        return all(map(self.is_ours, self.targets.values()))

    def check_apart(self, inputs: Guard) -> None:
        for target in filter(inputs.covers, self.targets.values()):
            raise InputError(f"{target} would change the input; choose another output.")

    def check_free(self, overwrite: bool) -> None:
        for target in filter(os.path.lexists, self.targets.values()):
            if target.is_dir() and not is_zarr(target):
                raise InputError(f"{target} is a folder with other contents; choose another name.")
            if not overwrite and (target == self.path or not self.is_ours(target)):
                raise InputError(
                    f"{target} exists, and was not replaced; choose another name, or ask to "
                    "overwrite it (--overwrite)."
                )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs off the targets, and give the disk's errors a path and a remedy."""
        with with_remedies(self.path), ExitStack() as locks:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            for target in self.targets.values():
                locks.enter_context(locked(target))
            yield

    def draft(self) -> "Draft":
        """A run's folder, with what an interrupted run of the same fingerprint left in it.

        It has a new name each time, so a tile that an earlier run finishes late cannot reach it.
        """
        if self.work.exists() and not self.work.is_dir():
            raise InputError(f"{self.work} is in the way; move it, or choose another output.")
        folder = self.work / f"epp~{secrets.token_hex(3)}"
        for earlier in self._run_folders():
            notes = (read_note(earlier / name) for name in ("run.json", "ready.json"))
            if any(note.get("fingerprint") == self.fingerprint for note in notes):
                earlier.rename(folder)
                break
        self.tidy(keep=folder)
        return Draft(self, folder)

    def tidy(self, keep: Path | None = None) -> None:
        for folder in self._run_folders():
            if folder != keep:
                # The notes go first, so that what a kill leaves is never taken for finished work.
                for name in ("ready.json", "run.json"):
                    (folder / name).unlink(missing_ok=True)
                shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            self.work.rmdir()  # which fails unless it is empty

    def _run_folders(self) -> list[Path]:
        return [path for path in self.work.glob("*") if _RUN_FOLDER.fullmatch(path.name)]


@dataclass(frozen=True)
class Draft:
    """The outputs are built in `folder`, and each is renamed into place once all are complete."""

    place: Destination
    folder: Path

    def path(self, name: str) -> Path:
        suffix = self.place.path.suffix.lower()
        return self.folder / (name if suffix == ".zarr" else f"{name}{suffix}")

    def mark_ready(self, notices: tuple[str, ...]) -> None:
        for name in self.place.targets:
            flush(self.path(name))
        sizes = {name: self._size(name) for name in self.place.targets}
        records = [one.as_record() if isinstance(one, Notice) else one for one in notices]
        note = {"fingerprint": self.place.fingerprint, "notices": records, "sizes": sizes}
        write_note(self.folder / "ready.json", note)
        # Moving the drafts takes the finished blocks away, so they must never be resumed.
        (self.folder / "run.json").unlink(missing_ok=True)

    def ready_notices(self) -> tuple[str, ...] | None:
        """The notices of a run that only has the renaming left to do, if there is one."""
        note = read_note(self.folder / "ready.json")
        is_whole = note and all(
            self._size(name) == note["sizes"][name]
            if self.path(name).exists()
            else self.place.is_ours(target)
            for name, target in self.place.targets.items()
        )
        if not is_whole:
            (self.folder / "ready.json").unlink(missing_ok=True)
            return None
        return tuple(Notice(**one) if isinstance(one, dict) else one for one in note["notices"])

    def publish(self) -> None:
        for name, target in self.place.targets.items():
            if not self.path(name).exists():
                continue
            if os.path.lexists(target) and (target.is_dir() or self.path(name).is_dir()):
                target.rename(self.folder / f"{name}.replaced")  # a folder cannot replace another
            self.path(name).replace(target)
        self.place.tidy()

    def _size(self, name: str) -> int:
        return sum(file.stat().st_size for file in files_in(self.path(name)))

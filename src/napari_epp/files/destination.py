"""Where an output goes, and how it gets there whole without harming anything."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from napari_epp.errors import InputError
from napari_epp.files.provenance import read_provenance
from napari_epp.files.reading import is_zarr, stem
from napari_epp.stacks import read_note, write_note

OUTPUT_SUFFIXES = (".tif", ".tiff", ".zarr")
RESTORED_ENDING = "_restored"


@dataclass(frozen=True)
class Destination:
    """The outputs are built in `work`, and each is renamed into place once all are complete."""

    path: Path
    components: bool
    fingerprint: str

    def __post_init__(self) -> None:
        if self.path.suffix.lower() not in OUTPUT_SUFFIXES:
            raise InputError(f"{self.path.name} names no format; end it in .ome.tif or .ome.zarr.")

    @property
    def is_zarr(self) -> bool:
        return self.path.suffix.lower() == ".zarr"

    @property
    def work(self) -> Path:
        return self.path.with_name(f"{self.path.name}.partial")

    @property
    def targets(self) -> dict[str, Path]:
        """Restored comes last, so that it exists only when the others do."""
        base, suffix = stem(self.path), self.path.name.removeprefix(stem(self.path))
        names = ("smooth", "correction") if self.components else ()
        base = base.removesuffix(RESTORED_ENDING)
        others = {name: self.path.with_name(f"{base}_{name}{suffix}") for name in names}
        return {**others, "restored": self.path}

    def draft(self, name: str) -> Path:
        return self.work / (name if self.is_zarr else f"{name}.draft")

    def is_finished(self) -> bool:
        return all(map(self._is_ours, self.targets.values()))

    def check_apart(self, source: Path) -> None:
        for target in (*self.targets.values(), self.work):
            here, there = target.resolve(), source.resolve()
            nested = here.is_relative_to(there) or there.is_relative_to(here)
            if nested or (target.exists() and source.exists() and target.samefile(source)):
                raise InputError(f"{target} would change the input; choose another output.")

    def check_free(self, source: Path, overwrite: bool) -> None:
        self.check_apart(source)
        for target in filter(os.path.lexists, self.targets.values()):
            if target.is_dir() and not is_zarr(target):
                raise InputError(f"{target} is a folder with other contents; choose another name.")
            if not overwrite and (target == self.path or not self._is_ours(target)):
                raise InputError(
                    f"{target} exists, and was not replaced; choose another name, or ask to "
                    "overwrite it (--overwrite)."
                )

    def mark_ready(self, notices: tuple[str, ...]) -> None:
        write_note(self.work / "ready.json", {"fingerprint": self.fingerprint, "notices": notices})
        # Moving the drafts takes the finished blocks away, so they must never be resumed.
        (self.work / "run.json").unlink()

    def ready_notices(self) -> tuple[str, ...] | None:
        """The notices of a run that only has the renaming left to do, if there is one."""
        note = read_note(self.work / "ready.json")
        whole = note.get("fingerprint") == self.fingerprint and all(
            self._is_ours(self.draft(name)) or self._is_ours(target)
            for name, target in self.targets.items()
        )
        return tuple(note["notices"]) if whole else None

    def publish(self) -> None:
        for name, target in self.targets.items():
            if not self._is_ours(self.draft(name)):
                continue
            if self.is_zarr and os.path.lexists(target):  # a folder cannot replace another
                target.rename(self.work / f"{name}.replaced")
            self.draft(name).replace(target)
        self.tidy()

    def tidy(self) -> None:
        if (self.work / "ready.json").exists():
            (self.work / "ready.json").unlink()
            shutil.rmtree(self.work)

    def _is_ours(self, path: Path) -> bool:
        return read_provenance(path).get("fingerprint") == self.fingerprint

"""Deblur many files, past any that fail and any that are already done."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from napari_epp.common import Progress, Steps, named, share
from napari_epp.errors import describe
from napari_epp.files.conversion import Conversion
from napari_epp.files.options import FileOptions
from napari_epp.files.pairing import Batch, Job, jobs_of
from napari_epp.plans import Recipe


@dataclass(frozen=True)
class Entry:
    source: Path
    output: Path
    status: Literal["done", "already done", "skipped", "failed"]
    messages: tuple[str, ...] = ()


def run_batch(
    batch: Batch,
    recipe: Recipe,
    how: FileOptions,
    announce: Callable[[Entry], object] = lambda entry: None,
) -> Steps[list[Entry]]:
    jobs, skipped = yield from jobs_of(batch, how)
    entries = [Entry(path, batch.folder, "skipped", (reason,)) for path, reason in skipped.items()]
    for entry in entries:
        announce(entry)
    for done, job in enumerate(jobs):
        entries.append((yield from share(_one(job, recipe, how), done, len(jobs))))
        announce(entries[-1])
    return entries


def batch_summary(entries: list[Entry]) -> str:
    counts = Counter(entry.status for entry in entries)
    return f"{len(entries)} file(s): {', '.join(f'{n} {status}' for status, n in counts.items())}."


def _one(job: Job, recipe: Recipe, how: FileOptions) -> Steps[Entry]:
    yield Progress(0, job.source.name)
    try:
        conversion = Conversion(job.source, job.output, recipe, replace(how, series=job.series))
        if (place := conversion.place).is_finished():
            if place.work.exists():
                with place.locked():
                    place.tidy()
            return Entry(job.source, job.output, "already done")
        notices = yield from named(conversion.steps(), job.source.name)
    except Exception as error:  # one bad file must not end the batch
        return Entry(job.source, job.output, "failed", (describe(error),))
    return Entry(job.source, job.output, "done", job.notices + notices)

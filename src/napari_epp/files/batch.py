"""Deblur many files, past any that fail and any that are already done."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from napari_epp.common import Progress, Steps, counted, named, share
from napari_epp.errors import describe
from napari_epp.files.conversion import Conversion
from napari_epp.files.output import FileOptions
from napari_epp.files.pairing import Batch, Job, jobs_of
from napari_epp.files.report import TABLE_NAME, Entry, write_table
from napari_epp.plans import Overrides

TABLE_SECONDS = 10  # between writings of the table, so that a run that is killed leaves one


def survey_batch(batch: Batch, overrides: Overrides, how: FileOptions) -> Steps[list[Entry]]:
    """Return what `run_batch` would do, with each image's axes and optics. Nothing is written."""
    jobs, entries = yield from _jobs(batch, how)
    for done, job in enumerate(jobs):
        yield Progress(done / len(jobs), job.source.name)
        entries.append(_surveyed(job, overrides, how))
    return entries


def run_batch(
    batch: Batch,
    overrides: Overrides,
    how: FileOptions,
    announce: Callable[[Entry], object] = lambda entry: None,
) -> Steps[list[Entry]]:
    """Deblur a batch, and return its entries. They also go into a table, even if it is stopped."""
    jobs, entries = yield from _jobs(batch, how)
    for entry in entries:
        announce(entry)
    written = time.monotonic()
    try:
        for done, job in enumerate(jobs):
            entries.append((yield from share(_converted(job, overrides, how), done, len(jobs))))
            announce(entries[-1])
            if time.monotonic() > written + TABLE_SECONDS:
                _keep_table(batch, entries)
                written = time.monotonic()
    finally:
        failure = _keep_table(batch, entries)
    if failure and any(entry.status == "done" for entry in entries):
        entries.append(failure)
        announce(failure)
    return entries


def batch_summary(entries: list[Entry]) -> str:
    """Return a sentence that counts the files, their images, and each status."""
    counts = Counter(entry.status for entry in entries)
    files, images = len({entry.source for entry in entries}), len(entries)
    total = counted(files, "file")
    if images > files:
        total = f"{images} images in {total}"
    return f"{total}: {', '.join(f'{n} {status}' for status, n in counts.items())}."


def _jobs(batch: Batch, how: FileOptions) -> Steps[tuple[list[Job], list[Entry]]]:
    jobs, skipped = yield from jobs_of(batch, how)
    return jobs, [Entry(path, batch.folder, "skipped", (why,)) for path, why in skipped.items()]


def _keep_table(batch: Batch, entries: list[Entry]) -> Entry | None:
    """Write the table, and return any failure. An open spreadsheet must not end the batch."""
    try:
        write_table(batch.folder, entries)
    except OSError as error:
        return Entry(batch.folder / TABLE_NAME, batch.folder, "failed", (describe(error),))
    return None


def _surveyed(job: Job, overrides: Overrides, how: FileOptions) -> Entry:
    entry = Entry(job.source, job.output, "to do", series=job.series)
    try:
        conversion = Conversion(job.source, job.output, overrides, replace(how, series=job.series))
        entry = replace(entry, messages=conversion.survey(), facts=conversion.facts)
        if conversion.place.is_finished():
            return replace(entry, status="already done", messages=conversion.earlier_warnings())
        conversion.place.check_free(how.overwrite)
    except Exception as error:  # one bad file must not end the survey
        return replace(entry, status="failed", messages=(describe(error),))
    return entry


def _converted(job: Job, overrides: Overrides, how: FileOptions) -> Steps[Entry]:
    yield Progress(0, job.source.name)
    start, entry = time.perf_counter(), Entry(job.source, job.output, "done", series=job.series)
    try:
        conversion = Conversion(job.source, job.output, overrides, replace(how, series=job.series))
        if (place := conversion.place).is_finished():
            if place.work.exists():  # a run was killed just before its end
                with place.locked():
                    place.tidy()
            return replace(entry, status="already done", messages=conversion.earlier_warnings())
        notices = yield from named(conversion.steps(), job.source.name)
    except Exception as error:  # one bad file must not end the batch
        return replace(entry, status="failed", messages=(describe(error),))
    seconds = time.perf_counter() - start
    return replace(entry, messages=job.notices + notices, facts=conversion.facts, seconds=seconds)

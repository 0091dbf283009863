"""The entries of Compare's list: which layers belong together, their order and their labels."""

from dataclasses import dataclass
from typing import Any

from napari_epp.widgets.layers.adding import is_renamed
from napari_epp.widgets.layers.labels import common_part, differing_parts
from napari_epp.widgets.layers.reading import content_of, image_layers
from napari_epp.widgets.record import Run, run_of
from napari_epp.widgets.subject import Subject

TEMPORARY = ("wipe", "preview", "channel")
SIGNED = ("correction", "residual", "difference")  # whose colours cannot be merged
BY_PRODUCTS = ("smooth", "uncertainty", "PSF", *SIGNED)


@dataclass(frozen=True)
class Entry:
    """A layer, or the layers that are the channels of one thing."""

    layers: tuple[Any, ...]
    content: str | None


def entry_of(viewer: Any, run: Run, content: str) -> Entry:
    """The run's layers with that content, where "raw" is its sources."""
    layers = run.sources(viewer) if content == "raw" else run.layers(viewer, content)
    return Entry(tuple(layers.values()), content)


def labelled_entries(subject: Subject) -> dict[str, Entry]:
    """The selected image's entries come first, and what is seldom compared comes last."""
    found = sorted(
        _entries(subject.viewer),
        key=lambda one: (one.content in BY_PRODUCTS, not _is_about(subject, one), _rank(one)),
    )
    images = [common_part([subject.source_of(x).name for x in one.layers]) for one in found]
    distinct = list(dict.fromkeys(images))
    titles = dict(zip(distinct, differing_parts(distinct), strict=True))
    entries: dict[str, Entry] = {}
    for entry, image in zip(found, images, strict=True):
        label = plain = _label(subject, entry, titles[image])
        for number in range(2, len(entries) + 2):
            label = f"{plain} {number}" if label in entries else label
        entries[label] = entry
    return entries


def _entries(viewer: Any) -> list[Entry]:
    shown = [x for x in image_layers(viewer)[::-1] if content_of(x) not in TEMPORARY]
    runs = {layer: run for layer in shown if (run := run_of(layer))}
    found = [entry_of(viewer, run, "raw") for run in runs.values()]
    found += [entry_of(viewer, run, str(content_of(layer))) for layer, run in runs.items()]
    listed = {layer for entry in found for layer in entry.layers}
    found += [Entry((layer,), content_of(layer)) for layer in shown if layer not in listed]
    return [entry for entry in dict.fromkeys(found) if entry.layers]


def _is_about(subject: Subject, entry: Entry) -> bool:
    return any(subject.source_of(layer) in subject.layers for layer in entry.layers)


def _label(subject: Subject, entry: Entry, title: str) -> str:
    first, run = entry.layers[0], run_of(entry.layers[0])
    if entry.content != "raw" and is_renamed(first):
        return first.name
    if entry.content != "raw" and subject.source_of(first) is first:
        return title
    words = f"{entry.content} ({run.part})" if run and run.part else str(entry.content)
    return words if subject.run and _is_about(subject, entry) else f"{title} {words}"


def _rank(entry: Entry) -> tuple[int, str]:
    usual = ("raw", "restored", *BY_PRODUCTS)
    return (usual.index(entry.content), "") if entry.content in usual else (2, entry.content or "")

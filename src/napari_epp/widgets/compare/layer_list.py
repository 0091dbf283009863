"""Compare's list of images and results, each with all of its channels or with one."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

from magicgui.widgets import Select
from psygnal import Signal
from qtpy.QtWidgets import QSizePolicy

from napari_epp.errors import InputError
from napari_epp.widgets.controls import Column, Labelled, changes_blocked, menu
from napari_epp.widgets.layers.adding import (
    channel_count,
    is_renamed,
    parent_layer,
    same_channel,
    split,
    split_channel_name,
)
from napari_epp.widgets.layers.reading import content_of, image_layers
from napari_epp.widgets.plot import CurveStyles
from napari_epp.widgets.report import common_part, differing_parts
from napari_epp.widgets.selection import Selection
from napari_epp.widgets.state import LayerResult, Run, layer_result_of, run_of

TEMPORARY = ("wipe", "preview", "channel")
SIGNED = ("correction", "residual", "difference")  # whose colours cannot be merged
BY_PRODUCTS = ("smooth", "uncertainty", "PSF", *SIGNED)

MERGED = -1
DASHES = ("-", "--", ":", "-.")


@dataclass(frozen=True)
class Entry:
    """One row of the list: a layer, or the layers that are the channels of one image."""

    layers: tuple[Any, ...]
    content: str | None


def entry_of(viewer: Any, run: Run, content: str) -> Entry:
    """Return the entry for the run's layers with that content. "raw" means its sources."""
    layers = run.sources(viewer) if content == "raw" else run.layers(viewer, content)
    return Entry(tuple(layers.values()), content)


def labelled_entries(selection: Selection) -> dict[str, Entry]:
    """Return all entries by label: the selected image's first, and by-products last."""
    found = sorted(
        _entries(selection.viewer),
        key=lambda entry: (
            entry.content in BY_PRODUCTS,
            not _is_about(selection, entry),
            _rank(entry),
        ),
    )
    images = [common_part([selection.source_of(x).name for x in entry.layers]) for entry in found]
    distinct = list(dict.fromkeys(images))
    titles = dict(zip(distinct, differing_parts(distinct), strict=True))
    entries: dict[str, Entry] = {}
    for entry, image in zip(found, images, strict=True):
        label = plain = _label(selection, entry, titles[image])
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


def _is_about(selection: Selection, entry: Entry) -> bool:
    return any(selection.source_of(layer) in selection.layers for layer in entry.layers)


def _label(selection: Selection, entry: Entry, title: str) -> str:
    first, run = entry.layers[0], run_of(entry.layers[0])
    if entry.content != "raw" and is_renamed(first):
        return first.name
    if entry.content != "raw" and selection.source_of(first) is first:
        return title
    words = f"{entry.content} ({run.part})" if run and run.part else str(entry.content)
    return words if selection.run and _is_about(selection, entry) else f"{title} {words}"


def _rank(entry: Entry) -> tuple[int, str]:
    usual = ("raw", "restored", *BY_PRODUCTS)
    return (usual.index(entry.content), "") if entry.content in usual else (2, entry.content or "")


class LayerList(Column):
    """The list of layers to compare, and the menu of channels.

    It starts with the selected run's raw and restored layers, or else the selected layers.
    """

    chosen = Signal()

    def __init__(self, selection: Selection) -> None:
        self._selection, self._viewer = selection, selection.viewer
        self._entries: dict[str, Entry] = {}  # by label
        self._wanted_channel = MERGED
        self.list = Select(choices=lambda _: list(self._entries), tooltip="Click to add or drop.")
        self.list.native.setSelectionMode(self.list.native.SelectionMode.MultiSelection)
        self.list.native.setFixedHeight(104)
        self.channel = menu("Channel", self._channels)
        self._channel_row = Labelled(self.channel)
        super().__init__(self.list, self._channel_row)
        self.native.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        self.list.changed.connect(self._on_click)
        self.channel.changed.connect(self._on_channel)
        selection.target_changed.connect(self._start_anew)
        selection.refreshed.connect(lambda: self._choose(self.entries, only_if_changed=True))

    @property
    def entries(self) -> list[Entry]:
        """The chosen entries, in the list's order."""
        return [entry for label, entry in self._entries.items() if label in self.list.value]

    @property
    def in_use(self) -> list[Any]:
        return [layer for entry in self.entries for layer in entry.layers]

    def choose(self, *contents: str) -> None:
        """Choose the selected run's layers with those contents. "raw" means its sources."""
        run = self._selection.require_run()
        self._choose([entry_of(self._viewer, run, content) for content in contents])

    def add(self, content: str) -> None:
        self._choose(
            [*self.entries, entry_of(self._viewer, self._selection.require_run(), content)]
        )

    def panes(self, least: int = 1, most: int = 0, *, merged: bool = True) -> dict[str, list[Any]]:
        """Return the layers of each chosen entry by label, after checking how many are chosen."""
        self._selection.sync()
        if not least <= len(self.entries) <= (most or len(self.entries)):
            amount = "exactly" if most == least else "at least"
            raise InputError(f"Choose {amount} {least} in the list at the top of Compare.")
        number = self.channel.value if merged or self.channel.value != MERGED else self._usual()
        return {
            label: self._merged(entry) if number == MERGED else [self._of_channel(entry, number)]
            for label, entry in self._entries.items()
            if label in self.list.value
        }

    def labelled(self) -> dict[str, Any]:
        """Return the chosen layers by label, without merged channels that were not deblurred."""
        found = {}
        for label, layers in self.panes().items():
            for layer in layers:
                result = self.result_for(layer) if len(layers) > 1 else None
                if result is None or not result.is_unchanged or result is self.results()[0]:
                    found[f"{self.channel_name(layer)} {label}" if layers[1:] else label] = layer
        return found

    def styles(self) -> CurveStyles:
        """Return each label's curve style: a colour for each channel, and dashes for each entry."""
        styles = {
            layer: {
                "color": tuple(0.15 + 0.55 * layer.colormap.colors[-1, :3]),
                "linestyle": dashes,
            }
            for layers, dashes in zip(reversed(self.panes().values()), cycle(DASHES))
            for layer in layers
            if layers[1:]
        }
        return {label: styles.get(layer, {}) for label, layer in self.labelled().items()}

    def results(self) -> list[LayerResult]:
        """Return the run's result for the chosen channel, or for all that were deblurred."""
        every = list(self._selection.require_run().layers(self._viewer))
        if self.channel.value != MERGED:
            return [every[self.channel.value]]
        return [result for result in every if not result.is_unchanged] or every

    def result_for(self, layer: Any) -> LayerResult | None:
        """Return the selected run's result that has the same source as `layer`."""
        run, source = self._selection.run, self._selection.source_of(layer)
        sources = run.sources(self._viewer) if run else {}
        return next(
            (result for result, layer_source in sources.items() if layer_source is source), None
        )

    def channel_name(self, layer: Any) -> str:
        result = self.result_for(layer)
        return split_channel_name(layer) or (result.name if result else layer.name)

    def which_channel(self, layer: Any) -> str:
        """Return a sentence that names the layer's channel, if the run has several."""
        return f"This is {self.channel_name(layer)}." if len(self._run_results()) > 1 else ""

    def _start_anew(self) -> None:
        self._wanted_channel = MERGED
        if self._selection.run:
            self.choose("raw", "restored")
        else:
            selected = self._viewer.layers.selection | set(self._selection.layers)
            self._choose([Entry((x,), content_of(x)) for x in selected])

    def _choose(self, wanted: list[Entry], *, only_if_changed: bool = False) -> None:
        entries = labelled_entries(self._selection)
        if only_if_changed and list(entries.items()) == list(self._entries.items()):
            return
        layers = {layer for entry in wanted for layer in entry.layers}
        labels = [label for label, entry in entries.items() if entry in wanted]
        with changes_blocked(self.list, self.channel):
            if list(entries) != list(self._entries):
                self._entries = {}
                self.list.reset_choices()  # or magicgui would put new labels last
            self._entries = entries
            self.list.reset_choices()
            if only_if_changed:  # an entry may have lost one of its channels
                labels = [label for label, entry in entries.items() if layers >= set(entry.layers)]
            self.list.value = labels
            self.channel.reset_choices()
            is_offered = self._wanted_channel in self.channel.choices
            self.channel.value = self._wanted_channel if is_offered else self._usual()
        self._channel_row.visible = len(self.channel.choices) > 1
        self.chosen.emit()

    def _on_click(self) -> None:
        self._choose(self.entries)

    def _on_channel(self, number: int) -> None:
        self._wanted_channel = number
        self.chosen.emit()

    def _run_results(self) -> list[LayerResult]:
        return list(run.layers(self._viewer)) if (run := self._selection.run) else []

    def _usual(self) -> int:
        """Return the number of the first channel that was deblurred."""
        return next(
            (n for n, result in enumerate(self._run_results()) if not result.is_unchanged), 0
        )

    def _channels(self) -> list[tuple[str, int]]:
        entries = self.entries if self._entries else []
        each = [(result.name, n) for n, result in enumerate(self._run_results())] or [("first", 0)]
        counts = {
            len(layers) if layers[1:] else channel_count(self._viewer, layers[0])
            for layers in (entry.layers for entry in entries)
        }
        if len(each) == 1 and counts - {1}:
            each = [("the one on the slider", 0)]
        can_merge = len(counts) == 1 and not any(entry.content in SIGNED for entry in entries)
        return [("all, in their colours", MERGED), *each] if can_merge and counts != {1} else each

    def _merged(self, entry: Entry) -> list[Any]:
        return list(entry.layers) if entry.layers[1:] else split(self._viewer, entry.layers[0])

    def _of_channel(self, entry: Entry, number: int) -> Any:
        wanted = self._run_results()[number : number + 1]
        matching = (layer for layer in entry.layers if self.result_for(layer) in wanted)
        return next(matching, entry.layers[min(number, len(entry.layers) - 1)])


def uncertainty_of(viewer: Any, layer: Any) -> Any:
    """Return the uncertainty layer that belongs to a restored one, or None."""
    whole = parent_layer(layer)
    if (run := run_of(whole)) is None or content_of(whole) != "restored":
        return None
    band = run.layers(viewer, "uncertainty").get(layer_result_of(whole))  # type: ignore[arg-type]
    return None if band is None else same_channel(viewer, layer, band)

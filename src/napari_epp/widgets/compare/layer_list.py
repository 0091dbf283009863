"""What Compare works on: images and results, each with all of its channels or with one."""

from itertools import cycle
from typing import Any

from magicgui.widgets import Select
from psygnal import Signal
from qtpy.QtWidgets import QSizePolicy

from napari_epp.errors import InputError
from napari_epp.widgets.compare.entries import SIGNED, Entry, entry_of, labelled_entries
from napari_epp.widgets.controls import menu, quietly
from napari_epp.widgets.layers.channels import (
    channel_count,
    same_channel,
    split,
    stand_in_name,
    whole_of,
)
from napari_epp.widgets.layers.reading import content_of
from napari_epp.widgets.layout import Column, Labelled
from napari_epp.widgets.plot import Pens
from napari_epp.widgets.record import Piece, piece_of, run_of
from napari_epp.widgets.subject import Subject

MERGED = -1
DASHES = ("-", "--", ":", "-.")


class LayerList(Column):
    """It starts anew from the selected run's raw and restored, or else the selected layers."""

    chosen = Signal()

    def __init__(self, subject: Subject) -> None:
        self._subject, self._viewer = subject, subject.viewer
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
        subject.retargeted.connect(self._start_anew)
        subject.followed.connect(lambda: self._choose(self.entries, only_if_changed=True))

    @property
    def entries(self) -> list[Entry]:
        """Those that are chosen, in the list's order."""
        return [entry for label, entry in self._entries.items() if label in self.list.value]

    @property
    def in_use(self) -> list[Any]:
        return [layer for entry in self.entries for layer in entry.layers]

    def choose(self, *contents: str) -> None:
        """The selected run's layers with those contents, where "raw" is its sources."""
        run = self._subject.needed_run()
        self._choose([entry_of(self._viewer, run, content) for content in contents])

    def add(self, content: str) -> None:
        self._choose([*self.entries, entry_of(self._viewer, self._subject.needed_run(), content)])

    def panes(self, least: int = 1, most: int = 0, *, merged: bool = True) -> dict[str, list[Any]]:
        """By label, the layers that make up each picture."""
        self._subject.catch_up()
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
        """The same layers one by one, but for merged channels that were not deblurred."""
        found = {}
        for label, layers in self.panes().items():
            for layer in layers:
                piece = self.piece_for(layer) if len(layers) > 1 else None
                if piece is None or not piece.is_unchanged or piece is self.pieces()[0]:
                    found[f"{self.channel_name(layer)} {label}" if layers[1:] else label] = layer
        return found

    def pens(self) -> Pens:
        """For those labels. A merged channel has its own colour, and each picture its dashes."""
        pens = {
            layer: {
                "color": tuple(0.15 + 0.55 * layer.colormap.colors[-1, :3]),
                "linestyle": dashes,
            }
            for layers, dashes in zip(reversed(self.panes().values()), cycle(DASHES))
            for layer in layers
            if layers[1:]
        }
        return {label: pens.get(layer, {}) for label, layer in self.labelled().items()}

    def pieces(self) -> list[Piece]:
        """Of the selected run: the chosen channel's, or else those that were deblurred."""
        every = list(self._subject.needed_run().layers(self._viewer))
        if self.channel.value != MERGED:
            return [every[self.channel.value]]
        return [piece for piece in every if not piece.is_unchanged] or every

    def piece_for(self, layer: Any) -> Piece | None:
        """The selected run's piece that has the same source."""
        run, source = self._subject.run, self._subject.source_of(layer)
        sources = run.sources(self._viewer) if run else {}
        return next((piece for piece, own in sources.items() if own is source), None)

    def channel_name(self, layer: Any) -> str:
        piece = self.piece_for(layer)
        return stand_in_name(layer) or (piece.name if piece else layer.name)

    def which_channel(self, layer: Any) -> str:
        """A sentence for a view that can show only one of several."""
        return f"This is {self.channel_name(layer)}." * (len(self._run_pieces()) > 1)

    def _start_anew(self) -> None:
        self._wanted_channel = MERGED
        if self._subject.run:
            self.choose("raw", "restored")
        else:
            selected = self._viewer.layers.selection | set(self._subject.layers)
            self._choose([Entry((x,), content_of(x)) for x in selected])

    def _choose(self, wanted: list[Entry], *, only_if_changed: bool = False) -> None:
        entries = labelled_entries(self._subject)
        if only_if_changed and list(entries.items()) == list(self._entries.items()):
            return
        layers = {layer for entry in wanted for layer in entry.layers}
        labels = [label for label, entry in entries.items() if entry in wanted]
        with quietly(self.list, self.channel):
            if list(entries) != list(self._entries):
                self._entries = {}
                self.list.reset_choices()  # or magicgui would put new labels last
            self._entries = entries
            self.list.reset_choices()
            if only_if_changed:  # an entry may have lost one of its channels
                labels = [label for label, one in entries.items() if layers >= set(one.layers)]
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

    def _run_pieces(self) -> list[Piece]:
        return list(run.layers(self._viewer)) if (run := self._subject.run) else []

    def _usual(self) -> int:
        """The first channel that was deblurred."""
        return next((n for n, piece in enumerate(self._run_pieces()) if not piece.is_unchanged), 0)

    def _channels(self) -> list[tuple[str, int]]:
        entries = self.entries if self._entries else []
        each = [(piece.name, n) for n, piece in enumerate(self._run_pieces())] or [("first", 0)]
        counts = {
            len(layers) if layers[1:] else channel_count(self._viewer, layers[0])
            for layers in (entry.layers for entry in entries)
        }
        if len(each) == 1 and counts - {1}:
            each = [("the one on the slider", 0)]
        can_merge = len(counts) == 1 and not any(entry.content in SIGNED for entry in entries)
        return [("all, in their colours", MERGED)] * (can_merge and counts != {1}) + each

    def _merged(self, entry: Entry) -> list[Any]:
        return list(entry.layers) if entry.layers[1:] else split(self._viewer, entry.layers[0])

    def _of_channel(self, entry: Entry, number: int) -> Any:
        wanted = self._run_pieces()[number : number + 1]
        own = (layer for layer in entry.layers if self.piece_for(layer) in wanted)
        return next(own, entry.layers[min(number, len(entry.layers) - 1)])


def uncertainty_of(viewer: Any, layer: Any) -> Any:
    """The uncertainty layer that belongs to a restored one, if there is one."""
    whole = whole_of(layer)
    if (run := run_of(whole)) is None or content_of(whole) != "restored":
        return None
    band = run.layers(viewer, "uncertainty").get(piece_of(whole))  # type: ignore[arg-type]
    return None if band is None else same_channel(viewer, layer, band)

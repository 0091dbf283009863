"""Run stepped computations in a thread worker, with progress, Cancel and readable errors."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Generator
from contextlib import closing
from functools import partial
from typing import Any

from magicgui.widgets import ProgressBar
from napari.qt.threading import GeneratorWorker
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_epp.common import Progress, Steps, T, share
from napari_epp.errors import InputError, describe
from napari_epp.images import Image
from napari_epp.widgets.controls import Text, button
from napari_epp.widgets.layout import Column, Row
from napari_epp.widgets.record import Piece, Run
from napari_epp.widgets.subject import Subject

REPORT_SECONDS = 0.1
QUIET_MS = 400

_log = logging.getLogger("napari_epp")


def in_one_step(function: Callable[[], T], stage: str) -> Steps[T]:
    yield Progress(0, stage)
    return function()


class TaskPanel(Column):
    """Shows one task at a time. A cancelled task is let go at once, and ends at its next step."""

    busy_changed = Signal()

    def __init__(self, subject: Subject, *, quiet: bool = False) -> None:
        """Its message goes when the subject changes.

        A `quiet` panel's bar waits a moment, so that frequent short tasks do not shift the layout.
        """
        self._bar, self.status = ProgressBar(max=1000), Text()
        self.cancel_button = button("Cancel", lambda: self.cancel("Cancelled."))
        self._progress = Row(self._bar, self.cancel_button)
        super().__init__(self._progress, self.status)
        self._progress.visible, self._quiet = False, quiet
        self._stops: list[threading.Event] = []  # holds the current task's, if there is one
        self._layers: Collection[Any] = ()
        self._subject, self._was_stopped = subject, False
        self._wait = QTimer(self.native, singleShot=True, interval=QUIET_MS)
        self._wait.timeout.connect(self._progress.native.show)
        subject.viewer.layers.events.removed.connect(self._on_layer_removed)
        subject.retargeted.connect(self._forget)
        subject.followed.connect(self._on_followed)
        self.native.destroyed.connect(partial(_stop_all, self._stops))

    @property
    def busy(self) -> bool:
        return bool(self._stops)

    def start(
        self,
        make_steps: Callable[[], Steps[T]],
        show: Callable[[T], str | None],
        layers: Collection[Any] = (),
    ) -> None:
        """Replace the current task. Removing any of `layers` cancels the new one.

        `make_steps` and `show` run in the GUI thread, and the steps in a worker. `show` may
        return a message.
        """
        self.cancel("")
        try:
            steps = make_steps()
        except Exception as error:
            self.fail(error)
            return
        stop = threading.Event()

        def on_progress(progress: Progress) -> None:
            if not stop.is_set():
                self.status.say(f"{progress.stage}…")
                self._bar.value = round(1000 * progress.fraction)

        def on_end(box: list[Any]) -> None:
            # Qt may keep the worker and this function for a while, but the box is then empty.
            if box and not stop.is_set():
                outcome = box.pop()
                self.cancel("")
                self.attempt(lambda: show(_unless_failed(outcome)))

        worker = GeneratorWorker(_guarded, steps, stop)
        worker.yielded.connect(on_progress)
        worker.returned.connect(on_end)
        self._stops.append(stop)
        self._layers, self._bar.value, self._progress.visible = layers, 0, not self._quiet
        self._wait.start()
        self.busy_changed.emit()
        worker.start()

    def for_each_piece(
        self,
        work: Callable[[Piece, Image], Steps[T]],
        show: Callable[[Run, dict[Piece, T]], str | None],
        chosen: Callable[[], list[Piece]] | None = None,
    ) -> None:
        """Start a task on the selected run's pieces, each with its whole image."""

        def each(run: Run, images: dict[Piece, Image]) -> Steps[tuple[Run, dict[Piece, T]]]:
            done = {}
            for number, (piece, image) in enumerate(images.items()):
                done[piece] = yield from share(work(piece, image), number, len(images))
            return run, done

        def steps() -> Steps[tuple[Run, dict[Piece, T]]]:
            run, viewer = self._subject.needed_run(), self._subject.viewer
            pieces = chosen() if chosen else run.layers(viewer)
            return each(run, {piece: run.input_of(viewer, piece)[1] for piece in pieces})

        self.start(steps, lambda done: show(*done), self._subject.layers)

    def cancel(self, message: str) -> None:
        if self._stops:
            self._stops.pop().set()
            self._wait.stop()
            self._layers, self._progress.visible = (), False
            self.status.say(message)
            self.busy_changed.emit()

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Do something quick in the GUI thread, and show its message or its error."""
        try:
            message = action()
            self._subject.catch_up()  # so that the message is about what is selected now
            self.status.say(message or "")
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        if not isinstance(error, InputError | OSError | MemoryError):
            _log.error("Unexpected error", exc_info=error)
        self.status.say(describe(error), is_problem=True)

    def _on_layer_removed(self, event: Any) -> None:
        if any(layer is event.value for layer in self._layers):
            self.cancel(f"Stopped, because {event.value.name} was removed.")
            self._was_stopped = True

    def _forget(self) -> None:
        if not (self.busy or self._was_stopped):
            self.status.say("")

    def _on_followed(self) -> None:
        self._was_stopped = False


def _stop_all(stops: list[threading.Event], *_: Any) -> None:
    while stops:
        stops.pop().set()


def _guarded(steps: Steps[T], stop: threading.Event) -> Generator[Progress, None, list[Any]]:
    """Errors are returned, because a RuntimeError would end napari's worker without a signal."""
    reported = 0.0
    try:
        with closing(steps):
            while not stop.is_set():
                progress = next(steps)
                if time.monotonic() > reported + REPORT_SECONDS:
                    reported = time.monotonic()
                    yield progress
    except StopIteration as end:
        return [end.value]
    except Exception as error:
        return [error]
    return []


def _unless_failed(outcome: T | Exception) -> T:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome

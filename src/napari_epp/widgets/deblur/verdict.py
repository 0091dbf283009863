"""The selected run's verdict, the one step that would help, and the details."""

from collections.abc import Callable

from napari_epp.notices import Notice, most_helpful
from napari_epp.widgets import wording
from napari_epp.widgets.controls import SEVERITY_COLOURS, Text, button
from napari_epp.widgets.deblur.remedies import Step
from napari_epp.widgets.layout import Column, Section
from napari_epp.widgets.record import Piece
from napari_epp.widgets.subject import Subject


class Verdict(Column):
    def __init__(self, subject: Subject, step_for: Callable[[Notice], Step | None]) -> None:
        self._subject, self._step_for = subject, step_for
        self._step: Step | None = None
        self.line, self.remedy, self.details = Text(), Text(), Text()
        self.step_button = button("", lambda: self._step and self._step.action())
        self.more = Section("Details", self.details)
        super().__init__(self.line, self.remedy, self.step_button, self.more)
        subject.followed.connect(self.refresh)

    def refresh(self) -> None:
        run = self._subject.run
        pieces: list[Piece] = list(run.layers(self._subject.viewer)) if run else []
        notice = most_helpful(notice for piece in pieces for notice in piece.result.notices)
        self._step = step = self._step_for(notice) if notice else None
        colour = SEVERITY_COLOURS[notice.severity if notice else "good"]
        self.line.say(wording.verdict(pieces, run.part) if run else "")
        self.line.native.setStyleSheet(
            f"background: {colour}; color: white; border-radius: 3px; padding: 4px"
        )
        self.remedy.say(notice.remedy if notice and not (step and step.is_remedy) else "")
        self.step_button.text, self.step_button.visible = step.label if step else "", bool(step)
        self.details.say(wording.details(pieces) if run else "")
        self.more.native.setVisible(bool(run))

"""The selected run's verdict, the one step that would help, and the details."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from qtpy.QtCore import Qt

from napari_epp.common import one_if_alike
from napari_epp.notices import Kind, Notice, most_helpful
from napari_epp.plans import ADVISED_WINDOW
from napari_epp.psf import Disk, Gaussian
from napari_epp.widgets import wording
from napari_epp.widgets.controls import SEVERITY_COLOURS, Text, button, restyle
from napari_epp.widgets.layout import Column, Section, scroll_to
from napari_epp.widgets.record import Piece

if TYPE_CHECKING:
    from napari_epp.widgets.deblur.widget import DeblurWidget


class Step(NamedTuple):
    """If it carries out the remedy itself, the remedy's words are not shown too."""

    label: str
    action: Callable[[], object]
    is_remedy: bool = False


class Verdict(Column):
    def __init__(self, widget: "DeblurWidget") -> None:
        self._widget, self._subject = widget, widget.subject
        self._step: Step | None = None
        self.line, self.remedy, self.details = Text(), Text(), Text()
        self.step_button = button("", lambda: self._step and self._step.action())
        self.more = Section("Details", self.details)
        super().__init__(self.line, self.remedy, self.step_button, self.more)
        self._subject.followed.connect(self.refresh)

    def refresh(self) -> None:
        run = self._subject.run
        pieces: list[Piece] = list(run.layers(self._subject.viewer)) if run else []
        notice = most_helpful(notice for piece in pieces for notice in piece.result.notices)
        self._step = step = _step_for(self._widget, notice) if notice else None
        colour = SEVERITY_COLOURS[notice.severity if notice else "good"]
        self.line.say(wording.verdict(pieces, run.part) if run else "")
        look = f"background: {colour}; color: white; border-radius: 3px; padding: 4px"
        restyle(self.line.native, look)
        self.remedy.say(notice.remedy if notice and not (step and step.is_remedy) else "")
        self.step_button.text, self.step_button.visible = step.label if step else "", bool(step)
        self.details.say(wording.details(pieces) if run else "")
        self.more.native.setVisible(bool(run))


def _step_for(widget: "DeblurWidget", notice: Notice) -> Step | None:
    """For the kinds of notice that the window can act on."""
    match notice.kind:
        case Kind.RESTORED if notice.severity == "check":  # it was left as it is
            return Step("Deblur it anyway", lambda: widget.deblur(already_restored=False))
        case Kind.PSF_WIDTH if narrower := _narrower(widget):
            return Step("Narrow the PSF, and deblur again", lambda: _rerun(widget, narrower), True)
        case Kind.PSF_WIDTH | Kind.OPTICS:
            return Step("Go to the optics", lambda: _go_to(widget.psf.kind))
        case Kind.PIXEL_SIZE | Kind.SAMPLING:
            return Step("Go to the pixel size", lambda: _go_to(widget.image.pixel_size))
        case Kind.AXES:
            return Step("Go to the axes", lambda: _go_to(widget.image.stack))
        case Kind.PSF | Kind.PSF_FIT | Kind.MISFIT:
            return Step("Show the PSF", lambda: widget.open_tab("PSF").build())
        case Kind.TIME:
            return Step("Deblur again with that window", lambda: _with_window(widget))
    return None


def _with_window(widget: "DeblurWidget") -> None:
    widget.settings.time_window.value = ADVISED_WINDOW
    widget.deblur()


def _narrower(widget: "DeblurWidget") -> dict[Any, dict[str, Any]]:
    """For each layer whose PSF is given by a size that is too large, the entries that mend it."""
    sources = widget.subject.needed_run().sources(widget.viewer)
    return {source: own for piece, source in sources.items() if (own := _narrowed(piece))}


def _narrowed(piece: Piece) -> dict[str, Any]:
    def scaled(size: float) -> float:
        return math.floor(100 * size * piece.result.widest_psf) / 100  # as the form shows it

    match one_if_alike(piece.result.recipe.psf) if piece.result.widest_psf < 1 else ():
        case [Gaussian(sigma=sigma)]:
            depth = scaled(sigma[0]) if len(sigma) == 3 else 0.0
            return {"kind": "gaussian", "sigma": scaled(sigma[-1]), "sigma_z": depth}
        case [Disk(radius=radius)]:
            return {"kind": "disk", "radius": scaled(radius)}
    return {}


def _rerun(widget: "DeblurWidget", entries: dict[Any, dict[str, Any]]) -> None:
    for layer, own in entries.items():
        widget.subject.shared.enter([layer], own)
    widget.deblur()


def _go_to(field: Any) -> None:
    scroll_to(field)
    field.native.setFocus(Qt.FocusReason.TabFocusReason)  # which selects its text

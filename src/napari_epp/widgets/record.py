"""The one record of a run, which every panel reads. It lasts as long as its layers do."""

from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from napari_epp.errors import InputError
from napari_epp.images import Box, Image, sliceable_lazily
from napari_epp.notices import Kind, Notice, gravest
from napari_epp.plans import Plan, Recipe, prepare
from napari_epp.psf import NoBlur
from napari_epp.runs import Result
from napari_epp.widgets.layers.reading import content_of, image_of, source_of


@dataclass(frozen=True, eq=False)
class Piece:
    """What a run did to one layer, which is as a rule one channel."""

    name: str  # as much of the layer's as tells it from the run's others
    result: Result  # without its pixels
    asked: Recipe | None  # before anything was fitted or estimated, if that is known
    box: Box = ()  # of a part, with a slice for each axis
    psf_origin: str = ""  # how a measured PSF was made

    @property
    def corner(self) -> tuple[int, ...]:
        return tuple(part.start for part in self.box)

    @property
    def has_psf(self) -> bool:
        return not all(isinstance(model, NoBlur) for model in self.result.recipe.psf)

    @property
    def is_unchanged(self) -> bool:
        """Such as transmitted light, or an image that was restored already."""
        return not self.has_psf or any(map(_is_left_as_it_is, self.result.notices))

    def cut_from(self, whole: Image) -> tuple[Image, Plan]:
        """The part of its image that it covers, and a plan for that alone with the PSF it used."""
        image = replace(whole, data=sliceable_lazily(whole.data)[self.box])
        return image, prepare(image, self.result.recipe)


@dataclass(eq=False)
class Run:
    pieces: tuple[Piece, ...]
    part: str = ""  # in words; empty for the whole image
    findings: dict[str, Any] = field(default_factory=dict)  # later checks and measurements

    def adopt(self, layer: Any, piece: Piece) -> None:
        _MADE[layer] = self, piece

    def layers(self, viewer: Any, content: str = "restored") -> dict[Piece, Any]:
        """Those with that content that are still in the viewer, in the order of the pieces."""
        own = {
            piece_of(x): x for x in viewer.layers if run_of(x) is self and content_of(x) == content
        }
        return {piece: own[piece] for piece in self.pieces if piece in own}

    def sources(self, viewer: Any) -> dict[Piece, Any]:
        """The layers that its remaining results were made from, unless they are gone."""
        found = {piece: source_of(x, viewer) for piece, x in self.layers(viewer).items()}
        return {piece: source for piece, source in found.items() if source is not None}

    def input_of(self, viewer: Any, piece: Piece) -> tuple[Any, Image]:
        """The piece's source layer, and its whole image with the axes that the run took."""
        if (source := self.sources(viewer).get(piece)) is None:
            raise InputError("The image that this result came from is gone; deblur it again.")
        own = image_of(source)
        return source, Image(
            own.data,
            (piece.asked or piece.result.recipe).axes or own.axes,
            name=own.name,
            restored_by=own.restored_by,
        )


_MADE: WeakKeyDictionary[Any, tuple[Run, Piece]] = WeakKeyDictionary()


def run_of(layer: Any) -> Run | None:
    """The run that a layer came from, or was later added to."""
    return _MADE[layer][0] if layer in _MADE else None


def piece_of(layer: Any) -> Piece | None:
    return _MADE[layer][1] if layer in _MADE else None


def leading_notice(pieces: list[Piece]) -> Notice | None:
    return gravest(notice for piece in pieces for notice in piece.result.notices)


def _is_left_as_it_is(notice: str) -> bool:
    """Deblurring a restored image again is what makes that notice "poor"."""
    return isinstance(notice, Notice) and notice.kind == Kind.RESTORED and notice.severity != "poor"

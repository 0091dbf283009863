"""The state that a viewer's widgets have in common: the form's entries, and the finished runs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from psygnal import Signal

from napari_epp.errors import InputError, check_sizes
from napari_epp.images import GIVEN, Box, Image, sliceable_lazily
from napari_epp.notices import Kind, Notice
from napari_epp.plans import Plan, Recipe, prepare
from napari_epp.psf import NoBlur, PsfModel, Spacing
from napari_epp.runs import Result
from napari_epp.widgets.layers.axes import guessed_axes
from napari_epp.widgets.layers.reading import content_of, image_of, source_of
from napari_epp.widgets.typed import read_numbers

_OF_VIEWER: WeakKeyDictionary[Any, "FormState"] = WeakKeyDictionary()


class FormState:
    """The values entered in the forms, by layer and field name."""

    edited = Signal()
    about_to_add_layers = Signal()  # Compare must go back to the normal view first

    def __init__(self) -> None:
        self._of_layer: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        self.latest: dict[str, Any] = {}  # the last entries, which fill the next layer's gaps
        self.recipe_psf: tuple[PsfModel, ...] = ()  # a loaded recipe's, which overrules the images
        self.selected: WeakSet[Any] = WeakSet()  # the image layers that were last selected
        self.helpers: WeakSet[Any] = WeakSet()  # shapes whose selection keeps those images

    @staticmethod
    def of(viewer: Any) -> "FormState":
        if viewer not in _OF_VIEWER:
            _OF_VIEWER[viewer] = state = FormState()
            viewer.layers.events.removed.connect(state._forget_psf_layer)
        return _OF_VIEWER[viewer]

    def entered_for(self, layer: Any) -> dict[str, Any]:
        return dict(self._of_layer.get(layer, {}))

    def enter(
        self, layers: Sequence[Any], values: Mapping[str, Any], *, carry: bool = True
    ) -> None:
        """Store values for the layers, and with `carry` as the latest too. None removes a value."""
        targets = [self._of_layer.setdefault(layer, {}) for layer in layers]
        for entries in [self.latest, *targets] if carry else targets:
            entries.update(values)
            for name in [name for name, value in values.items() if value is None]:
                del entries[name]
        self.edited.emit()

    def forget(self, names: Iterable[str]) -> None:
        self.enter(list(self._of_layer), dict.fromkeys(names))

    def _forget_psf_layer(self, event: Any) -> None:
        for entries in (self.latest, *self._of_layer.values()):
            if entries.get("layer") is event.value:
                del entries["layer"]
                if entries.get("kind") == "layer":
                    del entries["kind"]

    def image(self, layer: Any, *, typed_size: bool = True) -> Image:
        """Return the layer's image, with the axes and pixel size that the forms show for it."""
        image, entered = image_of(layer), self.entered_for(layer)
        axes = entered.get("axes", "")
        has_step = bool(entered.get("z_step", "").strip())
        is_typed = typed_size and "pixel_size" in entered
        return replace(
            image,
            origins={**image.origins, "spacing": GIVEN} if is_typed else image.origins,
            axes=axes if len(axes) == len(image.axes) else guessed_axes(layer, image, has_step),
            spacing=typed_spacing(entered, image.spacing) if typed_size else image.spacing,
        )


def typed_spacing(entered: Mapping[str, Any], known: Spacing = None) -> Spacing:
    pixel, step = known and known[-2:], known and known[:-2]
    if "pixel_size" in entered:
        pixel = read_numbers("The pixel size", entered["pixel_size"], most=2, unit="µm")
    if "z_step" in entered:
        step = read_numbers("The z step", entered["z_step"], most=1, unit="µm")
    return pixel and check_sizes("The pixel size", (*(step or ()), pixel[0], pixel[-1]))


@dataclass(frozen=True, eq=False)
class LayerResult:
    """A run's result for one layer, which is usually one channel."""

    name: str  # as much of the layer's as tells it from the run's others
    stats: Result  # without its pixels
    asked: Recipe | None  # before anything was fitted or estimated, if that is known
    box: Box = ()  # of a part, with a slice for each axis
    psf_origin: str = ""  # how a measured PSF was made

    @property
    def recipe(self) -> Recipe:
        return self.stats.recipe

    @property
    def notices(self) -> tuple[str, ...]:
        return self.stats.notices

    @property
    def corner(self) -> tuple[int, ...]:
        return tuple(part.start for part in self.box)

    @property
    def has_psf(self) -> bool:
        return not all(isinstance(model, NoBlur) for model in self.recipe.psf)

    @property
    def is_unchanged(self) -> bool:
        """Whether the layer was passed through, as transmitted light or a restored image is."""
        return not self.has_psf or any(map(_is_left_as_it_is, self.notices))

    def cut_from(self, whole: Image) -> tuple[Image, Plan]:
        """Return the part of `whole` that was deblurred, and a plan for it with the PSF used."""
        image = replace(whole, data=sliceable_lazily(whole.data)[self.box])
        return image, prepare(image, self.recipe)


@dataclass(eq=False)
class Run:
    """The record of one press of Deblur. It lasts as long as its layers do."""

    results: tuple[LayerResult, ...]
    part: str = ""  # in words; empty for the whole image
    findings: dict[str, Any] = field(default_factory=dict)  # later checks and measurements

    def adopt(self, layer: Any, result: LayerResult) -> None:
        _MADE[layer] = self, result

    def layers(self, viewer: Any, content: str = "restored") -> dict[LayerResult, Any]:
        """Return the run's layers with that content that are still in the viewer, in order."""
        found = {
            layer_result_of(x): x
            for x in viewer.layers
            if run_of(x) is self and content_of(x) == content
        }
        return {result: found[result] for result in self.results if result in found}

    def sources(self, viewer: Any) -> dict[LayerResult, Any]:
        """Return the source layers of the remaining results, unless they are gone."""
        found = {result: source_of(x, viewer) for result, x in self.layers(viewer).items()}
        return {result: source for result, source in found.items() if source is not None}

    def input_of(self, viewer: Any, result: LayerResult) -> tuple[Any, Image]:
        """Return a result's source layer, and its whole image with the axes that the run used."""
        if (source := self.sources(viewer).get(result)) is None:
            raise InputError("The image that this result came from is gone; deblur it again.")
        image = image_of(source)
        axes = (result.asked or result.recipe).axes or image.axes
        return source, Image(image.data, axes, name=image.name, restored_by=image.restored_by)


_MADE: WeakKeyDictionary[Any, tuple[Run, LayerResult]] = WeakKeyDictionary()


def run_of(layer: Any) -> Run | None:
    """Return the run that a layer came from or was added to, or None."""
    return _MADE[layer][0] if layer in _MADE else None


def layer_result_of(layer: Any) -> LayerResult | None:
    return _MADE[layer][1] if layer in _MADE else None


def _is_left_as_it_is(notice: str) -> bool:
    """Return whether the notice says that a restored image was skipped. If not, it is "poor"."""
    return isinstance(notice, Notice) and notice.kind == Kind.RESTORED and notice.severity != "poor"

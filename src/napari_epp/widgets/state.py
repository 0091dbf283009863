"""The state that a viewer's widgets have in common: the form's entries, and the finished runs."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from psygnal import Signal

from napari_epp.errors import InputError, check_sizes
from napari_epp.files import is_one_image, open_image
from napari_epp.images import Box, Image, sliceable_lazily
from napari_epp.methods import Settings
from napari_epp.notices import Kind, Notice
from napari_epp.plans import (
    OPTICS_FIELDS,
    Overrides,
    Plan,
    Recipe,
    draft_plan,
    parse_numbers,
    parse_optics,
    passes_through_focus,
    resolve,
)
from napari_epp.psf import KIND_FIELDS, SHAPES, Gaussian, Measured, NoBlur, PsfModel
from napari_epp.runs import Result
from napari_epp.widgets.layers.reading import content_of, image_of, pixels_of, recipe_on, source_of

MEASURED = ("layer", "file")  # the kinds of PSF that are read from there
SPACING_FIELDS = ("pixel_size", "z_step")

_OF_VIEWER: WeakKeyDictionary[Any, "FormState"] = WeakKeyDictionary()


class FormState:
    """The values entered in the forms, by layer and field name."""

    edited = Signal()
    about_to_add_layers = Signal()  # Compare must go back to the normal view first

    def __init__(self) -> None:
        self._of_layer: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        self.latest: dict[str, Any] = {}  # the last entries, which fill the next layer's gaps
        self.recipe = Recipe()  # a loaded one, without its settings, which fill their own form
        self.settings: tuple[Settings, ...] = ()  # the last valid ones in that form
        self._drafts: WeakKeyDictionary[Any, deque[tuple[object, Plan]]] = WeakKeyDictionary()
        self._through_focus: WeakKeyDictionary[Any, tuple[object, bool]] = WeakKeyDictionary()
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

    def image(self, layer: Any, *, with_recipe: bool = True) -> Image:
        """Return the layer's image, with the axes and pixel size that the forms show for it."""
        overrides = self.overrides(layer)
        if not with_recipe:
            overrides = replace(overrides, recipe=recipe_on(layer))
        return self.draft(layer, overrides).image

    def overrides(self, layer: Any, *, strict: bool = False) -> Overrides:
        """Return what was entered for a layer, or with None, the latest entries.

        An entry that is not valid is an error if `strict`, and is otherwise left out, as it may
        still be being typed. A measured PSF is only a stand-in.
        """
        if layer is None:
            recipe = replace(self.recipe, axes=None)
            return self._parsed(
                None, Overrides(recipe=recipe, settings=self.settings), self.latest, strict
            )
        entered, carried = self.entered_for(layer), recipe_on(layer)
        recipe = replace(
            self.recipe, psf=self.recipe.psf or carried.psf, axes=carried.axes or self.recipe.axes
        )
        axes = entered.get("axes", "")
        axes = axes if len(axes) == len(pixels_of(layer).shape) else None
        base = Overrides(recipe=recipe, settings=self.settings, axes=axes)
        overrides = self._parsed(layer, base, entered, strict)
        geometry = replace(base, spacing=overrides.spacing, z_step=overrides.z_step)
        latest = {name: value for name, value in self.latest.items() if name not in SPACING_FIELDS}
        last = self._parsed(layer, geometry, latest, strict=False)
        previous = Overrides(psf=last.psf, kind=last.kind, optics=last.optics)
        return replace(overrides, previous=previous)

    def draft(self, layer: Any, overrides: Overrides) -> Plan:
        """Return a layer's draft plan. The latest are cached, as every form asks at each edit."""
        if layer is None:
            return self._draft(None, _blank_for(overrides), overrides)
        image = image_of(layer)
        key = {**vars(image), "data": id(image.data)}, overrides
        cached = self._drafts.setdefault(layer, deque(maxlen=2))
        if (plan := next((plan for made_for, plan in cached if made_for == key), None)) is None:
            cached.append((key, plan := self._draft(layer, image, overrides)))
        return plan

    def _draft(self, layer: Any, image: Image, overrides: Overrides) -> Plan:
        """Make the draft plan, leaving out any lists that do not suit the image's channels."""

        def focus_test(image: Image, axis: int) -> bool:
            key = id(image.data), image.axes, axis
            if self._through_focus.get(layer, ((), False))[0] != key:  # finding out reads pixels
                self._through_focus[layer] = key, passes_through_focus(image, axis)
            return self._through_focus[layer][1]

        without_psf = {"recipe": replace(overrides.recipe, psf=()), "previous": None}
        left_out: tuple[dict[str, Any], ...] = ({"settings": ()}, {"optics": {}}, without_psf)
        for changes in left_out:
            with suppress(InputError):
                return draft_plan(image, overrides, focus_test)
            overrides = replace(overrides, **changes)
        try:
            return draft_plan(image, overrides, focus_test)
        except InputError:  # too many channels, which a run will say
            return draft_plan(image, Overrides(axes=re.sub("[CS]", "T", image.axes)), focus_test)

    def measured_source(self, layer: Any, name: str) -> Any:
        """Return the entry "layer", "file" or "clean". The last one made is always at hand."""
        return {**self.latest, **({} if layer is None else self.entered_for(layer))}.get(name)

    def _parsed(
        self, layer: Any, overrides: Overrides, entries: Mapping[str, Any], strict: bool
    ) -> Overrides:
        kind = entries.get("kind")
        optics = KIND_FIELDS.get(kind, ()) if kind else (*OPTICS_FIELDS, "z_direction")
        for name in (name for name in (*SPACING_FIELDS, *optics) if name in entries):
            with suppress(*() if strict else (InputError,)):
                overrides = _with_entry(overrides, name, entries[name])
        if kind in MEASURED:
            return replace(overrides, psf=(_stand_in(kind, self.measured_source(layer, kind)),))
        if kind in SHAPES:
            model = _shape(kind, entries, lambda: "Z" in self.draft(layer, overrides).axes.value)
            if model is not None:
                return replace(overrides, psf=(model,))
        return replace(overrides, kind=kind)


def parameters(kind: str) -> tuple[str, ...]:
    """Return the names of the form's fields that a kind of PSF reads."""
    if kind in SHAPES:
        sizes = tuple(size.name for size in fields(SHAPES[kind]) if size.name != "model")
        return (*sizes, "sigma_z") if kind == "gaussian" else sizes
    return (kind, "clean") if kind in MEASURED else KIND_FIELDS.get(kind, ())


def optics_label(name: str) -> str:
    return "NA" if name == "na" else name.replace("_", " ").capitalize()


def _with_entry(overrides: Overrides, name: str, text: str) -> Overrides:
    """Return the overrides with one text field parsed into them."""
    if name == "pixel_size":
        sizes = parse_numbers("The pixel size", text, most=2, unit="µm")
        return replace(overrides, spacing=sizes and check_sizes("The pixel size", sizes))
    if name == "z_step":
        steps = parse_numbers("The z step", text, most=1, unit="µm")
        return replace(overrides, z_step=check_sizes("The z step", steps)[0] if steps else None)
    values = parse_optics(optics_label(name), name, text)
    return replace(overrides, optics={**overrides.optics, name: values}) if values else overrides


def _shape(kind: str, entries: Mapping[str, Any], is_volume: Callable[[], bool]) -> PsfModel | None:
    """Return the PSF that is sized in pixels, or None for a Gaussian that is to be estimated."""
    if kind != "gaussian":
        return SHAPES[kind](**{name: entries[name] for name in parameters(kind) if name in entries})
    if not (sigma := entries.get("sigma")):
        return None
    depth = entries.get("sigma_z", 1.0)
    return Gaussian((depth, sigma, sigma) if depth and is_volume() else (sigma,))


def _stand_in(kind: str, source: Any) -> Measured:
    """Return a blank with as many axes as a measured PSF, which only a worker may read."""
    image = None
    if source is not None:
        with suppress(InputError, OSError):  # the path is still being typed
            image = image_of(source) if kind == "layer" else _opened(source, source.stat().st_mtime)
    is_stack = image is not None and any(image.size(letter) > 1 for letter in "QZT")
    return Measured(np.zeros((1, 1, 1) if is_stack else (1, 1)))


@lru_cache(maxsize=1)
def _opened(path: Path, _modified: float) -> Image | None:
    return open_image(path, lazy=True) if is_one_image(path) or path.is_file() else None


def _blank_for(overrides: Overrides) -> Image:
    """Return an image that suits the overrides, for the form to show while no layer is selected."""
    emissions = (getattr(model, "emission", None) or () for model in overrides.models)
    lists = overrides.models, overrides.settings, *overrides.optics.values(), *emissions
    is_volume = overrides.z_step or len(overrides.recipe.spacing or ()) == 3
    axes = "CZYX" if is_volume else "CYX"
    return Image(np.zeros((max(1, *map(len, lists)), 2, 1, 1)[: len(axes)]), axes)


@dataclass(frozen=True, eq=False)
class LayerResult:
    """A run's result for one layer, which is usually one channel."""

    name: str  # as much of the layer's as tells it from the run's others
    stats: Result  # without its pixels
    box: Box = ()  # of a part, with a slice for each axis
    psf_origin: str = ""  # how a measured PSF was made

    @property
    def plan(self) -> Plan:
        return self.stats.plan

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

    def repeat_on(self, image: Image) -> Plan:
        """Return a plan that deblurs an image with this result's PSF and settings."""
        return resolve(image, Overrides(recipe=self.recipe))

    def cut_from(self, whole: Image) -> Plan:
        """Return such a plan for the part of `whole` that was deblurred, as an image of its own."""
        return self.repeat_on(replace(whole, data=sliceable_lazily(whole.data)[self.box]))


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
        axes = result.plan.axes.value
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

"""From the form to a plan, and from a plan to what the form shows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from napari_epp.common import finish
from napari_epp.errors import InputError
from napari_epp.files import Calibration, calibrate, open_psfs
from napari_epp.images import Image, fingerprint, load
from napari_epp.notices import Kind, Notice
from napari_epp.plans import (
    PREVIOUS,
    ChannelPlan,
    Overrides,
    Plan,
    Recipe,
    Value,
    draft_plan,
    resolve,
)
from napari_epp.psf import Gaussian, Measured, Microscope, NoBlur
from napari_epp.widgets import controls as ui
from napari_epp.widgets.layers.reading import LAYER_METADATA, is_finished_psf, record_of, stack_of
from napari_epp.widgets.selection import Selection
from napari_epp.widgets.state import MEASURED

MOST_CACHED_FITS = 32

_fits: dict[tuple[object, ...], tuple[list[Any], tuple[str, ...]]] = {}


@dataclass(frozen=True)
class ShownChannel:
    """One channel's draft plan, as the PSF form shows it."""

    plan: ChannelPlan
    entered: dict[str, Any]
    latest: dict[str, Any]

    @property
    def kind(self) -> str:
        """The entry of the form's PSF menu, or the model of a recipe's array."""
        model, source = self.plan.psf.value, self.plan.psf.source
        if isinstance(model, Measured) and source != "recipe":
            return (self.entered if source == "typed" else self.latest)["kind"]
        return "gaussian" if model is None else str(model.model)

    def value(self, name: str) -> Any:
        """Return what a field shows: the text as it was typed, or else the plan's value."""
        model = self.plan.psf.value
        if name in (*MEASURED, "clean"):
            return (self.latest | self.entered).get(name)
        if name in self.entered:
            return self.entered[name]
        if isinstance(model, Gaussian) and name == "sigma":
            return model.sigma[-1]
        if isinstance(model, Gaussian) and name == "sigma_z":
            return model.sigma[0] if len(model.sigma) == 3 else self._flat_sigma_z()
        return getattr(model, name, None)

    def _flat_sigma_z(self) -> float | None:
        """Return the σ z to show for a 2D Gaussian. A typed one is 2D only on a plane."""
        return 0.0 if self.plan.psf.source == "recipe" else self.latest.get("sigma_z")

    def tag(self, name: str) -> tuple[str, str]:
        """Return the word that says where a field's value came from, and its explanation."""
        if name in self.entered:
            return "", ""
        if name in self.plan.missing:
            return ui.MISSING
        found = self.plan.optics.get(name) if self.plan.optics else self.plan.psf
        if found and found.source == "recipe" and "recipe" not in self.latest | self.entered:
            return "layer", "From the layer."
        return tag_of(found) if found else ("", "")


def tag_of(found: Value[Any]) -> tuple[str, str]:
    """Return the form's word for a value's source, and its explanation."""
    match found.source:
        case "typed":
            return "", ""
        case "recipe":
            return "recipe", "From the recipe."
        case "file" if found.reason in ("", LAYER_METADATA):
            return "layer", "From the layer."
        case "file":
            return "file", f"From {found.reason}."
    if found.reason == PREVIOUS:
        return "last", "As for the image before."
    why = f"It is {found.reason}." if found.reason else "The image does not give it."
    return ui.GUESS, f"{why} Please check it."


def shown_channels(selection: Selection) -> list[ShownChannel]:
    """Return the selected channels, leaving out those without a PSF unless all are such."""
    entered, latest = selection.state.entered_for(selection.layers), selection.state.latest
    every = [ShownChannel(channel, entered, latest) for channel in selection.draft.channels]
    return [shown for shown in every if shown.kind != "none"] or every


@dataclass(frozen=True)
class Request:
    """The image and its overrides, as read in the GUI thread. Its methods are for a worker."""

    image: Image
    entered: Overrides  # in which a measured PSF is a stand-in
    is_blank: bool  # whether the image only stands in, as no layer is selected
    read_psfs: Callable[[], Overrides] | None = None  # with the measured PSFs and their notices
    psf_origin: str = ""  # how a measured PSF was made

    def overrides(self) -> Overrides:
        """Return the overrides, with a measured PSF read into them."""
        if self.read_psfs is None:
            return self.entered
        read = self.read_psfs()
        if self.entered.psf:
            return replace(self.entered, psf=read.psf, notices=read.notices)
        return replace(self.entered, previous=read)

    def draft(self) -> Plan:
        return draft_plan(self.image, self.overrides())

    def resolve(self) -> Plan:
        return resolve_with_earlier_fit(self.image, self.overrides())

    def recipe(self) -> Recipe:
        """Return the recipe of what the forms show, with any Gaussian estimated."""
        if self.is_blank:
            return replace(self.overrides().as_recipe(), spacing=self.image.spacing)
        plan = self.draft()
        return (plan if all(c.psf.value for c in plan.channels) else self.resolve()).recipe


def request_of(selection: Selection) -> Request:
    """Read the forms for the selected layers. Without any, the request is for a blank image."""
    state, layers = selection.state, selection.layers
    image = stack_of(layers) if layers else selection.draft.image
    request = Request(image, state.overrides(layers, strict=True), not layers)
    kinds = {shown.kind for shown in shown_channels(selection)}
    clean = state.in_force(layers, "clean") is not False
    if "file" in kinds:
        if (path := state.in_force(layers, "file")) is None:
            raise InputError("No PSF file is chosen; select one.")
        if path.suffix.lower() == ".json":
            return replace(request, read_psfs=lambda: _calibrated(finish(calibrate([path]))))
        return replace(request, read_psfs=lambda: _measured(open_psfs(path), clean))
    if "layer" not in kinds:
        return request
    if (layer := state.in_force(layers, "layer")) is None:
        raise InputError("No layer holds a PSF; make one in the PSF widget.")
    request = replace(request, psf_origin=record_of(layer).get("origin", ""))
    if calibration := record_of(layer).get("calibration"):
        return replace(request, read_psfs=lambda: _calibrated(calibration))
    psf, clean = state.image(layer, with_recipe=False), clean and not is_finished_psf(layer)
    return replace(request, read_psfs=lambda: _measured([psf], clean))


def _calibrated(calibration: Calibration) -> Overrides:
    return Overrides(psf=calibration.recipe.psf, notices=calibration.notices)


def _measured(images: list[Image], clean: bool) -> Overrides:
    models = tuple(Measured(load(x.data, x.name), x.spacing, clean) for x in images)
    return Overrides(psf=models, notices=images[0].notices)


def resolve_with_earlier_fit(image: Image, overrides: Overrides) -> Plan:
    """Return the plan, with the cached fit of its optics to these pixels if there is one."""
    plan = resolve(image, overrides)
    models, notices = _fits.get(_key(image, plan), ([], ()))
    for number, model in enumerate(models):
        if model != plan.channels[number].model:
            plan = plan.with_microscope(number, model)
    return replace(plan, notices=(*plan.notices, *notices))


def remember_fit(image: Image, plan: Plan) -> None:
    """Cache the PSFs that a plan has fitted, as a fit takes longer than the run after it.

    Their narrowing is left out: the next run must find it again, as its verdict depends on it.
    """
    if any(channel.has_fitted_pupil for channel in plan.channels) and (key := _key(image, plan)):
        if len(_fits) >= MOST_CACHED_FITS:
            _fits.clear()
        on_fit = (n for n in plan.notices if isinstance(n, Notice) and n.kind == Kind.PSF_FIT)
        _fits[key] = [_unmeasured(c, ["width_scale"]) for c in plan.channels], tuple(on_fit)


def _key(image: Image, plan: Plan) -> tuple[object, ...]:
    """Return what a fit depends on, which the fit leaves as it is; () if none is wanted."""
    for channel in plan.channels:
        if not (isinstance(channel.model, Microscope | NoBlur) and channel.settings.value.fit_psf):
            return ()
    nominal = (_unmeasured(channel, set(channel.optics) - {"skew"}) for channel in plan.channels)
    return fingerprint(image.data), plan.axes.value, plan.image.spacing, *nominal


def _unmeasured(channel: ChannelPlan, names: Iterable[str]) -> Any:
    """Return the channel's PSF with those fields cleared that were measured in the image."""
    measured = [n for n in names if n in channel.optics and channel.optics[n].source == "measured"]
    cleared: dict[str, Any] = dict.fromkeys(measured)
    return replace(channel.model, **cleared) if cleared else channel.model

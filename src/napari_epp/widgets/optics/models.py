"""Turn the form's entries into PSF models in a worker, and cache estimates and fits."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from napari_epp.common import one_if_alike
from napari_epp.errors import InputError
from napari_epp.files import ESTIMATED, open_psfs
from napari_epp.images import Image, load
from napari_epp.notices import Kind, Notice
from napari_epp.plans import Recipe, by_channel, channels_of, estimate_gaussians
from napari_epp.psf import Measured, Microscope, NoBlur, PsfModel, bead_count, fit_notice
from napari_epp.runs import fingerprint
from napari_epp.widgets.layers.reading import image_of, is_finished_psf, record_of
from napari_epp.widgets.optics.precedence import MEASURED, ChannelPsf, channel_psfs
from napari_epp.widgets.selection import Selection
from napari_epp.widgets.state import FormState

MOST_CACHED_ESTIMATES = 16

MOST_CACHED_FITS = 32

_fits: dict[tuple[object, ...], tuple[PsfModel, ...]] = {}


class Optics(NamedTuple):
    """One layer's PSFs, one or one for each channel, and what was assumed for them."""

    models: tuple[PsfModel, ...]
    notices: tuple[str, ...] = ()
    origin: str = ""  # how a measured one was made


# The form is read in the GUI thread, and files and pixels later, in a worker.
DeferredOptics: TypeAlias = Callable[[], Optics]

_estimates: dict[tuple[object, ...], tuple[PsfModel, ...]] = {}


def psfs_of(selection: Selection) -> list[list[ChannelPsf]]:
    return channel_psfs(selection.state, selection.layers, selection.images_while_typing())


def shown_psfs(selection: Selection) -> list[ChannelPsf]:
    """Return the PSFs of the selected channels, leaving out those without blur."""
    every = [psf for layer_psfs in psfs_of(selection) for psf in layer_psfs]
    return [psf for psf in every if psf.kind != "none"] or every


def optics_of(selection: Selection) -> list[DeferredOptics]:
    """Return a function that builds each selected layer's optics. With no layers, return one."""
    images: list[Any] = selection.images() if selection.layers else [None]
    return [
        _deferred(selection.state, psfs, image, "Z" in image.axes if image else selection.is_volume)
        for psfs, image in zip(psfs_of(selection), images, strict=True)
    ]


def _deferred(
    state: FormState, psfs: list[ChannelPsf], image: Image | None, is_volume: bool
) -> DeferredOptics:
    models = [psf.model(is_volume) for psf in psfs]
    measuring = next((psf for psf in psfs if psf.kind in MEASURED), None)
    measure = measuring and _measurement(state, measuring)

    def finish() -> Optics:
        notices: tuple[str, ...] = ()
        if image is not None:
            notices = by_channel(channels_of(image), [psf.notices for psf in psfs])
        gaps: tuple[PsfModel, ...] = ()
        origin = ""
        if measure:
            gaps, on_measuring, origin = measure()
            notices += on_measuring
        elif None in models:
            if image is None:
                return Optics(())
            gaps, notices = estimated_gaussians(image), (*notices, estimate_notice("σ"))
            origin = ESTIMATED
        if all(model is None for model in models):
            return Optics(gaps, notices, origin)
        done = (model or gaps[number % len(gaps)] for number, model in enumerate(models))
        return Optics(one_if_alike(done), notices, origin)

    return finish


def estimated_gaussians(image: Image) -> tuple[PsfModel, ...]:
    """Return the Gaussians estimated from an image. They are cached, as the preview asks often."""
    key = fingerprint(image.data), image.axes, image.spacing
    if (models := _estimates.get(key)) is None:
        if len(_estimates) >= MOST_CACHED_ESTIMATES:
            _estimates.clear()
        every = range(len(channels_of(image)))
        models = _estimates[key] = one_if_alike(estimate_gaussians(image, every))
    return models


def estimate_notice(size: str) -> Notice:
    finding = f"{size} was estimated from the image, and includes the specimen's own softness."
    return Notice(finding, Kind.PSF, remedy="Take it as a starting value.")


def _measurement(state: FormState, psf: ChannelPsf) -> DeferredOptics:
    clean = psf.entries.get("clean", True)
    if psf.kind == "file":
        if (path := psf.entries.get("file", Path())) == Path():
            raise InputError("No PSF file is chosen; select one.")
        return lambda: _measured(open_psfs(path), clean)
    if (layer := psf.entries.get("layer")) is None:
        raise InputError("No layer holds a PSF; make one in the PSF widget.")
    image = replace(state.image(layer), axes=image_of(layer).axes)
    clean = clean and not is_finished_psf(layer)
    origin = record_of(layer).get("origin", "")
    return lambda: _measured([image], clean)._replace(origin=origin)


def _measured(images: list[Image], clean: bool) -> Optics:
    models = tuple(Measured(load(image.data, image.name), image.spacing, clean) for image in images)
    notices = images[0].notices
    if clean and (count := bead_count(models[0].pixels)) > 1:
        finding = f"The PSF image holds {count} beads, and a PSF is the image of one."
        remedy = "Press Distil the beads in the PSF widget to average them."
        notices += (Notice(finding, Kind.PSF, "check", remedy),)
    return Optics(models, notices)


def remember_fit(image: Image, asked: Recipe, used: tuple[PsfModel, ...]) -> None:
    """Cache fitted PSFs, as a fit takes longer than the run after it."""
    if any(map(_is_fitted, used)) and (key := _key(image, asked)):
        if len(_fits) >= MOST_CACHED_FITS:
            _fits.clear()
        _fits[key] = tuple(map(_without_narrowing, used, cycle(asked.psf)))


def with_earlier_fit(image: Image, recipe: Recipe) -> tuple[Image, Recipe]:
    """Return the image and recipe, with the cached fit of these optics to these pixels if any."""
    if (models := _fits.get(_key(image, recipe))) is None:
        return image, recipe
    found = (fit_notice(model) if isinstance(model, Microscope) else None for model in models)
    notices = by_channel(channels_of(image), ([notice] if notice else [] for notice in found))
    return replace(image, notices=image.notices + notices), replace(recipe, psf=models)


def _key(image: Image, recipe: Recipe) -> tuple[object, ...]:
    """Return the cache key of a fit, or () if the recipe asks for none."""
    is_optics = all(isinstance(model, Microscope | NoBlur) for model in recipe.psf)
    is_wanted = all(settings.fit_psf for settings in recipe.settings)
    if not (is_optics and is_wanted) or any(map(_is_fitted, recipe.psf)):
        return ()
    return fingerprint(image.data), image.axes, image.spacing, recipe.psf


def _without_narrowing(used: PsfModel, asked: PsfModel) -> PsfModel:
    """Reset the fitted PSF's width, which the next run must find again for its verdict."""
    if isinstance(used, Microscope) and isinstance(asked, Microscope):
        return replace(used, width_scale=asked.width_scale)
    return used


def _is_fitted(model: PsfModel) -> bool:
    return isinstance(model, Microscope) and model.is_fitted

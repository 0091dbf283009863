"""The words for a verdict and for a PSF, in the window, the command and a batch's table."""

from collections.abc import Iterable
from typing import Any

from napari_epp.notices import Notice
from napari_epp.psf import (
    IMMERSIONS,
    KIND_FIELDS,
    Gaussian,
    Measured,
    Microscope,
    NoBlur,
    PsfModel,
)

MICROSCOPES = {
    "widefield": "Widefield",
    "confocal": "Confocal",
    "spinning-disk": "Spinning disk",
    "two-photon": "Two-photon",
    "light-sheet": "Light sheet",
    "sted": "STED",
}
ESTIMATED = "estimated from the image"


def verdict_line(gravest: Notice | None, about: str = "") -> str:
    """The verdict, and the finding that decides it."""
    word = (gravest.severity if gravest else "good").capitalize() + f" ({about})" * bool(about)
    return f"{word}: {gravest.finding if gravest else 'Nothing casts doubt on this result.'}"


def describe_psfs(models: Iterable[tuple[PsfModel, str]]) -> str:
    """Each with its origin. Channels that differ only in colour or width are named together."""
    values: dict[str, list[str]] = {}
    for model, origin in (pair for pair in models if not isinstance(pair[0], NoBlur)):
        own = values.setdefault(_phrase(model, origin), [])
        if isinstance(model, Microscope):
            own += [f"{nm:.0f}" for nm in model.emission or model.excitation or ()]
        elif isinstance(model, Gaussian):
            own.append(" × ".join(f"{sigma:g}" for sigma in model.sigma))
    phrases = (
        phrase.replace("{}", ", ".join(dict.fromkeys(own)), 1) for phrase, own in values.items()
    )
    return "; ".join(phrases) or "none"


def _phrase(model: PsfModel, origin: str) -> str:
    if isinstance(model, Measured):
        return origin or "measured"
    return ", ".join(filter(None, (_model(model), origin)))


def _model(model: PsfModel) -> str:
    if isinstance(model, Microscope):
        return ", ".join(filter(None, _optics(model)))
    return "Gaussian, σ {} px" if isinstance(model, Gaussian) else str(model)


def _optics(model: Microscope) -> list[Any]:
    name, index = MICROSCOPES[model.model], model.immersion
    media = (name for name, own in IMMERSIONS.items() if index and abs(own - index) < 0.01)
    return [
        name if name.isupper() else name.lower(),
        model.na
        and f"NA {model.na:g} {next(media, f'in index {index:g}' if index else '')}".strip(),
        "emission {} nm" if model.emission else model.excitation and "excited at {} nm",
        "pinhole" in KIND_FIELDS[model.model] and f"pinhole {model.pinhole or 1:.2g} AU",
        model.model == "sted" and model.resolution and f"resolution {model.resolution:g} nm",
        model.is_skewed and f"sheared for a skew of {model.skew:g}°",
        model.sample_index and f"sample index {model.sample_index:g}",
        model.specimen_thickness and f"specimen {model.specimen_thickness:g} µm thick",
        model.width_scale not in (None, 1) and f"scaled to {model.width_scale:.0%} of its width",
    ]

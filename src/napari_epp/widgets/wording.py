"""A result in a microscopist's words: for the status line, its details, and a paper's methods."""

from collections.abc import Iterable, Sequence
from typing import Any

from napari_epp.methods import LARGEST_MISFIT, method_of
from napari_epp.notices import Kind, Notice
from napari_epp.plans import Recipe
from napari_epp.psf import (
    IMMERSIONS,
    KIND_FIELDS,
    NYQUIST_MARGIN,
    UNDERSAMPLING_REMEDY,
    Disk,
    Gaussian,
    Measured,
    Microscope,
    Motion,
    NoBlur,
    PsfModel,
    Target,
    width_notice,
)
from napari_epp.runs import Result
from napari_epp.version import version

MICROSCOPES = {
    "widefield": "Widefield",
    "confocal": "Confocal",
    "spinning-disk": "Spinning disk",
    "two-photon": "Two-photon",
    "light-sheet": "Light sheet",
}
GOOD_FIT = 1.2  # the residual over the noise
PAPER = "Chen, Kilmer and Hansen, “Plug-and-Play” Edge-Preserving Regularization"


def status(names: Sequence[str], results: Sequence[Result]) -> str:
    """The PSF, the sampling, the fit and the time; then what the fit found, and notices."""
    models = [model for result in results for model in result.recipe.psf]
    remarks = [
        notice if all(notice in other.notices for other in results) else f"{name}: {notice}"
        for name, result in zip(names, results, strict=True)
        for notice in result.notices
        if not _is_undersampling(notice)  # the line on sampling says that, once for all channels
    ]
    lines = [
        f"PSF: {_psf_phrase(models)}.",
        f"Sampling: {_sampling(results)}.",
        f"Fit: {_fit(max(result.misfit for result in results))}.",
        f"Time: {sum(result.seconds for result in results):.1f} s.",
        *(f"• {remark}" for remark in _distinct(remarks)),
    ]
    return "\n".join(lines)


def _is_undersampling(notice: str) -> bool:
    return isinstance(notice, Notice) and (notice.kind, notice.severity) == (Kind.SAMPLING, "good")


def details(names: Sequence[str], results: Sequence[Result]) -> str:
    lines = []
    for name, result in zip(names, results, strict=True):
        if result.iterations:
            figures = f"k = {result.k:,}, {result.iterations} iterations. {result.choice}"
            lines.append(f"{name}: " * (len(results) > 1) + figures.strip())
    return "\n".join(lines)


def methods_paragraph(recipe: Recipe, iterations: int) -> str:
    settings, optics = recipe.settings[0], [m for m in recipe.psf if isinstance(m, Microscope)]
    method = method_of(settings)
    chosen = {n: v for n, v in settings.choices.items() if n in method.options}
    options = [f"{iterations} iterations", *(f"{name} = {value}" for name, value in chosen.items())]
    sizes = " × ".join(f"{size:.3g}" for size in reversed(recipe.spacing or ()))
    sentences = [
        f"Images were deconvolved with napari-epp {version()}, which builds on {PAPER}, "
        f"using its {method.name} method ({', '.join(options)}).",
        "All other parameters were estimated from the image." * bool(settings.estimates),
        f"The point-spread function was {'calculated from the optics' if optics else 'given as'}"
        f"{':' * bool(optics)} {_psf_phrase(recipe.psf)}.",
        sizes and f"The sampling was {sizes} µm ({', '.join('xyz'[: len(recipe.spacing or ())])}).",
    ]
    return " ".join(filter(None, sentences))


def _psf_phrase(models: Iterable[PsfModel]) -> str:
    """Channels that differ only in colour or width are named together."""
    values: dict[str, list[str]] = {}
    for model in (model for model in models if not isinstance(model, NoBlur)):
        own = values.setdefault(_phrase(model), [])
        if isinstance(model, Microscope):
            own += [f"{nm:.0f}" for nm in model.emission or model.excitation or ()]
        elif isinstance(model, Gaussian):
            own.append(" × ".join(f"{sigma:g}" for sigma in model.sigma))
    phrases = (phrase.format(", ".join(_distinct(own))) for phrase, own in values.items())
    return "; ".join(phrases) or "none"


def _phrase(model: PsfModel) -> str:
    if isinstance(model, Microscope):
        return ", ".join(filter(None, _optics(model)))
    if isinstance(model, Gaussian):
        return "Gaussian, σ {} px"
    if isinstance(model, Disk):
        return f"disk, radius {model.radius:g} px"
    if isinstance(model, Motion):
        return f"motion, {model.length:g} px at {model.angle:g}°"
    return "measured" if isinstance(model, Measured) else "an array"


def _optics(model: Microscope) -> list[Any]:
    index = model.immersion
    media = (name for name, own in IMMERSIONS.items() if index and abs(own - index) < 0.01)
    return [
        MICROSCOPES[model.model].lower(),
        f"NA {model.na:g} {next(media, f'in index {index:g}' if index else '')}".strip(),
        "{} nm" if model.emission else "excited at {} nm",
        "pinhole" in KIND_FIELDS[model.model] and f"pinhole {model.pinhole or 1:.2g} AU",
        model.sample_index and f"sample index {model.sample_index:g}",
        model.specimen_thickness and f"specimen {model.specimen_thickness:g} µm thick",
        model.is_fitted and "fitted to the image",
    ]


def _sampling(results: Sequence[Result]) -> str:
    """Against the Nyquist limit where the optics are known, and else by the PSF's width."""
    shares: dict[str, float] = {}
    for result in results:
        spacing = result.recipe.spacing or ()
        for model in result.recipe.psf:
            if isinstance(model, Microscope):
                axial, lateral = model.nyquist()
                own = {"pixel": max(spacing[-2:]) / lateral, "z step": spacing[0] / axial}
                for name in list(own)[: result.psf.ndim - 1]:
                    shares[name] = max(shares.get(name, 0), own[name])
    if not shares:
        models = [m for result in results for m in result.recipe.psf if isinstance(m, Gaussian)]
        kernels = [*(r.psf for r in results), *(m.build(Target(3)).array for m in models)]
        is_coarse = any(map(width_notice, kernels))
        return "coarse, as the PSF is under two pixels wide" if is_coarse else "fine for this PSF"
    figures = " and ".join(f"{name} {share:.1f}" for name, share in shares.items())
    if max(shares.values()) <= NYQUIST_MARGIN:
        return f"fine ({figures} × Nyquist)"
    return f"coarse ({figures} × Nyquist). {UNDERSAMPLING_REMEDY.removesuffix('.')}"


def _fit(misfit: float) -> str:
    verdict = "good" if misfit < GOOD_FIT else "fair" if misfit <= LARGEST_MISFIT else "poor"
    return f"{verdict} (residual {misfit:.1f} × the noise)"


def _distinct(texts: Iterable[str]) -> list[str]:
    return [text for text in dict.fromkeys(texts) if text]

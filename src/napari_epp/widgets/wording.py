"""A result in a microscopist's words: its verdict, the details, and a paper's methods."""

import re
from collections.abc import Iterable, Iterator, Sequence

from napari_epp.files import ESTIMATED, describe_psfs, verdict_line
from napari_epp.methods import method_of
from napari_epp.notices import Kind, Notice
from napari_epp.psf import (
    NYQUIST_MARGIN,
    UNDERSAMPLING_REMEDY,
    Gaussian,
    Microscope,
    PsfModel,
    Target,
    width_notice,
)
from napari_epp.runs import Result
from napari_epp.version import version
from napari_epp.widgets.record import Piece, leading_notice

PAPER = "Chen, Kilmer and Hansen, “Plug-and-Play” Edge-Preserving Regularization"
_FIGURE = re.compile(r"(?<![\w.])(\d+(?:[.,]\d+)*)")


def verdict(pieces: list[Piece], part: str = "") -> str:
    """One line. It names the part that was deblurred, and the channels that the doubt is about."""
    notice = leading_notice(pieces)
    alike = [p for p in pieces if any(_gist(one) == _gist(notice) for one in p.result.notices)]
    names = _names(alike, pieces) if notice else ""
    about = "; ".join(filter(None, (part, names)))
    return verdict_line(notice, about)


def details(pieces: list[Piece]) -> str:
    """The figures, and then what the verdict has not said, each once for all channels."""
    results = [piece.result for piece in pieces]
    solved = [piece for piece in pieces if not piece.is_unchanged]
    lines = [
        f"PSF: {_psf_phrase(pieces)}.",
        f"Sampling: {_sampling([one.result for one in solved])}.",
    ] * bool(solved)
    if misfits := _distinct(f"{one.result.misfit:.1f}" for one in solved if one.result.misfit):
        lines.append(f"Residual: {', '.join(misfits)} × the noise.")
    if iterated := [piece.result for piece in solved if piece.result.iterations]:
        sizes = " / ".join(_distinct(f"{result.k:,}" for result in iterated))
        lines.append(f"k = {sizes}, in {max(result.iterations for result in iterated)} iterations.")
    if seconds := sum(result.seconds for result in results):
        lines.append(f"Time: {seconds:.1f} s.")
    return "\n".join((*lines, *(f"• {remark}" for remark in _remarks(pieces))))


def _remarks(pieces: list[Piece]) -> Iterator[str]:
    """Channels' remarks that differ only in their figures become one, such as "1.0 / 1.2"."""
    said = leading_notice(pieces)
    alike: dict[tuple[str, ...], list[tuple[Piece, list[str]]]] = {}
    for piece in pieces:
        for text in (*piece.result.notices, piece.result.choice * (not piece.is_unchanged)):
            if isinstance(text, Notice) and _gist(text) == _gist(said):
                text = text.finding * (text != said)  # its remedy stands under the verdict
            if isinstance(text, Notice) and text.kind == Kind.TIME and not said:
                text = text.finding  # any remedy is the next step, and stands there
            if text and not _is_undersampling(text):  # the line on sampling says that
                parts = _FIGURE.split(text)
                alike.setdefault(tuple(parts[::2]), []).append((piece, parts[1::2]))
    for words, found in alike.items():
        columns = zip(*(figures for _, figures in found), strict=True)
        figures = [" / ".join(own if len(set(own)) > 1 else own[:1]) for own in columns]
        text = "".join(map("".join, zip(words, (*figures, ""), strict=True)))
        names = _names(list(dict.fromkeys(piece for piece, _ in found)), pieces)
        yield f"{names}: {text}" if names else text


def _gist(notice: str | None) -> object:
    """What channels' notices have in common if they differ only in their figures."""
    return (notice.kind, notice.severity, notice.remedy) if isinstance(notice, Notice) else notice


def _names(own: list[Piece], pieces: list[Piece]) -> str:
    """Nothing if they are all that were deblurred."""
    is_general = all(piece in own for piece in pieces if not piece.is_unchanged)
    return "" if is_general else ", ".join(piece.name for piece in own)


def _is_undersampling(notice: str) -> bool:
    return isinstance(notice, Notice) and (notice.kind, notice.severity) == (Kind.SAMPLING, "good")


def methods_paragraph(pieces: list[Piece]) -> str:
    if not (solved := [piece for piece in pieces if not piece.is_unchanged]):
        return "The image was not deconvolved: napari-epp left it as it was."
    recipe, iterations = solved[0].result.recipe, max(one.result.iterations for one in solved)
    settings, optics = recipe.settings[0], [m for m in recipe.psf if isinstance(m, Microscope)]
    method = method_of(settings)
    every = [own for piece in solved for own in piece.result.recipe.settings]
    names = dict.fromkeys(name for own in every for name in own.choices if name in method.options)
    chosen = {n: " and ".join(_distinct(str(getattr(own, n)) for own in every)) for n in names}
    options = [f"{iterations} iterations"] * bool(iterations)
    options += [f"{name} = {value}" for name, value in chosen.items()]
    how = f" ({', '.join(options)})" * bool(options)
    sizes = " × ".join(f"{size:.3g}" for size in reversed(recipe.spacing or ()))
    used = [one.result.frames_used for one in solved if one.result.frames_used > 1]
    doubt = max(own.width_doubt or 0 for own in every)
    sentences = [
        f"Images were deconvolved with napari-epp {version()}, which builds on {PAPER}, "
        f"using its {method.name} method{how}.",
        "Its other parameters were left at their automatic values." * bool(settings.estimates),
        _over_time(sum(used) / len(used)) if used else "",
        f"The point-spread function was {'calculated from the optics: ' * bool(optics)}"
        f"{_psf_phrase(solved)}.",
        f"Its width was treated as uncertain by {doubt:.0%}." * bool(doubt),
        sizes and f"The sampling was {sizes} µm ({', '.join('xyz'[: len(recipe.spacing or ())])}).",
    ]
    return " ".join(filter(None, sentences))


def _over_time(frames: float) -> str:
    return (
        "Each time point was first averaged with its neighbours, following the motion and only "
        f"where they agreed within the noise ({frames:.1f} frames on average), so successive time "
        "points are not independent."
    )


def _psf_phrase(pieces: list[Piece]) -> str:
    return describe_psfs(
        (model, _origin(model, piece)) for piece in pieces for model in piece.result.recipe.psf
    )


def _origin(model: PsfModel, piece: Piece) -> str:
    asked = [own for own in (piece.asked.psf if piece.asked else ()) if isinstance(own, Microscope)]
    if model.model == "sted" and any(own.lacks_resolution for own in asked):
        return f"its resolution {ESTIMATED if piece.result.settings.fit_psf else 'assumed'}"
    if not isinstance(model, Microscope) or not model.is_fitted:
        return piece.psf_origin
    if piece.asked is None:
        return "with fitted aberrations"
    if any(own.is_fitted for own in asked):
        return "with aberrations that were fitted beforehand"
    return "fitted to the image"


def _sampling(results: Sequence[Result]) -> str:
    """Against the Nyquist limit where the optics are known, and else by the PSF's width."""
    shares: dict[str, float] = {}
    for result in results:
        spacing = result.recipe.spacing or ()
        for model in result.recipe.psf:
            if isinstance(model, Microscope):
                axial, lateral = model.nyquist()
                own = {"pixel": max(spacing[-2:]) / lateral, "z step": spacing[0] / axial}
                is_deep = len(spacing) == 3 and "Z" in (result.recipe.axes or "")
                for name in list(own)[: 1 + is_deep]:
                    shares[name] = max(shares.get(name, 0), own[name])
    if not shares:
        models = [m for result in results for m in result.recipe.psf if isinstance(m, Gaussian)]
        kernels = [result.psf for result in results if result.psf is not None]
        kernels += [model.build(Target(3)).array for model in models]
        is_coarse = any(map(width_notice, kernels))
        return "coarse, as the PSF is under two pixels wide" if is_coarse else "fine for this PSF"
    figures = " and ".join(f"{name} {share:.1f}" for name, share in shares.items())
    if max(shares.values()) <= NYQUIST_MARGIN:
        return f"fine ({figures} × Nyquist)"
    return f"coarse ({figures} × Nyquist). {UNDERSAMPLING_REMEDY.removesuffix('.')}"


def _distinct(texts: Iterable[str]) -> list[str]:
    return [text for text in dict.fromkeys(texts) if text]

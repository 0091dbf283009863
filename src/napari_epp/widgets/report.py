"""The texts that describe results: verdict, details, methods paragraph and short layer names."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile

from napari_epp.common import version
from napari_epp.files import ESTIMATED, describe_psfs, verdict_line
from napari_epp.methods import method_of
from napari_epp.notices import Kind, Notice, gravest
from napari_epp.plans import ChannelPlan
from napari_epp.psf import (
    NYQUIST_MARGIN,
    UNDERSAMPLING_REMEDY,
    Gaussian,
    Measured,
    Microscope,
    Target,
    width_notice,
)
from napari_epp.runs import Result
from napari_epp.widgets.state import LayerResult

PAPER = "Chen, Kilmer and Hansen, “Plug-and-Play” Edge-Preserving Regularization"
_FIGURE = re.compile(r"(?<![\w.])(\d+(?:[.,]\d+)*)")

LONGEST = 22


def verdict(results: list[LayerResult], part: str = "") -> str:
    """Return the verdict's line, which names the part and the channels that a warning is about."""
    notice = _gravest_notice(results)
    affected = [r for r in results if _notice_key(notice) in map(_notice_key, r.notices)]
    names = _names(affected, results) if notice else ""
    return verdict_line(notice, "; ".join(filter(None, (part, names))))


def _gravest_notice(results: list[LayerResult]) -> Notice | None:
    return gravest(notice for result in results for notice in result.notices)


def details(results: list[LayerResult]) -> str:
    """Return the figures and the remaining notices, each once for all channels."""
    solved = [result.stats for result in results if not result.is_unchanged]
    lines = [f"PSF: {_psf_phrase(results)}.", f"Sampling: {_sampling(solved)}."] if solved else []
    if misfits := _distinct(f"{stats.misfit:.1f}" for stats in solved if stats.misfit):
        lines.append(f"Residual: {', '.join(misfits)} × the noise.")
    if iterated := [stats for stats in solved if stats.iterations]:
        sizes = " / ".join(_distinct(f"{result.k:,}" for result in iterated))
        lines.append(f"k = {sizes}, in {max(result.iterations for result in iterated)} iterations.")
    if seconds := sum(result.stats.seconds for result in results):
        lines.append(f"Time: {seconds:.1f} s.")
    return "\n".join((*lines, *(f"• {remark}" for remark in _remarks(results))))


def _remarks(results: list[LayerResult]) -> Iterator[str]:
    """Yield the notices, merging those that differ only in their figures, as in "1.0 / 1.2"."""
    said = _gravest_notice(results)
    alike: dict[tuple[str, ...], list[tuple[LayerResult, list[str]]]] = {}
    for result in results:
        for text in (*result.notices, "" if result.is_unchanged else result.stats.choice):
            if isinstance(text, Notice) and _notice_key(text) == _notice_key(said):
                text = "" if text == said else text.finding  # its remedy stands under the verdict
            if isinstance(text, Notice) and text.kind == Kind.TIME and not said:
                text = text.finding  # any remedy is the next step, and stands there
            if text and not _is_undersampling(text):  # the line on sampling says that
                parts = _FIGURE.split(text)
                alike.setdefault(tuple(parts[::2]), []).append((result, parts[1::2]))
    for words, found in alike.items():
        columns = zip(*(figures for _, figures in found), strict=True)
        figures = [" / ".join(column if len(set(column)) > 1 else column[:1]) for column in columns]
        text = "".join(map("".join, zip(words, (*figures, ""), strict=True)))
        names = _names(list(dict.fromkeys(result for result, _ in found)), results)
        yield f"{names}: {text}" if names else text


def _notice_key(notice: str | None) -> object:
    """Return a key that is equal for notices that differ only in their figures."""
    return (notice.kind, notice.severity, notice.remedy) if isinstance(notice, Notice) else notice


def _names(subset: list[LayerResult], results: list[LayerResult]) -> str:
    """Return the names of `subset`, or "" if it holds every layer that was deblurred."""
    is_general = all(result in subset for result in results if not result.is_unchanged)
    return "" if is_general else ", ".join(result.name for result in subset)


def _is_undersampling(notice: str) -> bool:
    return isinstance(notice, Notice) and (notice.kind, notice.severity) == (Kind.SAMPLING, "good")


def methods_paragraph(results: list[LayerResult]) -> str:
    """Return a paragraph for a paper's methods section."""
    if not (solved := [result for result in results if not result.is_unchanged]):
        return "The image was not deconvolved: napari-epp left it as it was."
    recipe, iterations = solved[0].recipe, max(item.stats.iterations for item in solved)
    settings, optics = recipe.settings[0], any(isinstance(m, Microscope) for m in recipe.psf)
    method = method_of(settings)
    every = [each for result in solved for each in result.recipe.settings]
    names = dict.fromkeys(name for each in every for name in each.choices if name in method.options)
    chosen = {n: " and ".join(_distinct(str(getattr(each, n)) for each in every)) for n in names}
    options = [f"{iterations} iterations"] if iterations else []
    options += [f"{name} = {value}" for name, value in chosen.items()]
    how = f" ({', '.join(options)})" if options else ""
    sizes = " × ".join(f"{size:.3g}" for size in reversed(recipe.spacing or ()))
    used = [item.stats.frames_used for item in solved if item.stats.frames_used > 1]
    spread = max(each.width_doubt or 0 for each in every)
    sentences = [
        f"Images were deconvolved with napari-epp {version()}, which builds on {PAPER}, "
        f"using its {method.name} method{how}.",
        "Its other parameters were left at their automatic values." if settings.estimates else "",
        _over_time(sum(used) / len(used)) if used else "",
        f"The point-spread function was {'calculated from the optics: ' if optics else ''}"
        f"{_psf_phrase(solved)}.",
        f"Its width was treated as uncertain by {spread:.0%}." if spread else "",
        sizes and f"The sampling was {sizes} µm ({', '.join('xyz'[: len(recipe.spacing or ())])}).",
    ]
    return " ".join(filter(None, sentences))


def _over_time(frames: float) -> str:
    return (
        "Each time point was first averaged with its neighbours, following the motion and only "
        f"where they agreed within the noise ({frames:.1f} frames on average), so successive time "
        "points are not independent."
    )


def _psf_phrase(results: list[LayerResult]) -> str:
    channels = ((channel, result) for result in results for channel in result.plan.channels)
    return describe_psfs((c.model, _origin(c, result.psf_origin)) for c, result in channels)


def _origin(channel: ChannelPlan, recorded: str) -> str:
    """Say how a channel's PSF was obtained. `recorded` is what its layer or file says of that."""
    model, resolution = channel.model, channel.optics.get("resolution")
    if resolution and resolution.source in ("measured", "assumed"):
        return f"its resolution {ESTIMATED if resolution.source == 'measured' else 'assumed'}"
    if channel.has_fitted_pupil:
        return "fitted to the image"
    if isinstance(model, Microscope) and model.is_fitted:
        return recorded or "with aberrations that were fitted beforehand"
    if channel.psf.source == "measured":
        return ESTIMATED
    return recorded if isinstance(model, Measured) else ""


def _sampling(results: Sequence[Result]) -> str:
    """Describe the sampling: against the Nyquist limit, or without optics by the PSF's width."""
    shares: dict[str, float] = {}
    for result in results:
        spacing = result.recipe.spacing or ()
        for model in result.recipe.psf:
            if isinstance(model, Microscope):
                axial, lateral = model.nyquist()
                ratios = {"pixel": max(spacing[-2:]) / lateral, "z step": spacing[0] / axial}
                is_deep = len(spacing) == 3 and "Z" in (result.recipe.axes or "")
                for name in list(ratios)[: 1 + is_deep]:
                    shares[name] = max(shares.get(name, 0), ratios[name])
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


def differing_parts(names: list[str]) -> list[str]:
    """Return long names without the words that they all begin or end with."""
    if len(names) > 1 and max(map(len, names)) > LONGEST // 2:
        words = list(map(_words, names))
        start = _shared_count(words)
        if all("".join(split[start:]).isdigit() for split in words):  # a number needs its noun
            start = max(start - 2, 0)
        end = _shared_count([split[start:][::-1] for split in words])
        parts = ("".join(split[start : len(split) - end]).strip(" _-.") for split in words)
        names = [part or name for part, name in zip(parts, names, strict=True)]
    return [shortened(name) for name in names]


def common_part(names: list[str]) -> str:
    """Return the words that all the names begin with, or else the first name."""
    words = list(map(_words, names))
    prefix = "".join(words[0][: _shared_count(words)])
    return (
        re.sub(r"\W*(\b(layer|channel))?[\W_]*$", "", prefix)
        if len(names) > 1 and prefix
        else names[0]
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|[\W_]+", name)


def _shared_count(words: list[list[str]]) -> int:
    return len(list(takewhile(lambda each: len(set(each)) == 1, zip(*words, strict=False))))


def shortened(name: str, most: int = LONGEST) -> str:
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"

"""Short names for layers, since long file names differ only where they are cut off."""

import re
from collections import Counter
from itertools import takewhile
from typing import Any

from napari_epp.widgets.layers.reading import image_layers, record_of, source_of

LONGEST = 22


def short_labels(viewer: Any, layers: list[Any]) -> list[str]:
    """Such as raw, restored and Richardson-Lucy, after as much of the name as tells them apart."""
    sources = [_source(layer, viewer) for layer in layers]
    distinct = list(dict.fromkeys(sources))
    has_results = {source_of(layer, viewer) for layer in image_layers(viewer)}
    titles = dict(zip(distinct, differing_parts([source.name for source in distinct]), strict=True))
    labels = []
    for layer, source in zip(layers, sources, strict=True):
        content = (
            record_of(layer)["content"] if layer is not source else "raw" * (layer in has_results)
        )
        is_plain = content and len([one for one in distinct if one in has_results]) == 1
        labels.append(content if is_plain else f"{titles[source]} {content}".strip())
    counts: Counter[str] = Counter()
    for number, label in enumerate(labels):
        counts[label] += 1
        labels[number] = label if counts[label] == 1 else f"{label} {counts[label]}"
    return labels


def differing_parts(names: list[str]) -> list[str]:
    """Long names without the words that they all begin or end with."""
    if len(names) > 1 and max(map(len, names)) > LONGEST // 2:
        words = list(map(_words, names))
        start = _shared_count(words)
        if all("".join(own[start:]).isdigit() for own in words):  # a number needs its noun
            start = max(start - 2, 0)
        end = _shared_count([own[start:][::-1] for own in words])
        parts = ("".join(own[start : len(own) - end]).strip(" _-.") for own in words)
        names = [part or name for part, name in zip(parts, names, strict=True)]
    return [shortened(name) for name in names]


def common_part(names: list[str]) -> str:
    """The words that all begin with, or else the first name."""
    words = list(map(_words, names))
    shared = "".join(words[0][: _shared_count(words)])
    return (
        re.sub(r"\W*(\b(layer|channel))?[\W_]*$", "", shared)
        if len(names) > 1 and shared
        else names[0]
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|[\W_]+", name)


def _shared_count(words: list[list[str]]) -> int:
    return len(list(takewhile(lambda each: len(set(each)) == 1, zip(*words, strict=False))))


def shortened(name: str, most: int = LONGEST) -> str:
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def _source(layer: Any, viewer: Any) -> Any:
    """The layer itself if it is not one of ours, or if the user has given it a name."""
    source, record = source_of(layer, viewer), record_of(layer)
    is_own = (
        record.get("content") == "blurred" or record.get("given_name", layer.name) != layer.name
    )
    return layer if source is None or is_own else source

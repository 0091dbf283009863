"""Short names for layers, since long file names differ only where they are cut off."""

import re
from itertools import takewhile

LONGEST = 22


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

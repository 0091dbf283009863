"""Place the files of a stack on its axes: by their metadata, the stage, and then their paths."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_epp.common import Array, counted
from napari_epp.errors import InputError
from napari_epp.files.numbering import (
    PLACE,
    Column,
    all_numbers,
    named_numbers,
    natural_order,
    plain,
    varying_parts,
)

FINEST_STEP = 0.02  # µm; less is the stage's jitter
UNEVEN = 0.3  # of a step


@dataclass(frozen=True)
class Clue:
    """What is known of one file. `name` is its path from the folder that holds them all."""

    name: str
    channel: tuple[str, float | None] = ("", None)  # its name and emission
    height: float | None = None  # µm
    centre: tuple[float, ...] | None = None  # in widths of the field


@dataclass(frozen=True)
class Order:
    """`grid` has the number of the file at each place on `axes`. `doubt` asks for a look."""

    axes: str
    grid: Array
    evidence: str
    z_step: float | None = None
    doubt: str = ""


def order_of(clues: Sequence[Clue], taken: str, wanted: str | None) -> Order:
    """`clues` are in natural order. Each file has the axes `taken`, and the user `wanted` those."""
    told = (wanted or "")[: max(len(wanted or "") - len(taken), 0)]
    try:
        order = _by_evidence(clues, taken)
    except _UnsettledError:
        if not told:
            raise
        return _as_told(clues, told)
    return _as_told(clues, told) if len(told) > len(order.axes) else order


class _UnsettledError(InputError):
    """The user's word on the axes would settle it."""


def _by_evidence(clues: Sequence[Clue], taken: str) -> Order:
    texts, first = [plain(clue.name) for clue in clues], clues[0].name
    labels, evidence, doubt = named_numbers(texts), "their names", ""
    if PLACE in labels or _has_moved(clues):
        raise _UnsettledError(
            f"The files from {first} on are of several wells, sites or stage positions; give those "
            "of one at a time, or name the axes (--axes) to take them as one image."
        )
    channels = [clue.channel for clue in clues]
    is_labelled = len(set(channels)) < len(clues) or len({light for _, light in channels}) > 1
    if "C" not in [*labels, *taken] and len(set(channels)) > 1 and is_labelled:
        labels["C"] = [channels.index(channel) for channel in channels]
    heights = [clue.height for clue in clues if clue.height is not None]
    heights = heights if len(heights) == len(clues) and any(heights) and "Z" not in taken else []
    levels, step = _by_height(heights, labels) if heights else (None, None)
    is_still = bool(heights) and np.ptp(heights) < FINEST_STEP
    if levels:
        labels["Z"], evidence = levels, "their stage positions"
    elif "Z" in labels and not _is_even(labels["Z"]):
        if "Z" in named_numbers([text.rpartition("/")[2] for text in texts]):
            raise _gap(first)
        doubt = "The numbers of its folders have a gap."
    if len(_groups(labels, len(clues))) < len(clues):
        letter = "T" if "Z" in taken or levels or is_still else "Z"
        is_lettered = not labels and _has_only_words(texts)
        counter = (list(range(len(clues))), True) if is_lettered else _counter(texts, labels)
        if letter in labels or counter is None:
            raise _unsettled(clues, taken, labels)
        ranks, is_even = counter
        if is_lettered:
            doubt = "They have no numbers, so that order is the alphabet's."
        elif not is_even:
            doubt = "Their numbers have a gap."
        elif "T" in labels or is_still:
            doubt = f"Nothing says that their count runs along {letter.lower()}."
        labels[letter] = ranks
    axes = "".join(letter for letter in "TCZ" if letter in labels)
    grid = _grid(clues, [labels[letter] for letter in axes], axes, taken)
    if heights and "Z" in axes and not (levels or is_still):
        steps = np.diff(np.take(heights, grid))
        if (steps > FINEST_STEP).all() or (steps < -FINEST_STEP).all():
            raise _gap(first)
        doubt = "Their stage positions do not agree with that order."
    return Order(axes, grid, evidence, step, doubt)


def _as_told(clues: Sequence[Clue], axes: str) -> Order:
    parts = varying_parts([plain(clue.name) for clue in clues])
    columns = [list(range(len(clues)))] if len(axes) == 1 else parts
    if len(columns) != len(axes):
        raise InputError(
            f"The paths from {clues[0].name} on vary in {counted(len(parts), 'place')}, which does "
            f"not fit the axes {axes}; give one letter for each, from the left."
        )
    return Order(axes, _grid(clues, columns, axes, ""), "the axes that were given")


def _has_only_words(texts: list[str]) -> bool:
    """Whether one word, and no number, tells them apart."""
    numbers = {tuple(re.findall(r"\d+|#", text)) for text in texts}
    return len(numbers) == 1 and len(varying_parts(texts)) == 1 and len(set(texts)) == len(texts)


def _has_moved(clues: Sequence[Clue]) -> bool:
    centres = [clue.centre for clue in clues if clue.centre]
    return len(centres) == len(clues) and np.abs(np.diff(centres, axis=0)).max() > 0.5


def _groups(labels: dict[str, Column], count: int) -> list[list[int]]:
    """The numbers of the files that `labels` do not tell apart."""
    groups = defaultdict(list)
    for number in range(count):
        groups[tuple(column[number] for column in labels.values())].append(number)
    return list(groups.values())


def _by_height(
    heights: list[float], labels: dict[str, Column]
) -> tuple[Column | None, float | None]:
    """Each file's plane and the z step, if the heights of every stack lie on even steps."""
    others = {letter: column for letter, column in labels.items() if letter != "Z"}
    levels, steps = np.zeros(len(heights), int), []
    for group in _groups(others, len(heights)):
        own = np.take(heights, group)
        gaps = np.diff(np.sort(own))
        if not gaps.size or gaps.max() < FINEST_STEP:
            return None, None
        count = int((gaps > UNEVEN * gaps.max()).sum()) + 1
        places = (own - own.min()) / np.ptp(own) * (count - 1)
        levels[group] = ranks = np.rint(places).astype(int)
        is_regular = len(set(np.bincount(ranks))) == 1 and np.abs(places - ranks).max() < UNEVEN / 2
        if not is_regular or count != len(set(labels.get("Z", ranks))):
            return None, None
        steps.append(np.ptp(own) / (count - 1))
    # A stack that was taken downwards keeps its order.
    names = labels.get("Z", range(len(heights)))
    moves = np.diff(levels[np.argsort(names, kind="stable")])
    is_downwards = (moves == -1).sum() > max((moves == 1).sum(), np.count_nonzero(moves) / 2)
    return (-levels if is_downwards else levels).tolist(), float(f"{np.median(steps):.4g}")


def _counter(texts: list[str], labels: dict[str, Column]) -> tuple[Column, bool] | None:
    """Each file's rank by a number that tells those of a group apart, and whether it is even."""
    groups, found = _groups(labels, len(texts)), defaultdict(set)
    for column in all_numbers(texts):
        parts = [[column[number] for number in group] for group in groups]
        if all(len(set(part)) == len(part) for part in parts):
            ranks = np.zeros(len(texts), int)
            for group, part in zip(groups, parts, strict=True):
                ranks[group] = np.argsort(np.argsort(np.array(part, float)))
            found[all(map(_is_even, parts))].add(tuple(ranks.tolist()))
    orders = found[is_even := bool(found[True])]
    return (list(orders.pop()), is_even) if len(orders) == 1 else None


def _is_even(values: Column) -> bool:
    steps = np.diff(np.array(sorted(set(values)), float))
    return bool(np.allclose(steps, steps[:1], rtol=0.05))


def _grid(clues: Sequence[Clue], columns: list[Column], axes: str, taken: str) -> Array:
    ranked = []
    for column in columns:
        key = natural_order if any(isinstance(value, str) for value in column) else None
        ranks = {value: rank for rank, value in enumerate(sorted(set(column), key=key))}
        ranked.append([ranks[value] for value in column])
    shape = tuple(max(ranks) + 1 for ranks in ranked)
    places = set(zip(*ranked, strict=True))
    if not len(places) == math.prod(shape) == len(clues) or set(axes) & set(taken):
        raise InputError(
            f"The {len(clues)} files from {clues[0].name} on do not make one stack along "
            f"{', '.join(axes).lower()}; give the planes of one stack, with none missing."
        )
    grid = np.empty(shape, int)
    grid[tuple(ranked)] = range(len(clues))
    return grid


def _gap(first: str) -> InputError:
    return InputError(
        f"The z planes of the files from {first} on have a gap; add the missing ones."
    )


def _unsettled(clues: Sequence[Clue], taken: str, labels: dict[str, Column]) -> InputError:
    count = len(varying_parts([plain(clue.name) for clue in clues]))
    example = {2: "TZ", 3: "TCZ"}.get(count, "T" if "Z" in taken else "Z") + taken
    along = f" beyond {', '.join(labels).lower()}" if labels else ""
    return _UnsettledError(
        f"Nothing in the {len(clues)} files from {clues[0].name} on says how they are ordered"
        f"{along}; name what varies in their paths, from the left, such as --axes {example}."
    )

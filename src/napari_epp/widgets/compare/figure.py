"""Save a before-and-after figure, and the paragraph that a paper needs with it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_epp.common import Shape
from napari_epp.errors import InputError
from napari_epp.widgets.compare.montage import Montage
from napari_epp.widgets.layers.reading import content_of
from napari_epp.widgets.plot import save_drawing
from napari_epp.widgets.record import piece_of, run_of
from napari_epp.widgets.wording import methods_paragraph

WIDTH, MOST_HEIGHT = 7.0, 8.0  # inches, which fit a journal's page


def save_figure(montage: Montage, point: Shape | None, layers: list[Any], path: Path) -> str:
    """`point` is the pixel that the sections pass through, or None for projections."""
    text_path = path.with_name(f"{path.name}.txt")
    if text_path.exists() and not path.exists():  # the dialog only asks about the figure
        raise InputError(f"{text_path.name} exists, and would be replaced; choose another name.")
    montage = replace(montage, aspect=WIDTH / MOST_HEIGHT)
    height, width = montage.size * min((MOST_HEIGHT, WIDTH) / montage.size)
    save_drawing(montage.draw, path, (width, height))
    results = [layer for layer in layers if content_of(layer) == "restored"]
    runs = dict.fromkeys(filter(None, map(run_of, results)))
    shown = set(map(piece_of, results))
    methods = dict.fromkeys(methods_paragraph([p for p in r.pieces if p in shown]) for r in runs)
    text_path.write_text("\n\n".join((*methods, _legend(montage, point))) + "\n", encoding="utf-8")
    return f"Saved {path.name}, and the methods paragraph in {text_path.name}."


def _legend(montage: Montage, point: Shape | None) -> str:
    views = "A single plane"
    if montage.volumes.shape[0] > 1:
        views = "Maximum projections along z, y and x"
        if point is not None:
            in_layer = (i + montage.volumes.places[axis][1] for axis, i in enumerate(point))
            views = "Sections through the voxel z = {}, y = {}, x = {}".format(*in_layer)
    labels = ", ".join(montage.panes)
    channels = dict.fromkeys(volume.channel for volume in montage.volumes.each if volume.channel)
    merged = f", each merged from {', '.join(channels)}" * bool(channels)
    scale = "on a linear scale" if montage.gamma == 1 else f"with a gamma of {montage.gamma:.2g}"
    return (
        f"Figure. {views}: {labels}{merged}. Each is shown {scale}, "
        "over the range of grey levels that is written with it."
    )

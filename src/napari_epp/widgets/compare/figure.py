"""Save a before-and-after figure, and the paragraph that a paper needs with it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_epp.common import Shape
from napari_epp.errors import InputError
from napari_epp.widgets.compare.sheet import Sheet
from napari_epp.widgets.layers.reading import notes
from napari_epp.widgets.plot import save_drawing
from napari_epp.widgets.wording import methods_paragraph

WIDTH, MOST_HEIGHT = 7.0, 8.0  # inches, which fit a journal's page


def save_figure(sheet: Sheet, point: Shape | None, layers: list[Any], path: Path) -> str:
    """`point` is the pixel that the sections pass through, or None for projections."""
    text_path = path.with_name(f"{path.name}.txt")
    if text_path.exists() and not path.exists():  # the dialog only asks about the figure
        raise InputError(f"{text_path.name} exists, and would be replaced; choose another name.")
    sheet = replace(sheet, aspect=WIDTH / MOST_HEIGHT)
    height, width = sheet.size * min((MOST_HEIGHT, WIDTH) / sheet.size)
    save_drawing(sheet.draw, path, (width, height))
    records = [notes(layer) for layer in layers if notes(layer).get("role") == "restored"]
    methods = dict.fromkeys(methods_paragraph(r["recipe"], r["iterations"]) for r in records)
    text_path.write_text("\n\n".join((*methods, _legend(sheet, point))) + "\n", encoding="utf-8")
    return f"Saved {path.name}, and the methods paragraph in {text_path.name}."


def _legend(sheet: Sheet, point: Shape | None) -> str:
    views = "A single plane"
    if sheet.volumes.shape[0] > 1:
        views = "Maximum projections along z, y and x"
        if point is not None:
            views = "Sections through the voxel z = {}, y = {}, x = {}".format(*point)
    labels = ", ".join(volume.label for volume in sheet.volumes.each)
    scale = "on a linear scale" if sheet.gamma == 1 else f"with a gamma of {sheet.gamma:.2g}"
    return (
        f"Figure. {views}: {labels}. Each is shown {scale}, "
        "over the range of grey levels that stands above it."
    )

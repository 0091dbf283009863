"""Deblur the selected layers in a worker, and add the run to the viewer."""

import math
from dataclasses import replace
from typing import Any

from napari_epp.common import METADATA_KEY, Progress, Steps
from napari_epp.images import Box, memory_budget
from napari_epp.plans import with_skew_of
from napari_epp.runs import run as carry_out
from napari_epp.widgets.layers.adding import add_to_run, is_renamed, layer_name
from napari_epp.widgets.layers.calibration import calibrate, show_deskewed
from napari_epp.widgets.layers.contrast import Picture
from napari_epp.widgets.layers.reading import content_of, path_of, pixels_of, series_of, source_of
from napari_epp.widgets.optics.models import Request, remember_fit
from napari_epp.widgets.report import psf_in_words, run_names
from napari_epp.widgets.runs import Run, per_layer, run_of, runs_of, stacked_box
from napari_epp.widgets.state import Snapshot

Pictures = dict[str, list[Picture]]  # by output, for each layer


def deblurred(
    request: Request, form: Snapshot, count: int, box: Box, outputs: tuple[str, ...], memory: Any
) -> Steps[tuple[Run, Pictures]]:
    """Deblur `count` stacked layers. The results are NumPy arrays if they fit in memory."""
    yield Progress(0, "Building the PSF")
    plan = request.resolve()
    size = len(outputs) * plan.dtype.itemsize * math.prod(plan.layout.shape)
    is_large = size > memory_budget(memory) / 2
    result = yield from carry_out(
        plan, stacked_box(box, count), outputs=outputs, memory=memory, pyramids=is_large
    )
    remember_fit(request.image, result.plan)
    misfit = f"Residual: {result.misfit:.1f} × the noise.\n" if result.misfit else ""
    run = Run(
        plan=result.plan,
        count=count,
        notices=result.notices,
        psf=psf_in_words(result.plan, request.psf_origin),
        form=form,
        box=box,
        figures=f"{misfit}Time: {result.seconds:.1f} s.",
    )
    return run, {name: pictures_of(run, getattr(result, name), name) for name in outputs}


def pictures_of(run: Run, data: Any, content: str) -> list[Picture]:
    is_signed = content in ("correction", "residual")
    return [Picture.of(part, run.axes, signed=is_signed) for part in per_layer(data, run.count)]


def add_run(viewer: Any, run: Run, sources: list[Any], pictures: list[Picture], keep: bool) -> None:
    """Add a run's restored layers. It replaces an equal run, or unless `keep`, the last one.

    The new layers get the plain names, and those of earlier runs the name of their run.
    """
    image = with_skew_of(run.plan.image, run.plan.recipe.psf)
    image = replace(image, axes=run.axes, data=pixels_of(sources[0]))
    for source in sources:
        calibrate(viewer, source, image)
        show_deskewed(viewer, source, image)
    if path := path_of(sources[0]):
        run.raw_file = path, series_of(sources[0])[0]
    earlier = runs_of(viewer, sources)
    replaceable = (
        other
        for other in earlier[::-1]
        if other.subjects(viewer) == sources and other.box == run.box
        if not any(map(is_renamed, other.layers(viewer).values()))
    )
    replaced = next((other for other in replaceable if not keep or run.is_repeat_of(other)), None)
    names = run_names([*(other for other in earlier if other is not replaced), run])
    for other in (other for other in earlier if other in names and other.box == run.box):
        other.suffix = names[other]
        _rename(viewer, other)
    viewer.layers.selection.active = sources[0]  # napari is slow to reselect several each time
    add_to_run(viewer, run, sources, "restored", pictures, replaced)
    if replaced:
        replaced.remove(viewer)
        _rename(viewer, run)


def _rename(viewer: Any, run: Run) -> None:
    """Give the run's layers its suffix, except those that the user has named."""
    for layer in viewer.layers:
        if run_of(layer) is run and not is_renamed(layer) and (raw := source_of(layer, viewer)):
            layer.name = layer_name(raw, str(content_of(layer)), run.suffix or run.part)
            layer.metadata[METADATA_KEY]["given_name"] = layer.name

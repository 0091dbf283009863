"""Deblur one file into another, or save an image as it is."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_epp.common import Progress, Sliceable, Steps, code_digest, share, within
from napari_epp.errors import InputError
from napari_epp.files.open import Source, contents_of, files_read, loaded_if_small
from napari_epp.files.output import (
    Destination,
    Draft,
    FileOptions,
    Guard,
    InputChangedError,
    Snapshot,
    check_file_size,
)
from napari_epp.files.provenance import read_provenance, record, with_optics
from napari_epp.files.recipes import to_json
from napari_epp.files.report import facts_of
from napari_epp.files.writers import OME_ZARR, OME_ZARR_0_4, PNG, writer_for
from napari_epp.images import (
    AXIS_NAMES,
    Excerpt,
    Image,
    Layout,
    reordered,
    selected,
)
from napari_epp.notices import Kind, Notice, Notices, gravest
from napari_epp.plans import Overrides, Plan, Recipe, resolve, with_skew_of
from napari_epp.psf import Microscope
from napari_epp.runs import Result, Store, blocks_of, run

SOLVING_SHARE = 0.95  # of the progress bar

CHUNK_SIDE = 1024


def convert(source: Source, output: Path, overrides: Overrides, how: FileOptions) -> Steps[Notices]:
    """Deblur a file into another, resuming an interrupted run. Return the notices."""
    yield Progress(0, "Reading")
    return Notices((yield from Conversion(source, output, overrides, how).steps()))


class Conversion:
    """One file's run. Its fingerprint covers the input, the overrides, the options and the code."""

    def __init__(
        self, source: Source, output: Path, overrides: Overrides, how: FileOptions
    ) -> None:
        if how.series == "all":
            raise InputError("All series need an output each; choose one series by its number.")
        self._writer = writer_for(output, how.imagej, how.ngff)
        self._writer.check_dtype(np.dtype(how.dtype))
        self._overrides, self._how = overrides, how
        self._series = how.series
        self._contents = contents = contents_of(source, overrides.axes or overrides.recipe.axes)
        number = contents.number(how.series)
        self._inputs = Snapshot(contents.series[number].files, contents.path.name)
        recipe = replace(overrides.recipe, psf=overrides.models, settings=overrides.all_settings)
        typed = overrides.axes, overrides.spacing, overrides.z_step, overrides.kind
        choices = typed, dict(overrides.optics), how.times, how.channels, how.dtype, how.others
        facts = code_digest(), self._inputs.digest, number, to_json(recipe), self._writer.name
        fingerprint = hashlib.sha256(json.dumps([facts, choices]).encode()).hexdigest()
        self.place = Destination(
            output.absolute(), how.others, fingerprint, self._writer is OME_ZARR
        )
        self.facts: dict[str, str] = {}  # for a batch's table, once there is a plan

    def survey(self) -> tuple[str, ...]:
        """Fill in `facts`, and return the notices that need no run."""
        return self._resolve(self._read()).notices

    def earlier_warnings(self) -> tuple[Notice, ...]:
        """Return the notice that decided the verdict of an output that is already there."""
        warning = read_provenance(self.place.path).get("doubt")
        return (Notice(**json.loads(warning)),) if warning else ()

    def steps(self) -> Steps[tuple[str, ...]]:
        place, how = self.place, self._how
        place.check_apart(Guard([*self._contents.files, *how.protected]))
        with place.locked():
            place.check_free(how.overwrite)
            draft = place.draft()
            if (notices := draft.ready_notices()) is None:
                try:
                    notices = yield from self._inputs.watching(self._write(draft))
                except BaseException as error:
                    if isinstance(error, InputChangedError) or not any(draft.folder.glob("done/*")):
                        place.tidy()  # there is nothing to resume from
                    raise
                draft.mark_ready(notices)
                place.check_free(how.overwrite)  # it has been a while
            draft.publish()
        return notices

    def _read(self) -> Image:
        image = self._contents.read(self._series)
        image = replace(image, axes=self._overrides.axes or image.axes)
        return selected(selected(image, "T", self._how.times), "C", self._how.channels)

    def _resolve(self, image: Image) -> Plan:
        plan = resolve(image, self._overrides)
        self.facts = facts_of(plan)
        return plan

    def _write(self, draft: Draft) -> Steps[tuple[str, ...]]:
        image, how, writer = self._read(), self._how, self._writer
        image, names = loaded_if_small(image, self._contents.path), self.place.targets
        dtypes = {name: np.dtype(how.dtype if name == "restored" else "f4") for name in names}
        store = Store(draft.folder, dtypes, self.place.fingerprint)
        store.check_room(image.data.shape, writer.copies)
        if writer not in (OME_ZARR, OME_ZARR_0_4):
            itemsize = max(dtype.itemsize for dtype in dtypes.values())
            check_file_size(self.place.path, math.prod(image.data.shape) * itemsize)
        plan = self._resolve(image)
        axes, notices = _labels(image.axes, plan.layout.axes), _axis_notices(image, plan)
        data, layout = reordered(image.data, replace(plan.layout, axes=axes), writer.order(axes))
        in_order = replace(
            plan, image=replace(plan.image, data=data, axes=layout.axes), layout=layout
        )
        solving = run(in_order, outputs=tuple(names), memory=how.memory, store=store)
        result = yield from within(solving, 0, SOLVING_SHARE)

        notices += result.notices
        image = with_skew_of(with_optics(image, _given_optics(plan)), result.recipe.psf)
        entries = record(
            image,
            recipe=to_json(result.recipe),
            notices=" ".join(notices),
            summary=_summary(result),
            axes_source=plan.axes.source,
            fingerprint=self.place.fingerprint,
        )
        if warning := gravest(notices):
            entries["doubt"] = json.dumps(warning.as_record())
        for done, name in enumerate(names):
            output = replace(
                image, data=store.arrays[name], axes=layout.axes, spacing=plan.image.spacing
            )
            steps = writer.write(draft.path(name), output, {**entries, "layer": name})
            yield from within(share(steps, done, len(names)), SOLVING_SHARE, 1)
        store.check_complete()
        return notices


def _given_optics(plan: Plan) -> list[dict[str, Any]]:
    """Return each channel's optics that were typed or loaded, and none that were assumed."""
    return [
        {n: found.value for n, found in c.optics.items() if found.source in ("typed", "recipe")}
        for c in plan.channels
    ]


def _optics_in(recipe: Recipe, image: Image) -> list[dict[str, Any]]:
    models = recipe.psf * image.size("C") if len(recipe.psf) == 1 else recipe.psf
    return [
        {**vars(m.of_channel(number)), "kind": m.model} if isinstance(m, Microscope) else {}
        for number, m in enumerate(models)
    ]


def _summary(result: Result) -> str:
    misfit = f"The residual is {result.misfit:.2f} times the noise." if result.misfit else ""
    return f"{result.choice} {misfit}".strip()


def _labels(stated: str, used: str) -> str:
    """Return the output's axes. A z axis keeps its name even if a recipe called it time."""
    if "Z" in stated and "Z" not in used and used[at := stated.index("Z")] == "T":
        return f"{used[:at]}Z{used[at + 1 :]}"
    return used


def _axis_notices(image: Image, plan: Plan) -> tuple[str, ...]:
    """Return a notice of the names that the output gives to the file's unnamed axes."""
    axes = plan.axes.value
    guesses = [AXIS_NAMES[b] for a, b in zip(image.axes, axes, strict=True) if a == "Q"]
    if not guesses or plan.axes.source == "measured":  # which has a notice already
        return ()
    finding = f"The file leaves axes unnamed; they were taken as {', '.join(guesses)} ({axes})."
    return (Notice(finding, Kind.AXES, remedy="Set axes to change that."),)


def save_image(
    path: Path,
    image: Image,
    recipe: Recipe | None = None,
    sources: Iterable[Path] = (),
    **entries: str,
) -> Steps[tuple[str, ...]]:
    """Write an image with its calibration and optics, and return notices.

    The name decides the format, and plain .tif is ImageJ's.

    An existing file is replaced, unless one of `sources` reads it. `entries` go into its record.
    """
    yield Progress(0, "Writing")
    writer = writer_for(path, imagej=None)
    place = Destination(path.absolute(), is_store=writer is OME_ZARR)
    place.check_apart(Guard(file for source in sources for file in files_read(source)))
    if recipe is not None:
        image = with_skew_of(with_optics(image, _optics_in(recipe, image)), recipe.psf)
        entries["recipe"] = to_json(recipe)
    image, notices = writer.adapted(image)
    layout = Layout(tuple(image.data.shape), image.axes, "YX" if "Y" in image.axes else "X")
    data, layout = reordered(image.data, layout, writer.order(image.axes))
    with place.locked():
        place.check_free(overwrite=True)
        place.tidy()
        draft = place.draft()
        try:
            store = Store(draft.folder, {"restored": np.dtype(data.dtype)})
            store.check_room(layout.shape)
            if writer is OME_ZARR:
                yield from _copy(data, layout, store)
                data = store.arrays["restored"]
            elif writer is not PNG:
                check_file_size(place.path, math.prod(layout.shape) * data.dtype.itemsize)
            draft.folder.mkdir(parents=True, exist_ok=True)
            output = replace(image, data=data, axes=layout.axes)
            yield from writer.write(draft.path("restored"), output, record(image, **entries))
            draft.mark_ready(())
        except BaseException:
            place.tidy()
            raise
        draft.publish()
    return notices


def _copy(data: Sliceable, layout: Layout, store: Store) -> Steps[None]:
    from dask.array.core import normalize_chunks, slices_from_chunks

    store.begin(layout, tuple(min(side, CHUNK_SIDE) for side in layout.frame_shape))
    array = store.arrays["restored"]
    boxes = slices_from_chunks(normalize_chunks(blocks_of(array), array.shape))
    for done, box in enumerate(boxes):
        yield Progress(done / len(boxes), "Writing")
        array[box] = np.asarray(Excerpt(data, box))

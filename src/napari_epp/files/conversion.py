"""Deblur one file into another, or save an image as it is."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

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
from napari_epp.files.provenance import read_provenance, record, with_optics_of
from napari_epp.files.recipes import to_json
from napari_epp.files.report import facts_of
from napari_epp.files.writers import OME_ZARR, PNG, writer_for
from napari_epp.images import (
    AXIS_NAMES,
    GUESSED,
    Excerpt,
    Image,
    Layout,
    memory_budget,
    reordered,
    selected,
)
from napari_epp.notices import Kind, Notice, gravest
from napari_epp.plans import IN_DEPTH, Plan, Recipe, prepare, with_skew_of
from napari_epp.runs import Result, Store, blocks_of, execute

SOLVING_SHARE = 0.95  # of the progress bar


def convert(
    source: Source, output: Path, recipe: Recipe, how: FileOptions
) -> Steps[tuple[str, ...]]:
    yield Progress(0, "Reading")
    return (yield from Conversion(source, output, recipe, how).steps())


class Conversion:
    """Its fingerprint covers all that decides the pixels: input, recipe, options and code."""

    def __init__(self, source: Source, output: Path, recipe: Recipe, how: FileOptions) -> None:
        if how.series == "all":
            raise InputError("All series need an output each; choose one series by its number.")
        self._writer = writer_for(output, how.imagej)
        self._writer.check_dtype(np.dtype(how.dtype))
        self._recipe, self._how, self._series = recipe, how, how.series
        self._contents = contents = contents_of(source, how.axes or recipe.axes)
        number = contents.number(how.series)
        self._inputs = Snapshot(contents.series[number].files, contents.path.name)
        choices = how.axes, how.times, how.channels, dict(how.optics), how.dtype, how.others
        facts = code_digest(), self._inputs.digest, number, to_json(recipe), self._writer.name
        fingerprint = hashlib.sha256(json.dumps([facts, choices]).encode()).hexdigest()
        self.place = Destination(output.absolute(), how.others, fingerprint)
        self.facts: dict[str, str] = {}  # for a batch's table, once there is a plan

    def survey(self) -> tuple[str, ...]:
        """Settle the `facts`, and return the notices that need no run."""
        image, given = self._read()
        return self._plan(image, given).notices

    def earlier_doubts(self) -> tuple[Notice, ...]:
        """What decided the verdict of an output that is already there."""
        doubt = read_provenance(self.place.path).get("doubt")
        return (Notice(**json.loads(doubt)),) if doubt else ()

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

    def _read(self) -> tuple[Image, Recipe]:
        how, recipe, image = self._how, self._recipe, self._contents.read(self._series)
        if how.axes is not None:
            image, recipe = replace(image, axes=how.axes), replace(recipe, axes=None)
        elif image.origins.get("axes") == GUESSED and recipe.axes is None:
            count = image.size("C") * image.size("S")
            notice = Notice(
                f"The file does not name its axes, and its {count} planes were taken as colours "
                f"({image.axes}).",
                Kind.AXES,
                "check",
                "If they are a z stack, set axes.",
            )
            image = replace(image, notices=(*image.notices, notice))
        return selected(selected(image, "T", how.times), "C", how.channels), recipe

    def _plan(self, image: Image, given: Recipe) -> Plan:
        plan = prepare(image, given, self._how.optics)
        self.facts = facts_of(image, given, plan)
        return plan

    def _write(self, draft: Draft) -> Steps[tuple[str, ...]]:
        (image, given), how, writer = self._read(), self._how, self._writer
        image, names = loaded_if_small(image, self._contents.path), self.place.targets
        dtypes = {name: np.dtype(how.dtype if name == "restored" else "f4") for name in names}
        store = Store(draft.folder, dtypes, self.place.fingerprint)
        store.check_room(image.data.shape, writer.copies)
        if writer is not OME_ZARR:
            itemsize = max(dtype.itemsize for dtype in dtypes.values())
            check_file_size(self.place.path, math.prod(image.data.shape) * itemsize)
        plan = self._plan(image, given)
        axes = _labels(image.axes, plan.layout.axes)
        notices = () if IN_DEPTH in plan.notices else _axis_notices(image, plan.layout.axes)
        data, layout = reordered(image.data, replace(plan.layout, axes=axes), writer.order(axes))
        solving = execute(replace(plan, layout=layout), data, memory_budget(how.memory), store)
        result = yield from within(solving, 0, SOLVING_SHARE)

        notices += result.notices
        image = with_skew_of(with_optics_of(image, plan.given_psf), result.recipe.psf)
        entries = record(
            image,
            recipe=to_json(result.recipe),
            notices=" ".join(notices),
            summary=_summary(result),
            fingerprint=self.place.fingerprint,
        )
        if doubt := gravest(notices):
            entries["doubt"] = json.dumps(doubt.as_record())
        for done, name in enumerate(names):
            output = replace(
                image, data=store.arrays[name], axes=layout.axes, spacing=plan.recipe.spacing
            )
            steps = writer.write(draft.path(name), output, {**entries, "layer": name})
            yield from within(share(steps, done, len(names)), SOLVING_SHARE, 1)
        store.check_complete()
        return notices


def _summary(result: Result) -> str:
    misfit = f"The residual is {result.misfit:.2f} times the noise." if result.misfit else ""
    return f"{result.choice} {misfit}".strip()


def _labels(own: str, used: str) -> str:
    """A z axis keeps its name even if its planes were deblurred separately."""
    if "Z" in own and "Z" not in used and used[at := own.index("Z")] == "T":
        return f"{used[:at]}Z{used[at + 1 :]}"
    return used


def _axis_notices(image: Image, used: str) -> tuple[str, ...]:
    guesses = [AXIS_NAMES[b] for a, b in zip(image.axes, used, strict=True) if a == "Q"]
    notice = f"The file leaves axes unnamed; they were taken as {', '.join(guesses)} ({used})."
    return (Notice(notice, Kind.AXES, remedy="Set axes to change that."),) if guesses else ()


CHUNK_SIDE = 1024


def save_image(
    path: Path,
    image: Image,
    recipe: Recipe | None = None,
    sources: Iterable[Path] = (),
    **entries: str,
) -> Steps[tuple[str, ...]]:
    """The name decides the format, and plain .tif is ImageJ's. Return notices.

    An existing file is replaced, unless one of `sources` reads it. `entries` go into its record.
    """
    yield Progress(0, "Writing")
    writer = writer_for(path, imagej=None)
    place = Destination(path.absolute())
    place.check_apart(Guard(file for source in sources for file in files_read(source)))
    if recipe is not None:
        image = with_skew_of(with_optics_of(image, recipe.psf), recipe.psf)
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

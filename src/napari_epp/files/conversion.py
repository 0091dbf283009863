"""Deblur one file into another."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_epp.common import Progress, Steps, share, within
from napari_epp.errors import check_choice
from napari_epp.files import ome_zarr, tiff_writer
from napari_epp.files.destination import Destination
from napari_epp.files.reading import open_image
from napari_epp.files.recipes import to_json
from napari_epp.stacks import (
    AXIS_NAMES,
    Image,
    Recipe,
    Store,
    add_levels,
    execute,
    memory_budget,
    prepare,
    reordered,
)
from napari_epp.version import code_digest, version

DTYPES = ("float32", "uint8", "uint16", "int16", "uint32", "int32")


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How files are read and written. `axes` replaces what a file says of its own."""

    series: int | None = None
    axes: str | None = None
    components: bool = False
    dtype: str = "float32"
    overwrite: bool = False
    memory: str | int | None = None

    def __post_init__(self) -> None:
        check_choice("dtype", self.dtype, DTYPES)
        memory_budget(self.memory)


def destination(source: Path, output: Path, recipe: Recipe, how: FileOptions) -> Destination:
    """The fingerprint covers all that decides the pixels: input, recipe, options and code."""
    stats = [p.stat() for p in (source.rglob("*") if source.is_dir() else [source]) if p.is_file()]
    state = sum(s.st_size for s in stats), max((s.st_mtime_ns for s in stats), default=0)
    facts = source.name, state, to_json(recipe), how.series, how.axes, how.dtype, how.components
    fingerprint = hashlib.sha256(json.dumps([code_digest(), facts]).encode()).hexdigest()
    return Destination(output.absolute(), how.components, fingerprint)


def convert(source: Path, output: Path, recipe: Recipe, how: FileOptions) -> Steps[tuple[str, ...]]:
    yield Progress(0, "Reading")
    place = destination(source, output, recipe, how)
    place.check_free(source, how.overwrite)
    if (notices := place.ready_notices()) is None:
        image = open_image(source, how.series)
        if how.axes is not None:
            image, recipe = replace(image, axes=how.axes), replace(recipe, axes=None)
        dtypes = {n: np.dtype(how.dtype if n == "restored" else "f4") for n in place.targets}
        store = Store(place.work, dtypes, place.fingerprint)
        try:
            notices = yield from _draft(image, recipe, store, place, memory_budget(how.memory))
        except BaseException:
            if not any(place.work.glob("done/*")):  # nothing to resume from
                store.clear()
            raise
        place.mark_ready(notices)
    place.publish()
    return notices


def _draft(
    image: Image, recipe: Recipe, store: Store, place: Destination, memory: int
) -> Steps[tuple[str, ...]]:
    store.check_room(image.data.shape, copies=1 if place.is_zarr else 2)
    plan = prepare(image, recipe)
    axes, notices = _labels(image.axes, plan.layout.axes), _axis_notices(image, plan.layout.axes)
    if place.is_zarr:
        ome_zarr.check_axes(axes)
    order = ome_zarr.AXIS_ORDER if place.is_zarr else tiff_writer.page_order(axes)
    data, layout = reordered(image.data, replace(plan.layout, axes=axes), order)
    result = yield from within(execute(replace(plan, layout=layout), data, memory, store), 0, 0.95)

    notices += result.notices
    provenance = {
        "version": version(),
        "source": image.name,
        "recipe": to_json(result.recipe),
        "notices": " ".join(notices),
        "fingerprint": place.fingerprint,
    }
    for done, name in enumerate(place.targets):
        output = replace(
            image, data=store.arrays[name], axes=layout.axes, spacing=plan.recipe.spacing
        )
        steps = _write(name, output, store, place, {**provenance, "layer": name})
        yield from within(share(steps, done, len(place.targets)), 0.95, 1)
    return notices


def _write(
    name: str, output: Image, store: Store, place: Destination, provenance: dict[str, str]
) -> Steps[None]:
    if place.is_zarr:
        levels = yield from add_levels(store, name, output.axes)
        ome_zarr.describe(place.draft(name), output, levels, provenance)
    else:
        yield from tiff_writer.write_tiff(place.draft(name), output, provenance)


def _labels(own: str, used: str) -> str:
    """A z axis keeps its name even if its planes were deblurred separately."""
    if "Z" in own and "Z" not in used and used[at := own.index("Z")] == "T":
        return f"{used[:at]}Z{used[at + 1 :]}"
    return used


def _axis_notices(image: Image, used: str) -> tuple[str, ...]:
    guesses = [AXIS_NAMES[b] for a, b in zip(image.axes, used, strict=True) if a == "Q"]
    notice = f"The file leaves axes unnamed; they were taken as {', '.join(guesses)} ({used})."
    return (f"{notice} Set axes to change that.",) if guesses else ()

"""Write an image as it is, calibrated and with its optics."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_epp.common import Progress, Sliceable, Steps
from napari_epp.files.destination import Destination
from napari_epp.files.disk import check_file_size
from napari_epp.files.inputs import Guard
from napari_epp.files.open import files_read
from napari_epp.files.provenance import record, with_optics_of
from napari_epp.files.recipes import to_json
from napari_epp.files.writers import OME_ZARR, PNG, writer_for
from napari_epp.images import Excerpt, Image, Layout, reordered
from napari_epp.plans import Recipe, with_skew_of
from napari_epp.runs import Store, blocks_of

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

"""Open any supported image. Large ones are read on demand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from napari_epp.errors import InputError
from napari_epp.files.folders import planes_in
from napari_epp.files.formats.damage import explained, losses_in
from napari_epp.files.formats.micro_manager import INDEX
from napari_epp.files.formats.ome_zarr import DESCRIPTIONS
from napari_epp.files.formats.processing import restorer_named_in
from napari_epp.files.formats.series import Series
from napari_epp.files.formats.table import FORMAT_NAMES, SUFFIXES, format_of, is_one_image
from napari_epp.files.formats.vocabulary import with_inferred_kind
from napari_epp.files.numbering import natural_order
from napari_epp.files.planes import common_name, stack_of
from napari_epp.files.provenance import with_record
from napari_epp.images import Excerpt, Image, active_client
from napari_epp.notices import Kind, Notice

READ_AT_ONCE = 2**25  # bytes

Source: TypeAlias = Path | Sequence[Path]  # several files, or a plain folder, make one stack


@dataclass(frozen=True)
class Contents:
    """What a source holds. `path` stands for it in messages."""

    path: Path
    name: str
    format: str
    series: list[Series]
    rows: str = ""

    @property
    def files(self) -> set[Path]:
        """Every file and folder that any of its series reads."""
        return {self.path, *(file for one in self.series for file in one.files)}

    def number(self, wanted: int | None) -> int:
        """The series to read: by default the first that lies in the file itself."""
        if wanted is None:
            return next((number for number, one in enumerate(self.series) if one.is_own), 0)
        if not 0 <= wanted < len(self.series):
            raise InputError(
                f"There is no series {wanted}; choose one from 0 to {len(self.series) - 1}."
            )
        return wanted

    def read(self, wanted: int | None) -> Image:
        """That series, with its pixels left in the file."""
        number = self.number(wanted)
        with explained(self.path) as heard:
            image = with_record(self.series[number].read(), self.path)
        if not image.restored_by and (
            who := restorer_named_in(self.series[number].name, self.name)
        ):
            origins = {**image.origins, "restored_by": "its name"}
            image = replace(image, restored_by=who, origins=origins)
        notices = image.notices + losses_in(heard)
        if wanted is None and sum(one.is_own for one in self.series) > 1:
            finding = (
                f"The file holds {len(self.series)} series, and only series {number} was read."
            )
            notices += (Notice(finding, Kind.FILE, remedy="Set series to choose another, or all."),)
        channels = tuple(map(with_inferred_kind, image.channels))
        return replace(image, name=self.name, channels=channels, notices=notices)


def open_image(source: Source, series: int | None = None, *, lazy: bool = False) -> Image:
    """The image with its metadata. `lazy` leaves even small files unread where it can."""
    contents = contents_of(source)
    image = contents.read(series)
    return image if lazy else loaded_if_small(image, contents.path)


def loaded_if_small(image: Image, path: Path) -> Image:
    size = math.prod(image.data.shape) * image.data.dtype.itemsize
    if size > READ_AT_ONCE or active_client() is not None:
        return image
    with explained(path):
        return replace(image, data=np.asarray(Excerpt(image.data)))


def files_read(path: Path) -> set[Path]:
    """That file or folder, and any others that opening it reads."""
    try:
        return contents_of(path).files
    except (InputError, OSError):
        return {path}


def list_series(path: str | PathLike[str]) -> list[str]:
    """List the images that a file holds: its scenes, positions or wells.

    Parameters
    ----------
    path : path
        An image file, or an OME-Zarr folder.

    Returns
    -------
    list of str
        The name of each, which may be empty. Its place in the list is its `series` number.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/cells.npy", np.ones((32, 32)))
    ...     len(list_series(f"{folder}/cells.npy"))
    1
    """
    return [one.name for one in contents_of(Path(path)).series]


def contents_of(source: Source, axes: str | None = None) -> Contents:
    """`axes` are the user's, which order a stack of files if nothing else does."""
    paths = [source] if isinstance(source, Path) else list(dict.fromkeys(source))
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist; check the path.")
    if len(paths) != 1:
        return _stack(paths, axes)
    path = paths[0].absolute()
    # A file dialog cannot pick a folder, so an OME-Zarr may be given by the description in it.
    path = path.parent if path.name in DESCRIPTIONS else path
    if path.is_dir() and not is_one_image(path):
        return _stack(planes_in(path), axes, path.resolve().name)
    kind = format_of(path)
    with explained(path):
        if not (series := kind.series(path)):
            raise ValueError("it holds no image")
    name = path.parent.name if path.name == INDEX else stem(path)
    return Contents(path, name, kind.name, series, kind.rows)


def stem(path: Path) -> str:
    name = path.stem if path.suffix.lower() in SUFFIXES else path.name
    for ending in (".ome", ".companion"):
        name = name[: -len(ending)] if name.lower().endswith(ending) else name
    return name


def _stack(paths: list[Path], axes: str | None, name: str = "") -> Contents:
    if not paths:
        raise InputError(f"There are no images in {name or 'the list'}; give {FORMAT_NAMES}.")
    paths = sorted((path.absolute() for path in paths), key=natural_order)
    first = contents_of(paths[0])
    if set(paths) <= first.files:  # an OME set says for itself how its files fit together
        return replace(first, name=name or first.name)
    series = Series("", partial(stack_of, paths, _plane, axes), tuple(paths))
    return Contents(
        paths[0], name or common_name(paths), f"{first.format} files", [series], first.rows
    )


def _plane(path: Path) -> Image:
    return contents_of(path).read(None)

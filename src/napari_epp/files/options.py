"""How files are read and written."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from napari_epp.errors import InputError, check_choice, check_flag, check_number
from napari_epp.images import memory_budget

DTYPES = ("float32", "uint8", "uint16", "int16", "uint32", "int32")


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """`axes` replaces what a file says of its own.

    `optics` are fields of `psf.Microscope` for a recipe without a PSF; the file gives the others.
    `protected` are further files that no output may replace, such as a PSF's.
    """

    series: int | Literal["all"] | None = None
    axes: str | None = None
    times: Sequence[int] | None = None
    channels: Sequence[int] | None = None
    optics: Mapping[str, Any] = field(default_factory=dict)
    components: bool = False
    uncertainty: bool = False
    dtype: str = "float32"
    imagej: bool = False
    overwrite: bool = False
    memory: str | int | None = None
    protected: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        check_choice("dtype", self.dtype, DTYPES)
        memory_budget(self.memory)
        if self.series not in (None, "all"):
            object.__setattr__(self, "series", int(check_number("series", self.series, whole=True)))
        for name in ("uncertainty", "imagej"):
            object.__setattr__(self, name, check_flag(name, getattr(self, name)))
        for name in ("times", "channels"):
            if (given := getattr(self, name)) is not None:
                entries = given if isinstance(given, Iterable) else [given]
                numbers = tuple(int(check_number(name, n, 0, whole=True)) for n in entries)
                if not numbers:
                    raise InputError(f"{name} is empty; give their numbers, counting from 0.")
                object.__setattr__(self, name, numbers)

    @property
    def others(self) -> tuple[str, ...]:
        """The outputs besides the restored image."""
        components = ("smooth", "correction") if self.components else ()
        return components + ("uncertainty",) * self.uncertainty

"""Array types and the stepping protocol that every layer shares."""

from collections.abc import Generator
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]


class Sliceable(Protocol):
    """A NumPy, dask or zarr array: anything that can be read a window at a time."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, index: Any, /) -> Any: ...


class Progress(NamedTuple):
    """How far a computation has come."""

    fraction: float
    stage: str


# A computation that yields between steps and returns its result. Closing it cancels it.
Steps: TypeAlias = Generator[Progress, None, T]


def finish(steps: Steps[T]) -> T:
    """Run a stepped computation to its end."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: T = stop.value
            return result


def share(steps: Steps[T], index: int, count: int) -> Steps[T]:
    """Report `steps` as number `index` of `count` equal parts of a longer computation."""
    try:
        while True:
            fraction, stage = next(steps)
            yield Progress((index + fraction) / count, stage)
    except StopIteration as stop:
        result: T = stop.value
        return result
    finally:
        steps.close()


def along(axis: int, ndim: int) -> Shape:
    """The shape that makes a vector broadcast along one axis."""
    return tuple(-1 if other == axis % ndim else 1 for other in range(ndim))

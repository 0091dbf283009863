"""Choose among the several images that one file may hold."""

from napari_epp.errors import InputError


def choose_series(wanted: int | None, count: int) -> tuple[int, tuple[str, ...]]:
    """The series' number, and a notice if the choice was not the user's."""
    if wanted is None:
        notice = f"The file holds {count} series, and the first (series 0) was read."
        return 0, (notice,) if count > 1 else ()
    if not 0 <= wanted < count:
        raise InputError(f"There is no series {wanted}; choose one from 0 to {count - 1}.")
    return wanted, ()

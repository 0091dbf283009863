"""Say how long a run will still take, from the pace that it has kept on this machine."""

import time
from collections.abc import Callable

from napari_epp.common import Progress, Steps, T, relayed

SETTLING_SECONDS = 3.0
WORTH_SAYING = 30.0  # seconds in all


def with_time_left(steps: Steps[T], clock: Callable[[], float] = time.monotonic) -> Steps[T]:
    """The pace counts from the first progress, as reading and compiling may come before it."""
    first: tuple[float, float] | None = None

    def timed(fraction: float, stage: str) -> Progress:
        nonlocal first
        if first is None and fraction > 0:
            first = fraction, clock()
        if first and fraction > first[0] and (spent := clock() - first[1]) >= SETTLING_SECONDS:
            whole = spent / (fraction - first[0])
            if whole >= WORTH_SAYING:
                stage = f"{stage}, about {_rounded(whole * (1 - fraction))} left"
        return Progress(fraction, stage)

    return relayed(steps, timed)


def _rounded(seconds: float) -> str:
    if seconds < 55:
        return f"{10 * max(round(seconds / 10), 1)} s"
    return f"{round(seconds / 60)} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"

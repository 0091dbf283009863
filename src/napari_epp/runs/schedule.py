"""Run numbered, stepped tasks on dask: in this process's threads, or on the active cluster."""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Generic

from napari_epp.common import Progress, Steps, T, finish
from napari_epp.errors import InputError
from napari_epp.images import Excerpt, active_client
from napari_epp.numerics import allowed_threads, thread_limit

GRAPH_SIZE = 2048  # tasks in one graph, which keeps the scheduler's memory flat
POLL_SECONDS = 0.1
WORKER_SECONDS = 20.0  # for which a cluster may be without workers


@dataclass(frozen=True)
class Tasks(Generic[T]):
    """Numbered tasks. `work(number, excerpt(number))` runs anywhere; `collect` gets its result."""

    stage: str
    numbers: Sequence[int]
    excerpt: Callable[[int], Excerpt]
    work: Callable[..., Steps[T]]
    collect: Callable[[int, T], None] = lambda number, result: None
    extras: Callable[[int], tuple[Any, ...]] = lambda number: ()  # further arguments of `work`

    def run(self, parallel: int) -> Steps[None]:
        client, count = active_client(), len(self.numbers)
        if count == 1 and client is None:
            number = self.numbers[0]
            self.collect(number, (yield from self._steps(number)))
            return
        for start in range(0, count, GRAPH_SIZE):
            batch = self.numbers[start : start + GRAPH_SIZE]
            steps = self._on_cluster(batch, client) if client else self._in_threads(batch, parallel)
            with closing(steps):
                for done in steps:
                    yield Progress((start + done) / count, self.stage)

    def _steps(self, number: int) -> Steps[T]:
        return self.work(number, self.excerpt(number), *self.extras(number))

    def _in_threads(self, batch: Sequence[int], parallel: int) -> Generator[float]:
        """Yield how many tasks are done, counting fractions."""
        import dask.threaded  # `dask.compute` would load all of dask.distributed too

        stop, fractions = threading.Event(), dict.fromkeys(batch, 0.0)
        threads_each = max(allowed_threads() // parallel, 1)

        def task(number: int) -> None:
            def watch(progress: Progress) -> None:
                if stop.is_set():
                    raise CancelledError
                fractions[number] = progress.fraction

            with thread_limit(threads_each):
                self.collect(number, finish(self._steps(number), watch))
            fractions[number] = 1.0

        graph = {("block", n): (task, n) for n in batch}
        with ThreadPoolExecutor(parallel) as pool, ThreadPoolExecutor(1) as driver:
            try:
                running = driver.submit(dask.threaded.get, graph, list(graph), pool=pool)
                while wait([running], POLL_SECONDS).not_done:
                    yield sum(fractions.values())
                running.result()
            finally:
                stop.set()

    def _on_cluster(self, batch: Sequence[int], client: Any) -> Generator[float]:
        import dask

        work = dask.delayed(_Opaque(self.work), traverse=False)
        graph = [
            dask.delayed(_on_worker)(work, n, self.excerpt(n).for_worker(), _Opaque(self.extras(n)))
            for n in batch
        ]
        pending = dict(zip(client.compute(graph), batch, strict=True))
        deadline = time.monotonic() + WORKER_SECONDS
        try:
            while pending:
                time.sleep(POLL_SECONDS)
                if _has_workers(client):
                    deadline = time.monotonic() + WORKER_SECONDS
                elif time.monotonic() > deadline:
                    raise InputError(
                        f"The cluster at {client.scheduler.address} has no workers; start some "
                        "with `dask worker`, and run it again."
                    )
                for future in [future for future in pending if future.done()]:
                    self.collect(pending.pop(future), future.result())
                yield len(batch) - len(pending)
        finally:
            client.cancel(list(pending))


def _has_workers(client: Any) -> bool:
    """Return whether the cluster has workers, or starts its own, perhaps through a queue."""
    starts_some = any(getattr(client.cluster, name, None) for name in ("plan", "_adaptive"))
    return starts_some or bool(client.nthreads())


class _Opaque:
    """Keeps dask from looking into a value, or taking a function for a task."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _on_worker(wrapped: _Opaque, number: int, pixels: Any, extras: _Opaque) -> Any:
    with thread_limit(1):
        return finish(wrapped.value(number, pixels, *extras.value))

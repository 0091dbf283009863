"""Run numbered, stepped tasks on dask: in this process's threads, or on the active cluster."""

import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import closing
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, Generic

from napari_epp.common import Progress, Steps, T, each_within, finish, relayed, share
from napari_epp.errors import InputError
from napari_epp.images import Excerpt, active_client
from napari_epp.numerics import allowed_threads, thread_limit

GRAPH_SIZE = 2048  # tasks in one graph, which keeps the scheduler's memory flat
POLL_SECONDS = 0.1
WORKER_SECONDS = 20.0  # for which a cluster may be without workers


def side_by_side(
    work: Callable[[T], Steps[None]], items: Sequence[T], parallel: int
) -> Steps[None]:
    """Do the work for each item in this process, for at most `parallel` of them at a time."""
    if (parallel := min(parallel, len(items), allowed_threads())) <= 1:
        for done, item in enumerate(items):
            yield from share(work(item), done, len(items))
        return
    for start in range(0, len(items), GRAPH_SIZE):
        with closing(_in_threads(work, items[start : start + GRAPH_SIZE], parallel)) as steps:
            for count, stage in steps:
                yield Progress((start + count) / len(items), stage)


def _in_threads(work: Callable[[T], Steps[None]], items: Sequence[T], parallel: int) -> Steps[None]:
    """Yield how many items are done, counting fractions, and the stage of the oldest one."""
    import dask.threaded  # `dask.compute` would load all of dask.distributed too

    stop, cores, finished = threading.Event(), allowed_threads(), list[int]()
    running: dict[int, Progress] = {}

    def task(number: int) -> None:
        def share_of_cores() -> Any:
            """Divide the cores anew at each step, so that the last tasks get the idle ones."""
            lanes = min(parallel, len(items) - len(finished))
            return thread_limit((cores + sorted(running).index(number)) // lanes)

        def watch(progress: Progress) -> None:
            if stop.is_set():
                raise CancelledError
            running[number] = progress

        watch(Progress(0, ""))
        finish(each_within(work(items[number]), share_of_cores), watch)
        del running[number]
        finished.append(number)

    def next_task() -> None:  # dask would start them in an order of its own
        context.copy().run(task, next(numbers))  # which tells whether this is a caller's dask task

    numbers, context = iter(range(len(items))), copy_context()
    graph = {("task", number): (next_task,) for number in range(len(items))}
    with ThreadPoolExecutor(parallel) as pool, ThreadPoolExecutor(1) as driver:
        try:
            future = driver.submit(dask.threaded.get, graph, list(graph), pool=pool)
            while wait([future], POLL_SECONDS).not_done:
                if now := [step for step in list(running.values()) if step.stage]:
                    yield Progress(len(finished) + sum(step.fraction for step in now), now[0].stage)
            future.result()
        finally:
            stop.set()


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
        count = len(self.numbers)
        if (client := active_client()) is None:
            steps = side_by_side(self._steps, self.numbers, parallel)
            if count > 1:
                steps = relayed(steps, lambda fraction, _: Progress(fraction, self.stage))
            yield from steps
            return
        for start in range(0, count, GRAPH_SIZE):
            with closing(self._on_cluster(self.numbers[start:][:GRAPH_SIZE], client)) as counts:
                for done in counts:
                    yield Progress((start + done) / count, self.stage)

    def _steps(self, number: int) -> Steps[None]:
        steps = self.work(number, self.excerpt(number), *self.extras(number))
        self.collect(number, (yield from steps))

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

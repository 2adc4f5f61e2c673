"""Spread trajectories over threads, or over any concurrent.futures.Executor, and stop them on request."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from homps_core import checks
from homps_run.job import Batch

BATCH_SECONDS = 0.2  # long enough to hide the cost of handing out work, short enough to balance it
BATCH_NUMBERS = 2**18  # of noise and output in one batch, which bounds the memory
GRACE_SECONDS = 0.5  # how long a stop waits for the trajectories that are already complete
TICK_SECONDS = 0.1  # between looks at the stop flag
SIGNALS = (signal.SIGINT, signal.SIGTERM)

Runner = Callable[[Sequence[int], np.ndarray], Batch]  # from indices and the stop flag; it must pickle
_displaced: list[dict[int, Any]] = []  # the signal handlers that ours stand in for, outermost first


def _restore_in_child() -> None:
    """A forked worker has no run to save, so it gets back the handlers that the program had."""
    for number, handler in _displaced[0].items() if _displaced else ():
        signal.signal(number, handler)
    _displaced.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)


@contextmanager
def on_signals(handler: Callable[..., Any]) -> Iterator[None]:
    """Let `handler` deal with Ctrl-C and SIGTERM. Only the main thread can."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {int(number): signal.signal(number, handler) or signal.SIG_DFL for number in SIGNALS}
    _displaced.append(before)
    try:
        yield
    finally:
        _displaced.pop()
        for number, old in before.items():
            signal.signal(number, old)


def available_cores() -> int:
    """The cores that this process may use, which a scheduler can restrict."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _work(run: Runner, indices: list[int], stop: np.ndarray) -> tuple[Batch, float]:
    _libraries().limit(limits=1, user_api="blas")
    started = time.perf_counter()
    return run(indices, stop), time.perf_counter() - started


class Task:
    """`count` trajectories of one kind, each of which holds `size` numbers while it runs."""

    def __init__(self, run: Runner, size: int, indices: Iterable[int], count: int) -> None:
        self.run = run
        self.indices = iter(indices)
        self.count = self.left = count
        self.batch = 1
        self.largest_batch = max(1, BATCH_NUMBERS // size)
        self.seconds_each = np.inf  # the least seen, which leaves out any compilation


class Pool:
    """A context in which BLAS has one thread and `map` runs trajectories. `workers` is how many run at once."""

    def __init__(self, workers: int | None = None, executor: Executor | None = None) -> None:
        if workers is None:
            workers = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", available_cores())
        self.workers = checks.integer("workers", workers, 1)
        self.executor = executor or ThreadPoolExecutor(self.workers)
        self.stop = np.zeros(1, np.uint8)  # kernels in this process look at it on every step
        self._exit = ExitStack()
        if executor is None:
            self._exit.callback(self.executor.shutdown, wait=False, cancel_futures=True)

    def __enter__(self) -> "Pool":
        self._exit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop[0] = 1
        self._exit.close()

    def request_stop(self, *_: Any) -> None:
        """As a signal handler, this ends `map` in good order, so that no statistics are left half updated."""
        self.stop[0] = 1

    def map(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Batch | None]]:
        """Yield (number of the task, batch) as batches finish, and (0, None) on every idle tick.

        The tasks advance abreast, so that a run that is stopped has some of each.
        """
        running: dict[Future, int] = {}
        try:
            while not self.stop[0]:
                while len(running) < 2 * self.workers and any(task.left for task in tasks):
                    number = max(range(len(tasks)), key=lambda i: tasks[i].left / max(tasks[i].count, 1))
                    task = tasks[number]
                    chunk = list(islice(task.indices, max(1, min(task.batch, task.left // (2 * self.workers)))))
                    running[self.executor.submit(_work, task.run, chunk, self.stop)] = number
                    task.left -= len(chunk)
                if not running:
                    return
                finished = wait(running, TICK_SECONDS, FIRST_COMPLETED).done
                for future in sorted(finished, key=lambda f: f.exception() is not None):  # failures last
                    number = running.pop(future)
                    if future.exception() and self.stop[0]:  # the signal reached the worker too
                        continue
                    batch, seconds = future.result()
                    if len(batch.indices):
                        task, each = tasks[number], seconds / len(batch.indices)
                        task.seconds_each = min(task.seconds_each, each)
                        task.batch = int(np.clip(BATCH_SECONDS / each, 1, task.largest_batch))
                    yield number, batch
                if not finished:
                    yield 0, None
            started = [future for future in running if not future.cancel()]
            yield from ((running[f], f.result()[0]) for f in wait(started, GRACE_SECONDS).done if not f.exception())
        finally:
            for future in running:
                future.cancel()

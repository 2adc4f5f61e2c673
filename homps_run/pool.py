"""Spread trajectories over threads, or over any concurrent.futures.Executor, and stop them on request."""

import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from homps_core import checks
from homps_run.job import Batch, Job

BATCH_SECONDS = 0.2  # long enough to hide the cost of handing out work, short enough to balance it
BATCH_NUMBERS = 2**18  # of noise and output in one batch, which bounds the memory
GRACE_SECONDS = 0.5  # how long a stop waits for the trajectories that are already complete


def available_cores() -> int:
    """The cores that this process may use, which a scheduler can restrict."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _work(job: Job, seed: int, indices: list[int], stop: np.ndarray) -> tuple[Batch, float]:
    _libraries().limit(limits=1, user_api="blas")
    started = time.perf_counter()
    return job.run(seed, indices, stop), time.perf_counter() - started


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

    @contextmanager
    def stopping_on_signals(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM end `map` in good order, so that no statistics are left half updated."""

        def handle(*_: Any) -> None:
            self.stop[0] = 1

        with ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    restore.callback(signal.signal, number, signal.signal(number, handle) or signal.SIG_DFL)
            yield

    def map(self, job: Job, seed: int, indices: Iterable[int], count: int) -> Iterator[Batch | None]:
        """Yield the `count` trajectories in batches as they finish, and None on every idle tick."""
        waiting, size, running = iter(indices), 1, set[Future]()
        most = max(1, BATCH_NUMBERS // job.size)
        try:
            while not self.stop[0]:
                while count and len(running) < 2 * self.workers:
                    chunk = list(islice(waiting, max(1, min(size, count // (2 * self.workers)))))
                    running.add(self.executor.submit(_work, job, seed, chunk, self.stop))
                    count -= len(chunk)
                if not running:
                    return
                finished, running = wait(running, 0.1, FIRST_COMPLETED)
                for future in sorted(finished, key=lambda f: f.exception() is not None):  # failures last
                    if future.exception() and self.stop[0]:  # the signal reached the worker too
                        break
                    batch, seconds = future.result()
                    size = int(np.clip(BATCH_SECONDS * len(batch.indices) / seconds, 1, most))
                    yield batch
                if not finished:
                    yield None
            started = [future for future in running if not future.cancel()]
            yield from (f.result()[0] for f in wait(started, GRACE_SECONDS).done if not f.exception())
        finally:
            for future in running:
                future.cancel()

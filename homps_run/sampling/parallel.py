"""Spread work over threads or an Executor, and stop it on request."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from homps_core import checks, memory

GRACE_SECONDS = 0.5  # how long a stop waits for the trajectories that are already complete
# Once it has freed an array this large, glibc keeps such memory. A cheap batch then no longer pays for fresh pages.
KEPT_BYTES = 2**24
TICK_SECONDS = 0.1  # between looks at the stop flag
INTERRUPTS = (signal.SIGINT, signal.SIGTERM)

_displaced: list[dict[int, Any]] = []  # the signal handlers that ours stand in for, outermost first


def _restore_in_child() -> None:
    """A forked worker has no run to save, so it gets back the handlers that the program had."""
    for number, handler in _displaced[0].items() if _displaced else ():
        signal.signal(number, handler)
    _displaced.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore_in_child)


@contextmanager
def on_interrupt(handler: Callable[..., Any]) -> Iterator[None]:
    """Let `handler` deal with Ctrl-C and SIGTERM. Only the main thread can."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {int(number): signal.signal(number, handler) or signal.SIG_DFL for number in INTERRUPTS}
    _displaced.append(before)
    try:
        yield
    finally:
        _displaced.pop()
        for number, old in before.items():
            signal.signal(number, old)


def available_cores() -> int:
    """The cores that this process may use, which a scheduler or a container can restrict."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(np.ceil(min(cores, memory.cpu_quota())))


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _work(call: Callable[[np.ndarray], Any], stop: np.ndarray) -> Any:
    _libraries().limit(limits=1, user_api="blas")
    return call(stop)


class Pool:
    """A context in which BLAS has one thread and `map` runs trajectories. `workers` is how many run at once."""

    def __init__(self, workers: int | None = None, executor: Executor | None = None) -> None:
        if workers is None:
            workers = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", available_cores())
        self.workers = checks.integer("workers", workers, 1)
        # Those that share a process's memory. Each MPI rank knows its share of the node by itself.
        self.sharing = 1 if type(executor).__module__.startswith("mpi4py") else min(self.workers, available_cores())
        self.executor = executor or ThreadPoolExecutor(self.workers)
        self.stop = np.zeros(1, np.uint8)  # kernels in this process look at it on every step
        self.in_this_thread = executor is None and vars(numba.config)["DISABLE_JIT"]  # where a debugger looks
        self._exit = ExitStack()
        if executor is None:
            self._exit.callback(self.executor.shutdown, wait=False, cancel_futures=True)

    def __enter__(self) -> "Pool":
        np.empty(KEPT_BYTES, np.uint8)
        self._exit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop[0] = 1
        self._exit.close()

    def request_stop(self, *_: Any) -> None:
        """As a signal handler, this ends `map` in good order, so that no statistics are left half updated."""
        self.stop[0] = 1

    def map(self, calls: Iterable[Callable[[np.ndarray], Any]]) -> Iterator[Any]:
        """Yield what each call returns as it ends, and None on every idle tick. A call is given the stop flag."""
        if self.in_this_thread:
            yield from (call(self.stop) for call in calls if not self.stop[0])
            return
        calls, running = iter(calls), set[Future]()
        try:
            while not self.stop[0]:
                for call in islice(calls, 2 * self.workers - len(running)):
                    running.add(self.executor.submit(_work, call, self.stop))
                if not running:
                    return
                finished, running = wait(running, TICK_SECONDS, FIRST_COMPLETED)
                for future in sorted(finished, key=lambda f: f.exception() is not None):  # failures last
                    if not (future.exception() and self.stop[0]):  # else the signal reached the worker too
                        yield future.result()
                if not finished:
                    yield None
            started = [future for future in running if not future.cancel()]
            yield from (future.result() for future in wait(started, GRACE_SECONDS).done if not future.exception())
        finally:
            for future in running:
                future.cancel()

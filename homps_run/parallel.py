"""Spread work over threads, an Executor or MPI ranks, show how far it is, and stop it on request."""

import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from homps_core import checks

GRACE_SECONDS = 0.5  # how long a stop waits for the trajectories that are already complete
# Once it has freed an array this large, glibc keeps such memory. A cheap batch then no longer pays for fresh pages.
KEPT_BYTES = 2**24
TICK_SECONDS = 0.1  # between looks at the stop flag
INTERRUPTS = (signal.SIGINT, signal.SIGTERM)

_displaced: list[dict[int, Any]] = []  # the signal handlers that ours stand in for, outermost first

COUNTERS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
STOPPED = 130  # the exit status after a signal

LOG_SECONDS = 30  # between updates of a bar that goes into a file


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
    """The cores that this process may use, which a scheduler can restrict."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def _copies() -> tuple[int, str]:
    """How many the launcher has started, and the variable that says so."""
    counts = {name: int(value) for name in COUNTERS if (value := os.environ.get(name, "")).isdigit()}
    return max(((count, name) for name, count in counts.items()), default=(1, ""))


def _world() -> Any:
    """MPI's communicator, or why there is none that joins the copies."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "mpi4py or its MPI library is missing"
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else "MPI's world has only one rank"


def start(words: list[str], read: Callable[[list[str]], Namespace], run: Callable[[Executor | None], int]) -> int:
    """Copies with equal flags make one run, in which rank 0 hands out the work. Others need their own shards.

    Starting MPI can abort a task that has no need of it, so the flags are read first.
    """
    args = read(words)
    if "mpi4py.futures" in sys.orig_argv:  # the other ranks are waiting for work already
        from mpi4py.futures import MPIPoolExecutor

        with MPIPoolExecutor() as executor:
            return run(executor)

    copies, counter = _copies()
    if copies < 2 or args.merge or args.redraw or (args.shard and args.shard[1] >= copies):
        return run(None)
    world = _world()
    if isinstance(world, str):
        raise ValueError(
            f"{counter} is {copies}, but {world}, so all tasks would run the same trajectories; "
            "give each its own --shard I/N, or start one task"
        )
    if any(theirs != words for theirs in world.allgather(words)):
        raise ValueError("the MPI ranks have different flags; give all the same, or each its own --shard I/N")
    return _together(world, run)


def _together(world: Any, run: Callable[[Executor | None], int]) -> int:
    from mpi4py.futures import MPICommExecutor

    if world.rank:  # a signal reaches every rank, and rank 0 must have time to save
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    executor: Any
    with MPICommExecutor() as executor:
        status = 0 if executor is None else run(executor)
        if status == STOPPED:
            world.Abort(status)
    return status


class Progress:
    """`shown` is a bool, or a function that takes each message in place of the screen."""

    def __init__(self, shown: bool | Callable[[str], None]) -> None:
        self.shown = shown
        self.notebook = "ipykernel" in sys.modules
        self.stream = sys.stdout if self.notebook else sys.stderr  # a notebook paints stderr red
        self._passing: Any = None

    def say(self, message: str) -> None:
        if self._passing is not None:
            self._passing.clear()
        if callable(self.shown):
            self.shown(message)
        elif self.shown:
            print(message, file=self.stream, flush=True)

    def bar(self, layout: str, passing: bool = False, **options: Any) -> Any:
        """A `passing` bar makes room for messages, leaves no trace, and stays out of log files."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the plain bar and a complaint
            from tqdm.auto import tqdm
        logged = not self.notebook and not self.stream.isatty()
        if logged:
            options |= {"mininterval": LOG_SECONDS, "maxinterval": LOG_SECONDS, "delay": LOG_SECONDS}
        hidden = not self.shown or (passing and logged)
        bar = tqdm(file=self.stream, disable=hidden, leave=not passing, bar_format=layout, miniters=0, **options)
        self._passing = bar if passing else None
        return bar


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"

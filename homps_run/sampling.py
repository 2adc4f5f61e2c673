"""Fill levels with trajectories, on the run's workers."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from fitting import Decomposition
from homps_core.equation import WORK
from homps_core.sector import Unfit
from homps_run.averages import Averages, Level, Moments, empty_sums
from homps_run.parallel import Pool, Progress
from homps_run.problem import Problem
from homps_run.propagation import Batch, Propagation
from homps_run.settings import Settings

SECOND = 1e9  # operations: about what one core does in that time. Work is counted, so that all machines decide alike.
BATCH_WORK = 0.2 * SECOND  # long enough to hide the cost of handing out work, short enough to balance it
BATCH_NUMBERS = 2**19  # of noise and output in one batch, which bounds the memory
MANY_DIVERGED = 16  # with this many, and no fewer than are sound, a run at its final settings gives up


@dataclass
class Queue:
    """The trajectories that one level still lacks."""

    level: Level
    pair: list[Propagation]  # its own, and any partners'
    indices: Iterator[int]
    left: int
    total: int


class Sampler:
    """Keeps the propagations of the settings that are in use, and runs them."""

    def __init__(self, problem: Problem, pool: Pool, progress: Progress) -> None:
        self.problem, self.pool, self.progress = problem, pool, progress
        self.tick: Callable[[], None] = lambda: None  # is called whenever a batch is in, and while none is
        self.work = 0.0  # operations so far, and
        self.seconds = 0.0  # the time that they took, which serves only for forecasts
        self._propagations: dict[Settings, Propagation] = {}
        self._announced: set[str] = set()

    def propagation(
        self, settings: Settings, fits: Sequence[Decomposition] | None = None, most: float = np.inf
    ) -> Propagation:
        """A stored run brings its own `fits`. A direct hierarchy of more than `most` equations raises Unfit."""
        key = settings.numerics()
        if key not in self._propagations:
            fits = self.problem.decompose(settings) if fits is None else fits
            self._propagations[key] = Propagation(self.problem, settings, fits, most)
        return self._propagations[key]

    def fits(self, settings: Settings, most: float) -> bool:
        """Whether a direct hierarchy is possible, with at most so many equations."""
        try:
            return self.propagation(settings, most=most).equations <= most
        except Unfit:
            return False

    def new_level(self, run: Averages, settings: Settings, knob: str, first: int, wanted: int) -> Level:
        shape = len(run.grid), len(run.columns.names)
        sums = empty_sums(*shape, self.propagation(settings).bonds)
        own, change = (Moments.empty(*shape, self.problem.shares) for _ in range(2))
        return Level(settings, self.problem.decompose(settings), knob, first, wanted, sums, own, change)

    def costs_less(self, run: Averages, settings: Settings, most: float) -> bool:
        """Whether a trajectory at these settings gets to its end within so many operations."""
        propagation = self.propagation(settings)
        with self.compiling(propagation):
            batches = [batch for batch in self.pool.map([partial(propagation, run.seed, [0], most_work=most)]) if batch]
        if self.pool.stop[0]:
            raise KeyboardInterrupt
        return bool(batches[0].finite[0])

    @contextmanager
    def compiling(self, *propagations: Propagation) -> Iterator[None]:
        """Say so if a propagation has to compile. The time taken counts for the forecasts only if none may have."""
        new = {
            propagation.engine_name: propagation
            for propagation in propagations
            if propagation.engine_name not in self._announced
        }
        for name, propagation in new.items():
            if propagation.must_compile():
                self.progress.say(f"compiling the {name} engine, once; this takes about a minute")
        self._announced |= new.keys()
        work, started = self.work, time.perf_counter()
        yield
        if new:
            self.work = work
        else:
            self.seconds += time.perf_counter() - started

    def forecast(self, work: float) -> float:
        """The seconds that so many operations will take."""
        return work * (self.seconds + 0.1 / self.pool.workers) / (self.work + 0.1 * SECOND)

    def fill(self, run: Averages, pairs: list[tuple[Level, Level | None]], shard: Sequence[int] = (0, 1)) -> None:
        """Bring each level up to its `wanted`, with partners from the level that it is paired with."""
        used = {level.settings.numerics() for pair in pairs for level in pair if level}
        self._propagations = {
            key: propagation
            for key, propagation in self._propagations.items()
            if key in used or propagation.equations < BATCH_NUMBERS
        }
        names = self.problem.readout.columns.names
        kept = [names.index(name) for name in run.columns.names] if names != run.columns.names else slice(None)
        queues = [self._queue(run, level, None if run.exact else below, *shard[:2]) for level, below in pairs]
        queues = [queue for queue in queues if queue.left]
        with self.compiling(*(queue.pair[0] for queue in queues)):
            for done in self.pool.map(_abreast(queues, run.seed, self.pool.workers)):
                if done and len(done[1][0].indices):
                    number, batches = done
                    queues[number].level.add(*(batch.columns(kept) for batch in batches))
                    self.work += sum(float(np.nansum(batch.logs[:, WORK])) for batch in batches)
                self.tick()
                if not run.pending and len(run.diverged) >= max(MANY_DIVERGED, run.levels[-1].trajectories):
                    raise ArithmeticError(
                        "most trajectories diverged; lower dt=, or take a strong sharp mode into the system (vibration=)"
                    )

    def _queue(self, run: Averages, level: Level, below: Level | None, part: int, parts: int) -> Queue:
        done = level.sums["done"].copy()
        ours = range(part, level.wanted, parts)
        left = len(ours) - int(done[part : level.wanted : parts].sum())
        indices = (level.first + i for i in ours if i >= len(done) or not done[i])
        pair = [self.propagation(each.settings, each.decompositions) for each in (level, below) if each and left]
        return Queue(level, pair, indices, left, left)


def _abreast(queues: list[Queue], seed: int, workers: int) -> Iterator[Callable[..., Any]]:
    """Batches from the queue that is furthest behind, so that a run that is stopped has some of each level."""
    while any(queue.left for queue in queues):
        number = max(range(len(queues)), key=lambda i: queues[i].left / queues[i].total)
        queue = queues[number]
        by_work = BATCH_WORK / max(queue.level.cost, queue.pair[0].overhead) if queue.level.count else 1
        size = max(1, int(min(by_work, BATCH_NUMBERS / queue.pair[0].size, queue.left / workers)))
        queue.left -= size
        yield partial(_run_batch, number, queue.pair, seed, list(islice(queue.indices, size)))


def _run_batch(
    number: int, pair: list[Propagation], seed: int, indices: list[int], stop: np.ndarray
) -> tuple[int, list[Batch]]:
    """A queue's number, and some of its trajectories with any partners. A stop may cut either short."""
    batches = [propagation(seed, indices, stop) for propagation in reversed(pair)]
    count = min(len(batch.indices) for batch in batches)
    return number, [batch.part(slice(count)) for batch in reversed(batches)]

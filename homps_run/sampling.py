"""Fill levels with trajectories, on the run's workers."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from fitting import Decomposition
from homps_core.record import WORK
from homps_core.sector import Unfit
from homps_run.averages import Averages, Level, empty_sums
from homps_run.job import Batch, Job
from homps_run.moments import Moments
from homps_run.parallel import Pool
from homps_run.problem import Problem
from homps_run.progress import Progress
from homps_run.settings import Settings

SECOND = 1e9  # operations: about what one core does in that time. Work is counted, so that all machines decide alike.
BATCH_WORK = 0.2 * SECOND  # long enough to hide the cost of handing out work, short enough to balance it
BATCH_NUMBERS = 2**17  # of noise and output in one batch, which bounds the memory
MANY_DIVERGED = 16  # with this many, and no fewer than are sound, a run at its final settings gives up


def _pairs(job: Job, below: Job | None, seed: int, indices: Sequence[int], stop: np.ndarray) -> tuple[Batch, Any]:
    """Trajectories and their partners. A stop may cut either short."""
    partners = below.run(seed, indices, stop) if below else None
    batch = job.run(seed, indices, stop)
    if partners is None:
        return batch, None
    count = min(len(batch.indices), len(partners.indices))
    return batch.part(slice(count)), partners.part(slice(count))


class Sampler:
    """Keeps the jobs of the settings that are in use, and runs them."""

    def __init__(self, problem: Problem, pool: Pool, progress: Progress) -> None:
        self.problem, self.pool, self.progress = problem, pool, progress
        self.tick: Callable[[], None] = lambda: None  # is called whenever a batch is in, and while none is
        self.work = 0.0  # operations so far, and
        self.seconds = 0.0  # the time that they took, which serves only for forecasts
        self._jobs: dict[Settings, Job] = {}
        self._announced: set[str] = set()

    def job(self, settings: Settings, fits: Sequence[Decomposition] | None = None, most: float = np.inf) -> Job:
        """A stored run brings its own `fits`. A direct hierarchy of more than `most` equations raises Unfit."""
        key = settings.numerics()
        if key not in self._jobs:
            fits = self.problem.decompose(settings) if fits is None else fits
            self._jobs[key] = Job(self.problem, settings, fits, most)
        return self._jobs[key]

    def fits(self, settings: Settings, most: float) -> bool:
        """Whether a direct hierarchy is possible, with at most so many equations."""
        try:
            return self.job(settings, most=most).equations <= most
        except Unfit:
            return False

    def new_level(self, run: Averages, settings: Settings, knob: str, first: int, wanted: int) -> Level:
        shape = len(run.grid), len(run.columns.names)
        sums = empty_sums(*shape, self.job(settings).bonds)
        own, change = (Moments.empty(*shape, self.problem.shares) for _ in range(2))
        return Level(settings, self.problem.decompose(settings), knob, first, wanted, sums, own, change)

    def costs_less(self, run: Averages, settings: Settings, most: float) -> bool:
        """Whether a trajectory at these settings gets to its end within so many operations."""
        job = self.job(settings)
        with self.compiling(job):
            batches = [batch for batch in self.pool.map([partial(job.run, run.seed, [0], most_work=most)]) if batch]
        if self.pool.stop[0]:
            raise KeyboardInterrupt
        return bool(batches[0].finite[0])

    @contextmanager
    def compiling(self, *jobs: Job) -> Iterator[None]:
        """Say so if a job has to compile. The time taken counts for the forecasts only if none may have."""
        new = {job.engine_name: job for job in jobs if job.engine_name not in self._announced}
        for name, job in new.items():
            if job.must_compile():
                self.progress.say(f"compiling the {name} engine, once; this takes up to a minute")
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
        self._jobs = {key: job for key, job in self._jobs.items() if key in used or job.equations < BATCH_NUMBERS}
        names = self.problem.readout.columns.names
        kept = [names.index(name) for name in run.columns.names] if names != run.columns.names else slice(None)
        queues = [self._queue(run, level, None if run.exact else below, *shard[:2]) for level, below in pairs]
        queues = [queue for queue in queues if queue.left]
        with self.compiling(*(queue.job for queue in queues)):
            for done in self.pool.map(_abreast(queues, self.pool.workers)):
                if done and len(done[1].indices):
                    number, batch, partners = done
                    queues[number].level.add(batch.columns(kept), partners and partners.columns(kept))
                    self.work += sum(float(np.nansum(each.logs[:, WORK])) for each in (batch, partners) if each)
                self.tick()
                if not run.pending and len(run.diverged) >= max(MANY_DIVERGED, run.levels[-1].trajectories):
                    raise ArithmeticError("most trajectories diverged; lower dt= or raise the limit of the hierarchy")

    def _queue(self, run: Averages, level: Level, below: Level | None, part: int, parts: int) -> "Queue":
        done = level.sums["done"].copy()
        ours = range(part, level.wanted, parts)
        left = len(ours) - int(done[part : level.wanted : parts].sum())
        indices = (level.first + i for i in ours if i >= len(done) or not done[i])
        jobs = [self.job(each.settings, each.decompositions) if each and left else None for each in (level, below)]
        return Queue(level, jobs[0], jobs[1], run.seed, indices, left)


class Queue:
    """The trajectories that one level still lacks."""

    def __init__(self, level: Level, job: Any, below: Job | None, seed: int, indices: Iterator[int], left: int) -> None:
        self.level, self.job, self.below, self.seed, self.indices = level, job, below, seed, indices
        self.left = self.total = left


def _numbered(number: int, *arguments: Any) -> tuple[int, Batch, Batch | None]:
    return number, *_pairs(*arguments)


def _abreast(queues: list[Queue], workers: int) -> Iterator[Callable[..., Any]]:
    """Batches from the queue that is furthest behind, so that a run that is stopped has some of each level."""
    while any(queue.left for queue in queues):
        number = max(range(len(queues)), key=lambda i: queues[i].left / queues[i].total)
        queue = queues[number]
        by_work = BATCH_WORK / max(queue.level.cost, queue.job.overhead) if queue.level.count else 1
        size = max(1, int(min(by_work, BATCH_NUMBERS / queue.job.size, queue.left / workers)))
        queue.left -= size
        yield partial(_numbered, number, queue.job, queue.below, queue.seed, list(islice(queue.indices, size)))

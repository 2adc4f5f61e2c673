"""A run under way. It maps propagators over the indices that its rungs lack, and adds what comes back to its sums."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from subprocess import Popen
from typing import Any

import numpy as np

import homps
from fitting import Decomposition
from homps_core.compiled import jit
from homps_core.path.equation import WORK
from homps_core.path.records import Batch
from homps_core.setup.problem import Problem
from homps_core.setup.settings import ENGINES, USUAL_TOLERANCE, Settings
from homps_run.results import late, loading, result
from homps_run.results.rungs import Rung
from homps_run.results.sums import Sums
from homps_run.sampling import counts
from homps_run.sampling.console import Console, duration
from homps_run.sampling.parallel import TICK_SECONDS, Pool

SECOND = 1e9  # operations: about what one core does in that time. Work is counted, so that all machines decide alike.
BATCH_WORK = 0.1 * SECOND  # long enough to hide the cost of handing out work, short enough to balance it
BATCH_NUMBERS = 2**18  # of noise and output in one batch, which bounds the memory
CHECKPOINT_SECONDS = 30.0


class TooCostly(Exception):
    """A trajectory was given up, as it took more work than it was allowed."""


@dataclass
class Queue:
    """The trajectories that one rung still lacks."""

    rung: Rung
    propagators: list[homps.Propagator]  # its own, and any partners'
    indices: Iterator[int]
    left: int
    total: int


class Run:
    """`stacks` says whether the rungs that the ladder has climbed stay, to reach a target error together."""

    def __init__(
        self, problem: Problem, sums: Sums, pool: Pool, console: Console, checkpoint: Path | None = None
    ) -> None:
        self.problem, self.sums, self.pool, self.console, self.checkpoint = problem, sums, pool, console, checkpoint
        self.stacks = False
        self.stage = "starting"
        self.work = self._seconds = 0.0  # of all trajectories so far; the time serves only for forecasts
        self._saved = -np.inf
        self._propagators: dict[Settings, homps.Propagator] = {}
        self._compiled: set[str] = set()
        self.mps_compiler: Popen | None = None  # a second process
        problem.before_fitting = lambda modes: self.tick(f"fitting the baths with {modes} exponentials")

    def propagator(self, settings: Settings, fits: Sequence[Decomposition] | None = None) -> homps.Propagator:
        """A stored rung brings its own `fits`."""
        key = replace(settings, tolerance=USUAL_TOLERANCE)
        if key not in self._propagators:
            fits = self.problem.decompose(settings) if fits is None else fits
            self._propagators[key] = homps.Propagator(self.problem, settings, fits, self.sums.seed)
            self._propagators[key].engine.workers = self.pool.sharing
        return self._propagators[key]

    def forget_unused(self) -> None:
        """Free the matrices of the settings that are no longer among the rungs."""
        used = {replace(rung.settings, tolerance=USUAL_TOLERANCE) for rung in self.sums.rungs}
        self._propagators = {key: each for key, each in self._propagators.items() if key in used}

    def new_rung(self, settings: Settings, first: int, wanted: int) -> Rung:
        shape = (
            len(self.sums.grid),
            self.sums.rows,
            len(self.sums.columns.names),
            self.propagator(settings).engine.bonds,
        )
        return Rung.empty(settings, self.propagator(settings).decompositions, first, wanted, shape, self.problem.shares)

    def map(self, calls: Iterator[Callable[..., Any]] | list[Any], stage: str | None = None) -> Iterator[Any]:
        """What each call returns. A stop raises KeyboardInterrupt, once all that is finished is handed on."""
        for done in self.pool.map(calls):
            if done is not None:
                yield done
            if not self.pool.stop[0]:
                self.tick(stage)
        self.tick(stage)

    def compile(self, propagator: homps.Propagator) -> None:
        name = propagator.engine.name
        if name not in self._compiled and jit.is_cold(homps.trajectory, name):
            stage = f"compiling the {ENGINES[name]}, once; this takes up to half a minute"
            if not self.console.live:
                self.console.say(stage)
            while name == "mps" and self.mps_compiler and self.mps_compiler.poll() is None:
                self.tick(stage)
                time.sleep(TICK_SECONDS)
            list(self.map([partial(propagator.batch, [0], most_work=0)], stage))
        self._compiled.add(name)

    def fill(
        self, pairs: Sequence[tuple[Rung, Rung | None]], shard: Sequence[Any] = (0, 1), *, most_work: float = np.inf
    ) -> None:
        """Bring each rung up to its `wanted`, with partners from the rung that it is paired with.

        It gives up once the last of the rungs has proved unstable, and raises TooCostly if one of the rungs' own
        trajectories would take over `most_work` operations.
        """
        queues = [self._queue(rung, None if self.sums.exact else below, *shard[:2]) for rung, below in pairs]
        queues = [queue for queue in queues if queue.left]
        for queue in queues:
            self.compile(queue.propagators[0])
        clock = time.perf_counter()
        for number, batches in self.map(_abreast(queues, self.pool.workers, most_work)):
            if np.any(batches[0].logs[:, WORK] > most_work):
                raise TooCostly
            if len(batches[0].indices):
                queues[number].rung.add(*map(self._as_summed, batches))
            self.work += sum(float(np.nansum(batch.logs[:, WORK])) for batch in batches)
            self._seconds += time.perf_counter() - clock
            clock = time.perf_counter()
            if pairs[-1][0].is_hopeless:
                return

    def _as_summed(self, batch: Batch) -> Batch:
        """With the rows of any averages and slopes, and without the columns that an earlier release lacked."""
        values, names = batch.values, self.problem.readout.columns.names
        if names != self.sums.columns.names:
            values = values[:, :, [names.index(name) for name in self.sums.columns.names]]
        return batch._replace(values=late.appended(values, self.sums.late_weights))

    def _queue(self, rung: Rung, below: Rung | None, part: int, parts: int) -> Queue:
        done = rung.sums["done"].copy()
        ours = range(part, rung.wanted, parts)
        left = len(ours) - int(done[part : rung.wanted : parts].sum())
        indices = (rung.first + i for i in ours if i >= len(done) or not done[i])
        propagators = [self.propagator(each.settings, each.decompositions) for each in (rung, below) if each and left]
        return Queue(rung, propagators, indices, left, left)

    def tick(self, stage: str | None = None) -> None:
        """Stop, save and show progress, as each is due. The first curve is saved at once."""
        if self.pool.stop[0]:
            raise KeyboardInterrupt
        if self.sums.rungs and time.monotonic() - self._saved > CHECKPOINT_SECONDS:
            self.save()
        self.console.show(partial(self._status, stage or self.stage))

    def save(self) -> None:
        if self.checkpoint is not None and self.sums.rungs:
            result.write(loading.result_of(self.sums), self.checkpoint)
        self._saved = time.monotonic()

    def seconds_for(self, work: float) -> float:
        """The wall time that so many operations will take."""
        return work * (self._seconds + 0.1 / self.pool.workers) / (self.work + 0.1 * SECOND)

    def _status(self, stage: str) -> str:
        sums = self.sums
        parts = [stage]
        if sums.rungs and not sums.exact and np.isfinite(sums.largest_error):
            parts.append(f"error {sums.largest_error:.2g}")
        if not sums.settled and not stage.startswith("compiling"):
            parts.append("time left: unknown while the settings are chosen")
        elif sums.settled and sums.trajectories:
            parts.append(f"time left: about {duration(self.seconds_for(counts.work_to_go(sums)))}")
        return " | ".join(parts)


def _abreast(queues: list[Queue], workers: int, most_work: float) -> Iterator[Callable[..., Any]]:
    """Batches from the queue that is furthest behind, so that a run that is stopped has some of each rung."""
    while any(queue.left for queue in queues):
        number = max(range(len(queues)), key=lambda i: queues[i].left / queues[i].total)
        queue, own = queues[number], queues[number].propagators[0]
        numbers = own.timetable.steps * own.signals.fields.mean.stop + len(own.outputs) * len(own.readout.columns.names)
        by_work = BATCH_WORK / queue.rung.cost if queue.rung.count else 1
        size = max(1, int(min(by_work, BATCH_NUMBERS / numbers, queue.left / workers)))
        queue.left -= size
        yield partial(_run_batch, number, queue.propagators, list(islice(queue.indices, size)), most_work)


def _run_batch(
    number: int, propagators: list[homps.Propagator], indices: list[int], most_work: float, stop: np.ndarray
) -> tuple[int, list[Batch]]:
    """A queue's number, and some of its trajectories with any partners. A stop may cut either short."""
    partners = [propagator.batch(indices, stop) for propagator in propagators[1:]]
    batches = [propagators[0].batch(indices, stop, most_work), *partners]
    count = min(len(batch.indices) for batch in batches)
    return number, [batch.first(count) for batch in batches]

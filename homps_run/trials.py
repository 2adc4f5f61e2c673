"""The trial trajectories behind the pilot's choices.

They have a seed of their own, and their cost is counted in operations and not in seconds, so that every job of a run
makes the same choices.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from homps_core.record import WORK
from homps_run.job import Job
from homps_run.pool import Pool, Task
from homps_run.problem import Problem
from homps_run.progress import Progress
from homps_run.settings import Settings

PILOT_SEED = 2**63  # beyond the seeds of users
SECOND = 1e9  # operations: about what one core does in that time
LONGEST_TRAJECTORY = 50 * SECOND  # a trial is cut short here, and then vouches only for the times that it reached
OPERATIONS_PER_ELEMENT = 3  # for an equation in a step of a direct hierarchy, at least
MOST_NUMBERS = 2**21  # in one sample, which bounds the memory
MOST_TRAJECTORIES = 2048
KEPT_JOBS = 3


class Sample(NamedTuple):
    values: np.ndarray  # (trajectory, time, judged column); NaN from where a trajectory diverged or was cut short
    logs: np.ndarray
    cost: float  # the mean operations for one

    @property
    def cut_short(self) -> np.ndarray:
        return self.logs[:, WORK] > LONGEST_TRAJECTORY

    @property
    def diverged(self) -> np.ndarray:
        return ~np.isfinite(self.values[:, -1]).all(axis=1) & ~self.cut_short


def announce_compilation(job: Job, progress: Progress) -> None:
    if job.propagator.must_compile():
        progress.say(
            f"compiling the {job.propagator.engine.variant.split('.')[-1]} engine, once; this takes up to a minute"
        )


class Trials:
    """Runs trial settings on the same noise, and remembers the trajectories."""

    def __init__(self, problem: Problem, pool: Pool, progress: Progress) -> None:
        self.problem, self.pool, self.progress = problem, pool, progress
        self.judged = np.array(problem.readout.columns.judged)
        self.most = int(np.clip(MOST_NUMBERS // (len(problem.times) * self.judged.sum()), 8, MOST_TRAJECTORIES))
        self.seconds_per_operation = 1 / SECOND  # as last measured; for forecasts only
        self._jobs: dict[Settings, Job] = {}
        self._overheads: dict[Settings, float] = {}
        self._runs: dict[Settings, tuple[np.ndarray, np.ndarray]] = {}
        self._used: dict[Settings, float] = {}
        self._bar: Any = None

    @property
    def spent(self) -> float:
        """The cost of all that this phase has asked for, whether or not an earlier phase had run it already."""
        return sum(self._used.values())

    @contextmanager
    def phase(self) -> Iterator[None]:
        self._used = {}
        with self.progress.bar("pilot: {n} trajectories [{elapsed}]", passing=True) as self._bar:
            yield

    def job(self, settings: Settings, most_elements: float = np.inf) -> Job:
        job = self._jobs.pop(settings, None)
        job = job or Job(self.problem, settings, self.problem.decompose(settings), most_elements)
        self._jobs = dict([*self._jobs.items(), (settings, job)][-KEPT_JOBS:])
        self._overheads[settings] = job.overhead
        return job

    def run(self, settings: Settings, count: int) -> Sample:
        """The first `count` trajectories."""
        none = np.zeros((0, len(self.problem.times), self.judged.sum()), complex), np.zeros((0, 3))
        values, logs = self._runs.get(settings, none)
        if (extra := count - len(values)) > 0:
            job = self.job(settings)
            announce_compilation(job, self.progress)
            values = np.pad(values, ((0, extra), (0, 0), (0, 0)))
            logs = np.pad(logs, ((0, extra), (0, 0)))
            run = partial(job.run, PILOT_SEED, most_work=LONGEST_TRAJECTORY)
            task = Task(run, job.size, range(count - extra, count), extra)
            for _, batch in self.pool.map([task]):
                self._bar.update(0 if batch is None else len(batch.indices))
                if batch is not None:
                    values[batch.indices] = batch.values[:, :, self.judged]
                    logs[batch.indices] = batch.logs
            if extra > 2 * self.pool.workers:  # so that some ran after any compilation
                self.seconds_per_operation = task.seconds_each / (logs[:, WORK].mean() + job.overhead)
            self._runs[settings] = values, logs
        cost = float(logs[:count, WORK].mean() + self._overheads[settings])
        self._used[settings] = max(self._used.get(settings, 0), count * cost)
        return Sample(values[:count], logs[:count], cost)

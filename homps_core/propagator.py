"""The Python side of `homps.trajectory`: allocate its arrays and call it for a batch of trajectories."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from homps_core import jit
from homps_core.equation import Equation, Feedback, Fields, feedback
from homps_core.hops import HopsEngine
from homps_core.mps import MpsEngine
from homps_core.record import Memory, Record


class Method(NamedTuple):
    """The two functions of `homps` that make a trajectory, as they are handed to those who run many."""

    equation: Callable[..., Equation]
    trajectory: Callable[..., Any]


class Course(NamedTuple):
    """What one stretch of a trajectory needs besides its engine."""

    dt: float
    linear: bool
    feedback: Feedback
    field_count: int
    opening: np.ndarray  # the shares of dt in which the first step is taken


class Outcome(NamedTuple):
    """Trajectories, each along the first axis."""

    values: np.ndarray  # (trajectory, kick, output time, observable); NaN from where a trajectory ended early
    bonds: np.ndarray  # (trajectory, output time, bond)
    logs: np.ndarray  # (trajectory, entry)


class Propagator:
    """Runs an engine from its start. With `kicks`, it waits `wait_steps`, and then runs on once for each kick."""

    def __init__(
        self,
        method: Method,
        engine: MpsEngine | HopsEngine,
        fits: Sequence[Any],
        fields: Fields,
        observables: int,
        linear: bool,
        dt: float,
        kicks: int = 0,
        wait: float = 0.0,
        wait_steps: int = 0,
    ) -> None:
        self.trajectory = method.trajectory
        self.engine: Any = engine
        self.means = len(fits) + 1  # each ⟨L⟩ and the rate of loss, which the engine measures first
        self.observables = observables
        self.kicks = kicks
        self.wait_steps = wait_steps
        fed_back = [] if linear else fits
        self.course = Course(dt, linear, feedback(fed_back, dt), fields.mean.stop, engine.opening)
        self.plan = engine.plan(dt)
        if wait_steps:
            self.waiting_plan = engine.plan(wait / wait_steps)
            self.waiting = self.course._replace(dt=wait / wait_steps, feedback=feedback(fed_back, wait / wait_steps))

    def must_compile(self) -> bool:
        return jit.is_cold(self.trajectory, self.engine.variant)

    def run(
        self, components: Sequence[int], signals: np.ndarray, outputs: int, most_work: float, stop: np.ndarray
    ) -> Outcome:
        """One trajectory for each row of `signals`. Once stop[0] is set, only those that are complete are returned."""
        engine, count, columns = self.engine, len(components), self.means + self.observables
        values = np.full((count, max(self.kicks, 1), outputs, columns), np.nan, complex)
        bonds = np.ones((count, outputs, engine.bonds), np.int32)
        logs = np.zeros((count, 3))
        history = np.zeros((count, len(self.course.feedback.friction), 3), complex)
        means = np.zeros((count, 0 if self.course.linear else self.means), complex)
        modes = np.zeros((count, len(self.course.feedback.modes)), complex)
        weights = np.ones((count, 1))

        run = None
        for i, component in enumerate(components):
            start = engine.starts[component]
            memory = Memory(means[i], history[i], modes[i], weights[i])
            record = Record(values[i, 0], bonds[i], logs[i], float(most_work))
            arguments = (self.plan, start, self.course, signals[i], memory, record, stop)
            run = run or jit.compiled(self.trajectory, engine.variant, arguments)
            if self.kicks:
                self._wait_and_kick(run, start, signals[i], memory, record, values[i], stop)
            else:
                run(*arguments)
            if stop[0] and np.isnan(values[i, -1, -1, -1]):
                count = i
                break
        return Outcome(values[:count, :, :, self.means :], bonds[:count], logs[:count])

    def _wait_and_kick(
        self,
        run: Callable[..., Any],
        state: Any,
        signals: np.ndarray,
        memory: Memory,
        record: Record,
        values: np.ndarray,
        stop: np.ndarray,
    ) -> None:
        if self.wait_steps:
            ends = record._replace(values=np.full_like(record.values[:2], np.nan), bonds=record.bonds[:2].copy())
            state = run(self.waiting_plan, state, self.waiting, signals[: self.wait_steps], memory, ends, stop)
            if np.isnan(ends.values[-1, -1]):
                return
        for kick in range(self.kicks):
            kept = Memory(*(array.copy() for array in memory))
            kicked = self.engine.kicked(state, kick)
            run(
                self.plan,
                kicked,
                self.course,
                signals[self.wait_steps :],
                kept,
                record._replace(values=values[kick]),
                stop,
            )

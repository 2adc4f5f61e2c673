"""A problem at fixed settings, as a function from the numbers of trajectories to their values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import jit, signals, states
from homps_core.equation import WORK, Course, Memory, Record, feedback, number_fields
from homps_core.hops import HopsEngine
from homps_core.mps import MpsEngine
from homps_core.signals import Grid, Process, WhiteNoise
from homps_run.problem import Kind, Problem
from homps_run.settings import Settings

MAX_TRAJECTORIES = 10**8  # A level has at most so many, and numbers them from a multiple of this.

# These fix what a seed means.
STREAMS = {"density": 0, "terms": 1, "thermal": 2, "disorder": 3, "state": 4, "decay": 5, "decay while waiting": 6}
SERIES_SHARE = 0.1  # The errors of the direct hierarchy's Taylor series add up to at most this share of the tolerance.
EXACT_SERIES_SHARE = 0.005  # A run without noise has no error bar to hide them, and only one trajectory to pay for.

# The operations that a trajectory costs outside its exponentials, as fitted to the four benchmarks.
PER_PATH = 20_000
PER_RANDOM_NUMBER = 40
PER_STEP = {"hops": 250, "mps": 3500}
PER_OUTPUT = 30


class Batch(NamedTuple):
    """Trajectories, each along the first axis."""

    indices: np.ndarray
    finite: np.ndarray  # False for one that diverged
    values: np.ndarray  # (trajectory, time, column)
    bonds: np.ndarray  # (trajectory, time, bond)
    logs: np.ndarray  # (trajectory, [work, weight on the top level, norm that max_bond refused])

    @property
    def or_zeros(self) -> np.ndarray:
        return self.values if self.finite.all() else np.where(self.finite[:, None, None], self.values, 0)

    def part(self, chosen: slice) -> "Batch":
        return Batch._make(array[chosen] for array in self)

    def columns(self, chosen: slice | list[int]) -> "Batch":
        return self._replace(values=self.values[:, :, chosen])


class Source(NamedTuple):
    """Baths with equal statistics. Each draws its own normals, which make its path on every stretch of steps."""

    stream: str
    members: list[int]
    stretches: Sequence[tuple[slice, Process | WhiteNoise]]


class Propagation:
    """It holds only arrays and operators, so it can be sent to other processes."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        fits: Sequence[Decomposition],
        most_equations: float = np.inf,
    ) -> None:
        """`settings` must be complete. A direct hierarchy with more than `most_equations` raises TooLarge."""
        model = problem.model
        self.readout = readout = problem.readout
        self.times = problem.times
        steps = problem.steps(settings.dt or problem.t_max)
        self.dt = problem.t_max / steps
        wait_steps = int(np.ceil(readout.wait / self.dt * (1 - 1e-9)))
        self.steps = wait_steps + steps
        self.outputs = steps + 1 if readout.every_step else len(self.times)

        grids = [(slice(wait_steps, None), Grid(readout.wait, self.dt, steps))]
        if wait_steps:
            grids.append((slice(wait_steps), Grid(0.0, readout.wait / wait_steps, wait_steps)))
        self.sources = [] if readout.without_noise else _sources(problem, settings, grids)
        self.drives = np.zeros((self.steps, len(model.drives)), complex)
        for i, waveform in enumerate(problem.waveforms):
            for stretch, grid in grids:
                self.drives[stretch, i] = waveform.averages(*grid)
        self.sigmas = np.array([static.sigma for static in model.disorder])
        self.weights = model.state.weights
        self.shares = problem.shares

        # A decay is a bath with no modes.
        fits = [*fits, *(Decomposition(np.zeros(0), np.zeros(0), decay.rate / 2) for decay in model.decays)]
        thermal = sorted(j for source in self.sources if source.stream == "thermal" for j in source.members)
        self.fields = number_fields(len(fits), thermal, len(model.drives), len(model.disorder))
        linear = settings.linear or readout.without_noise or not fits
        n_max = min(n for n in (settings.n_max, settings.depth) if n)
        equation = problem.method.equation(model, fits, readout.loss, self.fields, n_max, linear)

        shared = (equation, model.state, [*model.couplings, readout.loss, *readout.operators], readout.kicks)
        engine: HopsEngine | MpsEngine
        if settings.depth:
            share = EXACT_SERIES_SHARE if problem.exact else SERIES_SHARE
            tolerance = share * min(settings.tolerance, 0.01) / self.steps
            engine = HopsEngine(*shared, settings.depth, tolerance, most_equations)
        else:
            engine = MpsEngine(*shared, self.dt, settings.cutoff or 0.0, settings.max_bond, settings.two_site)
        self.bonds, self.equations, self.engine_name = engine.bonds, engine.equations, settings.method
        self.engine: Any = engine
        self.trajectory = problem.method.trajectory
        self.means = len(fits) + 1  # each ⟨L⟩ and the rate of loss, which the engine measures first
        self.stretches = []  # in the order of time: the steps of each, and the engine's plan and the course for them
        for steps_of, grid in reversed(grids):
            fed_back = feedback([] if linear else fits, grid.dt)
            course = Course(grid.dt, linear, fed_back, self.fields.mean.stop, engine.opening)
            self.stretches.append((steps_of, engine.plan(grid.dt), course))

        paths = sum(len(source.members) for source in self.sources)
        numbers = sum(len(source.members) * source.stretches[0][1].size for source in self.sources)
        written = self.outputs * (len(fits) + len(readout.operators) + len(readout.columns.names))
        self.size = numbers + self.steps * self.fields.mean.start + written + self.outputs * self.bonds  # in memory
        self.overhead = (1 + paths) * PER_PATH + numbers * PER_RANDOM_NUMBER + written * PER_OUTPUT
        self.overhead += self.steps * PER_STEP[settings.method]

    def must_compile(self) -> bool:
        return jit.is_cold(self.trajectory, self.engine.variant)

    def signals(self, seed: int, indices: Sequence[int]) -> np.ndarray:
        """The step averages of all that drives the equation from outside, as (trajectory, step, field − 1)."""
        out = np.zeros((len(indices), self.steps, self.fields.mean.start - 1), complex)

        def columns(fields: Sequence[int]) -> list[int]:
            return [field - 1 for field in fields]  # field 0 is the constant

        for stream, members, stretches in self.sources:
            generators = [signals.generator(seed, i, STREAMS[stream], j) for i in indices for j in members]
            z = signals.normals(generators, stretches[0][1].size)
            for stretch, process in stretches:
                paths = process.paths(z).reshape(len(indices), len(members), -1).transpose(0, 2, 1)
                if stream == "thermal":  # H gains y* L + y L†
                    out[:, stretch, columns([self.fields.thermal[j] for j in members])] = paths.conj()
                    paths = -1j * paths
                out[:, stretch, columns([self.fields.noise[j] for j in members])] += paths
        out[:, :, columns(self.fields.drive)] = self.drives
        if len(self.sigmas):
            shifts = [signals.generator(seed, i, STREAMS["disorder"]).normal(0, self.sigmas) for i in indices]
            out[:, :, columns(self.fields.disorder)] = np.array(shifts)[:, None]
        return out

    def components(self, seed: int, indices: Sequence[int]) -> np.ndarray:
        """The pure state of a mixture in which each trajectory starts. Within the first stratum it is drawn."""
        lumped = self.weights[: len(self.weights) - len(self.shares) + 1]
        strata = states.stratum(np.array(indices) % MAX_TRAJECTORIES, self.shares)
        components = strata + len(lumped) - 1
        for i in np.flatnonzero(strata == 0).tolist() if len(lumped) > 1 else ():
            source = signals.generator(seed, indices[i], STREAMS["state"])
            components[i] = source.choice(len(lumped), p=lumped / lumped.sum())
        return components

    def __call__(self, seed: int, indices: Sequence[int], stop: np.ndarray, most_work: float = np.inf) -> Batch:
        """Each trajectory depends on the seed and its own index alone. Once stop[0] is set, only whole ones return."""
        engine, readout, count = self.engine, self.readout, len(indices)
        *waits, (steps, plan, course) = self.stretches
        shape = count, max(len(readout.kicks), 1), self.outputs, self.means + len(readout.operators)
        measured = np.full(shape, np.nan, complex)
        bonds = np.ones((count, self.outputs, engine.bonds), np.int32)
        logs = np.zeros((count, 3))
        means = np.zeros((count, 0 if course.linear else self.means), complex)
        history = np.zeros((count, len(course.feedback.friction), 3), complex)
        modes = np.zeros((count, len(course.feedback.modes)), complex)
        weights = np.ones((count, 1))
        components, paths = self.components(seed, indices), self.signals(seed, indices)

        trajectory = None
        for i in range(count):
            state, path = engine.starts[components[i]], paths[i]
            memory = Memory(means[i], history[i], modes[i], weights[i])
            record = Record(measured[i, 0], bonds[i], logs[i], float(most_work))
            trajectory = trajectory or jit.compiled(
                self.trajectory, engine.variant, (plan, state, course, path, memory, record, stop)
            )
            sound = True
            for wait_steps, wait_plan, wait_course in waits:
                ends = record._replace(values=np.full_like(record.values[:2], np.nan), bonds=record.bonds[:2].copy())
                state = trajectory(wait_plan, state, wait_course, path[wait_steps], memory, ends, stop)
                sound = not np.isnan(ends.values[-1, -1])
            if not readout.kicks:
                trajectory(plan, state, course, path, memory, record, stop)
            for kick in range(len(readout.kicks) if sound else 0):
                kept, branch = Memory._make(map(np.copy, memory)), record._replace(values=measured[i, kick])
                trajectory(plan, engine.kicked(state, kick), course, path[steps], kept, branch, stop)
            if stop[0] and np.isnan(measured[i, -1, -1, -1]):
                count = i
                break

        logs[:, WORK] += self.overhead
        values = readout.table(measured[:count, :, :, self.means :], self.times)
        values.imag[:, :, readout.columns.real] = 0
        bonds = bonds[:count, :: (self.outputs - 1) // (len(self.times) - 1)]
        return Batch(
            np.array(indices[:count], int), np.isfinite(values[:, -1]).all(axis=1), values, bonds, logs[:count]
        )


def _sources(problem: Problem, settings: Settings, grids: list[tuple[slice, Grid]]) -> list[Source]:
    kinds: dict[Kind, list[int]] = {}
    for j, kind in enumerate(problem.kinds(settings.noise)):
        kinds.setdefault(kind, []).append(j)
    sources = []
    steps = grids[0][1].steps * (problem.duration / problem.t_max)
    for kind, members in kinds.items():
        for stream, lines in signals.lines(*kind, problem.duration, steps).items():
            sources.append(Source(stream, members, [(stretch, Process(*lines, grid)) for stretch, grid in grids]))

    rates: dict[float, list[int]] = {}
    for j, decay in enumerate(problem.model.decays, len(problem.model.baths)):
        rates.setdefault(decay.rate, []).append(j)
    stretches = zip(grids, ("decay", "decay while waiting"), (len(problem.times) - 1, 1), strict=False)
    for (stretch, grid), stream, intervals in stretches:
        for rate, members in rates.items():
            sources.append(Source(stream, members, [(stretch, WhiteNoise(rate, grid, intervals))]))
    return sources

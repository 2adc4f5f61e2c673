"""A problem at fixed settings, as a function from the numbers of trajectories to their values."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import signals, states
from homps_core.compiled import jit
from homps_core.direct.engine import NO_LIMIT, DirectEngine, count
from homps_core.equation import STATUS, WORK, Course, Memory, Record, Route, feedback, largest_log_size, number_fields
from homps_core.mps.engine import MpsEngine
from homps_core.sector import TooLarge
from homps_core.signals import Process, WhiteNoise
from homps_run import stages
from homps_run.problem import Kind, Problem
from homps_run.settings import Settings
from homps_run.stages import Leg, Timetable

MAX_TRAJECTORIES = 10**8  # A level has at most so many, and numbers them from a multiple of this.

# These fix what a seed means.
STREAMS = {"density": 0, "terms": 1, "thermal": 2, "disorder": 3, "state": 4, "decay": 5}  # and on, for each grid

# The operations that a trajectory costs outside its exponentials, as fitted to the four benchmarks.
PER_CALL = 20_000  # for a path of the noise, or for a leg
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

    stream: int
    members: list[int]
    stretches: Sequence[tuple[slice, Process | WhiteNoise]]


class Call(NamedTuple):
    """A leg, with what `trajectory` needs for it."""

    leg: Leg
    plan: Any
    course: Course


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
        self.times, self.duration, self.spreads = problem.times, problem.duration, problem.spreads
        steps = problem.steps(settings.dt or problem.t_max)
        timetable = Timetable(readout.stages, problem.t_max, steps)
        self.dt, self.steps = timetable.dt, timetable.steps
        self.outputs = steps + 1 if readout.every_step else len(self.times)

        self.sources = [] if readout.without_noise else _sources(problem, settings, timetable)
        self.drives = np.zeros((self.steps, len(model.drives)), complex)
        for i, waveform in enumerate(problem.waveforms):
            for grid, stretch in timetable.grids.items():
                self.drives[stretch, i] = waveform.averages(*grid)
        self.sigmas = np.array([static.sigma for static in model.disorder])
        self.weights = model.state.weights
        self.shares = problem.shares

        # A decay is a bath with no modes.
        fits = [*fits, *(Decomposition(np.zeros(0), np.zeros(0), decay.rate / 2) for decay in model.decays)]
        thermal = sorted(j for source in self.sources if source.stream == STREAMS["thermal"] for j in source.members)
        self.fields = number_fields(len(fits), thermal, len(model.drives), len(model.disorder))
        linear = settings.linear or readout.without_noise or not fits
        n_max = settings.n_max if settings.method == "mps" else 2
        equation = problem.method.equation(model, fits, readout.loss, self.fields, n_max, linear)

        shared = (
            equation,
            model.state,
            [*model.couplings, readout.loss],
            readout.operators,
            stages.routes(readout.stages),
        )
        engine: DirectEngine | MpsEngine
        self.equations = 0.0
        if settings.method == "hops":
            engine = DirectEngine(*shared, settings, problem.duration, 4 / problem.bandwidth)
            if not settings.cutoff:
                members = count(sum(len(fit.d) for fit in fits), settings.depth or NO_LIMIT, settings.n_max or NO_LIMIT)
                self.equations = members * max(len(space.sector) for space in engine.spaces.values())
            if self.equations > most_equations:
                raise TooLarge(f"the hierarchy has {self.equations:.3g} equations")
        else:
            engine = MpsEngine(*shared, self.dt, settings.cutoff or 0.0, settings.max_bond, settings.two_site)
        self.bonds, self.engine_name = engine.bonds, settings.method
        self.engine: Any = engine
        self.trajectory = problem.method.trajectory
        self._compiled: Any = None
        self.means = len(fits) + 1  # each ⟨L⟩ and the rate of loss, which the engine measures first
        self.calls = self._calls(timetable, fits, linear)
        self.last_legs = sum(len(call.leg.route) == len(readout.stages) for call in self.calls)

        paths = sum(len(source.members) for source in self.sources)
        numbers = sum(len(source.members) * source.stretches[0][1].size for source in self.sources)
        written = self.outputs * (self.last_legs * (len(fits) + len(readout.operators)) + len(readout.columns.names))
        self.size = numbers + self.steps * self.fields.mean.start + written + self.outputs * self.bonds  # in memory
        self.overhead = (len(self.calls) + paths) * PER_CALL + numbers * PER_RANDOM_NUMBER + written * PER_OUTPUT
        self.overhead += sum(call.leg.length for call in self.calls) * PER_STEP[settings.method]

    def _calls(self, timetable: Timetable, fits: Sequence[Decomposition], linear: bool) -> list[Call]:
        largest = np.inf if linear else largest_log_size(fits[: len(self.spreads)], self.spreads, self.duration)

        @cache
        def prepared(dt: float, route: Route) -> tuple[Any, Course]:
            fed_back = feedback([] if linear else fits, dt)
            course = Course(
                dt,
                linear,
                fed_back,
                self.fields.mean.stop,
                self.engine.opening,
                largest,
                min(20 * dt / self.duration, 1),
            )
            return self.engine.plan(dt, route), course

        return [Call(leg, *prepared(leg.dt, leg.route)) for leg in timetable.legs]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": None}

    def must_compile(self) -> bool:
        return jit.is_cold(self.trajectory, self.engine.name)

    def signals(self, seed: int, indices: Sequence[int]) -> np.ndarray:
        """The step averages of all that drives the equation from outside, as (trajectory, step, field − 1)."""
        out = np.zeros((len(indices), self.steps, self.fields.mean.start - 1), complex)

        def columns(fields: Sequence[int]) -> list[int]:
            return [field - 1 for field in fields]  # field 0 is the constant

        for stream, members, stretches in self.sources:
            generators = [signals.generator(seed, i, stream, j) for i in indices for j in members]
            z = signals.normals(generators, stretches[0][1].size)
            for stretch, process in stretches:
                paths = process.paths(z).reshape(len(indices), len(members), -1).transpose(0, 2, 1)
                if stream == STREAMS["thermal"]:  # H gains y* L + y L†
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
        measured = np.full((count, self.last_legs, self.outputs, len(readout.operators)), np.nan, complex)
        bonds = np.ones((count, self.outputs, engine.bonds), np.int32)
        logs = np.zeros((count, 3))
        components, paths = self.components(seed, indices), self.signals(seed, indices)

        # The start and each stage have a place for their latest state and memory.
        last, course = len(readout.stages), self.calls[0].course
        held: list[Any] = [None] * (last + 1)
        modes, weights = (
            np.zeros((last + 1, len(course.feedback.modes)), complex),
            np.full((last + 1, 1), np.array((1, 0, 0), STATUS)),
        )
        means = np.zeros(0 if course.linear else self.means, complex)
        history = np.zeros((len(course.feedback.friction), 3), complex)
        memories = [Memory(means, history, *own) for own in zip(modes, weights, strict=True)]
        unseen = np.zeros((2, 0), complex), np.ones((2, engine.bonds), np.int32)  # of the earlier stages

        for i, component in enumerate(components.tolist()):
            held[0], outputs = engine.starts[component], iter(measured[i])
            for (route, again, kicked, _, steps), plan, course in self.calls:
                k = len(route)
                if not again:
                    held[k], modes[k], weights[k] = held[k - 1], modes[k - 1], weights[k - 1]
                if kicked:
                    held[k] = engine.kicked(held[k], route, component, again)
                if steps.start == steps.stop:
                    continue
                values, sizes = (next(outputs), bonds[i]) if k == last else unseen
                record = Record(values, sizes, np.zeros((len(values), 0), complex), logs[i], float(most_work))
                weights[k]["measured"], waits = 0, True
                while waits:
                    if self.engine_name == "hops":
                        held[k] = engine.with_room(held[k])
                    arguments = plan, held[k], course, paths[i, steps], memories[k], record, stop
                    self._compiled = self._compiled or jit.compiled(self.trajectory, engine.name, arguments)
                    held[k], waits = self._compiled(*arguments)
                if weights[k]["measured"] <= steps.stop - steps.start:
                    break
            if stop[0] and np.isnan(measured[i, -1, -1, -1]):
                count = i
                break

        logs[:, WORK] += self.overhead
        values = readout.table(measured[:count], self.times, components[:count])
        values.imag[:, :, readout.columns.real] = 0
        bonds = bonds[:count, :: (self.outputs - 1) // (len(self.times) - 1)]
        return Batch(
            np.array(indices[:count], int), np.isfinite(values[:, -1]).all(axis=1), values, bonds, logs[:count]
        )


def _sources(problem: Problem, settings: Settings, timetable: Timetable) -> list[Source]:
    kinds: dict[Kind, list[int]] = {}
    for j, kind in enumerate(problem.kinds(settings.noise)):
        kinds.setdefault(kind, []).append(j)
    sources = []
    steps = round(problem.t_max / timetable.dt) * (problem.duration / problem.t_max)
    for kind, members in kinds.items():
        for name, lines in signals.lines(*kind, problem.duration, steps).items():
            processes = [(stretch, Process(*lines, grid)) for grid, stretch in timetable.grids.items()]
            sources.append(Source(STREAMS[name], members, processes))

    rates: dict[float, list[int]] = {}
    for j, decay in enumerate(problem.model.decays, len(problem.model.baths)):
        rates.setdefault(decay.rate, []).append(j)
    recorded = [leg.steps for leg in timetable.legs if len(leg.route) == len(timetable.stages)]
    for stream, (grid, stretch) in enumerate(reversed(timetable.grids.items()), STREAMS["decay"]):
        intervals = len(problem.times) - 1 if stretch in recorded else 1
        for rate, members in rates.items():
            sources.append(Source(stream, members, [(stretch, WhiteNoise(rate, grid, intervals))]))
    return sources

"""A problem made ready to run at fixed settings. A Job holds only arrays, so it can be sent to other processes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import direct, equation, mps, noise
from homps_core.propagator import Propagator
from homps_run.problem import Kind, Problem
from homps_run.settings import Settings

MAX_STEPS = 2_000_000
STREAMS = {"density": 0, "terms": 1, "thermal": 2, "disorder": 3, "state": 4}  # these fix what a seed means


class Batch(NamedTuple):
    """Trajectories, each along the first axis."""

    indices: np.ndarray
    finite: np.ndarray  # False for one that diverged
    values: np.ndarray  # (trajectory, time, observable)
    bonds: np.ndarray  # (trajectory, time, bond)
    logs: np.ndarray  # (trajectory, [work, weight on the top level, norm that max_bond refused])


class Job:
    def __init__(self, problem: Problem, settings: Settings, decompositions: Sequence[Decomposition]) -> None:
        """`settings` must be complete."""
        model, baths = problem.model, problem.model.baths
        self.steps, self.points = problem.steps(settings.dt or problem.t_max), len(problem.times)
        if self.steps > MAX_STEPS:
            raise ValueError(f"dt = {settings.dt:g} needs {self.steps} steps, over {MAX_STEPS}; check dt and t_max")
        dt = problem.t_max / self.steps

        # The columns of the signals: each bath's L, the L† of each thermal bath, the drives, the disorder.
        kinds: dict[Kind, list[int]] = {}
        for j, bath in enumerate(baths):
            kinds.setdefault(problem.kind(bath, settings.noise), []).append(j)
        self.noise = [
            (name, process, members)
            for kind, members in kinds.items()
            for name, process in noise.processes(*kind, dt, self.steps).items()
        ]
        thermal = sorted(j for name, _, members in self.noise if name == "thermal" for j in members)
        self.adjoint_column = {j: len(baths) + i for i, j in enumerate(thermal)}
        fields = equation.number_fields(len(baths), thermal, len(model.drives), len(model.disorder))
        self.first_drive, self.columns = fields.drive.start - 1, fields.mean.start - 1
        self.drives = problem.drive_averages(self.steps)
        self.sigmas = np.array([static.sigma for static in model.disorder])
        self.weights = model.state.weights

        self.real = problem.real
        top = min(n for n in (settings.n_max, settings.depth) if n)
        G = problem.method.equation(model, decompositions, fields, top + 1, settings.linear)
        shared = (G, model.state, [*model.couplings, *model.observables.values()], ())
        self.engine: direct.DirectEngine | mps.MpsEngine
        if settings.depth:
            self.engine = direct.DirectEngine(
                *shared, settings.depth, min(settings.tolerance, 0.01) / self.steps, np.inf
            )
        else:
            self.engine = mps.MpsEngine(*shared, dt, settings.cutoff or 0.0, settings.max_bond, settings.two_site)
        self.propagator = Propagator(
            problem.method, self.engine, decompositions, fields, len(self.real), settings.linear, dt
        )
        lines = sum(len(process.omega) * len(members) for _, process, members in self.noise)
        self.size = lines + self.steps * self.columns + self.points * (len(self.real) + self.engine.bonds)  # numbers

    def signals(self, seed: int, indices: Sequence[int]) -> np.ndarray:
        """The step averages of all that drives the equation from outside, as (trajectory, step, column)."""
        out = np.zeros((len(indices), self.steps, self.columns), complex)
        for name, process, members in self.noise:
            paths = process.sample([noise.generator(seed, i, STREAMS[name], j) for i in indices for j in members])
            paths = paths.reshape(len(indices), len(members), -1).transpose(0, 2, 1)
            if name == "thermal":  # H gains y* L + y L†
                out[:, :, [self.adjoint_column[j] for j in members]] = paths.conj()
                paths = -1j * paths
            out[:, :, members] += paths
        first_static = self.columns - len(self.sigmas)
        out[:, :, self.first_drive : first_static] = self.drives
        for row, i in zip(out, indices if len(self.sigmas) else (), strict=False):
            row[:, first_static:] = noise.generator(seed, i, STREAMS["disorder"]).normal(0, self.sigmas)
        return out

    def component(self, seed: int, index: int) -> int:
        """The pure state of a mixture in which a trajectory starts."""
        if len(self.weights) == 1:
            return 0
        return int(noise.generator(seed, index, STREAMS["state"]).choice(len(self.weights), p=self.weights))

    def propagate(self, seed: int, indices: Sequence[int], signals: np.ndarray, stop: np.ndarray) -> Batch:
        """Run a trajectory for each row of `signals`. Once stop[0] is set, return those that are complete."""
        components = [self.component(seed, i) for i in indices]
        values, bonds, logs = self.propagator.run(components, signals, self.points, np.inf, stop)
        values = values[:, 0]
        values.imag[:, :, self.real] = 0
        return Batch(np.array(indices[: len(values)], int), np.isfinite(values).all(axis=(1, 2)), values, bonds, logs)

    def run(self, seed: int, indices: Sequence[int], stop: np.ndarray) -> Batch:
        """Trajectories `indices` of this seed. Each depends on the seed and its own index alone."""
        return self.propagate(seed, indices, self.signals(seed, indices), stop)

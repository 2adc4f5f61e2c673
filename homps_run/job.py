"""A problem made ready to run at fixed settings. A Job holds only arrays, so it can be sent to other processes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fitting import Decomposition
from homps_core import equation, hops, integrator, noise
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
        others = [(baths[j].site, baths[j].operator.conj().T) for j in thermal]
        others += [(d.site, d.operator) for d in model.drives] + [(d.site, d.operator) for d in model.disorder]
        self.first_drive, self.columns = len(baths) + len(thermal), len(baths) + len(others)
        self.drives = problem.drive_averages(self.steps)
        self.sigmas = np.array([static.sigma for static in model.disorder])
        self.weights = model.state.weights

        # Observables are sums of strings, and `readout` adds them up.
        terms = [(i, c, f) for i, o in enumerate(model.observables.values()) for c, f in o.terms]
        strings = [((b.site, b.operator),) for b in baths] + [f for _, _, f in terms]
        places = ([i for i, _, _ in terms], len(baths) + np.arange(len(terms)))
        self.readout = sparse.csr_array(([c for _, c, _ in terms], places), (len(model.observables), len(strings)))
        self.real = problem.real

        top = min(n for n in (settings.n_max, settings.depth) if n)
        eq = equation.assemble(model, decompositions, others, top + 1, dt, settings.linear)
        shared = (eq, model.state, strings, dt, settings.linear)
        self.engine: hops.Engine | integrator.Engine
        if settings.depth:
            self.engine = hops.Engine(*shared, settings.depth, min(settings.tolerance, 0.01) / self.steps)
        else:
            self.engine = integrator.Engine(*shared, settings.cutoff or 0.0, settings.max_bond)
        lines = sum(len(process.omega) * len(members) for _, process, members in self.noise)
        self.size = lines + self.steps * self.columns + self.points * (len(strings) + self.engine.bonds)  # numbers

    def signals(self, seed: int, indices: Sequence[int]) -> np.ndarray:
        """The step averages of all that drives the equation from outside, as (trajectory, step, column)."""
        out = np.zeros((len(indices), self.steps, self.columns), complex)
        for name, process, members in self.noise:
            paths = process.sample([noise.generator(seed, i, STREAMS[name], j) for i in indices for j in members])
            paths = paths.reshape(len(indices), len(members), -1).transpose(0, 2, 1)
            if name == "thermal":  # H gains y* L + y L†
                out[:, :, [self.adjoint_column[j] for j in members]] = -1j * paths.conj()
                paths = -1j * paths
            out[:, :, members] += paths
        first_static = self.columns - len(self.sigmas)
        out[:, :, self.first_drive : first_static] = -1j * self.drives
        for row, i in zip(out, indices if len(self.sigmas) else (), strict=False):
            row[:, first_static:] = -1j * noise.generator(seed, i, STREAMS["disorder"]).normal(0, self.sigmas)
        return out

    def component(self, seed: int, index: int) -> int:
        """The pure state of a mixture in which a trajectory starts."""
        if len(self.weights) == 1:
            return 0
        return int(noise.generator(seed, index, STREAMS["state"]).choice(len(self.weights), p=self.weights))

    def propagate(self, seed: int, indices: Sequence[int], signals: np.ndarray, stop: np.ndarray) -> Batch:
        """Run a trajectory for each row of `signals`. Once stop[0] is set, return those that are complete."""
        count = len(indices)
        strings = np.zeros((count, self.points, self.readout.shape[1]), complex)
        bonds, logs = np.ones((count, self.points, self.engine.bonds), np.int32), np.zeros((count, 3))
        finite = np.zeros(count, bool)
        for n, i in enumerate(indices):
            finite[n] = self.engine.run(self.component(seed, i), signals[n], strings[n], bonds[n], logs[n], stop)
            if stop[0] and not finite[n]:
                count = n
                break
        values = (self.readout @ strings.reshape(-1, strings.shape[2]).T).T.reshape(len(indices), self.points, -1)
        values.imag[:, :, self.real] = 0
        return Batch(np.array(indices[:count], int), finite[:count], values[:count], bonds[:count], logs[:count])

    def run(self, seed: int, indices: Sequence[int], stop: np.ndarray) -> Batch:
        """Trajectories `indices` of this seed. Each depends on the seed and its own index alone."""
        return self.propagate(seed, indices, self.signals(seed, indices), stop)

"""`sample`: single trajectories, at the settings that `solve` would choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

import homps
from homps_core import checks
from homps_core.checks import AccuracyWarning
from homps_core.path.records import named, of_an_mps
from homps_core.setup.problem import Problem
from homps_core.setup.settings import Settings
from homps_run.results.sums import Aim
from homps_run.sampling import ladder
from homps_run.sampling.run import Run
from homps_run.sampling.solve import RunFailed, checked_settings, new_sums, resources
from models import Model


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Single trajectories, each along the first axis of every array."""

    indices: np.ndarray
    times: np.ndarray
    values: dict[str, np.ndarray]  # each observable, as (trajectory, time); NaN from where a trajectory diverged
    bond_dimensions: np.ndarray = field(repr=False)
    noise_times: np.ndarray  # the middle of each step
    settings: Settings
    draw_noise: Callable[[int], np.ndarray] = field(repr=False)
    couplings: int = field(repr=False)  # the number of baths and decays

    @property
    def bonds(self) -> np.ndarray:
        """Of the MPS, as (trajectory, time, bond)."""
        return of_an_mps(self.bond_dimensions, self.settings.method == "mps")

    @cached_property
    def noise(self) -> np.ndarray:
        """(trajectory, step, bath or decay): the average of ξ = Z*, with −iy* added for thermal noise."""
        return np.array([self.draw_noise(i)[:, : self.couplings] for i in self.indices.tolist()])


def sample(
    model: Model,
    t_max: float,
    trajectories: int | Sequence[int] = 1,
    *,
    points: int = 101,
    settings: Settings | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool = True,
) -> Trajectories:
    """Single trajectories with their noise: this many, or those with these indices. `solve` averages the same ones."""
    if np.ndim(trajectories):
        wanted = [checks.integer("a trajectory's index", i, 0) for i in np.ravel(trajectories).tolist()]
    else:
        wanted = list(range(checks.integer("trajectories", trajectories, 1)))
    if not wanted:
        raise ValueError("there are no trajectories to run; give a number, or a list of indices")
    problem, given = Problem(homps.equation_of_motion, model, t_max, points), checked_settings(settings)

    with resources(workers, None, progress) as (pool, console):
        sums = new_sums(problem, given, seed, Aim(max(len(wanted), len(problem.shares))), console)
        run = Run(problem, sums, pool, console)
        sums.rungs = [ladder.first_rung(run)]
        ladder.race(run)
        run.fill([(sums.rungs[0], None)])
        try:
            ladder.climb(run)
        except ArithmeticError as error:
            raise RunFailed(str(error)) from None
        for message in sums.remarks + sums.bias_warnings:
            console.warn(message, AccuracyWarning)

        settings = replace(sums.top, linear=given.linear)
        one = run.propagator(settings)
        run.compile(one)
        calls = [partial(one.batch, [i]) for i in set(wanted)]
        batches = {int(batch.indices[0]): batch for batch in run.map(calls, "sampling") if len(batch.indices)}
        if diverged := [i for i in wanted if not batches[i].finite[0]]:
            console.warn(
                f"{len(diverged)} trajectories diverged, and the first is number {diverged[0]}", AccuracyWarning
            )

    values = named(problem.readout.columns, np.concatenate([batches[i].values for i in wanted]))
    bonds = np.concatenate([batches[i].bonds for i in wanted])
    couplings = len(model.couplings)
    return Trajectories(
        np.array(wanted), problem.times, values, bonds, one.noise_times, settings, one.signals.noise, couplings
    )

"""All that is drawn or given for one trajectory: the noise, the drives, the disorder, and the state that it starts in.

Each depends on the seed and on the trajectory's index alone, and has a stream of random numbers to itself.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from homps_core import checks
from homps_core.baths import noise
from homps_core.baths.noise import Process, WhiteNoise
from homps_core.model import states
from homps_core.path.equation import number_fields
from homps_core.path.stages import Timetable
from homps_core.setup.problem import Kind, Problem

MAX_TRAJECTORIES = 10**8  # A rung of the ladder has at most so many, and numbers them from a multiple of this.
DRAWN_AT_ONCE = 2**21  # random numbers, which bounds the memory

# These fix what a seed means.
STREAMS = {"density": 0, "terms": 1, "thermal": 2, "disorder": 3, "state": 4, "decay": 5}  # and on, for each grid


class Source(NamedTuple):
    """Baths or decays with equal statistics. Each draws its own normals, which make its path on every grid of time."""

    stream: int
    members: Any  # their numbers
    grids: Sequence[tuple[slice, Process | WhiteNoise]]


class Signals:
    """They are arrays (trajectory, step, field − 1) of averages over each step; field 0 is the constant."""

    def __init__(self, problem: Problem, scheme: str | float, timetable: Timetable, seed: int) -> None:
        model = problem.model
        self.seed, self.steps = seed, timetable.steps
        self.sources = [] if problem.readout.without_noise else _sources(problem, scheme, timetable)
        thermal = sorted(
            int(j) for source in self.sources if source.stream == STREAMS["thermal"] for j in source.members
        )
        self.fields = number_fields(len(model.couplings), thermal, len(model.drives), len(model.disorder))

        self.owners = np.array([*range(len(model.couplings)), *thermal], int)  # the bath or decay of each noise
        self.blank = np.zeros(self.fields.mean.start - 1, complex)
        self.blank[: len(self.owners)] = np.nan

        self.drives = np.zeros((self.steps, len(model.drives)), complex)
        for i, waveform in enumerate(problem.waveforms):
            for grid, steps in timetable.grids.items():
                self.drives[steps, i] = waveform.averages(*grid)
        self.sigmas = np.array([static.sigma for static in model.disorder])
        self.weights, self.shares = model.state.weights, problem.shares

        # The user's noise also has a column for each decay that needs none.
        kept = {id(part) for part in (*model.baths, *model.decays)}
        self.noisy = np.array([id(part) in kept for part in (*problem.given.baths, *problem.given.decays)], bool)
        self.noisy = np.r_[self.noisy, np.ones(len(thermal), bool)]

    def undrawn(self, indices: Sequence[int]) -> np.ndarray:
        """The drives and the disorder, with NaN for each noise."""
        out = np.empty((len(indices), self.steps, len(self.blank)), complex)
        out[:] = self.blank
        drive, disorder = self.fields.drive, self.fields.disorder
        out[:, :, drive.start - 1 : drive.stop - 1] = self.drives
        if len(self.sigmas):
            shifts = [noise.generator(self.seed, i, STREAMS["disorder"]).normal(0, self.sigmas) for i in indices]
            out[:, :, disorder.start - 1 : disorder.stop - 1] = np.array(shifts)[:, None]
        return out

    def draw(self, out: np.ndarray, indices: Sequence[int], fields: np.ndarray | None = None) -> int:
        """Fill in the noise that these `fields` still lack, or all. Returns the random numbers for one trajectory.

        In a large aggregate most baths are never reached, and their noise would cost more than the trajectory.
        """
        lacking = np.isnan(out[0, 0, : len(self.owners)])
        if fields is not None:
            lacking &= np.isin(self.owners, self.owners[fields[(fields > 0) & (fields <= len(self.owners))] - 1])
        out[:, :, np.flatnonzero(lacking)] = 0
        numbers = 0
        for stream, everyone, grids in self.sources:
            members, size = everyone[lacking[everyone]].tolist(), grids[0][1].size
            numbers += len(members) * size
            at_once = max(1, DRAWN_AT_ONCE // (size * len(indices)))
            for first in range(0, len(members), at_once):
                self._add(out, indices, Source(stream, members[first : first + at_once], grids))
        return numbers

    def _add(self, out: np.ndarray, indices: Sequence[int], source: Source) -> None:
        stream, members, grids = source
        z = noise.normals(
            [noise.generator(self.seed, i, stream, j) for i in indices for j in members], grids[0][1].size
        )
        for steps, process in grids:
            paths = process.paths(z).reshape(len(indices), len(members), -1).transpose(0, 2, 1)
            if stream == STREAMS["thermal"]:  # H gains y* L + y L†
                out[:, steps, [self.fields.thermal[j] - 1 for j in members]] = paths.conj()
                paths = -1j * paths
            out[:, steps, members] += paths

    def noise(self, index: int) -> np.ndarray:
        """As `Trajectory.noise` describes it."""
        signals = self.undrawn([index])
        self.draw(signals, [index])
        found = np.zeros((self.steps, len(self.noisy)), complex)
        found[:, self.noisy] = signals[0, :, : self.noisy.sum()]
        return found

    def with_noise(self, index: int, given: Any) -> np.ndarray:
        """The signals of one trajectory, with a noise of the user's."""
        given, shape = checks.array("noise", given), (self.steps, len(self.noisy))
        if given.shape != shape:
            raise ValueError(
                f"noise has shape {given.shape}; it must be {shape}, with a row for each step, a column for each bath "
                "and decay, and one more for each bath with thermal noise"
            )
        signals = self.undrawn([index])
        signals[0, :, : self.noisy.sum()] = given[:, self.noisy]
        return signals

    def components(self, indices: Sequence[int]) -> np.ndarray:
        """The pure state of a mixture in which each trajectory starts. Within the first stratum it is drawn."""
        lumped = self.weights[: len(self.weights) - len(self.shares) + 1]
        strata = states.stratum(np.array(indices) % MAX_TRAJECTORIES, self.shares)
        components = strata + len(lumped) - 1
        for i in np.flatnonzero(strata == 0).tolist() if len(lumped) > 1 else ():
            source = noise.generator(self.seed, indices[i], STREAMS["state"])
            components[i] = source.choice(len(lumped), p=lumped / lumped.sum())
        return components


def _sources(problem: Problem, scheme: str | float, timetable: Timetable) -> list[Source]:
    kinds: dict[Kind, list[int]] = {}
    for j, kind in enumerate(problem.kinds(scheme)):
        kinds.setdefault(kind, []).append(j)
    sources = []
    count = round(problem.t_max / timetable.dt) * (problem.duration / problem.t_max)
    for kind, members in kinds.items():
        for name, lines in noise.lines(*kind, problem.duration, count).items():
            processes = [(steps, Process(*lines, grid)) for grid, steps in timetable.grids.items()]
            sources.append(Source(STREAMS[name], np.array(members), processes))

    rates: dict[float, list[int]] = {}
    for j, decay in enumerate(problem.model.decays, len(problem.model.baths)):
        rates.setdefault(decay.rate, []).append(j)
    recorded = [steps for route, _, steps in timetable.stretches if len(route) == len(timetable.stages)]
    for stream, (grid, steps) in enumerate(reversed(timetable.grids.items()), STREAMS["decay"]):
        intervals = len(problem.times) - 1 if steps in recorded else 1
        for rate, members in rates.items():
            sources.append(Source(stream, np.array(members), [(steps, WhiteNoise(rate, grid, intervals))]))
    return sources

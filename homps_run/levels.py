"""Sampling on levels (Giles, Acta Numerica 24, 259): E[exact] = E[cheap] + E[exact − cheap].

A trajectory has the same noise at any settings, so the difference scatters little and a few pairs fix its mean. Each
level has trajectories of its own, the variances add, and the bias is that of the top level alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from homps_core.sector import TooLarge
from homps_run import convergence
from homps_run.job import Batch, Job
from homps_run.pilot import MOST_WORK
from homps_run.settings import Rough, Settings
from homps_run.trials import OPERATIONS_PER_ELEMENT, SECOND, Sample, Trials

FIRST_COUNT = 50  # of the lowest level; fewer give no trustworthy error
FEWEST_PAIRS = 16
# A difference has heavy tails, so few pairs understate its variance. Two things guard the error bar against that:
TAIL_MARGIN = 16  # the variance of n pairs counts 1 + TAIL_MARGIN/n times when the work is shared out,
SPARE_SHARE = 0.1  # and each correction gets this share of the run's cost at least,
AMPLE_PAIRS = 512  # unless that is more pairs than this

DEPTHS = (1, 2, 3, 4, 6, 8, 12)  # of the direct hierarchies that are tried
COARSENINGS = (16, 4)  # of the cutoff, for the coarse MPS that are tried
LONGER_STEP = 4  # the most that a cheap level stretches dt
MOST_LEVELS = 4
DEAREST = 0.6  # of the top level's cost; a level that costs more cannot pay
MOST_ELEMENTS = 3e6  # of a cheap direct hierarchy; it is a constant so that the choice is the same on any machine
WORTHWHILE = 0.7  # a level is added if it brings the cost down to this share; the estimates are no better than that
TRIAL_SHARE = 0.005  # of the cost with one level: what the top level's trials may take
SEARCH_SHARE = 0.15  # of the cost with the best levels so far: what the search for better ones may take
LEAST_WORK = 16 * SECOND  # all of this takes at most the work of WORK_IN_TRAJECTORIES, or this if that is less
WORK_IN_TRAJECTORIES = 24
SHORTEST = 0.2 * SECOND  # a run that is over sooner has nothing to gain


class Plan(NamedTuple):
    """One level of a run."""

    settings: Settings
    cost: float  # operations for one trajectory, with its partner on the level below
    expected: int  # the count that the pilot expects the target to need
    least: int


@dataclass(frozen=True)
class Pair:
    """Runs one level's trajectories, each with its partner on the level below."""

    job: Job
    below: Job | None
    top: bool
    seed: int
    columns: list[int]

    @property
    def size(self) -> int:
        return self.job.size + (self.below.size if self.below else 0)

    def __call__(self, indices: Sequence[int], stop: np.ndarray) -> Batch:
        def run(job: Job) -> Batch:
            batch = job.run(self.seed, indices, stop)
            return batch._replace(values=batch.values[:, :, self.columns])

        partners = _cheap(run(self.below)) if self.below else None
        batch = run(self.job)
        batch = batch if self.top else _cheap(batch)
        if partners is None:
            return batch
        count = min(len(batch.indices), len(partners.indices))  # a stop may have cut either short
        return Batch._make([*(part[:count] for part in batch[:-1] if part is not None), partners.values[:count]])


def _cheap(batch: Batch) -> Batch:
    """A cheap trajectory that diverges counts as zero. It does so in both of its roles, which leaves no bias."""
    batch.values[~batch.finite] = 0
    return batch._replace(finite=np.ones_like(batch.finite))


def allocate(
    variances: Sequence[np.ndarray], samples: Sequence[int], costs: Sequence[float], least: Sequence[int], target: float
) -> np.ndarray:
    """The cheapest counts, N ∝ √(variance/cost), that bring every standard error down to `target`.

    A variance is that of one trajectory or pair, for each time and observable, as estimated from so many `samples`.
    """
    cautious = [variances[0], *(v * (1 + TAIL_MARGIN / n) for v, n in zip(variances[1:], samples[1:], strict=True))]
    shares = np.sqrt([max(v.max(), 1e-6 * target**2) / cost for v, cost in zip(cautious, costs, strict=True)])
    scale = np.max(sum(v / share for v, share in zip(cautious, shares, strict=True))) / target**2
    counts = np.maximum(np.ceil(shares * scale), least)

    # The corrections may have got more than their share, so the lowest level takes only what is left.
    left = target**2 - sum(v / n for v, n in zip(variances[1:], counts[1:], strict=True))
    counts[0] = max(np.ceil(np.max(variances[0] / np.maximum(left, 1e-6 * target**2))), least[0])
    return counts


def _variance(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.var(axis=0, ddof=1))


class Search:
    """Tries cheap settings beside the top level's, on the pilot's noise."""

    def __init__(self, trials: Trials, top: Settings, target: float) -> None:
        self.trials, self.top, self.target = trials, top, target
        self.samples = {top: trials.run(top, 8)}
        self._variances: dict[tuple[Settings, Settings | None], np.ndarray] = {}
        self.work = min(max(LEAST_WORK, WORK_IN_TRAJECTORIES * self.samples[top].cost), MOST_WORK)
        affordable = min(TRIAL_SHARE * self.cost([top]), self.work / 4)
        affordable = max(affordable, min(convergence.BRIEF, convergence.AMPLE * self.samples[top].cost))
        self.count = 2 ** int(np.log2(np.clip(affordable / self.samples[top].cost, 8, trials.most)))
        self.samples = {top: trials.run(top, self.count)}
        self._variances.clear()

    def variance(self, settings: Settings, below: Settings | None) -> np.ndarray:
        if (settings, below) not in self._variances:
            values = self.samples[settings].values - (self.samples[below].values if below else 0)
            self._variances[settings, below] = _variance(values)
        return self._variances[settings, below]

    def plans(self, ladder: Sequence[Settings], lowest: Sample | None = None) -> list[Plan]:
        """`lowest` may be a larger sample of the first level."""
        pairs = list(zip(ladder, [None, *ladder], strict=False))
        costs = [self.samples[settings].cost + (self.samples[below].cost if below else 0) for settings, below in pairs]
        variances = [self.variance(*pair) for pair in pairs]
        if lowest is not None:
            variances[0] = _variance(lowest.values)
        samples = [len(self.samples[self.top].values)] * len(pairs)
        least = [FIRST_COUNT] + [FEWEST_PAIRS] * (len(pairs) - 1)
        spare = SPARE_SHARE * np.dot(allocate(variances, samples, costs, least, self.target), costs)
        least[1:] = [int(np.clip(spare / cost, FEWEST_PAIRS, AMPLE_PAIRS)) for cost in costs[1:]]
        counts = allocate(variances, samples, costs, least, self.target)
        return [Plan(*level) for level in zip(ladder, costs, map(int, counts), least, strict=True)]

    def cost(self, ladder: Sequence[Settings]) -> float:
        return sum(plan.cost * plan.expected for plan in self.plans(ladder))

    def best(self) -> list[Settings]:
        """The cheapest ladder of the settings tried so far, among which a longer one must be clearly better."""
        cheap = sorted((s for s in self.samples if s != self.top), key=lambda s: self.samples[s].cost)
        best = [self.top]
        for size in range(1, min(len(cheap), MOST_LEVELS - 1) + 1):
            ladder = min(([*lower, self.top] for lower in combinations(cheap, size)), key=self.cost)
            if self.cost(ladder) < WORTHWHILE * self.cost(best):
                best = ladder
        return best

    def families(self) -> Iterator[list[Settings]]:
        """Lists of candidates, each from cheap to dear."""
        problem, top = self.trials.problem, Rough(**vars(self.top))
        step = top.dt or 0.0
        direct = replace(top, method="hops", depth=1, cutoff=None, max_bond=None, two_site=False, n_max=None)
        longest = min(LONGER_STEP * step, 2 * convergence.resonant_dt(problem, direct))
        steps = list(dict.fromkeys(problem.t_max / problem.steps(dt) for dt in (max(longest, step), step)))
        for dt in steps:
            yield [replace(direct, dt=dt, depth=depth) for depth in DEPTHS if depth <= (top.depth or depth)]
        if top.method == "mps":
            coarse: Settings = replace(top, two_site=False, cutoff=top.cutoff or convergence.usual_cutoff(problem, top))
            coarse = convergence.with_dt(problem, coarse, max(step, min(2 * step, convergence.stable_dt(problem, top))))
            yield [replace(coarse, cutoff=min(factor * (coarse.cutoff or 0), 0.1)) for factor in COARSENINGS]

    def explore(self) -> None:
        dearest = DEAREST * self.samples[self.top].cost
        started = self.trials.spent
        for family in self.families():
            for settings in family:
                allowance = SEARCH_SHARE * self.cost(self.best()) - (self.trials.spent - started)
                most = min(dearest, min(allowance, self.work - self.trials.spent) / self.count)
                if most <= 0 or not self._try(settings, most):
                    break

    def _try(self, settings: Settings, most: float) -> bool:
        """False if it costs more than `most`, as the rest of its family then will."""
        steps = self.trials.problem.duration / (settings.dt or np.inf)
        try:
            self.trials.job(settings, min(MOST_ELEMENTS, most / (OPERATIONS_PER_ELEMENT * steps)))
        except TooLarge:
            return False
        if self.trials.run(settings, 1).cost > most:
            return False
        sample = self.trials.run(settings, self.count)
        if np.isfinite(sample.values).all():
            self.samples[settings] = sample
        return True


def plan(trials: Trials, top: Settings, target: float, most: int, several: bool) -> list[Plan]:
    """The levels that reach `target` soonest with at most `most` trajectories, cheapest first."""
    if not trials.problem.random:
        return [Plan(top, 0.0, 2, 2)]  # two equal trajectories show that the error is zero
    with trials.phase():
        search = Search(trials, top, target)
        sound = np.isfinite(search.samples[top].values).all(axis=(1, 2)).mean() > 0.5
        if several and sound and not top.linear and search.cost([top]) > SHORTEST:
            trials.progress.say("pilot: trying cheaper levels")
            search.explore()
        ladder = search.best()
        if 2 * sum(level.least for level in search.plans(ladder)) > most:
            ladder = [top]
        affordable = min(5 * TRIAL_SHARE * search.cost(ladder), search.work / 4) / search.samples[ladder[0]].cost
        count = min(affordable, AMPLE_PAIRS, most / 10, trials.most)
        return search.plans(ladder, trials.run(ladder[0], max(search.count, int(count))))

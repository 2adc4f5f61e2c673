"""Add trajectories to a run, stage by stage, until its aim is met.

The error is looked at only once a stage is whole, so the counts do not depend on who computes what.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from homps_run import levels
from homps_run.averages import Aim, Averages, Level
from homps_run.levels import FIRST_COUNT, Pair
from homps_run.pool import Pool, Task
from homps_run.progress import Progress

CHECKPOINT_SECONDS = 30.0
FIRST_STAGE = 0.3  # of the counts that the pilot expects, which may be too high by a factor of two or three
MOST_GROWTH = 4  # of a count from one stage to the next
CAUTION = 0.85  # a stage that grows by more than LAST_GROWTH stops this far along, since its forecast is rough
LAST_GROWTH = 1.3
OVERSHOOT = 1.02  # spares the last stage from missing the target by a hair
MANY_DIVERGED = 16  # with this many, and no fewer than are sound, the run gives up


def _within(counts: np.ndarray, floors: np.ndarray, total: int) -> np.ndarray:
    """Counts that add up to `total`, with what they have above their `floors` scaled in proportion."""
    if floors.sum() >= total:
        return floors if len(floors) > 1 else np.array([total])
    above = np.maximum(counts - floors, 1e-9)
    scaled = floors + np.floor(above * (total - floors.sum()) / above.sum())
    scaled[0] += total - scaled.sum()
    return scaled


def expected_counts(run: Averages, aim: Aim, share: float = 1.0, shards: int = 1) -> np.ndarray:
    """What the pilot expects the aim to need, or a share of that. Every shard gets enough for a mean and an error."""
    if run.exact:
        return np.array([len(run.levels[0].moments.shares)])
    floors = np.array(
        [max(level.least or FIRST_COUNT, 2 * shards * len(level.moments.shares)) for level in run.levels], float
    )
    demand = np.array([level.demand for level in run.levels])
    if not aim.target_error:
        return _within(1e30 * demand / (demand.sum() or 1), floors, aim.most)
    counts = np.maximum(np.ceil(share * demand / aim.target_error**2), floors)
    return _within(counts, floors, aim.most) if counts.sum() > aim.most else counts


def keeping(counts: np.ndarray, begun: np.ndarray, aim: Aim) -> np.ndarray:
    """The `counts` for a run that has `begun` already, whose gaps are filled and whose trajectories all stay."""
    return np.maximum(counts, begun) if aim.target_error else _within(counts, begun.astype(float), aim.most)


class Sampler:
    def __init__(self, run: Averages, pairs: list[Pair], pool: Pool, save: Callable[[], None]) -> None:
        self.run, self.pairs, self.pool, self.save = run, pairs, pool, save
        self.costs = np.array([level.cost or 1.0 for level in run.levels])
        self.saved = time.monotonic()

    def extend(self, aim: Aim, shard: tuple[int, int] | None, progress: Progress) -> None:
        """Fill each level up to its `wanted`, and then, unless this is a shard, go on to the target."""
        part, parts = shard or (0, 1)
        goal = np.maximum(expected_counts(self.run, aim, shards=parts), [level.wanted for level in self.run.levels])
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        with progress.bar(layout, smoothing=0.05, initial=self._spent(), total=goal @ self.costs / parts) as bar:
            while True:
                self._fill(part, parts, bar)
                if self.pool.stop[0] or shard or not aim.target_error or self.run.exact:
                    break
                counts = np.array([level.wanted for level in self.run.levels], float)
                reached = self.run.largest_error < aim.target_error and not self.run.rests_on_outliers().any()
                if reached or counts.sum() >= aim.most:
                    break
                goal = self._plan_next_stage(counts, aim.target_error, aim.most)
                bar.total = goal @ self.costs
            if not self.pool.stop[0]:
                bar.total = bar.n

    def _spent(self) -> float:
        return float(self.costs @ [np.count_nonzero(level.sums["done"]) for level in self.run.levels])

    def _plan_next_stage(self, counts: np.ndarray, target: float, most: int) -> np.ndarray:
        """Raise each level's `wanted`. Returns the counts that the target now seems to need."""
        run = self.run
        variances = [np.nan_to_num(run.judged(level.variance), nan=1.0) for level in run.levels]
        samples = [max(level.trajectories, 1) for level in run.levels]
        least = np.ceil(counts * np.where(run.rests_on_outliers(), LAST_GROWTH, 1))
        needed = levels.allocate(variances, samples, list(self.costs), list(least), target / OVERSHOOT**0.5)
        if needed.sum() > most:
            needed = _within(needed, counts, most)
        stage = np.where(needed > LAST_GROWTH * counts, np.minimum(CAUTION * needed, MOST_GROWTH * counts), needed)
        if np.all(stage <= counts):  # diverged trajectories count as done, but add nothing
            stage[-1] += min(np.ceil((OVERSHOOT - 1) * counts[-1]), most - counts.sum())
        for level, count in zip(run.levels, np.ceil(stage), strict=True):
            level.wanted = int(count)
        return needed

    def _task(self, number: int, level: Level, part: int, parts: int) -> Task:
        done, first, pair = level.sums["done"].copy(), self.run.first_index(number), self.pairs[number]
        ours = range(part, level.wanted, parts)
        pending = (first + i for i in ours if i >= len(done) or not done[i])
        return Task(pair, pair.size, pending, len(ours) - int(done[part : level.wanted : parts].sum()))

    def _fill(self, part: int, parts: int, bar: Any) -> None:
        run = self.run
        tasks = [self._task(number, level, part, parts) for number, level in enumerate(run.levels)]
        for number, batch in self.pool.map(tasks):
            if batch is not None:
                run.levels[number].add(batch)
                bar.set_postfix_str(f"{run.trajectories} trajectories", refresh=False)
            bar.total = max(bar.total, self._spent())
            bar.update(self._spent() - bar.n)
            if len(run.diverged) >= max(MANY_DIVERGED, run.levels[-1].trajectories):
                raise ArithmeticError("most trajectories diverged; lower dt= or raise the limit of the hierarchy")
            if time.monotonic() - self.saved > CHECKPOINT_SECONDS:
                self.save()
                self.saved = time.monotonic()

"""How many trajectories each rung gets. The counts depend only on whole stages, and not on who computed what."""

import numpy as np

from homps_run.results.rungs import Rung, terms
from homps_run.results.sums import Sums

FEWEST = 50  # on the lowest rung; fewer give no trustworthy error
MOST_GROWTH = 4  # of a count in one stage, since the variances are only estimates
OVERSHOOT = 1.02  # spares the last stage from missing the target by a hair
OUTLIER = 0.1  # An error is not trusted while one trajectory gives more than this share of its square,
AMPLE = 10_000  # unless its rung has this many.
ROUNDING = 1e-9  # the relative scatter of trajectories that are equal


def costs(rungs: list[Rung]) -> np.ndarray:
    """Of one trajectory of each rung, with its partner."""
    own = np.array([rung.cost for rung in rungs])
    return own + np.r_[0, own[:-1]]


def _present(rungs: list[Rung]) -> np.ndarray:
    """The counts, with any gaps that shards or a stop have left filled."""
    return np.array([len(rung.sums["done"]) for rung in rungs], float)


def needed(sums: Sums, rungs: list[Rung]) -> np.ndarray:
    """The cheapest counts that meet the aim with these rungs: N ∝ √(variance/cost) (Giles, Acta Numerica 24, 259)."""
    strata, present, target = len(rungs[0].own.shares), _present(rungs), sums.target
    if sums.exact:
        return np.array([strata], float)
    if not target:
        return within(sums.aim.most * present.clip(1), present, sums.aim.most)
    variances = [np.nan_to_num(sums.judged(term.variance) * term.counts.sum(), nan=target**2) for term in terms(rungs)]
    least = np.maximum(present, 3 * strata)
    least[0] = max(least[0], FEWEST)
    shares = np.sqrt([variance.max() + 1e-6 * target**2 for variance in variances] / costs(rungs))
    if (
        sums.frozen
    ):  # Its cheap rungs had the errors of another release, which cancel only if all rungs grow in proportion.
        shares = np.array([rung.count or 1 for rung in rungs], float)

    # Some rungs have more than their share already, so the common factor is found by bisection.
    low, high = 1e-3 / shares.max(), 1e12 / shares.max()
    while high > 1.002 * low:
        factor = np.sqrt(low * high)
        variance = sum(v / n for v, n in zip(variances, np.maximum(factor * shares, least), strict=True))
        low, high = (factor, high) if OVERSHOOT * np.max(variance) > target**2 else (low, factor)
    counts = np.ceil(np.maximum(high * shares, least))
    return within(counts, present, sums.aim.most) if counts.sum() > sums.aim.most else counts


def within(counts: np.ndarray, present: np.ndarray, total: int) -> np.ndarray:
    """Counts that add up to `total`, with what they have beyond the `present` ones scaled in proportion."""
    if present.sum() >= total:
        return present
    more = np.maximum(counts - present, 1e-9)
    scaled = present + np.floor(more * (total - present.sum()) / more.sum())
    scaled[0] += total - scaled.sum()
    return scaled


def work_left(sums: Sums, rungs: list[Rung]) -> float:
    return float((needed(sums, rungs) - [rung.count for rung in rungs]).clip(0) @ costs(rungs))


def cheapest(sums: Sums) -> list[Rung]:
    """The rungs from the best base upwards. Those below it are too far from the top to help."""
    bases = range(len(sums.rungs) if sums.target and not sums.frozen else 1)
    return min((sums.rungs[base:] for base in bases), key=lambda rungs: work_left(sums, rungs))


def work_to_go(sums: Sums) -> float:
    """Of this process, which may run only a shard."""
    if not sums.shards:
        return work_left(sums, sums.rungs)
    return float(np.dot([rung.wanted / sums.shards[0][1] - rung.count for rung in sums.rungs], costs(sums.rungs)))


def next_stage(sums: Sums) -> np.ndarray:
    """The counts to go on to, which are the present ones once the aim is met."""
    rungs, present, target = sums.rungs, _present(sums.rungs), sums.target
    if sums.exact or not target:
        return needed(sums, rungs)
    if sums.largest_error < target and present[0] >= FEWEST:
        counts = present
    else:
        counts = needed(sums, rungs)
        counts = counts if sums.frozen else np.minimum(counts, np.maximum(MOST_GROWTH * present, FEWEST))

    largest = np.array([term.largest_term[sums.curves, sums.columns.judged].max() for term in terms(rungs)])
    scatters = sums.largest_error > ROUNDING * np.abs(sums.means()[sums.curves]).max()
    outliers = (largest > OUTLIER * sums.largest_error**2) & (present < AMPLE) & scatters & (not sums.frozen)
    counts = np.maximum(counts, np.ceil(present * np.where(outliers, 1.25, 1)))
    return within(counts, present, sums.aim.most) if counts.sum() > sums.aim.most else counts

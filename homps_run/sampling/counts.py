"""How many trajectories each level gets. The counts depend only on whole stages, and not on who computed what."""

import numpy as np

from homps_run.results.levels import Level, terms
from homps_run.results.sums import Sums

FEWEST = 50  # on the lowest level; fewer give no trustworthy error
MOST_GROWTH = 4  # of a count in one stage, since the variances are only estimates
OVERSHOOT = 1.02  # spares the last stage from missing the target by a hair
OUTLIER = 0.1  # An error is not trusted while one trajectory gives more than this share of its square,
AMPLE = 10_000  # unless its level has this many.
ROUNDING = 1e-9  # the relative scatter of trajectories that are equal


def costs(levels: list[Level]) -> np.ndarray:
    """Of one trajectory of each level, with its partner."""
    own = np.array([level.cost for level in levels])
    return own + np.r_[0, own[:-1]]


def _present(levels: list[Level]) -> np.ndarray:
    """The counts, with any gaps that shards or a stop have left filled."""
    return np.array([len(level.sums["done"]) for level in levels], float)


def needed(sums: Sums, levels: list[Level]) -> np.ndarray:
    """The cheapest counts that meet the aim with these levels: N ∝ √(variance/cost) (Giles, Acta Numerica 24, 259)."""
    strata, present, target = len(levels[0].own.shares), _present(levels), sums.target
    if sums.exact:
        return np.array([strata], float)
    if not target:
        return within(sums.aim.most * present.clip(1), present, sums.aim.most)
    variances = [np.nan_to_num(sums.judged(term.variance) * term.counts.sum(), nan=target**2) for term in terms(levels)]
    least = np.maximum(present, 3 * strata)
    least[0] = max(least[0], FEWEST)
    shares = np.sqrt([variance.max() + 1e-6 * target**2 for variance in variances] / costs(levels))
    if (
        sums.frozen
    ):  # Its cheap levels had the errors of another release, which cancel only if all levels grow in proportion.
        shares = np.array([level.count or 1 for level in levels], float)

    # Some levels have more than their share already, so the common factor is found by bisection.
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


def work_left(sums: Sums, levels: list[Level]) -> float:
    return float((needed(sums, levels) - [level.count for level in levels]).clip(0) @ costs(levels))


def cheapest(sums: Sums) -> list[Level]:
    """The levels from the best base upwards. Those below it are too far from the top to help."""
    bases = range(len(sums.levels) if sums.target and not sums.frozen else 1)
    return min((sums.levels[base:] for base in bases), key=lambda levels: work_left(sums, levels))


def work_to_go(sums: Sums) -> float:
    """Of this process, which may run only a shard."""
    if not sums.shards:
        return work_left(sums, sums.levels)
    return float(np.dot([level.wanted / sums.shards[0][1] - level.count for level in sums.levels], costs(sums.levels)))


def next_stage(sums: Sums) -> np.ndarray:
    """The counts to go on to, which are the present ones once the aim is met."""
    levels, present, target = sums.levels, _present(sums.levels), sums.target
    if sums.exact or not target:
        return needed(sums, levels)
    if sums.largest_error < target and present[0] >= FEWEST:
        counts = present
    else:
        counts = needed(sums, levels)
        counts = counts if sums.frozen else np.minimum(counts, np.maximum(MOST_GROWTH * present, FEWEST))

    largest = np.array([term.largest_term[sums.curves, sums.columns.judged].max() for term in terms(levels)])
    scatters = sums.largest_error > ROUNDING * np.abs(sums.means()[sums.curves]).max()
    outliers = (largest > OUTLIER * sums.largest_error**2) & (present < AMPLE) & scatters & (not sums.frozen)
    counts = np.maximum(counts, np.ceil(present * np.where(outliers, 1.25, 1)))
    return within(counts, present, sums.aim.most) if counts.sum() > sums.aim.most else counts

"""The sums over the trajectories that a run has at one set of settings, which is a rung of the ladder.

The public names and the files call the rungs `levels`, as multilevel Monte Carlo does.
"""

from dataclasses import dataclass, replace

import numpy as np

from fitting import Decomposition
from homps_core.model import states
from homps_core.path.equation import KEPT, LOGGED, WORK
from homps_core.path.records import Batch
from homps_core.setup.defaults import against_divergence
from homps_core.setup.settings import Settings
from homps_run.results.moments import Moments

HEADS = (1, 2, 3, 100, 1000, 10000)  # the sums over this many first trajectories are kept for the figures
MOST_DIVERGED = 0.05  # the share of a rung's trajectories that may diverge
MANY_DIVERGED = 16


@dataclass(eq=False, repr=False)
class Rung:
    """The trajectories at one set of settings. Each has a partner on the rung below, which sees the same noise."""

    settings: Settings
    decompositions: list[Decomposition]  # of each bath
    first: int  # the index of its first trajectory
    wanted: int  # the count that it is being filled up to
    sums: dict[str, np.ndarray]
    own: Moments  # of its values
    change: Moments  # of their differences from the partners', in which one that diverged counts as zero

    @classmethod
    def empty(
        cls,
        settings: Settings,
        fits: list[Decomposition],
        first: int,
        wanted: int,
        shape: tuple[int, int, int, int],
        shares: np.ndarray,
    ) -> "Rung":
        """`shape` has the numbers of output times, of rows and columns of the values, and of bonds."""
        points, rows, columns, bonds = shape
        sums = {
            "done": np.zeros(0, bool),
            "diverged": np.zeros(0, np.int64),
            "heads": np.zeros((len(HEADS), rows, columns), complex),
            "bonds": np.zeros((points, bonds)),
            "largest_bond": np.zeros(points),
            "logs": np.zeros(3),
            "partner_logs": np.zeros(3),
            "kept": np.zeros(2),
            "unmatched": np.zeros(len(shares)),
        }
        own, change = (Moments.empty(rows, columns, shares) for _ in range(2))
        return cls(settings, fits, first, wanted, sums, own, change)

    @property
    def count(self) -> int:
        """How many are done, those that diverged included."""
        return int(np.count_nonzero(self.sums["done"]))

    @property
    def trajectories(self) -> int:
        return self.count - len(self.sums["diverged"])

    def mean_log(self, entry: int) -> float:
        return float(self.sums["logs"][entry] / max(self.count, 1))

    @property
    def cost(self) -> float:
        """The operations for one trajectory, without its partner."""
        return max(self.mean_log(WORK), 1.0)

    @property
    def is_unstable(self) -> bool:
        """Whether so many trajectories diverged that an average without them would mislead."""
        diverged = len(self.sums["diverged"])
        return diverged >= max(2, MOST_DIVERGED * self.count) or 0 < diverged == self.count == self.wanted

    @property
    def against_divergence(self) -> str:
        return against_divergence(self.decompositions, self.settings)

    @property
    def is_hopeless(self) -> bool:
        """Whether it will be unstable, however the trajectories that it still wants turn out, or else nearly so."""
        return self.is_unstable and len(self.sums["diverged"]) >= min(MOST_DIVERGED * self.wanted, MANY_DIVERGED)

    def head(self, size: int) -> np.ndarray | None:
        """The sum of this rung's own values over its first `size` trajectories, if they are all in."""
        if size == 0:
            return np.zeros_like(self.sums["heads"][0])
        complete = np.count_nonzero(self.sums["done"][:size]) == size and not np.any(self.sums["diverged"] < size)
        return self.sums["heads"][HEADS.index(size)] if complete else None

    def add(self, batch: Batch, partners: Batch | None = None) -> None:
        good, indices, shares = batch.finite, batch.indices - self.first, self.own.shares
        values, bonds, strata = batch.or_zeros, batch.bonds[good], states.stratum(indices, shares)
        for head, size in zip(self.sums["heads"], HEADS, strict=True):
            if indices.min(initial=size) < size:
                head += np.tensordot(_head_weights(size, shares)[strata] * (indices < size), values, 1)
        logs, partner_logs = (
            each.logs.sum(axis=0, where=np.isfinite(each.logs)) if each else np.zeros(LOGGED)
            for each in (batch, partners)
        )
        new = {
            "diverged": indices[~good],
            "bonds": bonds.sum(axis=0),
            "largest_bond": bonds.max(axis=2, initial=0).sum(axis=0),
            "logs": logs[:KEPT],
            "partner_logs": partner_logs[:KEPT],
            "kept": np.array([logs[KEPT], partner_logs[KEPT]]),
            "unmatched": np.bincount(strata, 1.0 * partners.finite - good, len(shares)) if partners else 0 * shares,
        }
        self.own.take(values if good.all() else values[good], strata[good])
        if partners is not None:
            self.change.take(values - partners.or_zeros, strata)
        self._count(indices, new)

    def merge(self, other: "Rung") -> None:
        self.own.add(other.own)
        self.change.add(other.change)
        self.wanted = max(self.wanted, other.wanted)
        self.sums["heads"] += other.sums["heads"]
        self._count(np.flatnonzero(other.sums["done"]), other.sums)

    def _count(self, indices: np.ndarray, new: dict[str, np.ndarray]) -> None:
        sums = self.sums
        for key in ("bonds", "largest_bond", "logs", "partner_logs", "kept", "unmatched"):
            sums[key] += new[key]
        sums["diverged"] = np.union1d(sums["diverged"], new["diverged"])
        if (short := indices.max(initial=-1) + 1 - len(sums["done"])) > 0:
            sums["done"] = np.pad(sums["done"], (0, short))
        sums["done"][indices] = True


def _head_weights(size: int, shares: np.ndarray) -> np.ndarray:
    """What a trajectory of each stratum counts for among the first `size`. Those that are kept singly count as one."""
    if size < 100 or len(shares) == 1:
        return np.ones(len(shares))
    return size * shares / np.maximum(np.bincount(states.stratum(np.arange(size), shares), minlength=len(shares)), 1)


def terms(rungs: list[Rung]) -> list[Moments]:
    """The independent means that add up to that of the top rung.

    A trajectory that diverged counts as the lowest rung's mean, both on its own rung and as a partner. Below the top
    that cancels, and on the top it leaves the trajectory out.
    """
    found = [rungs[0].own]
    for rung in rungs[1:]:
        change, shares = rung.change, rung.sums["unmatched"] / np.maximum(rung.change.counts, 1)
        found.append(
            replace(change, means=change.means + shares[:, None, None] * found[0].means) if shares.any() else change
        )
    return found

"""The running statistics of a run, level by level."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import states
from homps_core.record import REFUSED, TOP_LEVEL
from homps_run.job import MAX_TRAJECTORIES, Batch
from homps_run.moments import Moments
from homps_run.readout import Columns
from homps_run.settings import Settings

HEADS = (1, 2, 3, 100, 1000, 10000)  # the sums over this many first trajectories are kept for the figures
HARMLESS_CUT = 0.2  # of the tolerance: the norm that max_bond may refuse without a warning
OUTLIER = 0.1  # an error is not trusted while one trajectory gives more than this share of its square,
AMPLE = 10_000  # unless its level has this many
ROUNDING = 1e-9  # the relative scatter of trajectories that are equal
Sums = dict[str, np.ndarray]


def empty_sums(points: int, columns: int, bonds: int) -> Sums:
    return {
        "done": np.zeros(0, bool),
        "diverged": np.zeros(0, np.int64),
        "heads": np.zeros((len(HEADS), points, columns), complex),
        "bonds": np.zeros((points, bonds)),
        "largest_bond": np.zeros(points),
        "logs": np.zeros(3),
    }


class Aim(NamedTuple):
    """A number of trajectories; or a target error, with that number as a limit."""

    trajectories: int | None
    target_error: float | None

    @property
    def most(self) -> int:
        return self.trajectories or MAX_TRAJECTORIES


@dataclass(eq=False, repr=False)
class Level:
    """The trajectories at one set of settings. On all levels but the lowest, the mean is of a difference."""

    settings: Settings
    decompositions: list[Decomposition]  # of each bath
    sums: Sums
    moments: Moments
    wanted: int = 0  # the count that the present stage of the run fills up to
    least: int = 0
    cost: float = 0.0  # operations for one
    demand: float = 0.0  # count × target², as the pilot expects it

    def __repr__(self) -> str:
        return f"<Level: {self.trajectories} trajectories with {self.settings.arguments()}>"

    @property
    def trajectories(self) -> int:
        return int(np.count_nonzero(self.sums["done"])) - len(self.sums["diverged"])

    @property
    def variance(self) -> np.ndarray:
        """Of one trajectory: that of the real part, plus i times that of the imaginary part. NaN below two."""
        return self.trajectories * self.moments.variance

    def head(self, size: int) -> np.ndarray | None:
        """The sum of this level's own values over its first `size` trajectories, if they are all in."""
        if size == 0:
            return np.zeros_like(self.sums["heads"][0])
        complete = np.count_nonzero(self.sums["done"][:size]) == size and not np.any(self.sums["diverged"] < size)
        return self.sums["heads"][HEADS.index(size)] if complete else None

    def add(self, batch: Batch) -> None:
        good, indices = batch.finite, batch.indices % MAX_TRAJECTORIES
        own, bonds, shares = batch.values[good], batch.bonds[good], self.moments.shares
        strata = states.stratum(indices[good], shares)
        heads = [np.tensordot(_head_weights(size, shares)[strata] * (indices[good] < size), own, 1) for size in HEADS]
        new = {
            "diverged": indices[~good],
            "heads": np.array(heads),
            "bonds": bonds.sum(axis=0),
            "largest_bond": bonds.max(axis=2, initial=0).sum(axis=0),
            "logs": batch.logs[good].sum(axis=0),
        }
        values = own if batch.below is None else own - batch.below[good]
        self.combine(indices, new, Moments.of(values, strata, shares))

    def combine(self, indices: np.ndarray, new: Sums, moments: Moments) -> None:
        sums = self.sums
        self.moments.add(moments)
        for key in ("heads", "bonds", "largest_bond", "logs"):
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


@dataclass(eq=False, repr=False)
class Averages:
    """Means and standard errors of some columns on a time grid, and all that is needed to add trajectories."""

    grid: np.ndarray
    columns: Columns
    levels: list[Level]  # cheapest first
    seed: int
    problem: dict[str, Any]
    automatic: list[str]  # the settings that were left to the pilot
    tested: list[str]  # the settings whose bias has been measured
    doubts: list[str]  # what the fit and those measurements gave reason to say
    exact: bool = False  # whether one trajectory is the whole answer
    aim: Aim = Aim(None, None)
    shards: list[list[Any]] = field(default_factory=list)  # I, N and the counts of each shard that took part
    view: dict[str, Any] = field(default_factory=dict)  # how a two-time function is shown
    notes: dict[str, Any] = field(default_factory=dict)  # whatever the caller keeps here
    versions: list[dict[str, str]] = field(default_factory=list)  # of HOMPS and its libraries, in all that took part

    @property
    def settings(self) -> Settings:
        """As used on the top level, with every automatic choice filled in."""
        return self.levels[-1].settings

    @property
    def decompositions(self) -> list[Decomposition]:
        """Of each bath."""
        return self.levels[-1].decompositions

    @property
    def trajectories(self) -> int:
        """How many trajectories the averages hold, on all levels together."""
        return sum(level.trajectories for level in self.levels)

    def first_index(self, level: int) -> int:
        return (len(self.levels) - 1 - level) * MAX_TRAJECTORIES

    @property
    def done(self) -> np.ndarray:
        """The indices of the finished trajectories, those that diverged included."""
        each = [self.first_index(i) + np.flatnonzero(level.sums["done"]) for i, level in enumerate(self.levels)]
        return np.concatenate(each[::-1])

    @property
    def diverged(self) -> np.ndarray:
        """The indices of the trajectories that diverged. They are in no average."""
        return self.levels[-1].sums["diverged"]

    @property
    def bonds(self) -> np.ndarray:
        """The mean dimension of each MPS bond on the top level, as (time, bond). Direct HOPS has no bonds."""
        return self.levels[-1].sums["bonds"] / max(self.levels[-1].trajectories, 1)

    @property
    def largest_bond(self) -> np.ndarray:
        """The mean, over the top level's trajectories, of the largest bond dimension at each time."""
        return self.levels[-1].sums["largest_bond"] / max(self.levels[-1].trajectories, 1)

    def means(self) -> np.ndarray:
        """As (time, column). NaN while any level is empty."""
        return np.sum([level.moments.mean for level in self.levels], axis=0)

    def variances(self) -> np.ndarray:
        """Of the `means`, in the form of a Level's."""
        if self.exact:
            return 0 * self.means()
        return np.sum([level.moments.variance for level in self.levels], axis=0)

    def judged(self, variances: np.ndarray) -> np.ndarray:
        """The variances that the target error refers to, with their real and imaginary parts added."""
        return (variances.real + variances.imag)[:, self.columns.judged]

    @property
    def largest_error(self) -> float:
        """The largest standard error."""
        return float(np.sqrt(self.judged(self.variances()).max()))

    @property
    def unit(self) -> float:
        """Of energy, in which a driver's user speaks."""
        return self.notes["unit"] if {"kind", "physics", "unit"} <= self.notes.keys() else 1.0

    def rests_on_outliers(self) -> np.ndarray:
        """For each level, whether one trajectory makes up so much of the error that more like it may be missing."""
        variance = self.judged(self.variances()).max()
        terms = np.array([level.moments.largest_term[:, self.columns.judged].max() for level in self.levels])
        few = np.array([level.trajectories for level in self.levels]) < AMPLE
        return few & (terms > OUTLIER * variance) & (variance > (ROUNDING * np.abs(self.means()).max()) ** 2)

    def mean_log(self, entry: int) -> float:
        return float(self.levels[-1].sums["logs"][entry] / max(self.levels[-1].trajectories, 1))

    @property
    def untested_top_level(self) -> str | None:
        """The setting that limits the hierarchy, if the trajectories press against it and nobody knows the effect."""
        knob = "n_max" if self.settings.method == "mps" else "depth"
        return knob if self.mean_log(TOP_LEVEL) > self.settings.tolerance and knob not in self.tested else None

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result: from the fit and the pilot, then from the trajectories."""
        found = list(self.doubts)
        if knob := self.untested_top_level:
            found.append(f"the hierarchy fills its top level; raise {knob}= or measure the effect with homps.check")
        if self.mean_log(REFUSED) > HARMLESS_CUT * self.settings.tolerance:
            limit = self.settings.max_bond
            found.append(f"bonds reach their limit of {limit}; raise max_bond= or measure the effect with homps.check")
        if len(self.diverged):
            found.append(
                f"{len(self.diverged)} trajectories diverged (the first is number {self.diverged[0]}), and averages "
                f"without them may be biased; lower dt= or raise {'depth' if self.settings.depth else 'n_max'}="
            )
        return found

    def summary(self) -> str:
        counts = " + ".join(str(level.trajectories) for level in self.levels)
        levels = f" ({counts} on {len(self.levels)} levels)" if len(self.levels) > 1 else ""
        if self.exact:
            return f"{self.trajectories} trajector{'y' if self.trajectories == 1 else 'ies'}, with no sampling error"
        return f"{self.trajectories} trajectories{levels}, standard error up to {self.largest_error:.2g}"


def roots(variances: np.ndarray) -> np.ndarray:
    """Standard errors. A complex one holds those of the real and the imaginary part."""
    return np.sqrt(np.ascontiguousarray(variances).view(float)).view(complex)

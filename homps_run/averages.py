"""The running statistics of a run, level by level."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import states
from homps_core.equation import REFUSED, TOP_LEVEL, WORK
from homps_run.observables import Columns
from homps_run.propagation import MAX_TRAJECTORIES, Batch
from homps_run.settings import Settings

HEADS = (1, 2, 3, 100, 1000, 10000)  # the sums over this many first trajectories are kept for the figures
HARMLESS_CUT = 0.2  # max_bond may refuse a norm of this share of the tolerance without a warning.
LARGE_BIAS = 10  # A bias is large beyond so many tolerances, and beyond a third as many standard errors.
TRUNCATIONS = ("depth", "cutoff")
Sums = dict[str, np.ndarray]


@dataclass(eq=False)
class Moments:
    """All arrays but the first two are (stratum, time, column). Real and imaginary parts are treated one by one."""

    shares: np.ndarray  # the weight of each stratum
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # the summed squared deviations
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def empty(cls, points: int, columns: int, shares: np.ndarray) -> "Moments":
        return cls(shares, np.zeros(len(shares), int), *np.zeros((4, len(shares), points, columns), complex))

    def take(self, values: np.ndarray, strata: np.ndarray) -> None:
        """`values` is (trajectory, time, column), and `strata` says where each trajectory started."""
        for stratum in np.unique(strata):
            part = np.ascontiguousarray(values[strata == stratum], complex).view(float)  # which is a copy
            mean, lowest, highest = part.mean(axis=0), part.min(axis=0), part.max(axis=0)
            part -= mean
            self._pool(stratum, len(part), mean, np.einsum("ntc,ntc->tc", part, part), lowest, highest)

    def add(self, new: "Moments") -> None:
        for stratum in np.flatnonzero(new.counts).tolist():
            self._pool(stratum, new.counts[stratum], *new.parts(stratum))

    def parts(self, stratum: int) -> list[np.ndarray]:
        """Views of one stratum's arrays, with the real and the imaginary parts side by side."""
        return [array[stratum].view(float) for array in (self.means, self.squares, self.lowest, self.highest)]

    def _pool(self, stratum: int, count: int, *new: np.ndarray) -> None:
        """Pool two samples by their means and squared deviations (Chan, Golub and LeVeque), which loses no digits."""
        mean, squares, lowest, highest = self.parts(stratum)
        new_mean, new_squares, new_lowest, new_highest = new
        before = self.counts[stratum]
        self.counts[stratum] += count
        share, gap = count / self.counts[stratum], new_mean - mean
        mean += share * gap
        squares += new_squares + before * share * gap**2
        np.minimum(lowest if before else new_lowest, new_lowest, out=lowest)
        np.maximum(highest if before else new_highest, new_highest, out=highest)

    @property
    def mean(self) -> np.ndarray:
        """As (time, column). An empty stratum is taken to be like the others together. NaN if all are empty."""
        present = np.where(self.counts, self.shares, 0)
        return np.tensordot(present / (present.sum() or np.nan), self.means, 1)

    @property
    def variance(self) -> np.ndarray:
        """Of the mean: that of the real part, plus i times that of the imaginary part. NaN below two trajectories.

        A stratum with fewer than two is taken to scatter as much as all trajectories together.
        """
        counts, squares = self.counts, self.squares.view(float)
        weights = self.shares / (self.shares[counts > 0].sum() or np.nan)
        variance = np.tensordot(weights**2 / np.where(counts > 1, counts * (counts - 1.0), np.inf), squares, 1)
        if counts.min() < 2:
            between = np.tensordot(counts, (self.means - self.mean).view(float) ** 2, 1)
            scatter = (squares.sum(axis=0) + between) / (counts.sum() - 1 if counts.sum() > 1 else np.nan)
            variance += np.sum(weights[counts < 2] ** 2) * scatter
        return variance.view(complex)

    @property
    def largest_term(self) -> np.ndarray:
        """The most that one trajectory adds to the variance of the mean, in either part."""
        above, below = (self.highest - self.means).view(float), (self.means - self.lowest).view(float)
        terms = np.maximum(above, below) * (self.shares / np.maximum(self.counts, 1))[:, None, None]
        terms = (terms**2).max(axis=0).view(complex)
        return np.maximum(terms.real, terms.imag)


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

    trajectories: int | None = None
    target_error: float | None = None
    relative: bool = False  # whether the target is a share of the largest value

    @property
    def most(self) -> int:
        return self.trajectories or MAX_TRAJECTORIES


class Bias(NamedTuple):
    """What the last refinement of one setting showed, at the time and in the observable where it is largest."""

    size: float
    error: float
    relative: float  # the size as the tolerance sees it
    plain: bool  # whether it stands out from the noise, and is above the tolerance


@dataclass(eq=False, repr=False)
class Level:
    """The trajectories at one set of settings. Each has a partner on the level below, which sees the same noise."""

    settings: Settings
    decompositions: list[Decomposition]  # of each bath
    knob: str  # the setting in which it is finer than the level below
    first: int  # the number of its first trajectory's noise
    wanted: int  # the count that the present stage of the run fills up to
    sums: Sums
    own: Moments  # of its values
    change: Moments  # of their differences from the partners', in which one that diverged counts as zero

    def __repr__(self) -> str:
        return f"<Level: {self.trajectories} trajectories with {self.settings.arguments()}>"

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

    def head(self, size: int) -> np.ndarray | None:
        """The sum of this level's own values over its first `size` trajectories, if they are all in."""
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
        new = {
            "diverged": indices[~good],
            "bonds": bonds.sum(axis=0),
            "largest_bond": bonds.max(axis=2, initial=0).sum(axis=0),
            "logs": batch.logs.sum(axis=0, where=np.isfinite(batch.logs)),
        }
        self.own.take(values if good.all() else values[good], strata[good])
        if partners is not None:
            self.change.take(values - partners.or_zeros, strata)
        self._count(indices, new)

    def merge(self, other: "Level") -> None:
        self.own.add(other.own)
        self.change.add(other.change)
        self.wanted = max(self.wanted, other.wanted)
        self.sums["heads"] += other.sums["heads"]
        self._count(np.flatnonzero(other.sums["done"]), other.sums)

    def _count(self, indices: np.ndarray, new: Sums) -> None:
        sums = self.sums
        for key in ("bonds", "largest_bond", "logs"):
            sums[key] += new[key]
        sums["diverged"] = np.union1d(sums["diverged"], new["diverged"])
        if (short := indices.max(initial=-1) + 1 - len(sums["done"])) > 0:
            sums["done"] = np.pad(sums["done"], (0, short))
        sums["done"][indices] = True

    def as_base(self) -> Moments:
        """Its values with zeros for those that diverged, as the level above sees them. That leaves no bias."""
        if not len(lost := self.sums["diverged"]):
            return self.own
        moments = deepcopy(self.own)
        moments.take(np.zeros((len(lost), *moments.means.shape[1:])), states.stratum(lost, moments.shares))
        return moments


def _head_weights(size: int, shares: np.ndarray) -> np.ndarray:
    """What a trajectory of each stratum counts for among the first `size`. Those that are kept singly count as one."""
    if size < 100 or len(shares) == 1:
        return np.ones(len(shares))
    return size * shares / np.maximum(np.bincount(states.stratum(np.arange(size), shares), minlength=len(shares)), 1)


def terms(levels: list[Level]) -> list[Moments]:
    """The independent means that add up to that of the top level."""
    if len(levels) == 1:
        return [levels[0].own]
    return [levels[0].as_base(), *(level.change for level in levels[1:])]


@dataclass(eq=False, repr=False)
class Averages:
    """Means and standard errors of some columns on a time grid, and all that is needed to go on."""

    grid: np.ndarray
    columns: Columns
    levels: list[Level]  # cheapest first
    seed: int
    problem: dict[str, Any]
    given: Settings  # as the user stated them
    exact: bool  # whether one trajectory for each stratum is the whole answer
    aim: Aim
    doubts: list[str] = field(default_factory=list)  # what the fit and the stated settings gave reason to say
    pending: list[str] = field(default_factory=list)  # the settings that the ladder has yet to settle,
    trial: Level | None = None  # and the finer level that it is trying
    biases: dict[str, Bias] = field(default_factory=dict)
    settled: bool = False  # whether the first climb is over
    older: bool = False  # whether a release before the ladder began the run
    shards: list[list[Any]] = field(default_factory=list)  # I, N and the counts of each shard that took part
    view: dict[str, Any] = field(default_factory=dict)  # how a two-time function is shown
    notes: dict[str, Any] = field(default_factory=dict)  # whatever the caller keeps here
    versions: list[dict[str, str]] = field(default_factory=list)  # of HOMPS and its libraries, in all that took part

    @property
    def settings(self) -> Settings:
        """As used on the top level, with every automatic choice filled in."""
        return self.levels[-1].settings

    @property
    def automatic(self) -> list[str]:
        """The settings that were left open and matter to this problem."""
        knobs = ("n_max", "depth", "modes", "cutoff", "dt", "noise")
        return [
            knob for knob in knobs if getattr(self.given, knob) != getattr(self.settings, knob) and self.is_open(knob)
        ]

    def is_open(self, knob: str) -> bool:
        return getattr(self.given, knob) in (None, "auto")

    @property
    def decompositions(self) -> list[Decomposition]:
        """Of each bath."""
        return self.levels[-1].decompositions

    @property
    def trajectories(self) -> int:
        """How many trajectories the averages hold, on all levels together."""
        return sum(level.trajectories for level in self.levels)

    @property
    def done(self) -> np.ndarray:
        """The indices of the finished trajectories, those that diverged included."""
        return np.sort(np.concatenate([level.first + np.flatnonzero(level.sums["done"]) for level in self.levels]))

    @property
    def diverged(self) -> np.ndarray:
        """The indices of the top level's trajectories that diverged."""
        return self.levels[-1].first + self.levels[-1].sums["diverged"]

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
        return np.sum([term.mean for term in terms(self.levels)], axis=0)

    def variances(self) -> np.ndarray:
        """Of the `means`: that of the real part, plus i times that of the imaginary part."""
        return 0 * self.means() if self.exact else np.sum([term.variance for term in terms(self.levels)], axis=0)

    def judged(self, variances: np.ndarray) -> np.ndarray:
        """The variances that the target error refers to, with their real and imaginary parts added."""
        return (variances.real + variances.imag)[:, self.columns.judged]

    @property
    def largest_error(self) -> float:
        """The largest standard error."""
        return float(np.sqrt(self.judged(self.variances()).max()))

    def sizes(self, least: np.ndarray | float) -> np.ndarray:
        """Of each judged column: its largest value, or else the `least` size."""
        return np.maximum(np.nan_to_num(np.abs(self.means()[:, self.columns.judged])).max(axis=0), least)

    @property
    def target(self) -> float | None:
        """The standard error that the run aims at."""
        if self.aim.relative and self.aim.target_error:
            return self.aim.target_error * float(self.sizes(0).max() or 1)
        return self.aim.target_error

    def relative_target(self, least: np.ndarray | float) -> float:
        """The target as the tolerance sees it, or else 0."""
        return (self.target or 0) / float(self.sizes(least).max())

    @property
    def bias(self) -> tuple[float, float]:
        """How far the settings may leave the means from the truth, and the standard error of that figure.

        It is the ladder's last correction, plus what finer steps and fits showed. NaN if nothing was measured.
        """
        if not self.biases:
            return np.nan, np.nan
        sizes, errors = np.transpose([bias[:2] for bias in self.biases.values()])
        return float(sizes.sum()), float(np.linalg.norm(errors))

    @property
    def truncation(self) -> float:
        """Its last correction, as the tolerance sees it."""
        return min((bias.relative for knob, bias in self.biases.items() if knob in TRUNCATIONS), default=np.inf)

    @property
    def unit(self) -> float:
        """Of energy, in which a driver's user speaks."""
        return self.notes["unit"] if {"kind", "physics", "unit"} <= self.notes.keys() else 1.0

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result."""
        found, top, tolerance = list(self.doubts), self.levels[-1], self.settings.tolerance
        if self.pending:
            found.append(f"this is a rough result: {self.progress()}; resume=True goes on climbing")
        if self.trajectories and (missing := max(each.shares[each.counts == 0].sum() for each in terms(self.levels))):
            found.append(
                f"initial states or orientations with {missing:.0%} of the weight have no trajectory yet, and the "
                "average leaves them out; resume=True fills them in"
            )
        for knob, (size, error, relative, plain) in {} if self.pending else self.biases.items():
            allowed = tolerance * size / (relative or 1)
            large = LARGE_BIAS * max(allowed, self.largest_error / 3) if self.is_open(knob) else 2 * allowed
            named = f"{knob}={getattr(self.settings, knob):.4g} leaves a bias of up to {size:.2g} +- {error:.1g}"
            if plain:
                advice = "the ladder can go no further" if self.is_open(knob) else f"refine {knob}= or leave it out"
                found.append(f"{named}, above the tolerance {tolerance:g}; {advice}")
            elif size + error > large:
                advice = "a smaller target_error= gives it more pairs" if self.is_open(knob) else f"refine {knob}="
                found.append(f"{named}, which is not resolved; {advice}")

        limit = "n_max" if self.settings.method == "mps" else "depth"
        if top.mean_log(TOP_LEVEL) > tolerance and not (self.pending or self.is_open(limit) or limit in self.biases):
            found.append(f"the hierarchy fills its top level; raise {limit}= or measure the effect with homps.check")
        if top.mean_log(REFUSED) > HARMLESS_CUT * tolerance:
            most = self.settings.max_bond
            found.append(f"bonds reach their limit of {most}; raise max_bond= or measure the effect with homps.check")
        if len(self.diverged) and not self.pending:
            found.append(
                f"{len(self.diverged)} trajectories diverged (the first is number {self.diverged[0]}), and averages "
                f"without them may be biased; lower dt= or raise {limit}="
            )
        return found

    def progress(self) -> str:
        """How far the ladder has got."""
        return f"the ladder has got to {self.settings.brief()}, and has yet to settle {' and '.join(self.pending)}"

    def summary(self) -> str:
        bias = "; bias up to {:.2g} +- {:.1g}".format(*self.bias) if self.biases else "; bias not measured"
        if self.exact:
            count = "1 trajectory" if self.trajectories == 1 else f"{self.trajectories} trajectories"
            return f"{count}, with no sampling error{bias.removesuffix(' +- 0')}"
        counts = " + ".join(str(level.trajectories) for level in self.levels)
        levels = f" ({counts} on {len(self.levels)} levels)" if len(self.levels) > 1 else ""
        return f"{self.trajectories} trajectories{levels}, standard error up to {self.largest_error:.2g}{bias}"


def roots(variances: np.ndarray) -> np.ndarray:
    """Standard errors. A complex one holds those of the real and the imaginary part."""
    return np.sqrt(np.ascontiguousarray(variances).view(float)).view(complex)

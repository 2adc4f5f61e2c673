"""All that a run has computed: the sums over its trajectories, rung by rung, and what the ladder has measured."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from homps_core.path.equation import AT_A_CAP, REFUSED
from homps_core.path.readout import Columns
from homps_core.setup.settings import ENGINES, Settings
from homps_core.setup.signals import MAX_TRAJECTORIES
from homps_run.results import late
from homps_run.results.refinement import Refinement, Verdict
from homps_run.results.rungs import Rung, terms

VERSION = 5  # of the format of the files
HARMLESS_CUT = 0.2  # max_bond may refuse a norm of this share of the tolerance without a warning.
USUAL_SHARE = 2 / 3  # of a bias, that a refinement is taken to remove at most
LARGE_BIAS = 10  # A bias is large beyond so many tolerances, and beyond a third as many standard errors.


class Aim(NamedTuple):
    """A number of trajectories; or a target error, with that number as a limit."""

    trajectories: int | None = None
    target_error: float | None = None
    relative: bool = False  # whether the target is a share of the largest value

    @property
    def most(self) -> int:
        return self.trajectories or MAX_TRAJECTORIES


@dataclass(eq=False, repr=False, kw_only=True)
class Sums:
    """Means and standard errors of some columns on a grid of times, and all that is needed to go on."""

    grid: np.ndarray
    columns: Columns
    seed: int
    problem: dict[str, Any]
    given: Settings  # as the user stated them
    exact: bool  # whether one trajectory for each stratum is the whole answer
    aim: Aim
    after: float | None = None  # the time from which averages and slopes are taken
    rungs: list[Rung] = field(default_factory=list)  # those of the average, cheapest first
    trials: dict[str, Rung] = field(default_factory=dict)  # the finer rungs that test the top one, by setting
    history: list[Refinement] = field(default_factory=list)
    has_file: bool = False  # whether they are kept in one, from which the run can go on
    settled: bool = False  # whether the ladder has ended, and the rungs are those for the aim
    began: int = VERSION  # the format in which the run began; 3 stands for the earlier ones too
    frozen: bool = False  # whether an earlier release chose the settings, which then stay as they are
    remarks: list[str] = field(default_factory=list)  # warnings that do not follow from the sums
    shards: list[list[Any]] = field(default_factory=list)  # I, N and the counts of each shard that took part
    view: dict[str, Any] = field(default_factory=dict)  # how a spectrum is shown
    notes: dict[str, Any] = field(default_factory=dict)  # whatever the caller keeps here
    versions: list[dict[str, str]] = field(default_factory=list)  # of HOMPS and its libraries, in all that took part

    @property
    def trajectories(self) -> int:
        return sum(rung.trajectories for rung in self.rungs)

    @property
    def done(self) -> np.ndarray:
        return np.sort(np.concatenate([rung.first + np.flatnonzero(rung.sums["done"]) for rung in self.rungs]))

    @cached_property
    def late_weights(self) -> np.ndarray:
        return late.weights(self.grid, self.after)

    @property
    def curves(self) -> slice:
        """The rows that belong to the times. Those of any averages and slopes follow."""
        return slice(len(self.grid))

    @property
    def rows(self) -> int:
        return len(self.grid) + len(self.late_weights)

    def means(self) -> np.ndarray:
        """As (row, column). NaN while any rung is empty."""
        return np.sum([term.mean for term in terms(self.rungs)], axis=0)

    def variances(self) -> np.ndarray:
        """Of the `means`: that of the real part, plus i times that of the imaginary part."""
        return 0 * self.means() if self.exact else np.sum([term.variance for term in terms(self.rungs)], axis=0)

    def judged(self, variances: np.ndarray) -> np.ndarray:
        """The variances that the target error refers to, with their real and imaginary parts added."""
        return (variances.real + variances.imag)[self.curves, self.columns.judged]

    @property
    def largest_error(self) -> float:
        """The largest standard error."""
        return float(np.sqrt(self.judged(self.variances()).max()))

    def sizes(self, least: np.ndarray | float) -> np.ndarray:
        """Of each judged column: its largest value, or else the `least` size."""
        return np.maximum(np.nan_to_num(np.abs(self.means()[self.curves, self.columns.judged])).max(axis=0), least)

    @property
    def target(self) -> float | None:
        """The standard error that the run aims at."""
        if self.aim.relative and self.aim.target_error:
            return self.aim.target_error * float(self.sizes(0).max() or 1)
        return self.aim.target_error

    def relative_target(self, least: np.ndarray | float) -> float:
        """The target as the tolerance sees it, or else 0."""
        return (self.target or 0) / float(self.sizes(least).max())

    # What is known about the bias

    @property
    def top(self) -> Settings:
        """Those of the top rung, for the non-linear equation. It has the same bias, without the heavy tails."""
        return replace(self.rungs[-1].settings, linear=False)

    def is_open(self, name: str) -> bool:
        """Whether the user left this setting to the ladder."""
        return name == "method" or getattr(self.given, name) is None

    @property
    def relevant(self) -> list[str]:
        """The settings that can leave a bias. A cap does so only if it is reached, and n_max rises with a depth."""
        top, logs = self.top, self.rungs[-1].sums["logs"]
        found = [name for name in ("modes", "dt", "cutoff") if getattr(top, name)]
        found += ["depth" if top.depth else "n_max"] * bool(logs[AT_A_CAP])
        found += ["extra_quanta"] * (top.extra_quanta is not None)
        return found + ["max_bond"] * bool(top.max_bond and logs[REFUSED])

    @property
    def _handover(self) -> Refinement | None:
        """The comparison of the MPS on top with a settled direct hierarchy, if the two agree."""
        top = self.top
        found = (each for each in self.history if each.setting == "method" and each.fine == top)
        return next((each for each in found if not each.is_coarse and each.verdict != Verdict.FAILED), None)

    @property
    def is_vouched_for(self) -> bool:
        """Whether the top rung needs no refinements of its own, as it has the bias of the one below, and a bit."""
        return self._handover is not None

    @property
    def refinements(self) -> dict[str, Refinement]:
        """Those that speak for the top rung."""
        settings = handover.coarse if (handover := self._handover) else self.top
        return {each.setting: each for each in self.history if each.coarse == settings}

    @property
    def biases(self) -> dict[str, Refinement]:
        """Those of them that have measured a bias of the top rung."""
        found = {name: each for name, each in self.refinements.items() if each.verdict != Verdict.FAILED}
        return {name: each for name, each in found.items() if name != "method" or self.is_vouched_for}

    def inherited(self, name: str) -> Refinement | None:
        """The bias that a setting leaves on the top rung, if its latest measurement up to there showed one."""
        top = self.top
        for each in reversed(self.history):
            if each.setting == name and each.verdict != Verdict.FAILED and top.is_as_fine_as(each.coarse, name):
                if each.verdict == Verdict.INCONCLUSIVE:
                    return None
                left = 1 if getattr(each.coarse, name) == getattr(top, name) else 1 - USUAL_SHARE
                return each.times(left)._replace(coarse=top, verdict=Verdict.INHERITED, pairs=0, cost=0.0, warning="")
        return None

    @property
    def is_fine_enough(self) -> bool:
        """Whether all the settings that the ladder chooses are so on the top rung."""
        known = {name: each for name, each in self.refinements.items() if each.verdict != Verdict.FAILED}
        return all(name in known and not known[name].is_coarse for name in self.relevant if self.is_open(name))

    @property
    def needs_the_mps(self) -> bool:
        """Because the direct hierarchy has failed, or because it is done with and the MPS is to be on top."""
        known = self.refinements
        chosen = [known[name] for name in self.relevant if self.is_open(name) and name in known]
        if self.rungs[-1].is_unstable or any(each.verdict == Verdict.FAILED for each in chosen):
            return True
        return self.given.method == "mps" and self.is_fine_enough and known.keys() >= set(self.relevant)

    @property
    def unmeasured(self) -> list[str]:
        """The settings whose bias is not known."""
        names = self.refinements if self.is_vouched_for else self.relevant
        return [name for name in names if name not in self.biases]

    @property
    def measured_bias(self) -> tuple[float, float]:
        """The sum of the `biases`, and its standard error. NaN if there are none."""
        if not (biases := self.biases.values()):
            return np.nan, np.nan
        return sum(each.bias for each in biases), float(np.linalg.norm([each.error for each in biases]))

    def bias_in(self, name: str) -> float:
        """That of a number which is stated apart, with one standard error added. NaN unless it covers every setting."""
        parts = [each.apart.get(name, [np.nan] * 3) for each in self.biases.values()]
        if self.unmeasured or not parts:
            return np.nan
        bias, error, _ = np.transpose(parts)
        return float(bias.sum() + np.linalg.norm(error))

    def remark(self, message: str) -> None:
        self.remarks += [message] * (message not in self.remarks)

    @property
    def bias_warnings(self) -> list[str]:
        top, tolerance = self.rungs[-1], self.top.tolerance
        found = []
        for name, each in self.refinements.items():
            allowed = tolerance * each.bias / (each.relative or 1)
            value = "mps" if name == "method" else f"{getattr(each.coarse, name) or 0:.4g}"
            leaves = f"{name}={value} leaves a bias of up to"
            advice = "a smaller target_error= measures it better" if self.is_open(name) else f"refine {name}="
            if each.warning:
                finer = "the MPS, which this run therefore ends without," if name == "method" else f"a finer {name}="
                found.append(f"{finer} " * each.diverged + each.warning)
            elif each.verdict == Verdict.TOO_LARGE:
                advice = "it cannot be refined further, or another setting leaves so much more that it would not help"
                advice = advice if self.is_open(name) else f"refine {name}= or leave it out"
                limit = "" if each.largest.where else f" {tolerance:g}"
                found.append(f"{leaves} {each.largest}, above the tolerance{limit}; {advice}")
            elif each.bias + each.error > LARGE_BIAS * np.maximum(allowed, self.largest_error / 3):
                found.append(f"{leaves} {each.bias:.2g} +- {each.error:.1g}, which is not resolved; {advice}")

        unknown = self.unmeasured + [name for name, each in self.biases.items() if each.verdict == Verdict.UNRESOLVED]
        for cap in set(unknown) & {"n_max", "depth"}:
            if top.mean_log(AT_A_CAP) > tolerance and (self.began > 3 or not self.is_open(cap)):
                found.append(f"the hierarchy fills its top level; raise {cap}= or measure the effect with homps.check")
        if "max_bond" in unknown and top.mean_log(REFUSED) > HARMLESS_CUT * tolerance:
            most = top.settings.max_bond
            found.append(f"bonds reach their limit of {most}; raise max_bond= or measure the effect with homps.check")
        return found

    @property
    def way_on(self) -> str:
        """For a run that was stopped."""
        return "resume=True goes on" if self.has_file else "allow more time, and give checkpoint= to keep what is done"

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust the means."""
        found, top = list(self.remarks), self.rungs[-1]
        if self.settled:
            found += self.bias_warnings
        elif not self.frozen:
            found.append(f"this is a rough result, at {self.top.brief()}, which may be too coarse; {self.way_on}")
        if self.trajectories and (missing := max(each.shares[each.counts == 0].sum() for each in terms(self.rungs))):
            found.append(
                f"initial states or orientations with {missing:.0%} of the weight have no trajectory yet, and the "
                f"average leaves them out; {self.way_on}"
            )
        if len(diverged := top.first + top.sums["diverged"]):
            found.append(
                f"{len(diverged)} trajectories diverged (the first is number {diverged[0]}), and averages without "
                f"them may be biased; {top.against_divergence}"
            )
        return found

    def summary(self) -> str:
        bias = "bias up to {:.2g} +- {:.1g}".format(*self.measured_bias).removesuffix(" +- 0")
        if not self.biases:
            bias = "bias not measured"
        elif self.unmeasured:
            bias += f" from {' and '.join(self.biases)} alone, and not measured for {' and '.join(self.unmeasured)}"
        for name in self.columns.own_size:
            bias += f", and {self.bias_in(name):.2g} in the {name}" * bool(np.isfinite(self.bias_in(name)))
        bias += ", besides that of your own fits" * ("fits" in self.problem)
        engines = []
        for method, name in ENGINES.items():
            if counts := [str(rung.trajectories) for rung in self.rungs if rung.settings.method == method]:
                engines.append(f"{' + '.join(counts)} on the {name}")
        count = "1 trajectory" if self.trajectories == 1 else f"{self.trajectories} trajectories"
        where = f"({', '.join(engines)})" if len(self.rungs) > 1 else f"on the {ENGINES[self.top.method]}"
        error = "with no sampling error" if self.exact else f"standard error up to {self.largest_error:.2g}"
        return f"{count} {where}, {error}; {bias}"

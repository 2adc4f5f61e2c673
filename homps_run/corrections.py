"""What a finer level's correction says about the bias, and the error budget that `homps.check` makes of that."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from homps_core.sector import Unfit
from homps_run import rungs
from homps_run.averages import Averages, Bias, Level
from homps_run.sampling import SECOND, Sampler
from homps_run.settings import Settings

FEWEST_PAIRS = 16
ENOUGH_PAIRS = 256  # The pairs of a correction that is neither clearly small nor clearly large double up to this count.
BRIEF = 0.5 * SECOND  # They go on beyond it while they cost less than this in all,
PATIENT = 8 * SECOND  # and stop short of it once they would cost more than this.
FALSE_ALARM = 3e-4  # the chance that noise passes for a bias, at one time in one observable


def remainder(knob: str) -> float:
    """A bias over the change that refining it makes.

    Half the step leaves a quarter of the error. Any other refinement removes two thirds of it or more.
    """
    return 4 / 3 if knob == "dt" else 1.5


class Correction(NamedTuple):
    """A level less the one below, at each time and for each judged observable."""

    gap: np.ndarray
    error: np.ndarray
    scale: np.ndarray  # of each observable: what the tolerance is relative to
    pairs: int

    @classmethod
    def between(cls, run: Averages, level: Level, below: Level, least_size: np.ndarray | float) -> "Correction":
        judged = run.columns.judged
        if run.exact:  # the level has no partners, as they would only repeat the one below
            gap = np.nan_to_num(level.own.mean - below.own.mean, nan=1.0)[:, judged]
            error = np.zeros(gap.shape)
        else:
            gap, error = level.change.mean[:, judged], np.sqrt(run.judged(level.change.variance))
        return cls(gap, error, run.sizes(least_size), level.count)

    def _largest(self, errors: float) -> float:
        return float(np.max((np.abs(self.gap) + errors * self.error) / self.scale))

    def is_within(self, limit: float) -> bool:
        return self._largest(1) <= limit

    def exceeds(self, limit: float) -> bool:
        """Whether a bias is certainly there, and probably above `limit`."""
        errors = special.stdtrit(max(self.pairs - 1, 1), 1 - FALSE_ALARM)
        return self._largest(-errors) > limit / 2 and self._largest(-1) > limit

    def wants_more(self, limit: float, cost: float, spare: float = 0) -> bool:
        """Whether twice the pairs, at this cost for each, are needed to decide and are affordable.

        A long run can `spare` more work for that.
        """
        affordable = 2 * self.pairs * cost <= max(np.clip(ENOUGH_PAIRS * cost, BRIEF, PATIENT), spare)
        return affordable and not self.is_within(limit) and not self.exceeds(limit)

    def times(self, factor: float) -> "Correction":
        return self._replace(gap=factor * self.gap, error=factor * self.error)

    def bias(self, tolerance: float) -> Bias:
        relative = np.abs(self.gap) / self.scale
        at = np.unravel_index(relative.argmax(), relative.shape)
        size, error, share = (float(each[at]) for each in (np.abs(self.gap), self.error, relative))
        return Bias(size, error, share, self.exceeds(tolerance))


def fewest(run: Averages) -> int:
    """The trajectories that a new level begins with."""
    strata = len(run.levels[0].own.shares)
    return strata if run.exact else max(FEWEST_PAIRS, 3 * strata)


@dataclass(frozen=True)
class Budget:
    """The largest bias that each setting leaves in any observable, at any time. Print it for a table."""

    settings: Settings
    bias: dict[str, float]
    uncertainty: dict[str, float]  # the standard error of each bias
    total: float  # of the biases added with their signs
    sampling_error: float  # the run's largest standard error
    tighten: str | None  # the setting to refine next; None unless the bias clearly exceeds the tolerance
    reach: float = 1.0  # the share of the window that the comparisons covered, which is all of it

    def __str__(self) -> str:
        rows = [f"{'setting':<12}{'value':>10}{'bias':>10}{'+-':>10}"]
        for knob, bias in self.bias.items():
            rows.append(f"{knob:<12}{getattr(self.settings, knob):>10.4g}{bias:>10.1e}{self.uncertainty[knob]:>10.1e}")
        rows += [f"{'all together':<22}{self.total:>10.1e}", f"{'sampling error':<22}{self.sampling_error:>10.1e}"]
        tolerance = self.settings.tolerance
        if self.tighten:
            rows.append(f"tighten {self.tighten}= as the bias exceeds {tolerance:g}")
        elif not np.max([self.total, *self.bias.values(), *self.uncertainty.values()]) <= tolerance:
            rows.append(f"no bias stands out from the noise, which hides any of the size of {tolerance:g}")
        else:
            advice = "; more trajectories gain most" if self.sampling_error > self.total else ""
            rows.append(f"the bias is within the tolerance {tolerance:g}{advice}")
        return "\n".join(rows)


def budget(sampler: Sampler, run: Averages) -> Budget:
    """Refine each setting of a run in turn. The non-linear equation has the same bias, without the heavy tails."""
    top, tolerance = run.levels[-1], run.settings.tolerance
    top = replace(top, settings=replace(top.settings, linear=False))
    found: dict[str, Correction] = {}
    knobs: list[str] = [
        knob for knob in ("dt", "modes", "n_max", "depth", "cutoff", "max_bond") if knob in top.settings.stated()
    ]
    sizes, errors = dict.fromkeys(knobs, 0.0), dict.fromkeys(knobs, 0.0)
    for knob in knobs:
        sampler.progress.say(f"check: refining {knob}={getattr(top.settings, knob):.4g}")
        if (finer := rungs.finer(sampler.problem, top.settings, knob)) is None:
            continue
        try:
            level = sampler.new_level(run, finer, knob, 0, fewest(run))
        except Unfit as reason:
            sampler.progress.say(f"check: {reason}")
            sizes[knob] = errors[knob] = np.nan
            continue
        while level.count < level.wanted:
            sampler.fill(run, [(level, top)])
            found[knob] = Correction.between(run, level, top, sampler.problem.readout.least_size).times(remainder(knob))
            level.wanted *= 2 if found[knob].wants_more(tolerance, 1.5 * level.cost) else 1
        bias = found[knob].bias(tolerance)
        sizes[knob], errors[knob] = bias.relative, bias.error * bias.relative / (bias.size or 1)

    parts = list(found.values()) or [Correction(np.zeros(1), np.zeros(1), np.ones(1), 1)]
    gap, error = np.sum([part.gap for part in parts], axis=0), np.linalg.norm([part.error for part in parts], axis=0)
    together = Correction(gap, error, parts[0].scale, min(part.pairs for part in parts)).bias(tolerance)
    clear = [knob for knob, correction in found.items() if correction.exceeds(tolerance)]
    suspects = clear or (list(found) if together.plain else [])
    tighten = max(suspects, key=lambda knob: sizes[knob], default=None)
    return Budget(run.settings, sizes, errors, together.relative, run.largest_error, tighten)

"""Measure the bias that a setting leaves: refine it and run the same noise again, so that sampling errors cancel."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fitting import MAX_MODES
from homps_core.record import REFUSED, TOP_LEVEL
from homps_run.problem import Problem
from homps_run.settings import MAX_LEVEL, Settings
from homps_run.trials import SECOND, Sample, Trials

USUAL_TOLERANCE = 0.005  # the rules of thumb below are for this tolerance, and scale from it
STEP_PHASE = 0.5  # radians of the fastest resonance in a step; the error, which falls as dt², is then within it
STEP_DECAY = 0.1  # rate × dt of the quickest decay; the error is a few hundredths of this, and falls as dt
STABLE_PHASE = 1.5  # |ν| dt, beyond which a mode is not resolved, or the backward step blows it up
CUTOFF_SHARE = 0.4  # of the tolerance, for a step as long as the problem's horizon
COARSEST_CUTOFF = 0.01
NEGLIGIBLE_FIT = 0.2  # of the tolerance: a fit error that is not worth a comparison

# The bias is this many times the change. A refinement removes about three quarters of it, or half if it is first order.
REMAINDER = 1.35
FIRST_ORDER_REMAINDER = 2.0

FEWEST = 4  # trajectories in a comparison
AMPLE = 32  # from here on, the scatter of the differences is taken at face value
BRIEF = 0.3 * SECOND  # a comparison that costs less than this goes on to AMPLE trajectories
PATIENT = 0.5 * SECOND  # and one that costs more settles for DOUBT
AIM = 0.8  # of the tolerance: the bias that a setting may leave
DOUBT = 1.5  # of the tolerance: if a bias may be larger than this, the user is told
FALSE_ALARM = 1e-3  # the chance that noise passes for a bias, at one time in one observable
CHECK_WORK = 10 * SECOND  # for each setting in an error budget


def usual_dt(problem: Problem, settings: Settings) -> float:
    accuracy = min(1.0, settings.tolerance / USUAL_TOLERANCE)
    return min(resonant_dt(problem, settings), STEP_DECAY * accuracy / (problem.decay_rate or np.finfo(float).tiny))


def resonant_dt(problem: Problem, settings: Settings) -> float:
    accuracy = min(1.0, settings.tolerance / USUAL_TOLERANCE)
    return min(STEP_PHASE * accuracy**0.5 / problem.bandwidth, stable_dt(problem, settings))


def stable_dt(problem: Problem, settings: Settings) -> float:
    """A step must resolve each mode's oscillation, and on the MPS its decay, which the backward step reverses."""
    nu = np.concatenate([np.zeros(1), *(fit.nu for fit in problem.decompose(settings))])
    fastest = np.abs(nu if settings.method == "mps" else nu.imag).max()
    return STABLE_PHASE / fastest if fastest else np.inf


def usual_cutoff(problem: Problem, settings: Settings) -> float:
    """A Schmidt value that is cut on every step never grows, so the cutoff must be small next to one step's gain."""
    cutoff = min(CUTOFF_SHARE * settings.tolerance, COARSEST_CUTOFF) * min(1, (settings.dt or 0) / problem.horizon)
    return float(f"{cutoff:.2g}")


def with_dt(problem: Problem, settings: Settings, dt: float) -> Settings:
    """Another step, and the cutoff changed in proportion, which leaves the bias of the truncation as it was."""
    dt = problem.t_max / problem.steps(dt)
    cutoff = settings.cutoff and float(f"{min(settings.cutoff * dt / (settings.dt or dt), 0.5):.3g}")
    return replace(settings, dt=dt, cutoff=cutoff)


def refine(problem: Problem, settings: Settings, knob: str) -> Settings:
    """`settings` with one of them tighter, by enough to quarter its bias; unchanged if that one cannot be improved."""
    value = getattr(settings, knob)
    if knob == "dt":
        return with_dt(problem, settings, value / 2)
    if knob == "cutoff":
        return replace(settings, cutoff=min(float(f"{value / 3:.2g}"), usual_cutoff(problem, settings)))
    if knob == "max_bond":
        return replace(settings, max_bond=max(2 * value, value + 4))
    if knob == "modes":
        now = problem.fit_error(settings)
        if now < NEGLIGIBLE_FIT * settings.tolerance / (1 if problem.random else 10):
            return settings
        errors = {value: now}
        for modes in range(value + 1, min(value + 8, MAX_MODES) + 1):
            errors[modes] = problem.fit_error(settings, modes)
            if errors[modes] <= now / 4:
                break
        return replace(settings, modes=min(errors, key=lambda modes: errors[modes]))
    step = 1 + value // 4 if knob == "depth" else max(2, value // 2)
    return replace(settings, **{knob: min(value + step, MAX_LEVEL)})


class Change(NamedTuple):
    """The estimated bias of each observable at each time, and its standard error."""

    bias: np.ndarray
    error: np.ndarray
    pairs: int = AMPLE  # of trajectories behind it
    reach: float = 1.0  # the share of the window that they covered
    diverges: bool = False  # whether most trajectories diverge, refined or not, so that nothing was measured

    def largest(self, errors: float = 0.0) -> float:
        return float(np.max(np.abs(self.bias) + errors * self.error, initial=0))

    @property
    def ceiling(self) -> float:
        """What the bias is unlikely to exceed. The largest of many noisy values overshoots already."""
        return self.largest(max(1, 6 / self.pairs**0.5))

    @property
    def size(self) -> float:
        """The best guess: the overshoot is taken off."""
        return max(self.largest(-1), self.largest() / 2)

    def exceeds(self, limit: float) -> bool:
        """Whether a bias is certainly there, and probably above `limit`."""
        errors = special.stdtrit(max(self.pairs - 1, 1), 1 - FALSE_ALARM)
        return self.largest(-errors) > limit / 2 and self.largest(-2) > limit


NO_CHANGE = Change(np.zeros(1), np.zeros(1))


def total(changes: list[Change]) -> Change:
    """The biases, added with their signs."""
    bias = sum((change.bias for change in changes), np.zeros(1))
    variance = sum((change.error**2 for change in changes), np.zeros(1))
    return Change(bias, np.sqrt(variance), min((change.pairs for change in changes), default=AMPLE))


def compare(trials: Trials, settings: Settings, knob: str, limit: float, allowance: float) -> Change:
    """The bias that `knob` leaves. The trajectories double until it is clear of `limit`, or would cost too much."""
    problem = trials.problem
    settings = replace(settings, linear=False)  # the same hierarchy, without the linear equation's heavy tails
    finer = refine(problem, settings, knob)
    first_order = knob == "dt" and problem.model.decays and not problem.readout.silent
    count = len(problem.shares) * (FEWEST if problem.random else 1)
    while finer != settings:
        coarse = trials.run(settings, count)
        entry = {"n_max": TOP_LEVEL, "max_bond": REFUSED}.get(knob)
        if entry and not coarse.logs[:, entry].any() and not coarse.diverged.any():
            if not problem.random or count >= AMPLE or 2 * count * coarse.cost > BRIEF:
                break  # the limit was never reached
            count *= 2
            continue

        fine = trials.run(finer, count)
        change = _difference(
            coarse, fine, FIRST_ORDER_REMAINDER if first_order else REMAINDER, problem.readout.least_size
        )
        work = count * (coarse.cost + fine.cost)
        enough = limit if work < PATIENT else DOUBT * settings.tolerance
        settled = change.ceiling < enough and (count >= AMPLE or work > BRIEF)
        exhausted = not problem.random or 2 * count > trials.most or 2 * work > allowance
        if settled or exhausted or change.diverges or change.exceeds(limit):
            return change
        count *= 2
    return NO_CHANGE


def _difference(coarse: Sample, fine: Sample, remainder: float, least_scale: float | np.ndarray) -> Change:
    if coarse.diverged.sum() > fine.diverged.sum():  # this setting's fault
        return Change(np.full(1, np.inf), np.zeros(1))
    sound = ~(coarse.diverged | fine.diverged)
    if sound.mean() <= 0.5:
        return NO_CHANGE._replace(diverges=True)
    gap = remainder * (coarse.values - fine.values)[sound]
    reached = np.isfinite(gap).all(axis=(0, 2))
    gap[:, ~reached] = 0
    scale = np.maximum(np.abs(fine.values[sound].mean(axis=0))[reached].max(axis=0), least_scale)
    error = gap.std(axis=0) / max(len(gap) - 1, 1) ** 0.5
    return Change(gap.mean(axis=0) / scale, error / scale, len(gap), (reached.sum() - 1) / (len(reached) - 1))


@dataclass(frozen=True)
class Budget:
    """The largest bias that each setting leaves in any observable, at any time. Print it for a table."""

    settings: Settings
    bias: dict[str, float]
    uncertainty: dict[str, float]  # the largest standard error of each bias
    total: float  # of the biases added with their signs
    sampling_error: float  # the run's largest standard error
    tighten: str | None  # the setting to refine next; None unless the bias clearly exceeds the tolerance
    reach: float = 1.0  # the share of the window that the comparisons covered

    def __str__(self) -> str:
        rows = [f"{'setting':<12}{'value':>10}{'bias':>10}{'+-':>10}"]
        for knob, bias in self.bias.items():
            rows.append(f"{knob:<12}{getattr(self.settings, knob):>10.4g}{bias:>10.1e}{self.uncertainty[knob]:>10.1e}")
        rows += [f"{'all together':<22}{self.total:>10.1e}", f"{'sampling error':<22}{self.sampling_error:>10.1e}"]
        tolerance = self.settings.tolerance
        if self.tighten:
            rows.append(f"tighten {self.tighten}= as the bias exceeds {tolerance:g}")
        elif max(self.total, *self.bias.values(), *self.uncertainty.values()) > tolerance:
            rows.append(f"no bias stands out from the noise, which hides any of the size of {tolerance:g}")
        else:
            advice = "; more trajectories gain most" if self.sampling_error > self.total else ""
            rows.append(f"the bias is within the tolerance {tolerance:g}{advice}")
        if self.reach < 1:
            rows.append(f"the trajectories are long, so only the first {self.reach:.0%} of the window was compared")
        return "\n".join(rows)


def budget(trials: Trials, settings: Settings, sampling_error: float) -> Budget:
    changes = {}
    with trials.phase():
        for knob in ("dt", "modes", "n_max", "depth", "cutoff", "max_bond"):
            if getattr(settings, knob) is not None:
                trials.progress.say(f"check: refining {knob}={getattr(settings, knob):.4g}")
                change = compare(trials, settings, knob, settings.tolerance, CHECK_WORK)
                changes[knob] = change._replace(bias=np.full(1, np.inf)) if change.diverges else change
    together = total(list(changes.values()))
    clear = [knob for knob, change in changes.items() if change.exceeds(settings.tolerance)]
    suspects = clear or (list(changes) if together.exceeds(settings.tolerance) else [])
    return Budget(
        settings,
        {knob: change.size for knob, change in changes.items()},
        {knob: float(change.error.max()) for knob, change in changes.items()},
        together.size,
        sampling_error,
        max(suspects, key=lambda knob: changes[knob].size, default=None),
        min(change.reach for change in changes.values()),
    )

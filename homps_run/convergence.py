"""Choose the settings for a tolerance, and measure the bias that each one leaves.

Both rest on one experiment: refine a setting and run the same noise again, so that the sampling error cancels.
The pilot has a seed of its own and counts operations, not seconds, so every job of a run makes the same choice.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fitting import MAX_MODES
from homps_core.direct import TooLarge
from homps_core.record import REFUSED, TOP_LEVEL, WORK
from homps_run.job import Job
from homps_run.pool import Pool
from homps_run.problem import Problem
from homps_run.settings import FIRST_N_MAX, MAX_LEVEL, Settings, flag
from models import primary

PILOT_SEED = 2**63  # beyond the seeds of users
FEWEST, MOST = 8, 1024  # trajectories in a comparison
BUDGET = 1.5e10  # multiplications, a few seconds, after which a comparison takes no more than the fewest
REMAINDER = 1.35  # bias / change: a refinement removes about three quarters of a setting's bias
MAX_REFINEMENTS = {"dt": 6, "cutoff": 6, "modes": 12, "n_max": 10, "depth": 20}  # before the pilot gives up


class Change(NamedTuple):
    """The estimated bias of each observable at each time, and the variance of that estimate."""

    bias: np.ndarray
    variance: np.ndarray

    def largest(self, sigmas: float = 0.0) -> float:
        return float(np.max(np.abs(self.bias) + sigmas * np.sqrt(self.variance), initial=0))

    def size(self, tolerance: float) -> float:
        """The largest of many noisy values overshoots, so a standard error, within limits, is taken off."""
        return float(np.max(np.abs(self.bias) - np.minimum(np.sqrt(self.variance), tolerance / 4), initial=0))


NO_CHANGE = Change(np.zeros(1), np.zeros(1))


def automatic(given: Settings, settings: Settings) -> list[str]:
    """The settings that were left open and matter to this problem, in the order in which the pilot looks at them."""
    order = ("n_max", "depth", "modes", "cutoff", "dt")
    return [knob for knob in order if getattr(given, knob) is None and getattr(settings, knob) is not None]


def first_guess(problem: Problem, given: Settings) -> Settings:
    """Fill in what `given` leaves open from the problem's scales. The guess errs on the cheap side."""
    tolerance, modes = given.tolerance, given.modes or 1
    while not given.modes and modes < MAX_MODES and problem.fit_error(problem.decompose(given, modes)) > 40 * tolerance:
        modes += 1
    settings = replace(given, modes=modes) if any(bath.spectrum.densities for bath in problem.model.baths) else given
    settings = replace(settings, dt=problem.t_max / problem.steps(given.dt or usual_dt(problem, settings)))
    if given.method == "hops":
        return replace(settings, depth=given.depth or 1)
    cutoff = usual_cutoff(problem, settings) if given.cutoff is None else given.cutoff
    return replace(settings, cutoff=cutoff, n_max=given.n_max or FIRST_N_MAX)


def usual_dt(problem: Problem, settings: Settings) -> float:
    """The error falls as dt², and is a few thousandths when a step is half a radian of the fastest resonance."""
    return min(0.5 / problem.bandwidth * min(1.0, (settings.tolerance / 0.005) ** 0.5), _stable_dt(problem, settings))


def usual_cutoff(problem: Problem, settings: Settings) -> float:
    """A Schmidt value that is cut on every step never grows, so the cutoff must be small next to one step's gain."""
    return float(f"{min(0.4 * settings.tolerance, 0.01) * min(1, (settings.dt or 0) / problem.horizon):.2g}")


def _with_dt(problem: Problem, settings: Settings, dt: float) -> Settings:
    """A shorter step, and the cutoff lowered in proportion, which leaves the bias of the truncation as it was."""
    dt = problem.t_max / problem.steps(dt)
    return replace(
        settings, dt=dt, cutoff=settings.cutoff and float(f"{settings.cutoff * dt / (settings.dt or dt):.3g}")
    )


def _stable_dt(problem: Problem, settings: Settings) -> float:
    """A step must resolve each mode's oscillation, and on the MPS its decay, which the backward step reverses."""
    nu = np.concatenate([np.zeros(1), *(fit.nu for fit in problem.decompose(settings))])
    return 1.5 / max(np.abs(nu if settings.method == "mps" else nu.imag).max(), 1e-300)


def refine(problem: Problem, settings: Settings, knob: str) -> Settings:
    """`settings` with one of them clearly tighter, or unchanged if that one cannot be improved."""
    value = getattr(settings, knob)
    if knob == "dt":
        return _with_dt(problem, settings, value / 2)
    if knob == "cutoff":
        return replace(settings, cutoff=min(float(f"{value / 3:.2g}"), usual_cutoff(problem, settings)))
    if knob == "max_bond":
        return replace(settings, max_bond=max(2 * value, value + 4))
    if knob == "modes":
        trials = range(value, min(value + 8, MAX_MODES) + 1)
        now = problem.fit_error(problem.decompose(settings, value))
        if now < settings.tolerance / 20:
            return settings
        for modes in trials:
            if (error := problem.fit_error(problem.decompose(settings, modes))) <= now / 4:
                break
        return replace(settings, modes=modes) if error < now else settings
    step = 1 + value // 4 if knob == "depth" else max(2, value // 2)
    return replace(settings, **{knob: min(value + step, MAX_LEVEL)})


class Pilot:
    """Runs trial settings on the same noise, and remembers the trajectories."""

    def __init__(self, problem: Problem, pool: Pool) -> None:
        self.problem, self.pool = problem, pool
        self.runs: dict[Settings, tuple[Job, np.ndarray, np.ndarray]] = {}
        self.judged = np.isin(list(problem.model.observables), primary(problem.model.observables))
        self.most = int(np.clip(2**22 // (len(problem.times) * len(problem.real)), FEWEST, MOST))

    def run(self, settings: Settings, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Values (NaN where diverged) and logs of the first `count` trajectories."""
        settings = replace(settings, linear=False)  # the same hierarchy, without the linear equation's heavy tails
        if settings not in self.runs:
            job = Job(self.problem, settings, self.problem.decompose(settings))
            self.runs[settings] = job, np.zeros((0, job.points, len(job.real)), complex), np.zeros((0, 3))
            if len(self.runs) > 6:
                del self.runs[next(iter(self.runs))]
        job, values, logs = self.runs.pop(settings)
        if (extra := count - len(values)) > 0:
            values, logs = np.pad(values, ((0, extra), (0, 0), (0, 0))), np.pad(logs, ((0, extra), (0, 0)))
            for batch in filter(None, self.pool.map(job, PILOT_SEED, range(count - extra, count), extra)):
                values[batch.indices] = np.where(batch.finite[:, None, None], batch.values, np.nan)
                logs[batch.indices] = batch.logs
        self.runs[settings] = job, values, logs
        return values[:count], logs[:count]

    def cost(self, settings: Settings, logs: np.ndarray) -> float:
        """Multiplications, and what the small operations around them are worth in the same coin."""
        job = self.runs[replace(settings, linear=False)][0]
        if settings.method == "hops":
            return float(4 * logs[:, WORK].sum() + 2e3 * job.steps * len(logs))
        return float(logs[:, WORK].sum() + 3e4 * min(job.engine.bonds, 50) * job.steps * len(logs))

    def change(self, settings: Settings, knob: str, limit: float) -> Change:
        """The bias that `knob` leaves, from enough trajectories to tell whether it is well within `limit`."""
        finer, count = refine(self.problem, settings, knob), FEWEST if self.problem.random else 1
        while finer != settings:
            coarse, logs = self.run(settings, count)
            unused = {"n_max": TOP_LEVEL, "max_bond": REFUSED}.get(knob)
            if unused and not logs[:, unused].any() and np.isfinite(coarse).all():
                break  # the limit was never reached
            fine, more = self.run(finer, count)
            if not np.isfinite(coarse + fine).all():  # certainly this setting's fault only if the finer run is sound
                return Change(np.full(1, np.inf), np.full(1, 0 if np.isfinite(fine).all() else np.inf))
            scale = np.maximum(1, np.abs(fine.mean(axis=0)).max(axis=0))  # large observables count relatively
            gap = (REMAINDER * (coarse - fine) / scale)[:, :, self.judged]
            found = Change(gap.mean(axis=0), gap.var(axis=0) / max(count - 1, 1))
            work = self.cost(settings, logs) + self.cost(finer, more)
            clear = found.largest(-3) > limit or (found.largest(1) < limit / 2 and (count >= 64 or work > BUDGET / 8))
            if clear or not self.problem.random or 2 * count > self.most or 2 * work > BUDGET:
                return found
            count *= 2
        return NO_CHANGE


def choose(problem: Problem, given: Settings, pool: Pool, say: Callable[[str], None]) -> tuple[Settings, list[str]]:
    """Complete settings whose automatic members leave a bias within the tolerance, and any doubts about that."""
    settings, pilot = first_guess(problem, given), Pilot(problem, pool)
    free = automatic(given, settings)
    # A run without noise has no error bar for the bias to hide in, and its one trajectory is cheap.
    limit = given.tolerance * (0.8 if problem.random else 0.25)
    changes: dict[str, Change] = {}
    failures, refinements = 0, Counter[str]()
    while True:
        try:
            for knob in (k for k in free if k not in changes):
                say(f"pilot: refining {flag(knob)} {getattr(settings, knob):.4g}")
                changes[knob] = pilot.change(settings, knob, limit)
                if changes[knob].size(given.tolerance) > limit:
                    break
        except TooLarge as error:
            if not pilot.runs:
                raise
            return settings, [f"the pilot could not confirm {flag(knob)} {getattr(settings, knob):.4g}: {error}"]
        if _total(changes).size(given.tolerance) <= limit and len(changes) == len(free):
            if all(change.size(given.tolerance) <= limit for change in changes.values()):
                return settings, []

        worst = max(changes, key=lambda k: changes[k].size(given.tolerance))
        if np.isinf(changes.pop(worst).variance).any():  # both runs diverged, and dt is the other suspect
            failures += 1
            if "dt" in free and worst != "dt" and failures % 2:
                worst = "dt"
        finer = refine(problem, settings, worst)
        refinements[worst] += 1
        if failures > 8 or finer == settings or refinements[worst] > MAX_REFINEMENTS[worst]:
            return settings, [f"the pilot did not converge in {flag(worst)}; the bias may exceed the tolerance"]
        settings = finer
        if worst == "modes":
            changes.clear()
            if "dt" in free:
                settings = _with_dt(problem, settings, min(settings.dt or 0, _stable_dt(problem, settings)))
        elif worst == "cutoff":
            changes.pop("n_max", None)
        if given.cutoff is not None:
            settings = replace(settings, cutoff=given.cutoff)


def _total(changes: dict[str, Change]) -> Change:
    return Change(
        np.asarray(sum(c.bias for c in changes.values())), np.asarray(sum(c.variance for c in changes.values()))
    )


@dataclass(frozen=True)
class Budget:
    """The largest bias that each setting leaves in any observable, at any time. Print it for a table."""

    settings: Settings
    bias: dict[str, float]
    uncertainty: dict[str, float]  # the largest standard error of each bias
    total: float  # of the biases added with their signs
    sampling_error: float  # the run's largest standard error
    tighten: str | None  # the setting to refine next; None if the total is within the tolerance

    def __str__(self) -> str:
        rows = [f"{'setting':<12}{'value':>10}{'bias':>10}{'±':>10}"]
        rows += [
            f"{flag(k):<12}{getattr(self.settings, k):>10.4g}{bias:>10.1e}{self.uncertainty[k]:>10.1e}"
            for k, bias in self.bias.items()
        ]
        rows += [f"{'all together':<22}{self.total:>10.1e}", f"{'sampling error':<22}{self.sampling_error:>10.1e}"]
        if self.tighten:
            return "\n".join([*rows, f"tighten {flag(self.tighten)}: the bias exceeds {self.settings.tolerance:g}"])
        advice = "; more --trajectories gain most" if self.sampling_error > self.total else ""
        return "\n".join([*rows, f"the bias is within the tolerance {self.settings.tolerance:g}{advice}"])


def budget(problem: Problem, settings: Settings, sampling_error: float, pool: Pool) -> Budget:
    pilot, tolerance = Pilot(problem, pool), settings.tolerance
    present = [k for k in ("dt", "modes", "n_max", "depth", "cutoff", "max_bond") if getattr(settings, k) is not None]
    changes = {knob: pilot.change(settings, knob, 0.8 * tolerance) for knob in present}
    bias, total = {knob: c.size(tolerance) for knob, c in changes.items()}, _total(changes).size(tolerance)
    uncertainty = {knob: float(np.sqrt(c.variance.max())) for knob, c in changes.items()}
    worst = max(bias, key=lambda knob: (bias[knob], -uncertainty[knob]))
    return Budget(
        settings, bias, uncertainty, total, sampling_error, worst if max(total, bias[worst]) > tolerance else None
    )

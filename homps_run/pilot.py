"""Choose the settings for a tolerance: guess from the problem's scales, then refine what is clearly too coarse."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitting import MAX_MODES
from homps_core.sector import TooLarge
from homps_run import convergence
from homps_run.convergence import AIM, DOUBT, FEWEST, Change
from homps_run.problem import MAX_STEPS, Problem
from homps_run.settings import FIRST_N_MAX, Settings
from homps_run.trials import OPERATIONS_PER_ELEMENT, SECOND, Trials

POOR_FIT = 40  # of the tolerance. A fit's error is this pessimistic at best, so the first guess starts below it
SAFE_FIT = 3  # of the tolerance. A bias is at most half the fit's error, in pure dephasing, and mostly far less
WITHIN_REACH = 2.5  # a ceiling that is more times too high would take more pairs than any allowance holds
CHEAP_MODES = 2  # times the cost
FIRST_CUTOFF_SPAN = 15  # times the usual cutoff: a coarser one can stop the bonds from growing
LONG_STEP = 2  # times the usual dt
CHEAPER = 0.7  # the share of the cost at which another noise scheme is taken

# The pilot's work is that of this many trajectories at the first guess, but within these bounds.
WORK_IN_TRAJECTORIES = 50
LEAST_WORK = 30 * SECOND
MOST_WORK = 1000 * SECOND

# A run without noise has no error bar for the bias to hide in. Its aim starts at this share of the tolerance,
# and relaxes to the usual one as the work approaches RELAXED.
STRICTEST = 0.03
RELAXED = 10 * SECOND
REFINED_SHARE = 0.4  # of a bias: the most that is left after a refinement, which holds for the cutoff

TOP_LEVEL_WORK = 2 * SECOND  # for a look at the user's own limit on the hierarchy, which nobody has asked for
MAX_REFINEMENTS = {"dt": 8, "cutoff": 8, "modes": 12, "n_max": 10, "depth": 20}
ORDER = ("dt", "modes", "n_max", "depth", "cutoff")  # a step that is too long spoils every other comparison
UNSETTLES = {"dt": (), "modes": ("dt",), "n_max": ("dt",), "depth": ("dt", "modes"), "cutoff": ("n_max",)}


class Choice(NamedTuple):
    settings: Settings
    doubts: list[str]
    cost: float = 0.0  # operations for one trajectory; 0 if none was run


def automatic(given: Settings, settings: Settings) -> list[str]:
    """The settings that were left open and matter to this problem."""
    order = ("n_max", "depth", "modes", "cutoff", "dt")
    knobs = [knob for knob in order if getattr(given, knob) is None and getattr(settings, knob) is not None]
    return knobs + ["noise"] * (given.noise != settings.noise)


def first_guess(problem: Problem, given: Settings) -> Settings:
    """Fill in what `given` leaves open from the problem's scales. The guess errs on the cheap side."""
    settings = given
    if not given.modes and any(bath.spectrum.densities for bath in problem.model.baths):
        fitted = (k for k in range(1, MAX_MODES) if problem.fit_error(given, k) <= POOR_FIT * given.tolerance)
        settings = replace(given, modes=next(fitted, MAX_MODES))
    dt = given.dt or max(convergence.usual_dt(problem, settings), problem.duration / MAX_STEPS)
    settings = replace(settings, dt=problem.t_max / problem.steps(dt))
    if given.method == "hops":
        return replace(settings, depth=given.depth or 1)
    cutoff = convergence.usual_cutoff(problem, settings) if given.cutoff is None else given.cutoff
    return replace(settings, cutoff=cutoff, n_max=given.n_max or FIRST_N_MAX)


def doubts_about(problem: Problem, given: Settings, settings: Settings) -> list[str]:
    """The user's settings that are far coarser than any first guess."""
    found = []
    if (error := problem.fit_error(settings)) > POOR_FIT * given.tolerance:
        found.append(f"{settings.modes} modes fit the bath poorly (error {error:.2g}); raise modes= or leave it out")
    if given.dt and (settings.dt or 0) > LONG_STEP * (usual := convergence.usual_dt(problem, settings)):
        found.append(f"a step of {settings.dt:g} is long for this problem; lower dt= towards {usual:.2g}")
    if given.cutoff and given.cutoff > FIRST_CUTOFF_SPAN * (usual := convergence.usual_cutoff(problem, settings)):
        found.append(f"a cutoff of {given.cutoff:g} can stop the bonds from growing; lower cutoff= towards {usual:g}")
    return found


def _cheapest_noise(trials: Trials, given: Settings, guess: Settings) -> Settings:
    """Minimal noise gives a sharp peak far above T a second mode, at −Ω, which thermal noise does without."""
    problem = trials.problem
    if given.noise != "auto" or given.modes or given.decomposition != "fit" or problem.readout.silent:
        return guess
    if not any(temperature and scheme == "minimal" for _, temperature, scheme in problem.kinds("auto")):
        return guess
    if not any(np.any(fit.nu.imag < -fit.nu.real) for fit in problem.decompose(guess)):
        return guess
    thermal = first_guess(problem, replace(given, noise="thermal"))
    trials.progress.say("pilot: comparing the cost of minimal and thermal noise")
    depth = guess.depth and (given.depth or 2)  # at depth 1, a mode more costs next to nothing
    samples = [trials.run(replace(settings, depth=depth, linear=False), 2) for settings in (guess, thermal)]
    costs = [np.inf if sample.diverged.any() else sample.cost for sample in samples]
    return thermal if costs[1] < CHEAPER * costs[0] else guess


class Pilot:
    """The search for one problem's settings."""

    def __init__(self, trials: Trials, given: Settings) -> None:
        self.trials, self.problem, self.given = trials, trials.problem, given
        self.settings = first_guess(self.problem, given)
        self.free = [knob for knob in ORDER if knob in automatic(given, self.settings)]
        self.pending = list(self.free)
        self.changes: dict[str, Change] = {}  # the latest measurement of each setting, at its present value
        self.before: dict[str, Change] = {}  # and the one that led to its latest refinement
        self.refinements: Counter[str] = Counter()
        self.stuck: set[str] = set()  # the settings that cannot be refined any further
        self.revisited: set[str] = set()
        self.work = LEAST_WORK

    def choose(self) -> Choice:
        if not self.free:
            return Choice(self.settings, [])
        with self.trials.phase():
            self.settings = _cheapest_noise(self.trials, self.given, self.settings)
            self.work = float(np.clip(WORK_IN_TRAJECTORIES * self._cost(self.settings), LEAST_WORK, MOST_WORK))
            while self.pending or self._refine_the_worst() or self._look_again():
                self._examine(self.pending.pop(0))
            return Choice(self.settings, self._doubts(), self._cost(self.settings))

    def _cost(self, settings: Settings) -> float:
        return self.trials.run(replace(settings, linear=False), FEWEST if self.problem.random else 1).cost

    @property
    def limit(self) -> float:
        share = AIM if self.problem.random else np.clip(AIM * self.trials.spent / RELAXED, STRICTEST, AIM)
        return float(share * self.given.tolerance)

    def _examine(self, knob: str) -> None:
        """Measure one setting, and refine it if need be. Once the work is spent, each is still looked at once."""
        left = self.work - self.trials.spent
        if left <= 0 and (knob in self.changes or knob in self.before):
            return
        self.trials.progress.say(f"pilot: refining {knob}={getattr(self.settings, knob):.4g}")
        try:
            allowance = left / (len(self.pending) + 1.5)  # something is kept for what a refinement brings up
            if knob in self.revisited:
                allowance = 1.5 * left  # of which a good part has been run already
            self.changes[knob] = convergence.compare(self.trials, self.settings, knob, self.limit, allowance)
            if self.changes[knob].exceeds(self.limit) or (knob == "modes" and self._fit_is_suspect()):
                self._refine(knob)
        except TooLarge:
            self.stuck.add(knob)

    def _fit_is_suspect(self) -> bool:
        """Where the paired runs drift apart and tell nothing, the fit's own error has to vouch for it.

        That error is mostly far too gloomy, so it is heeded only where more modes come cheap.
        """
        undecided = self.changes["modes"].ceiling > DOUBT * self.given.tolerance
        if not undecided or self.problem.fit_error(self.settings) <= SAFE_FIT * self.given.tolerance:
            return False
        finer = convergence.refine(self.problem, replace(self.settings, linear=False), "modes")
        same_step = convergence.stable_dt(self.problem, finer) >= (finer.dt or 0)
        return same_step and self._cost(finer) <= CHEAP_MODES * self._cost(self.settings)

    def _refine(self, knob: str) -> None:
        finer = convergence.refine(self.problem, self.settings, knob)
        if knob == "modes" and "dt" in self.free:
            stable = convergence.stable_dt(self.problem, finer)
            finer = convergence.with_dt(self.problem, finer, min(finer.dt or 0, stable))
        if self.given.cutoff is not None:
            finer = replace(finer, cutoff=self.given.cutoff)
        too_long = self.problem.duration > MAX_STEPS * (finer.dt or 0)
        if finer == self.settings or too_long or self.refinements[knob] >= MAX_REFINEMENTS[knob]:
            self.stuck.add(knob)
            return
        self.trials.job(replace(finer, linear=False))  # which may be too large
        self.settings = finer
        self.refinements[knob] += 1
        self.before[knob] = self.changes.pop(knob)
        later = self.pending + [other for other in UNSETTLES[knob] if other in self.free]
        self.pending = list(dict.fromkeys([knob, *later]))

        # Without noise the measurement is sharp, so a dear one need not be repeated if it predicts enough.
        predicted = self.before[knob]._replace(bias=REFINED_SHARE * self.before[knob].bias)
        if not self.problem.random and self.trials.spent > RELAXED / 2 and predicted.largest() <= self.limit:
            self.changes[knob] = predicted
            self.pending.remove(knob)

    def _refine_the_worst(self) -> bool:
        """Each setting is good alone. Go on if their biases add up to too much, or if trajectories still diverge."""
        while self.trials.spent < self.work and not self.pending:
            worst: str
            movable = {knob: change for knob, change in self.changes.items() if knob not in self.stuck}
            cures: list[str] = [knob for knob in ("dt", "n_max", "depth") if knob in movable]
            if cures and any(change.diverges for change in self.changes.values()):
                worst = min(cures, key=lambda knob: self.refinements[knob])
            elif convergence.total(list(movable.values())).exceeds(self.limit):
                worst = max(movable, key=lambda knob: movable[knob].size)
            else:
                break
            try:
                self._refine(worst)
            except TooLarge:
                self.stuck.add(worst)
            self.pending += [knob for knob, change in self.changes.items() if change.diverges and self.pending]
        return bool(self.pending)

    def _look_again(self) -> bool:
        """Spend what work is left on a setting that a few more pairs might confirm."""
        doubt = DOUBT * self.given.tolerance
        for knob, change in self.changes.items():
            if knob not in self.revisited | self.stuck and doubt < change.ceiling < WITHIN_REACH * doubt:
                self.revisited.add(knob)
                self.pending.append(knob)
                return True
        return False

    def _doubts(self) -> list[str]:
        unconfirmed = []
        for knob in self.free:
            change, named = self.changes.get(knob), f"{knob}={getattr(self.settings, knob):.4g}"
            if change is None and knob in self.before:
                unconfirmed.append(f"{named} (bias {self.before[knob].largest():.2g} before its last refinement)")
            elif change is None:
                unconfirmed.append(f"{named} (a finer hierarchy does not fit in memory)")
            elif change.diverges:
                unconfirmed.append(f"{named} (trajectories diverge)")
            elif change.ceiling > DOUBT * self.given.tolerance or change.exceeds(self.given.tolerance):
                unconfirmed.append(f"{named} (bias {change.largest():.2g} +- {change.error.max():.2g})")
        found = []
        if unconfirmed:
            doubt = (
                f"the pilot could not confirm a bias within {self.given.tolerance:g} for {' and '.join(unconfirmed)}"
            )
            found.append(doubt + "; compare with a run at tighter settings if that matters")
        if (reach := min((change.reach for change in self.changes.values()), default=1)) < 1:
            found.append(f"trajectories are long, so the pilot tested only up to t = {reach * self.problem.t_max:.3g}")
        return found


def doubts_about_top_level(trials: Trials, settings: Settings, knob: str, cost: float) -> list[str] | None:
    """A full top level often does no harm, so its effect is measured before the user is told.

    `cost` is that of one trajectory. None means that the measurement would take too long.
    """
    limit, problem = DOUBT * settings.tolerance, trials.problem
    most = TOP_LEVEL_WORK / FEWEST
    if cost > most / 2:
        return None
    with trials.phase():
        try:
            finer = convergence.refine(problem, replace(settings, linear=False), knob)
            trials.job(finer, most / (OPERATIONS_PER_ELEMENT * problem.duration / (settings.dt or 1)))
        except TooLarge:
            return None
        change = convergence.compare(trials, settings, knob, limit, TOP_LEVEL_WORK)
    if change.ceiling <= limit and not change.diverges:
        return []
    size = f"{change.largest():.2g} +- {change.error.max():.2g}"
    return [f"the hierarchy fills its top level, with a bias of {size}; raise {knob}= or leave it out"]

"""The measurement of one setting's bias on the top rung: how many pairs it gets, and the verdict."""

from dataclasses import replace

import numpy as np

from homps_core.path.sector import Unfit
from homps_core.setup import defaults
from homps_core.setup.settings import Settings
from homps_core.setup.signals import MAX_TRAJECTORIES
from homps_run.results.refinement import DIVERGES, Refinement, Verdict
from homps_run.results.rungs import Rung
from homps_run.sampling import corrections, counts
from homps_run.sampling.corrections import Correction
from homps_run.sampling.run import SECOND, Run, TooCostly

# These are counts of operations and not seconds, so that every machine climbs the same ladder.
BRIEF = 0.2 * SECOND  # A measurement may always take this long,
PATIENT = 8 * SECOND  # and this long for ENOUGH_PAIRS, or else a quarter of the sampling that is still to come.
LONGEST = 15 * SECOND  # Only a stated tolerance is pursued to a rung on which a trajectory takes more.
FEWEST_PAIRS, MANY_PAIRS, ENOUGH_PAIRS = 8, 64, 256
LEAST_SHARE = 0.2  # A refinement that removes less of the bias has measured nothing.
STRICTEST = 0.05  # A run without noise aims at this share of the tolerance, as long as that costs next to nothing.


def measure(run: Run, name: str, at_any_cost: bool = False) -> tuple[Refinement, Correction | None]:
    """Refine one setting of the top rung, and run pairs until its bias is plainly small or large, or too costly."""
    sums, problem = run.sums, run.problem
    top = replace(sums.rungs[-1], settings=sums.top)
    run.stage = (
        "trying the MPS" if name == "method" else f"measuring the bias of {name}={getattr(top.settings, name):.3g}"
    )
    unmeasured = Refinement(name, top.settings, top.settings, Verdict.FAILED)
    if not at_any_cost and name != "method" and 2 * _fewest(run) * top.cost > _budget(run, name):
        if not sums.is_open(name) or _seems_small(run, name):
            return _without_pairs(run, unmeasured), None

    fine = _on_the_mps(run) if name == "method" else corrections.finer(problem, sums, top.settings, name)
    if fine is None and name == "modes":  # the fit's own error is small, and bounds the bias
        bound = Correction.of_a_fit(sums, problem.fit_error(top.settings), problem.readout.least_size)
        return bound.noted(sums, unmeasured._replace(verdict=Verdict.UNRESOLVED)), None
    if fine is None:
        return unmeasured._replace(warning=f"{name}= is at its limit, so its bias cannot be measured"), None

    try:
        if name not in sums.trials:
            sums.trials[name] = next_rung(run, fine)
        return _compare(run, name, top, sums.trials[name], at_any_cost)
    except TooCostly:
        found = _without_pairs(run, unmeasured._replace(fine=fine))
    except Unfit as reason:
        found = unmeasured._replace(fine=fine, warning=f"the bias of {name}= cannot be measured: {reason}")
    sums.trials.pop(name, None)
    return found, None


def next_rung(run: Run, settings: Settings) -> Rung:
    """Rungs that stay together need noises of their own."""
    first = (len(run.sums.history) + 1) * MAX_TRAJECTORIES if run.stacks else 0
    return run.new_rung(settings, first, _fewest(run))


def _compare(run: Run, name: str, top: Rung, trial: Rung, at_any_cost: bool) -> tuple[Refinement, Correction | None]:
    sums, least_size = run.sums, run.problem.readout.least_size
    while True:
        run.fill([(trial, top)], most_work=np.inf if at_any_cost else _most_work(run, name))
        found = Refinement(name, top.settings, trial.settings, Verdict.FAILED, pairs=trial.count, cost=trial.cost)
        if trial.is_unstable:
            return found._replace(warning=DIVERGES + trial.against_divergence), None
        if name == "cutoff" and corrections.leaves_out_the_same(top, trial):  # then their agreement shows nothing
            if finer := corrections.finer(run.problem, sums, trial.settings, name):
                trial = sums.trials[name] = run.new_rung(finer, trial.first, trial.wanted)
                continue

        share = corrections.removed_share(run.problem, sums, name, top, trial)
        correction = Correction.between(sums, top, trial, least_size).times(1 / max(share, LEAST_SHARE))
        limit = _limit(run, name, max(trial.cost / 3, top.cost))
        target, cost, is_open = sums.relative_target(least_size), trial.cost + top.cost, sums.is_open(name)

        # Pairs at a finer cutoff scatter far less. So while they are affordable, they are the quicker way to know.
        can_go_on = name == "cutoff" and is_open and 8 * _fewest(run) * cost <= PATIENT
        if correction.noise <= max(limit, target) / 4:  # a bias that could still hide in it would not matter
            budget = 0.0
        elif can_go_on:
            budget = MANY_PAIRS * cost
        else:  # For the fewest pairs Student's t is so wide that even a huge bias can pass for noise.
            may_be_huge = is_open and not correction.is_within(2 * max(limit, target))
            budget = max(_budget(run, name, at_any_cost, cost), 2 * FEWEST_PAIRS * cost if may_be_huge else 0.0)

        # Localised trajectories hop, and a bias shows as the few pairs of which only one does.
        may_hide_a_hop = top.settings.mixes and (is_open or at_any_cost) and trial.count < MANY_PAIRS
        may_hide_a_hop &= not sums.exact and 2 * trial.count * cost <= PATIENT

        # A rung too many costs far more than a few pairs, so these do not decide a close call.
        affords_more = not sums.exact and 2 * trial.count * cost <= max(budget, BRIEF)
        margin = 1.0 if affords_more and trial.count < MANY_PAIRS else 0.0

        certain = 0.0 if is_open else limit / 2  # it takes more to warn than to refine
        if share < LEAST_SHARE or (name == "method" and not sums.is_fine_enough):
            verdict = Verdict.INCONCLUSIVE
        elif correction.exceeds(limit, certain, margin):
            # An MPS that misses a settled direct hierarchy gets one finer try, which costs less than its own ladder.
            is_first_try = name == "method" and trial.settings == _on_the_mps(run)
            if is_first_try and (finer := corrections.finer(run.problem, sums, trial.settings, "cutoff")):
                trial = sums.trials[name] = run.new_rung(finer, trial.first, _fewest(run))
                continue
            verdict = Verdict.TOO_LARGE
        elif correction.is_within(max(limit, target / 4)) and not may_hide_a_hop:
            verdict = Verdict.WITHIN
        elif may_hide_a_hop or affords_more:
            trial.wanted *= 2
            continue
        else:
            verdict = Verdict.INCONCLUSIVE if can_go_on else Verdict.UNRESOLVED
        found = correction.noted(sums, found._replace(verdict=verdict))
        if verdict == Verdict.UNRESOLVED and not is_open:
            found = found._replace(warning=_suspicion(run, name))
        if verdict == Verdict.INCONCLUSIVE and not is_open:
            warning = _suspicion(run, name) or f"a finer {name}= changes too little to show its bias; leave it out"
            return found._replace(verdict=Verdict.FAILED, warning=warning), None
        return found, correction


def _without_pairs(run: Run, unmeasured: Refinement) -> Refinement:
    """What is known of a setting whose refinement costs too much."""
    name, too_long = unmeasured.setting, "takes too long for a run that states no tolerance="
    if not run.sums.is_open(name):
        return unmeasured._replace(warning=_suspicion(run, name))
    if name == "method":
        return unmeasured._replace(warning=f"this run ends without the MPS, which {too_long}" * run.sums.needs_the_mps)
    if not (found := run.sums.inherited(name)):
        return unmeasured._replace(warning=f"the bias of {name}= is not measured, as a finer one {too_long}")
    if _seems_small(run, name):
        return found
    leaves = (
        f"{name}={getattr(found.coarse, name):g} leaves a bias of about {found.largest.size:.2g}{found.largest.where}"
    )
    return found._replace(warning=f"{leaves}; a finer one {too_long}")


def expected_bias(run: Run, name: str) -> float:
    inherited = run.sums.inherited(name)
    return inherited.largest.relative if inherited else np.inf


def _seems_small(run: Run, name: str) -> bool:
    """Whether cheaper rungs have shown a bias that is not worth a costly measurement."""
    target = run.sums.relative_target(run.problem.readout.least_size)
    return expected_bias(run, name) <= max(run.sums.top.tolerance, target / 2)


def _suspicion(run: Run, name: str) -> str:
    """What speaks against a stated setting whose bias is not known, if it is far coarser than a first guess."""
    problem, settings = run.problem, run.sums.top
    if name == "modes" and corrections.is_poor(problem, settings):
        error = problem.fit_error(settings)
        return f"{settings.modes} modes fit the bath poorly (error {error:.2g}); raise modes= or leave it out"
    if name == "dt" and (settings.dt or 0) > 1.01 * (usual := defaults.longest_step(problem, settings)):
        return f"a step of {settings.dt:g} is long for this problem; lower dt= towards {usual / 2:.2g}"
    if name == "cutoff" and (settings.cutoff or 0) >= (coarsest := corrections.coarsest_cutoff(problem, settings)):
        usual = coarsest / 8
        return f"a cutoff of {settings.cutoff:g} can stop the hierarchy from growing; lower cutoff= towards {usual:.1g}"
    return ""


def _on_the_mps(run: Run) -> Settings:
    settings = replace(run.sums.top, method="mps", cutoff=None)
    settings = defaults.completed(run.problem, defaults.with_step(run.problem, settings, run.sums.given), "mps")
    amplitude = corrections.signal_amplitude(run.problem, run.sums)
    return replace(settings, cutoff=float(f"{amplitude * (settings.cutoff or 0):.2g}"))


def _limit(run: Run, name: str, cost: float) -> float:
    """A run without noise has no error bar to hide a bias behind, so it aims lower while its trajectory is cheap.

    The aim rises smoothly to the tolerance. With one step in its place, FMO's absorption takes far longer.
    """
    share = np.clip(np.sqrt(cost / PATIENT), STRICTEST, 1) if run.sums.exact and run.sums.is_open(name) else 1
    return run.sums.top.tolerance * float(share)


def _fewest(run: Run) -> int:
    """The pairs that a measurement begins with. Their differences have heavy tails, so cheap ones get more."""
    strata = len(run.problem.shares)
    affordable = np.clip(BRIEF / 8 / run.sums.rungs[-1].cost, FEWEST_PAIRS, MANY_PAIRS)
    return strata if run.sums.exact else max(int(affordable), 3 * strata)


def _budget(run: Run, name: str, at_any_cost: bool = False, pair: float = np.inf) -> float:
    """For one measurement. If it decides anything, it must not depend on how many trajectories were asked for.

    That of a stated setting decides nothing. It should add little to a run, unless that has no error bar.
    """
    sums = run.sums
    optional = not at_any_cost and not sums.is_open(name)
    to_come = counts.work_left(sums, counts.cheapest(sums)) if optional or sums.target else 0.0
    return max(to_come / 4, min(ENOUGH_PAIRS * pair, 2 * BRIEF if optional and not sums.exact else PATIENT))


def _most_work(run: Run, name: str) -> float:
    """For one of the finer trajectories.

    An MPS that is not needed must be cheaper than the direct hierarchy is going to be. That looks up to three rungs
    ahead, each with a quarter of the bias and four times the cost.
    """
    sums, top = run.sums, run.sums.rungs[-1]
    if not sums.is_open(name):
        return 2 * _budget(run, name) / _fewest(run)
    unlimited = sums.given.states_tolerance or top.is_unstable
    most = np.inf if unlimited else LONGEST * (FEWEST_PAIRS if sums.exact else 1)
    if name != "method" or sums.needs_the_mps:
        return most
    excess = expected_bias(run, "cutoff") / _limit(run, "cutoff", top.cost)
    return min(most, top.cost * 4 ** sum(bound < excess < np.inf for bound in (1, 4, 16)))

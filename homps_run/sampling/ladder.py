"""The ladder, which chooses the settings that were left out and measures the bias of all.

Trajectory i has the same noise at any settings. So a few pairs of trajectories show the mean difference between two
settings, their correction. docs/ladder.md has the whole account.
"""

from contextlib import suppress
from dataclasses import replace

from homps_core.path.sector import Unfit
from homps_core.setup import defaults
from homps_core.setup.settings import USUAL_TOLERANCE, Settings
from homps_run.results.refinement import DIVERGES, Refinement, Verdict
from homps_run.results.rungs import Rung
from homps_run.results.sums import Sums
from homps_run.sampling import counts
from homps_run.sampling.console import duration
from homps_run.sampling.measurement import FEWEST_PAIRS, expected_bias, measure, next_rung
from homps_run.sampling.run import SECOND, Run, TooCostly

COSTLY = 0.1 * SECOND  # A direct trajectory that takes more is held against one on the MPS.
NOTICEABLE = 4 * SECOND  # An MPS that takes less is not worth a remark.
DIVERGED = "diverged"


def climb(run: Run) -> None:
    """Each turn measures one more setting at the top rung, or moves up. Every setting has an end, and so has this.

    All that the loop knows is in the run's rungs and their history, so it can be stopped and started again anywhere.
    """
    sums = run.sums
    while name := least_settled(run):
        if name == DIVERGED:
            leave_the_mps(run)
        elif name in sums.refinements and sums.refinements[name].verdict != Verdict.FAILED:
            step_up(run, name)
        else:
            sums.history.append(measure(run, name)[0])
    sums.trials.clear()


def least_settled(run: Run) -> str | None:
    """The setting to measure or to refine next. The engine counts as one, by the name "method". Or else DIVERGED."""
    sums, top, known = run.sums, run.sums.rungs[-1], run.sums.refinements
    if sums.is_vouched_for:
        return DIVERGED if top.is_unstable else None
    if _turns_to_the_mps(run):
        return "method"
    chosen = [name for name in sums.relevant if sums.is_open(name)]
    if top.is_unstable or any(known[name].diverged for name in chosen if name in known):
        return DIVERGED

    # A bias is not worth removing beside one twice as large that has to stay.
    staying = max((each.largest.relative for each in known.values() if each.warning), default=0.0)
    too_large = {name: each for name, each in known.items() if each.verdict == Verdict.TOO_LARGE}
    minor = [name for name, each in too_large.items() if 2 * each.largest.relative < staying]
    chosen = [name for name in chosen if name not in minor]

    # The cutoff counts threefold, since its error also shows in the corrections of the step and the fit.
    if unsettled := [name for name in chosen if name not in known or known[name].is_coarse]:
        return max(unsettled, key=lambda name: expected_bias(run, name) * (3 if name == "cutoff" else 1))
    return next((name for name in sums.relevant if name not in known), None)


def _turns_to_the_mps(run: Run) -> bool:
    """It does where it must, and on each costly direct rung it tries whether the MPS is cheaper."""
    sums, tried = run.sums, run.sums.refinements.get("method")
    if sums.top.method == "mps" or sums.given.method == "hops" or (tried and tried.warning):
        return False
    if tried:
        return tried.verdict != Verdict.FAILED or sums.needs_the_mps
    return sums.needs_the_mps or sums.rungs[-1].cost > COSTLY


def step_up(run: Run, name: str) -> None:
    """Make the finer rung of a measurement the top one."""
    sums = run.sums
    if name not in sums.trials:  # the ladder had ended here, and has been given a reason to go on
        measure(run, name)
    trial, without = sums.trials[name], counts.work_left(sums, counts.cheapest(sums))
    sums.rungs = [*sums.rungs, trial] if run.stacks else [trial]
    sums.trials.clear()
    sums.settled = False
    run.forget_unused()

    if sums.is_vouched_for:  # so "auto" would have ended on the rung below
        spent = trial.count * trial.cost
        on_the_mps = spent + counts.work_left(sums, counts.cheapest(sums)) - without
        if on_the_mps > max(direct := max(run.work - spent, 0) + without, NOTICEABLE):
            seconds = duration(run.seconds_for(direct))
            run.console.say(f"the MPS takes most of this run; with method='auto' it would take about {seconds}")


def leave_the_mps(run: Run) -> None:
    """Go back to the direct rung from which an MPS that diverges took over. If there is none, the run has failed."""
    sums, advice = run.sums, run.sums.rungs[-1].against_divergence
    direct = [each.coarse for each in sums.history if each.setting == "method"]
    if sums.top.method != "mps" or not direct:
        raise ArithmeticError(f"the trajectories diverge; {advice}")
    settings = replace(direct[-1], tolerance=sums.top.tolerance)
    left = [each for each in sums.rungs if each.settings.method != "mps"] or [next_rung(run, settings)]
    sums.history.append(Refinement("method", settings, sums.top, Verdict.FAILED, warning=DIVERGES + advice))
    sums.rungs = left
    sums.trials.clear()
    sums.settled = False
    run.fill(list(zip(sums.rungs, [None, *sums.rungs], strict=False)))


def _engines(given: Settings) -> list[str]:
    """Those that the first rung may run on."""
    if given.method == "hops":
        return ["hops"]
    only_mps = given.method == "mps-only" or given.stated().keys() & {"cutoff", "max_bond", "two_site"}
    return ["mps"] if only_mps else ["hops", "mps"]


def climbs_to_the_mps(sums: Sums) -> bool:
    """Whether a run needs the direct hierarchy first, and then the MPS."""
    return sums.given.method == "mps" and len(_engines(sums.given)) > 1 and not sums.settled


def first_rung(run: Run, method: str | None = None) -> Rung:
    """The cheapest settings, on the direct hierarchy unless it is unfit or a setting of the MPS is stated."""
    sums, problem, engines = run.sums, run.problem, _engines(run.sums.given)
    try:
        settings = defaults.completed(
            problem, replace(defaults.with_noise(problem, sums.given), linear=False), method or engines[0]
        )
        rung = run.new_rung(settings, 0, len(problem.shares))
    except Unfit:
        if method or len(engines) == 1:
            raise
        return first_rung(run, "mps")
    chooses = any(getattr(settings, name) and sums.is_open(name) for name in ("dt", "modes", "cutoff"))
    if (chooses or sums.aim.target_error) and not sums.exact:
        rung.wanted = max(FEWEST_PAIRS, 3 * rung.wanted)
    return rung


def race(run: Run) -> None:
    """The engines take turns at the first trajectory, with ever more work allowed, and the first to end it stays."""
    sums, most = run.sums, SECOND
    if len(_engines(sums.given)) == 1 or sums.settled or sums.frozen or len(sums.done):
        return
    while True:
        rung = sums.rungs[-1]
        try:
            run.fill([(replace(rung, wanted=1), None)], most_work=most)
            return
        except Unfit:
            sums.rungs = [first_rung(run, "mps")]
            return
        except TooCostly:
            run.stage = f"the first trajectory, which takes over {duration(most / SECOND)}"
            most *= 2
        with suppress(Unfit):
            sums.rungs = [first_rung(run, "hops" if rung.settings.method == "mps" else "mps")]


def follow_the_target(run: Run) -> None:
    """A bias must not hide behind a smaller error bar, so a target tightens a tolerance that nobody stated."""
    sums = run.sums
    if sums.given.states_tolerance or not sums.target or sums.aim.relative:
        return
    size = float(f"{sums.sizes(run.problem.readout.least_size).max():.1g}")
    tolerance, present = min(USUAL_TOLERANCE, sums.target / size), sums.rungs[-1].settings.tolerance
    if tolerance >= present * (0.7 if sums.history else 1):  # the sizes wander a little
        return
    if sums.frozen:
        sums.remark(f"an earlier release chose these settings for a bias of {present:g}, above the target")
    else:
        sums.trials.clear()
        for rung in sums.rungs:
            rung.settings = replace(rung.settings, tolerance=tolerance)

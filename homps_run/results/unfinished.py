"""The best estimate that the trajectories of an unfinished run allow.

The mean over all rungs is the best only once each has its share of the trajectories. Until then the lowest may have
the ladder's first eight, and the highest a few noisy pairs.
"""

from dataclasses import replace

import numpy as np

from homps_run.results.refinement import Verdict
from homps_run.results.rungs import Rung
from homps_run.results.sums import VERSION, Sums


def best(sums: Sums) -> Sums:
    """The sums with only those neighbouring rungs that have the least error² + bias². They are not to be stored."""
    if sums.began < VERSION or sums.shards or not _is_unfinished(sums):
        return sums
    found: list[tuple[Sums, float]] = []  # each choice with its bias
    bias = 0.0
    for top in range(len(sums.rungs), 0, -1):
        whole = _with_rungs(sums, sums.rungs[:top])
        size = np.nan_to_num(whole.measured_bias[0])
        bias = max(bias, np.inf if found and whole.unmeasured else size)  # no rung is better than one above it
        choices = [sums.rungs[base:top] for base in range(top)]
        if not found:  # A rung that only tests the top one is finer than that, and may have more trajectories.
            choices += [[trial] for trial in sums.trials.values() if _is_finer(trial, sums.rungs[-1])]
        found += [(_with_rungs(sums, rungs), bias) for rungs in choices]

    def badness(choice: tuple[Sums, float]) -> tuple[bool, bool, float]:
        error = choice[0].largest_error
        return bool(np.isnan(choice[0].means()).any()), bool(np.isnan(error)), np.hypot(np.nan_to_num(error), choice[1])

    return min(found, key=badness)[0]


def _is_unfinished(sums: Sums) -> bool:
    if not sums.settled or any(rung.count < rung.wanted for rung in sums.rungs):
        return True
    return bool(sums.target) and len(sums.done) < sums.aim.most and not sums.largest_error < (sums.target or 0)


def _is_finer(trial: Rung, top: Rung) -> bool:
    return trial.settings.is_as_fine_as(top.settings, "modes") and not trial.is_unstable  # a fit may be held to a worse


def _with_rungs(sums: Sums, rungs: list[Rung]) -> Sums:
    """A bias that the ladder has not measured on the highest of them is taken from the rungs before it."""
    conclusive = [each for each in sums.history if each.verdict != Verdict.INCONCLUSIVE]
    view = replace(sums, rungs=rungs, trials={}, settled=sums.settled and rungs[-1] is sums.rungs[-1])
    inherited = [found for name in view.unmeasured if (found := view.inherited(name))]
    return replace(view, history=conclusive + inherited)

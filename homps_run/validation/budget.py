"""`check`: the ladder's own measurement, for each setting of a finished result and at any cost."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import homps
from homps_core.path.readout import observables
from homps_core.setup.problem import Problem
from homps_core.setup.settings import REFINED, Settings
from homps_run.results import description
from homps_run.results.refinement import Verdict
from homps_run.results.result import sums_of
from homps_run.sampling.corrections import Correction
from homps_run.sampling.measurement import measure
from homps_run.sampling.run import Run
from homps_run.sampling.solve import resources
from homps_run.spectra import functions
from models import Model


@dataclass(frozen=True)
class Budget:
    """The largest bias that each setting leaves in any observable, at any time. Print it for a table."""

    settings: Settings
    bias: dict[str, float]  # NaN if it cannot be measured
    uncertainty: dict[str, float]  # the standard error of each bias
    total: float  # of the biases added with their signs
    sampling_error: float  # the run's largest standard error
    tighten: str | None  # the setting to refine next; None unless the bias clearly exceeds the tolerance
    reach: float = 1.0  # the share of the window that the comparisons covered, which is all of it

    def __str__(self) -> str:
        rows = [f"{'setting':<12}{'value':>10}{'bias':>10}{'+-':>10}"]
        for name, bias in self.bias.items():
            rows.append(f"{name:<12}{getattr(self.settings, name):>10.4g}{bias:>10.1e}{self.uncertainty[name]:>10.1e}")
        rows += [f"{'all together':<22}{self.total:>10.1e}", f"{'sampling error':<22}{self.sampling_error:>10.1e}"]
        tolerance = self.settings.tolerance
        if self.tighten:
            rows.append(f"tighten {self.tighten}= as the bias exceeds {tolerance:g}")
        elif unknown := [name for name, bias in self.bias.items() if np.isnan(bias)]:
            rows.append(f"the bias of {' and '.join(unknown)} could not be measured")
        elif max(self.total, *self.bias.values(), *self.uncertainty.values()) > tolerance:
            rows.append(f"no bias stands out from the noise, which hides any of the size of {tolerance:g}")
        else:
            advice = "; more trajectories gain most" if self.sampling_error > self.total else ""
            rows.append(f"the bias is within the tolerance {tolerance:g}{advice}")
        return "\n".join(rows)


def check(
    model: Model,
    result: Any,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | Callable[[str], None] = False,
) -> Budget:
    """Refine each setting of `result` in turn, on the same noise, and report the bias that it leaves."""
    stored = sums_of(result)
    request = stored.problem.get("two_time")
    model, reading = functions.setup(model, request, stored.view) if request else (model, observables)
    problem = Problem(homps.equation_of_motion, model, float(stored.grid[-1]), len(stored.grid), reading)
    problem.own_fits = stored.rungs[-1].decompositions if "fits" in stored.problem else None
    if found := description.differences(stored.problem, description.of_problem(problem)):
        raise ValueError(f"the result is not this model's; they differ in {', '.join(found)}")
    problem.set_strata(len(stored.rungs[0].own.shares))

    # To the ladder all settings now look stated, so that it holds each of them to the tolerance.
    sums, settings = replace(stored, given=stored.top, history=[], trials={}), stored.rungs[-1].settings
    sizes = {name: 0.0 for name in REFINED if name in settings.stated()}  # as for a cap that is never reached
    errors, corrections, suspects = dict(sizes), [], []
    with resources(workers, executor, progress) as (pool, console):
        run = Run(problem, sums, pool, console)
        for name in sums.relevant:
            refinement, correction = measure(run, name, at_any_cost=True)
            sums.trials.clear()
            bias, error, relative, _ = refinement.largest
            sizes[name], errors[name] = relative, error * relative / (bias or 1)
            if refinement.verdict == Verdict.FAILED:
                console.say(f"check: {refinement.warning}")
                sizes[name] = errors[name] = np.nan
            corrections += [correction] if correction else []
            suspects += (
                [name] if refinement.verdict == Verdict.TOO_LARGE or (refinement.pairs and refinement.warning) else []
            )

    parts = corrections or [Correction(np.zeros(1), np.zeros(1), np.ones(1), 1)]
    gap, error = np.sum([part.gap for part in parts], axis=0), np.linalg.norm([part.error for part in parts], axis=0)
    together = Correction(gap, error, parts[0].scale, min(part.pairs for part in parts))
    suspects = suspects or (list(sizes) if together.exceeds(settings.tolerance, settings.tolerance / 2) else [])
    tighten = max(suspects, key=lambda name: np.nan_to_num(sizes[name], nan=np.inf), default=None)
    return Budget(settings, sizes, errors, together.worst()[2], stored.largest_error, tighten)

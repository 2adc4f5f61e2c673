"""Strong, slow baths with no setting but "auto": the time to an answer, and the agreement with HEOM.

    python -m benchmarks.strong [NAME ...] [--time-limit SECONDS] [--history] [--seeds N]

Times are CPU seconds on one thread, with all choosing counted and the compilation not. With --seeds, it holds the error
bars against the scatter over so many seeds instead.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import homps
from benchmarks import aggregates
from benchmarks.aggregates import cm, transfer
from benchmarks.tables import compile_both, heading, row, timed
from homps_run.validation.compare import AGREES, ALLOWED, DISAGREES, SIGMAS


class Case(NamedTuple):
    model: Callable[[], homps.Model]
    t_max: float
    table: str = ""  # of the first observable, at every tenth output time
    target_error: float = 0.01


CASES = {
    "strong-dimer": Case(aggregates.strong_dimer, 1000, "strong_dimer"),
    "inverted": Case(partial(transfer, 3226, 30, 1613, 20), 5000, "strong_inverted"),
    "marcus": Case(partial(transfer, 806.5, 16.13, 1613, 200), 2000, "strong_marcus"),
    "polar": Case(partial(transfer, 2500, 100, 4000, 100), 1000, "strong_polar"),
    "sluggish": Case(partial(transfer, 3000, 100, 4000, 10), 3000, "strong_sluggish"),
    "strong-fmo": Case(partial(aggregates.fmo, homps.debye(600 * cm, 53 * cm), 300), 1000),
    "polarons": Case(aggregates.polarons, 1000, target_error=0.02),
}


def heom(name: str) -> np.ndarray:
    return np.loadtxt(Path(__file__).parent / f"{CASES[name].table}.csv", delimiter=",")[:, 1]


def solve(name: str, **options: Any) -> homps.Result:
    model, t_max, _, target_error = CASES[name]
    options = {"target_error": target_error} | options
    return homps.solve(model(), t_max, settings=homps.Settings(method="auto"), workers=1, progress=False, **options)


def answer(name: str, args: argparse.Namespace) -> bool:
    result, seconds = timed(solve, name, time_limit=args.time_limit)
    mean, error = (part[result.names[0]][::10] for part in (result.mean, result.error))
    gap = np.abs(mean - heom(name)) if CASES[name].table else np.nan * mean
    verdict = "" if np.isnan(gap).all() else AGREES if np.all(gap <= SIGMAS * error + ALLOWED) else DISAGREES
    counts = " + ".join(str(level.trajectories) for level in result.levels)
    errors = f"{result.largest_error:.2g}", "{:.2g} ± {:.1g}".format(*result.bias)
    row(name, f"{seconds:.0f}", result.settings.brief(), counts, *errors, f"{gap.max():.3f}", verdict)
    for each in result.history if args.history else ():
        print(f"  {each}; {each.cost / 1e6:.3g} million operations each")
    for message in result.warnings:
        print(f"  warning: {message}", flush=True)
    return verdict != DISAGREES


def scatter(name: str, seeds: int) -> None:
    """At thrice the target error, and with the ladder climbed anew for each seed."""
    runs = [solve(name, seed=seed, target_error=3 * CASES[name].target_error) for seed in range(seeds)]
    first = runs[0].names[0]
    found = np.var([run.mean[first][10::10] for run in runs], axis=0, ddof=1)
    reported = np.mean([run.error[first][10::10] ** 2 for run in runs], axis=0)
    row(name, seeds, float(np.mean([run.trajectories for run in runs])), float(np.sqrt(found.sum() / reported.sum())))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--history", action="store_true", help="print what the ladder measured")
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    compile_both()
    if args.seeds:
        heading("case", "seeds", "mean count", "scatter / error")
        for name in args.names:
            scatter(name, args.seeds)
        return 0
    heading("case", "seconds", "top level", "trajectories", "error", "bias", "largest gap to HEOM", "verdict")
    return int(not all([answer(name, args) for name in args.names]))


if __name__ == "__main__":
    raise SystemExit(main())

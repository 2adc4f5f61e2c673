"""Run strongly coupled problems with no numerical setting, and hold each against its closed form or tighter settings.

python -m benchmarks.hard [--error 0.03] [--neighbours] [--method auto] [NAME ...]
"""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import homps
from benchmarks.problems import HARD, NEIGHBOURS, dephasing_coherence
from benchmarks.tables import compile_both, heading, row, timed
from homps_run.validation.compare import ALLOWED, SIGMAS

RESOLVED = 0.05  # a comparison that would let a larger gap pass has shown no agreement


def tighter(settings: Any) -> homps.Settings:
    return replace(settings, dt=settings.dt / 2, modes=settings.modes + 1, cutoff=settings.cutoff / 3)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="default: the five hard cases")
    parser.add_argument("--neighbours", action="store_true", help="other exponents, cutoffs and couplings instead")
    parser.add_argument("--error", type=float, default=0.03, help="the standard error; a third of it for closed forms")
    parser.add_argument("--method", default="auto")
    args = parser.parse_args()
    warnings.simplefilter("ignore", homps.AccuracyWarning)

    compile_both()
    status = 0
    heading("case", "seconds", "top level", "stated bias", "warns", "against", "largest gap", "its error", "verdict")
    for name in args.names or (NEIGHBOURS if args.neighbours else HARD):
        model, t_max, points = (HARD | NEIGHBOURS)[name]()
        target = args.error / (3 if "coherence" in model.observables else 1)
        options: dict[str, Any] = {"points": points, "target_error": target, "progress": False}
        try:
            result, seconds = timed(homps.solve, model, t_max, settings=homps.Settings(method=args.method), **options)
        except homps.RunFailed as failure:
            row(name, str(failure))
            continue
        names = [each for each in result.names if each != "msd"]
        mean, error = (np.array([part[each] for each in names]) for part in (result.mean, result.error))
        if names == ["coherence"]:
            against, exact, error = "closed form", dephasing_coherence(model, result.times)[None], np.abs(error)
        else:
            tight, _ = timed(homps.solve, model, t_max, settings=tighter(result.settings), seed=1, **options)
            against, exact = "tighter", np.array([tight.mean[each] for each in names])
            error = np.hypot(error, [tight.error[each] for each in names])

        gap = np.abs(mean - exact)
        agrees = np.all(gap <= SIGMAS * error + ALLOWED) and not len(result.diverged)
        verdict = "DISAGREES" if not agrees else "agrees" if SIGMAS * error.max() <= RESOLVED else "unresolved"
        stated = result.settings.brief(), "{:.2g} ± {:.1g}".format(*result.bias), "yes" if result.warnings else "no"
        row(name, f"{seconds:.0f}", *stated, against, f"{gap.max():.3f}", f"{error.flat[gap.argmax()]:.3f}", verdict)
        status |= not agrees
    return status


if __name__ == "__main__":
    raise SystemExit(main())

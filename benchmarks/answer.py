"""Time whole runs with no numerical setting, and print the table of docs/performance.md.

    python -m benchmarks.answer [NAME ...] [--method auto mps] [--out DIR [--check]]

Times are CPU seconds on one thread, with all choosing counted and the compilation not. With --out the results are kept,
and a later call with --check refines each of their settings in turn.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import homps
from benchmarks import aggregates
from benchmarks.problems import BENCHMARKS
from benchmarks.tables import compile_both, heading, row


def _benchmark(name: str, **how: Any) -> homps.Result:
    model, t_max, points = BENCHMARKS[name]()
    return homps.solve(model, t_max, points=points, target_error=0.005, **how)


CASES: dict[str, Callable[..., Any]] = {name: partial(_benchmark, name) for name in BENCHMARKS}
CASES |= aggregates.CASES
AGGREGATES: dict[str, Callable[[], homps.Model]] = {
    "fmo": lambda: aggregates.fmo(aggregates.one_mode()),
    "ring": aggregates.ring,
    "polariton": aggregates.polariton,
    "fmo-62-absorption": lambda: aggregates.fmo(aggregates.all_modes()),
    "fmo-62": lambda: aggregates.fmo(aggregates.all_modes()),
}


def run(name: str, method: str) -> Any:
    started, forecasts = time.process_time(), []

    def note(message: str) -> None:
        if "expected time" in message:  # which follows the first curve
            forecasts.append(time.process_time() - started)

    result = CASES[name](settings=homps.Settings(method=method), workers=1, progress=note)
    seconds = time.process_time() - started
    counts = " + ".join(str(level.trajectories) for level in result.levels)
    bias = "{:.2g} ± {:.1g}".format(*result.bias)
    row(name, method, f"{forecasts[0]:.1f}", f"{seconds:.1f}", result.settings.brief(), counts, bias)
    for message in result.warnings:
        print(f"  warning: {message}", flush=True)
    return result


def check(name: str, path: Path) -> None:
    model = BENCHMARKS[name]().model if name in BENCHMARKS else AGGREGATES[name]()
    print(f"\n{path.stem}\n{homps.check(model, homps.load(path), workers=1)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--method", nargs="+", default=["auto", "mps"])
    parser.add_argument("--out", type=Path)
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    if args.check:
        for name in args.names:
            for method in args.method:
                check(name, (args.out or Path()) / f"{name} {method}.npz")
        return
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    compile_both()
    heading("case", "method", "first curve, s", "answer, s", "top rung", "trajectories", "bias")
    for name in args.names:
        for method in args.method:
            result = run(name, method)
            if args.out:
                args.out.mkdir(exist_ok=True)
                result.save(args.out / f"{name} {method}.npz")


if __name__ == "__main__":
    main()

"""Time whole runs with no numerical setting, and print the table of docs/performance.md.

    python -m benchmarks.answer [NAME ...] [--method auto mps] [--seed N] [--time-limit SECONDS] [--history] [--check]

Times are CPU seconds on one thread, with all choosing counted and the compilation not.
"""

import argparse
import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import homps
from benchmarks import aggregates
from benchmarks.aggregates import Case
from benchmarks.problems import BENCHMARKS
from benchmarks.tables import compile_both, heading, row


def _benchmark(name: str) -> Case:
    model, t_max, points = BENCHMARKS[name]()
    return Case(lambda: model, partial(homps.solve, t_max=t_max, points=points, target_error=0.005))


CASES = {name: _benchmark(name) for name in BENCHMARKS} | aggregates.CASES


def watch_for_a_curve(path: Path, seconds: list[float], over: threading.Event) -> None:
    """Note when the checkpoint first holds one."""
    while not (path.exists() and homps.load(path).trajectories) and not over.wait(0.2):
        pass
    seconds.append(time.process_time())


def run(name: str, method: str, args: argparse.Namespace) -> None:
    model, first_curve, over = CASES[name].model(), list[float](), threading.Event()
    with tempfile.TemporaryDirectory() as folder:
        path, started = Path(folder, "run.npz"), time.process_time()
        watcher = threading.Thread(target=watch_for_a_curve, args=(path, first_curve, over), daemon=True)
        watcher.start()
        options = {"checkpoint": path, "time_limit": args.time_limit, "workers": 1, "progress": False}
        result = CASES[name].run(model, settings=homps.Settings(method=method), seed=args.seed, **options)
        seconds = time.process_time() - started
        over.set()
        watcher.join()
    counts = " + ".join(str(level.trajectories) for level in result.levels)
    times = f"{first_curve[0] - started:.1f}", f"{seconds:.1f}"
    errors = f"{result.largest_error:.2g}", "{:.2g} ± {:.1g}".format(*result.bias)
    row(name, method, *times, result.settings.brief(), counts, *errors)
    for each in result.history if args.history else ():
        print(f"  {each}; {each.cost / 1e6:.3g} million operations each")
    for message in result.warnings:
        print(f"  warning: {message}", flush=True)
    if args.check:
        print(homps.check(model, result, workers=1), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--method", nargs="+", default=["auto", "mps"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--history", action="store_true", help="print what the ladder measured")
    parser.add_argument("--check", action="store_true", help="refine each setting again afterwards")
    args = parser.parse_args()
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    compile_both()
    heading("case", "method", "first curve, s", "answer, s", "top level", "trajectories", "error", "bias")
    for name in args.names:
        for method in args.method:
            run(name, method, args)


if __name__ == "__main__":
    main()

"""Time one trajectory of each engine beside an earlier commit, and print the table of docs/performance.md.

    python -m benchmarks.engines [--commit 72058f6] [NAME ...]

It needs the git history, and an idle machine. The two sides take turns, since a shared core's speed wanders.
"""

import argparse
import io
import json
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import numpy as np

import homps
from benchmarks import aggregates
from benchmarks.problems import BENCHMARKS, HOT, Workload
from benchmarks.tables import heading, row

ROOT = Path(__file__).resolve().parent.parent
ROUNDS = 3
DIRECT: dict[str, Any] = {"method": "hops"}
MPS: dict[str, Any] = {"n_max": 12}
RING: dict[str, Any] = {"dt": 1.5, "modes": 2}
FMO: dict[str, Any] = {"dt": 10 / 3, "modes": 4, "noise": "thermal"}
MODELS: dict[str, Callable[[], Workload]] = BENCHMARKS | {
    "ring": lambda: Workload(aggregates.ring(), 300),
    "fmo": lambda: Workload(aggregates.fmo(aggregates.one_mode()), 1000),
    "two excitons": lambda: Workload(homps.chain(20, HOT, 2, start=[7, 12]), 10),
}
ROWS: dict[str, tuple[str, dict[str, Any], int]] = {  # the model, the settings, and the trajectories in a round
    "ring, depth 2": ("ring", DIRECT | RING | {"depth": 2}, 4),
    "ring, depth 3": ("ring", DIRECT | RING | {"depth": 3}, 1),
    "fmo, depth 2": ("fmo", DIRECT | FMO | {"depth": 2}, 12),
    "fmo, depth 3": ("fmo", DIRECT | FMO | {"depth": 3}, 2),
    "two-peak chain, depth 2": ("chain two-peak", DIRECT | {"dt": 0.1, "depth": 2}, 12),
    "sbm hot, depth 6": ("sbm hot", DIRECT | {"dt": 0.1, "modes": 1, "depth": 6}, 2000),
    "sbm cold, depth 3": ("sbm cold", DIRECT | {"dt": 0.1, "modes": 3, "depth": 3}, 1500),
    "Debye chain, depth 1": ("chain debye", DIRECT | {"dt": 0.1, "modes": 1, "depth": 1}, 300),
    "two excitons, depth 1": ("two excitons", DIRECT | {"dt": 0.1, "modes": 1, "depth": 1}, 40),
    "ring, MPS": ("ring", MPS | RING | {"cutoff": 1e-3}, 1),
    "fmo, MPS": ("fmo", MPS | FMO | {"cutoff": 3e-4}, 1),
    "two-peak chain, MPS": ("chain two-peak", MPS | {"dt": 0.1, "cutoff": 5e-4}, 1),
    "Debye chain, MPS": ("chain debye", MPS | {"dt": 0.1, "modes": 1, "cutoff": 5e-4}, 4),
    "sbm hot, MPS": ("sbm hot", MPS | {"dt": 0.1, "modes": 1, "cutoff": 1e-3}, 400),
    "sbm cold, MPS": ("sbm cold", MPS | {"dt": 0.025, "modes": 3, "cutoff": 1.2e-4}, 15),
}


class Stopwatch(Executor):
    """Runs each batch at once and adds up its CPU time, so that no set-up is counted."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        future: Future = Future()
        started = time.process_time()
        future.set_result(function(*arguments, **options))
        self.seconds += time.process_time() - started
        return future


def measure(name: str) -> dict[str, Any]:
    """The CPU seconds of a trajectory with its noise, and the means. Only the public interface is used."""
    key, settings, count = ROWS[name]
    model, t_max, points = MODELS[key]()
    watch = Stopwatch()
    how: dict[str, Any] = {"points": points, "settings": homps.Settings(**settings), "workers": 1, "progress": False}
    # A shard runs its own trajectories and nothing else, such as a look at the top level.
    result = homps.solve(model, t_max, count, executor=watch, shard=(0, 1), **how)
    means = [values.tolist() for each, values in result.mean.items() if each != "msd"]
    return {"seconds": watch.seconds / count, "means": means}


def side(source: Path, scratch: Path) -> Any:
    """A process that measures with the code in `source`."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(scratch)])}
    command = [sys.executable, "-m", "benchmarks.engines", "--serve"]
    return subprocess.Popen(
        command, cwd=scratch, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def ask(process: Any, name: str) -> dict[str, Any]:
    print(name, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def beside(commit: str, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "scratch")
        shutil.copytree(ROOT / "benchmarks", scratch / "benchmarks", ignore=shutil.ignore_patterns("peer"))
        archive = ["git", "archive", commit, "*.py", "homps_tables", ":!benchmarks"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive, cwd=ROOT))) as files:
            files.extractall(Path(folder, "then"), filter="data")
        sides = side(Path(folder, "then"), scratch), side(ROOT, scratch)
        for process in sides:  # which compiles
            for name in ("sbm hot, depth 6", "sbm hot, MPS"):
                ask(process, name)

        heading("one trajectory", f"{commit}, ms", "now, ms", "times quicker", "largest difference of the means")
        for name in names:
            rounds = [[ask(process, name) for process in sides] for _ in range(ROUNDS)]
            then, now = 1e3 * np.min([[reply["seconds"] for reply in pair] for pair in rounds], axis=0)
            gap = np.abs(np.subtract(*(reply["means"] for reply in rounds[0]))).max()
            row(name, f"{then:.4g}", f"{now:.4g}", then / now, f"{gap:.0e}")
        for process in sides:
            process.communicate()


def deep_ring() -> None:
    """Two steps of the ring at depth 4, which has 1.6 million equations."""
    for depth in (1, 4):  # the first one loads the compiled code
        started = time.perf_counter()
        settings = homps.Settings(method="hops", dt=1.5, modes=2, depth=depth)
        homps.solve(aggregates.ring(), 3, 1, points=2, settings=settings, workers=1, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"\nring at depth 4: two steps after {time.perf_counter() - started:.1f} s, with {peak:.0f} MB in all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--commit", default="72058f6")
    parser.add_argument(
        "--serve", action="store_true", help="be one side: read names, and write a line of JSON for each"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.serve:
        for line in sys.stdin:
            print(json.dumps(measure(line.strip())), flush=True)
    else:
        beside(args.commit, args.names)
        deep_ring()


if __name__ == "__main__":
    main()

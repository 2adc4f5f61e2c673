"""Time one trajectory beside an earlier commit, and print the tables of docs/performance.md.

    python -m benchmarks.engines [--commit d7369b5] [NAME ...]

It needs the git history. The two sides run at once on one core, since a shared host's speed wanders. A gap is the
largest mean difference from a run with a quarter of the cutoff, on the same noise and with the same step.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import homps
from benchmarks import aggregates
from benchmarks.problems import BENCHMARKS, Workload
from benchmarks.tables import heading, row

ROOT = Path(__file__).resolve().parent.parent
ROUNDS = 3
ROUND_SECONDS = 0.5


class Row(NamedTuple):
    workload: Callable[[], Workload]
    common: dict[str, Any]
    depth: int | None  # for the earlier commit; None for the MPS, which has the same settings on both sides
    cutoff: float
    pairs: int = 0  # for the gap


def _direct(dt: float, modes: int | None = None) -> dict[str, Any]:
    return {"method": "hops", "dt": dt, "modes": modes}


ROWS = {
    "LHCII": Row(lambda: Workload(aggregates.lhcii(), 1000), _direct(2.5, 2), 4, 0.006, 200),
    "LHCII trimer": Row(lambda: Workload(aggregates.lhcii_trimer(), 1000, 51), _direct(4, 3), 2, 0.02, 100),
    "two-peak chain": Row(BENCHMARKS["chain two-peak"], _direct(0.05), 3, 0.04, 100),
    "chain of 1,000": Row(lambda: Workload(aggregates.line(), 1000), _direct(5, 1), 0, 0.03, 100),
    "sheet of 15 x 15": Row(lambda: Workload(aggregates.sheet(15), 500), _direct(5, 1), 1, 0.03, 100),
    "sheet of 40 x 40": Row(lambda: Workload(aggregates.sheet(40), 500), _direct(5, 1), 0, 0.03),
    "sbm hot": Row(BENCHMARKS["sbm hot"], _direct(0.1, 1), 6, 0.005, 2000),
    "sbm cold": Row(BENCHMARKS["sbm cold"], _direct(0.1, 3), 3, 0.013, 2000),
    "Debye chain": Row(BENCHMARKS["chain debye"], _direct(0.1, 1), 1, 0.03, 500),
    "FMO": Row(lambda: Workload(aggregates.fmo(aggregates.one_mode()), 1000), _direct(10 / 3, 3), 3, 0.045, 100),
    "ring": Row(lambda: Workload(aggregates.ring(), 300), _direct(1.5, 2), 3, 0.01, 100),
    "LHCII, MPS": Row(lambda: Workload(aggregates.lhcii(), 250), {"dt": 2.5, "modes": 2}, None, 1e-4),
    "two-peak chain, MPS": Row(BENCHMARKS["chain two-peak"], {"dt": 0.1}, None, 5e-4),
    "sbm hot, MPS": Row(BENCHMARKS["sbm hot"], {"dt": 0.1, "modes": 1}, None, 1e-3),
    "sbm cold, MPS": Row(BENCHMARKS["sbm cold"], {"dt": 0.025, "modes": 3}, None, 1e-3),
    "Debye chain, MPS": Row(BENCHMARKS["chain debye"], {"dt": 0.1, "modes": 1}, None, 5e-4),
}


def trajectories(name: str, **truncation: Any) -> Callable[[range], np.ndarray]:
    """From indices to the observables, each noise drawn and nothing else counted, in this release or in an earlier."""
    workload, settings = ROWS[name].workload(), ROWS[name].common | truncation
    if settings.get("method") != "hops":
        settings["n_max"] = 12
    judged = [each != "msd" for each in workload.model.observables]
    if hasattr(homps, "propagator"):
        problem, complete = homps.Problem(homps.equation_of_motion, *workload), homps.Settings(**settings)
        one = homps.Propagator(problem, complete, problem.decompose(complete), 0)
        return lambda indices: one.batch(indices).values[:, :, judged].real
    earlier = sys.modules["homps_run.problem"].Problem(vars(homps)["METHOD"], *workload)
    complete = homps.Settings(**settings)
    job = sys.modules["homps_run.propagation"].Propagation(earlier, complete, earlier.decompose(complete))
    return lambda indices: job(0, indices, np.zeros(1, np.uint8)).values[:, :, judged].real


def serve() -> None:
    """Be one side: for each line with a name and a truncation, write the CPU seconds of a trajectory."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    threadpool_limits(1)
    prepared: dict[str, Any] = {}
    for line in sys.stdin:
        name, truncation = json.loads(line)
        started = time.process_time()
        if name not in prepared:
            prepared = {name: trajectories(name, **truncation)}
            prepared[name](range(1))
        first, count, started = time.process_time() - started, 0, time.process_time()
        while time.process_time() < started + ROUND_SECONDS:  # in batches, as a run takes them
            size = min(1 + count // 4, 50)
            prepared[name](range(count, count + size))
            count += size
        print(json.dumps([(time.process_time() - started) / count, first]), flush=True)


def side(source: Path, scratch: Path) -> Any:
    """A process that measures with the code in `source`, which it has to compile."""
    environment = {
        "PYTHONPATH": os.pathsep.join([str(source), str(scratch)]),
        "NUMBA_CACHE_DIR": str(scratch / "cache"),
    }
    command = [sys.executable, "-m", "benchmarks.engines", "--serve"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=scratch, env=os.environ | environment, **pipes)


def ask(name: str, requests: list[tuple[Any, dict[str, Any]]]) -> np.ndarray:
    """For each side and its truncation, the seconds of a trajectory and those of the preparation."""
    for process, truncation in requests:
        print(json.dumps([name, truncation]), file=process.stdin, flush=True)
    return np.array([json.loads(process.stdout.readline()) for process, _ in requests])


def gaps(name: str) -> tuple[str, str]:
    """Of the cutoff, and of the depth where that is affordable, each with its standard error."""
    _, _, depth, cutoff, pairs = ROWS[name]
    if not pairs:
        return "", ""
    converged = trajectories(name, cutoff=cutoff / 4)(range(pairs))

    def gap(count: int, **truncation: Any) -> str:
        differences = trajectories(name, **truncation)(range(count)) - converged[:count]
        mean = np.abs(differences.mean(axis=0))
        return f"{mean.max():.2g} ± {differences.std(axis=0).flat[mean.argmax()] / count**0.5:.1g}"

    affordable = name.startswith(("sbm", "Debye", "FMO"))
    return gap(pairs, cutoff=cutoff), gap(pairs, depth=depth) if affordable else ""


def beside(commit: str, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, "scratch")
        shutil.copytree(ROOT / "benchmarks", scratch / "benchmarks", ignore=shutil.ignore_patterns("peer"))
        archive = ["git", "archive", commit, "*.py", ":!benchmarks"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(archive, cwd=ROOT))) as files:
            files.extractall(Path(folder, "then"), filter="data")
        shutil.copytree(homps.TABLES, Path(folder, "then/homps_tables"), dirs_exist_ok=True)
        then, now = side(Path(folder, "then"), scratch), side(ROOT, scratch)

        heading("compiling", f"{commit}, s", "now, s")
        row("direct", *ask("sbm cold", [(then, {"depth": 3}), (now, {"cutoff": 0.014})])[:, 1])
        if any(ROWS[name].depth is None for name in names):
            row("MPS", *ask("sbm hot, MPS", [(then, {"cutoff": 1e-3}), (now, {"cutoff": 1e-3})])[:, 1])

        heading("one trajectory", "depth", f"{commit}, ms", "its gap", "cutoff", "now, ms", "its gap", "times quicker")
        for name in names:
            _, _, depth, cutoff, _ = ROWS[name]
            earlier = {"depth": depth} if depth else {"cutoff": cutoff}
            requests = [(now, {"cutoff": cutoff})] + ([] if depth == 0 else [(then, earlier)])
            times = 1e3 * np.mean([ask(name, requests)[:, 0] for _ in range(ROUNDS)], axis=0)
            after, before = times[0], np.nan if depth == 0 else times[1]
            ours, theirs = gaps(name)
            row(name, depth or "", before, theirs, cutoff, after, ours, before / after)
        for process in (then, now):
            process.communicate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--commit", default="d7369b5")
    parser.add_argument("--serve", action="store_true", help="be one of the two sides")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.serve:
        serve()
    else:
        beside(args.commit, args.names)


if __name__ == "__main__":
    main()

"""Time this checkout side by side with release 1.0.0, and print the tables of docs/performance.md.

    python -m benchmarks.answer [trajectories] [workers] [answer] [drivers]

It needs the git history, and an idle machine. Both sides start from empty caches.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.tables import heading, row

RELEASE = "41d2ef9"
ROOT = Path(__file__).resolve().parent.parent
TARGET = 0.005
ROUNDS = 3  # the two sides take turns, since a shared core's speed wanders
MPS = {"modes": 1, "n_max": 12, "dt": 0.1, "cutoff": 5e-4}
HOPS = {"modes": 1, "method": "hops", "dt": 0.1}
STATED: dict[
    str, list[tuple[dict[str, Any], int]]
] = {  # for each engine: the settings, and the trajectories in a round
    "sbm hot": [(MPS | {"cutoff": 9.5e-4}, 1500), (HOPS | {"depth": 4}, 5000)],
    "sbm cold": [
        (MPS | {"dt": 0.025, "modes": 3, "cutoff": 1.2e-4}, 40),
        (HOPS | {"dt": 0.05, "modes": 3, "depth": 3}, 1500),
    ],
    "chain debye": [(MPS, 10), (HOPS | {"depth": 1}, 1000)],
    "chain two-peak": [(MPS, 2), (HOPS | {"depth": 2}, 30)],
}


class Side:
    """One version of the code, with caches of its own, and a process that runs its `solve`."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self.source, self.scratch = source, scratch
        scratch.mkdir()
        self.environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
        self.environment |= {"NUMBA_CACHE_DIR": str(scratch / "cache")}
        command = [sys.executable, "-m", "benchmarks.worker"]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.worker: Any = subprocess.Popen(command, cwd=scratch, env=self.environment, **pipes)

    def solve(self, workload: str, **options: Any) -> dict[str, Any]:
        print(json.dumps({"workload": workload, **options}), file=self.worker.stdin, flush=True)
        return json.loads(self.worker.stdout.readline())

    def compile(self) -> float:
        return sum(self.solve("sbm hot", settings=settings, trajectories=1)["cpu"] for settings, _ in STATED["sbm hot"])

    def driver(self, *words: str, cold: bool = False) -> float:
        """Wall seconds."""
        environment = self.environment | ({"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=self.scratch)} if cold else {})
        started = time.perf_counter()
        command = [sys.executable, str(self.source / words[0]), *words[1:]]
        subprocess.run(
            command, cwd=self.scratch, env=environment, check=True, stdout=sys.stderr, stderr=subprocess.DEVNULL
        )
        return time.perf_counter() - started


def trajectories(old: Side, new: Side) -> None:
    heading("workload", "engine", "release, ms", "now, ms", "ratio", "largest difference of the means")
    for name, engines in STATED.items():
        for settings, count in engines:
            options = {"settings": settings, "trajectories": count, "seed": 5, "workers": 1}
            means = [side.solve(name, **options)["mean"] for side in (old, new)]  # and all one-off work is over
            rounds = [[side.solve(name, **options)["cpu"] for side in (old, new)] for _ in range(ROUNDS)]
            before, now = np.median(rounds, axis=0) * 1e3 / count
            gap = np.abs(np.subtract(*means)).max()
            row(name, settings.get("method", "mps"), f"{before:.4g}", f"{now:.4g}", before / now, f"{gap:.0e}")


def workers(old: Side, new: Side) -> None:
    heading("speed-up with two workers", "release", "now")
    for name, ((settings, count), _) in STATED.items():
        options = {"settings": settings, "trajectories": 2 * count}
        ways = [(side, n) for side in (old, new) for n in (1, 2)]
        walls = np.min([[side.solve(name, workers=n, **options)["wall"] for side, n in ways] for _ in range(2)], axis=0)
        row(name, *(walls[::2] / walls[1::2]))


def answer(old: Side, new: Side) -> None:
    """The release's time is its pilot, plus the count that the direct hierarchy's scatter calls for times its cost."""
    heading("workload", "release: pilot + count × cost", "release, s", "now, s", "ratio", "levels")
    for name, ((_, count), (direct, samples)) in STATED.items():
        samples = max(samples, 200)
        needed = samples * (old.solve(name, settings=direct, trajectories=samples)["error"] / TARGET) ** 2
        pilot = old.solve(name, trajectories=1, workers=1)
        costs = [old.solve(name, trajectories=2 * count, workers=1)["cpu"] / (2 * count)]
        ours = new.solve(name, target_error=TARGET, workers=1)
        costs += [old.solve(name, trajectories=2 * count, workers=1)["cpu"] / (2 * count)]
        before = pilot["cpu"] + (needed - 1) * np.mean(costs)
        levels = [
            f"{n} at " + (f"depth {s['depth']}" if s["depth"] else f"cutoff {s['cutoff']:.1g}")
            for n, s in ours["levels"]
        ]
        parts = f"{pilot['cpu']:.0f} + {needed:.0f} × {np.mean(costs):.3g}"
        row(name, parts, f"{before:.0f}", ours["cpu"], before / ours["cpu"], ", ".join(levels))


def drivers(old: Side, new: Side) -> None:
    heading("command, wall seconds", "release", "now")
    row("run_sbm.py, cold cache", *(side.driver("run_sbm.py", cold=True) for side in (old, new)))
    row("run_chain.py --validate", *(side.driver("run_chain.py", "--validate") for side in (old, new)))


def main() -> None:
    parts = {"trajectories": trajectories, "workers": workers, "answer": answer, "drivers": drivers}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    chosen = [parts.get(part) or parser.error(f"there is no part {part!r}") for part in parser.parse_args().parts]
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "*.py", "homps_tables", ":!benchmarks"],
            cwd=ROOT,
            check=True,
            capture_output=True,
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(Path(scratch, "release"), filter="data")
        old, new = Side(Path(scratch, "release"), Path(scratch, "old")), Side(ROOT, Path(scratch, "new"))
        print(f"compiling both engines: {old.compile():.1f} s for the release, {new.compile():.1f} s now", flush=True)
        for part in chosen:
            part(old, new)
        for side in (old, new):
            side.worker.communicate()


if __name__ == "__main__":
    main()

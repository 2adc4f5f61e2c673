"""Time HOMPS beside other codes and at growing sizes, and print tables of docs/performance.md.

    python -m benchmarks.speed [heom] [scaling] [peer] [--budget SECONDS]

Times are CPU seconds on one thread. Leave the machine idle. "heom" needs QuTiP, and "peer" installs Renormalizer in an
environment of its own.
"""

import argparse
import os
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import homps
from benchmarks.problems import BENCHMARKS, HOT, Workload
from benchmarks.tables import heading, row, timed
from homps_core.setup import defaults
from homps_core.setup.problem import Problem

PEER = Path(__file__).with_name("peer")
TARGET = 0.005
HEOM_SECONDS = 15  # a series of sizes ends once HEOM has taken this long
PEAKS = BENCHMARKS["chain two-peak"]().model.baths[0].spectrum


@cache
def workload(name: str) -> tuple[Workload, homps.Settings]:
    """A benchmark, and the ladder's settings for it."""
    case = BENCHMARKS[name]()
    return case, homps.solve(case.model, case.t_max, 1, points=case.points, progress=False).settings


def seconds_each(case: tuple[homps.Model, float, int], settings: homps.Settings, count: int) -> float:
    """For one trajectory as `solve` runs it, which is without a record of ψ⁰. The set-up is not counted."""
    problem = Problem(homps.equation_of_motion, *case)
    settings = defaults.completed(problem, settings, settings.method)
    one = homps.Propagator(problem, settings, problem.decompose(settings), seed=0)
    one(0)
    return timed(one.batch, range(count))[1] / count


def renormalizer(name: str, budget: float) -> tuple[float, bool]:
    """Seconds for a trajectory, and whether the part beyond `budget` was extrapolated at the latest cost per step."""
    python = PEER / "environment" / "bin" / "python"
    if not python.exists() or subprocess.run([python, "-c", "import renormalizer"], capture_output=True).returncode:
        venv.create(PEER / "environment", with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "renormalizer", "numpy<2"], check=True)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    output = subprocess.run(
        [python, PEER / "time_renormalizer.py", name, "--budget", str(budget)],
        text=True,
        env=os.environ | threads,
        check=True,
        stdout=subprocess.PIPE,
    ).stdout
    print(f"Renormalizer {name}: {output.splitlines()[-2]}", file=sys.stderr)
    return float(output.split()[-1]), "EXTRAPOLATED" in output


def peer(budget: float) -> None:
    heading("workload", "seconds a trajectory", "Renormalizer (~: extrapolated)", "ratio")
    for number, (name, count) in enumerate(zip(BENCHMARKS, (3000, 200, 30, 6), strict=True), 1):
        theirs, partial = renormalizer(f"W{number}", budget)
        ours = seconds_each(*workload(name), count)
        row(name, ours, "~" * partial + f"{theirs:.4g}", f"{theirs / ours:,.0f}")


def scaling() -> None:
    heading("Debye chain, sites", "direct, to t = 10", "to t = 40", "MPS, to t = 10", "to t = 40")
    engines = homps.Settings(method="hops", dt=0.1, modes=1, cutoff=0.02), homps.Settings(dt=0.1, modes=1, cutoff=5e-4)
    for sites in (21, 100, 1000):
        model = homps.chain(sites, HOT, 2)
        row(sites, *(seconds_each(Workload(model, t), each, 40 // t) for each in engines for t in (10, 40)))


def heom() -> None:
    """HEOM gets the first settings of a rising series that are within TARGET of the table, or of two more tiers."""
    from homps_tables import make_reference as qutip

    def ours(case: Workload) -> list[float]:
        options = {"points": case.points, "target_error": TARGET, "workers": 1, "progress": False}
        engines = ("mps", "auto")
        return [timed(homps.solve, *case[:2], settings=homps.Settings(method=m), **options)[1] for m in engines]

    def first_depth(n: int, bath: Any, depth: int) -> int:
        solve = cache(lambda d: qutip.excitons(qutip.chain(n), (n // 2,), bath, d, 10)[2])
        return next(d for d in range(depth, 30) if np.abs(solve(d) - solve(d + 2)).max() < TARGET)

    ours(Workload(homps.chain(2, HOT, 2), 1))
    heading("problem", "HEOM", "HOMPS", "with method=auto")
    for case, gamma, beta, ladder in (
        ("hot", 0.25, 0.5, [(1, n) for n in range(8, 40, 2)]),
        ("cold", 5.0, 50.0, [(k, n) for k in (3, 4, 5, 6) for n in (2, 3, 4)]),
    ):
        table = np.loadtxt(homps.TABLES / f"sbm_{case}.csv", delimiter=",", skiprows=2)[:, 1:]
        runs = (timed(qutip.spin, qutip.SZ + qutip.SX, qutip.debye(0.5, gamma, beta, k, 20), n, 30) for k, n in ladder)
        row(f"sbm {case}", next(seconds for run, seconds in runs if np.abs(run[2] - table).max() < TARGET))

    # The depth is found on a short chain, where that is cheap. It grows with the chain, if anything.
    for label, bath, spectrum, temperature, short, sizes in (
        ("Debye", qutip.HOT, HOT, 2, 4, (5, 7, 8, 9, 10, 11)),
        ("two-peak", qutip.TWO_PEAK, PEAKS, 0, 2, (3, 4, 5, 6)),
    ):
        depth = first_depth(short, bath, 2)
        for n in sizes:
            seconds = timed(qutip.excitons, qutip.chain(n), (n // 2,), bath, depth, 10)[1]
            row(
                f"{label} chain of {n}, depth {depth}",
                seconds,
                *ours(Workload(homps.chain(n, spectrum, temperature), 10)),
            )
            if seconds > HEOM_SECONDS:
                break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["heom", "scaling", "peer"])
    parser.add_argument("--budget", type=float, default=240, help="seconds for each of the peer's trajectories")
    args = parser.parse_args()
    parts: dict[str, Any] = {"heom": heom, "scaling": scaling, "peer": lambda: peer(args.budget)}
    with threadpool_limits(1):
        for run in [parts.get(part) or parser.error(f"there is no part {part!r}") for part in args.parts]:
            run()


if __name__ == "__main__":
    main()

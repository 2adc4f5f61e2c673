"""Time the four workloads beside Renormalizer, each with its bias, and print the tables of docs/performance.md.

    python -m benchmarks.speed [workloads] [scaling] [heom] [--budget SECONDS]

Times are CPU seconds on one thread, noise included. Leave the machine idle. "heom" needs QuTiP.
"""

import argparse
import os
import subprocess
import sys
import time
import tracemalloc
import venv
from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from homps_core.sweep import WORK

import homps
import run_chain
import run_sbm
from homps_run import convergence
from homps_run.job import Job
from homps_run.options import Physics
from homps_run.pool import Pool
from homps_run.problem import Problem
from homps_run.reference import TABLES
from homps_run.settings import Settings

PEER = Path(__file__).with_name("peer")
LEAST_SECONDS = 15
HOT = homps.debye(0.5, 0.25)
HOPS = {"method": "hops", "n_max": None, "cutoff": None, "decomposition": "fit", "tolerance": 1e-4}
# The driver and case, the peer's name and dt, then (trajectories, tighter settings) for the defaults and for --paper.
WORKLOADS: dict[str, tuple[Any, ...]] = {
    "sbm hot": (
        run_sbm,
        "hot",
        "W1",
        0.05,
        (2000, HOPS | {"dt": 0.0125, "modes": 2, "depth": 7}),
        (600, HOPS | {"dt": 0.0125, "modes": 2, "depth": 44}),
    ),
    "sbm cold": (
        run_sbm,
        "cold",
        "W2",
        0.02,
        (300, HOPS | {"dt": 0.00625, "modes": 5, "depth": 4}),
        (60, HOPS | {"dt": 0.005, "modes": 5, "depth": 4}),
    ),
    "chain debye": (
        run_chain,
        "debye",
        "W3",
        0.05,
        (24, HOPS | {"dt": 0.025, "modes": 1, "depth": 3}),
        (6, {"dt": 0.025, "cutoff": 2e-5}),
    ),
    "chain two-peak": (
        run_chain,
        "two-peak",
        "W4",
        0.05,
        (6, {"dt": 0.025, "cutoff": 1.5e-5, "n_max": 20}),
        (6, {"dt": 0.025, "cutoff": 1.5e-5, "n_max": 20}),
    ),
}


def row(*cells: Any) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


@cache
def workload(name: str, *flags: str) -> tuple[Problem, Settings]:
    """The problem and the settings that a driver arrives at with these flags."""
    module, case = WORKLOADS[name][:2]
    physics = Physics(module.DRIVER.parser.parse_args([case, *flags]), module.CASES[case])
    problem = Problem(homps.METHOD, module.model(physics), *physics.window())
    return problem, chosen(problem, physics.settings())


def chosen(problem: Problem, given: Settings) -> Settings:
    with Pool() as pool:
        return convergence.choose(problem, given, pool, lambda _: None)[0]


def make_job(problem: Problem, settings: Settings) -> Job:
    return Job(problem, settings, problem.decompose(settings))


def trajectories(
    problem: Problem, settings: Settings, count: int, workers: int | None = 1, executor: Executor | None = None
) -> tuple[Any, ...]:
    """Real values (trajectory, time, observable), and CPU seconds, wall seconds and multiplications for each."""
    with Pool(workers, executor) as pool:
        job, cpu, wall = make_job(problem, settings), time.process_time(), time.perf_counter()
        batches = list(filter(None, pool.map(job, 1, range(count), count)))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    if not all(batch.finite.all() for batch in batches):
        raise RuntimeError(f"a trajectory diverged with {settings}")
    values = np.concatenate([b.values.real for b in batches])[np.concatenate([b.indices for b in batches]).argsort()]
    work = sum(batch.logs[:, WORK].sum() for batch in batches)
    return values[:, :, [n != "msd" for n in problem.model.observables]], cpu / count, wall / count, work / count


def seconds_each(problem: Problem, settings: Settings, count: int, so_far: Sequence[float] = ()) -> float:
    """CPU seconds for a trajectory. The same `count` are repeated for a while, as a shared core's speed wanders."""
    rounds = list(so_far)
    while count * sum(rounds) < LEAST_SECONDS:
        rounds.append(trajectories(problem, settings, count)[1])
    return float(np.mean(rounds))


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


def zgemm_rate() -> float:
    a, best = np.ones((400, 400), complex), np.inf
    with Pool(1):
        for _ in range(20):
            started = time.perf_counter()
            np.dot(a, a)
            best = min(best, time.perf_counter() - started)
    return 8 * 400**3 / best


def workloads(budget: float) -> None:
    heading("workload", "run", "dt, K, cutoff or depth", "seconds", "bias", "Renormalizer", "ratio", "share of ZGEMM")
    peak = zgemm_rate()
    for name, (_, _, peer, dt, usual, paper) in WORKLOADS.items():
        theirs, partial = renormalizer(peer, budget / 5 if peer == "W2" else budget) if budget else (np.nan, False)
        if theirs < LEAST_SECONDS:
            theirs = np.mean([theirs] + [renormalizer(peer, budget)[0] for _ in range(4)]).item()
        runs = [("default", (), usual), ("`--paper`", ("--paper", "--cutoff", "1e-4", "--dt", str(dt)), paper)]
        runs += [("direct HOPS", ("--method", "hops"), usual)] * (name != "chain two-peak")
        yardsticks: dict[tuple[Settings, int], np.ndarray] = {}
        for label, flags, (count, change) in runs:
            problem, settings = workload(name, *flags)
            values, seconds, _, work = trajectories(problem, settings, count)
            seconds, tight = seconds_each(problem, settings, count, [seconds]), replace(settings, **change)
            if name == "chain two-peak":  # at T = 0 the schemes are one, and explicit modes need no K
                tight = replace(tight, noise="auto", modes=1)
            if (tight, count) not in yardsticks:
                yardsticks[tight, count] = trajectories(problem, tight, count, None)[0]
            gap = values - yardsticks[tight, count]
            at = np.abs(gap.mean(axis=0)).argmax()
            bias = f"{abs(gap.mean(axis=0).flat[at]):.4f} ± {gap.std(axis=0, ddof=1).flat[at] / count**0.5:.4f}"
            modes = len(problem.decompose(settings)[0].d)
            used = f"{settings.dt:.3g}, {modes}, {settings.cutoff or settings.depth:.2g}"
            versus = "~" * partial + f"{theirs:.4g}", f"{theirs / seconds:,.0f}"
            row(name, label, used, seconds, bias, *versus, f"{8 * work / seconds / peak:.0%}")
    print(f"\nZGEMM: {peak / 1e9:.0f} GFLOP/s; ~ marks an extrapolation")


def scaling() -> None:
    chain, cold = workload("chain debye")[1], workload("sbm cold")
    heading("Debye chain, sites", "seconds")
    for sites in (21, 100, 200, 1000):
        row(sites, seconds_each(Problem(homps.METHOD, homps.chain(sites, HOT, 2), 10, 101), chain, 24))
    heading("spin with K peaks", "seconds")
    for count in (2, 4, 8, 16, 32):
        peaks = homps.exponentials(np.full(count, 0.2 / count), 0.3 + 1j * np.linspace(0.5, 4, count))
        problem = Problem(homps.METHOD, homps.spin_boson(1, 1, peaks), 10, 101)
        row(count, seconds_each(problem, Settings(dt=0.05, n_max=12, cutoff=1e-4), 12))
    heading("sbm cold, window", "seconds")
    for t_max in (30, 60, 120, 240):
        row(t_max, seconds_each(Problem(homps.METHOD, cold[0].model, t_max, 301), replace(cold[1], dt=0.05), 12))
    heading("workload", "two threads / one", "two processes / one thread")
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as processes:  # they show what the machine allows
        for name, count in (("sbm hot", 2000), ("sbm cold", 60), ("chain debye", 16)):
            ways = [(1, None), (2, None), (2, processes)]
            walls = [[trajectories(*workload(name), count, *way)[2] for way in ways] for _ in range(7)]
            one, *two = np.mean(walls[1:], axis=0)
            row(name, *(one / np.array(two)))
    heading("trajectories (sbm hot)", "peak MB allocated")
    problem, settings = workload("sbm hot")
    for count in (2000, 20000):
        tracemalloc.start()
        homps.solve(problem.model, 30, count, points=301, settings=settings, progress=False)
        row(count, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()


def heom() -> None:
    """Our total error is √(0.005² + sampling²). HEOM's is measured against the table, or against two more tiers."""
    from homps_tables import make_reference as qutip

    def timed(solver: Any, *arguments: Any) -> tuple[np.ndarray, float]:
        started = time.process_time()
        with Pool(1):
            return solver(*arguments)[2], time.process_time() - started

    def spin_seconds(case: str) -> float:
        table, bath = np.loadtxt(TABLES / f"sbm_{case}.csv", delimiter=",", skiprows=2)[:, 1:], run_sbm.CASES[case]
        ladder = [(1, n) for n in range(8, 40, 2)] if case == "hot" else [(k, n) for k in (3, 4, 5) for n in (2, 3, 4)]
        runs = (
            timed(qutip.spin, qutip.SZ + qutip.SX, qutip.debye(0.5, bath["gamma"], bath["beta"], k, 20), n, 30)
            for k, n in ladder
        )
        return next(seconds for values, seconds in runs if np.abs(values - table).max() < 0.01)

    def chain_seconds(n: int) -> float:
        solve = cache(lambda depth: timed(qutip.excitons, qutip.chain(n), (n // 2,), qutip.HOT, depth, 10))
        return next(solve(d)[1] for d in range(2, 30) if np.abs(solve(d)[0] - solve(d + 2)[0]).max() < 0.01)

    heading("problem", "HEOM", "trajectories needed", "direct HOPS", "MPS")
    cases = [(f"sbm {case}", workload(f"sbm {case}")[0], spin_seconds(case)) for case in ("hot", "cold")]
    cases += [
        (f"Debye chain of {n}", Problem(homps.METHOD, homps.chain(n, HOT, 2), 10, 101), chain_seconds(n))
        for n in range(3, 8)
    ]
    for name, problem, seconds in cases:
        direct, mps = (chosen(problem, Settings(method=method)) for method in ("hops", "mps"))
        values, each, *_ = trajectories(problem, direct, 500)
        needed = int(values.var(axis=0).max() / (0.01**2 - 0.005**2))
        row(name, seconds, needed, needed * each, needed * trajectories(problem, mps, 30)[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["workloads", "scaling", "heom"])
    parser.add_argument("--budget", type=float, default=240, help="seconds for each slow peer run; 0 skips the peer")
    args = parser.parse_args()
    parts: dict[str, Any] = {"workloads": lambda: workloads(args.budget), "scaling": scaling, "heom": heom}
    for run in [parts.get(part) or parser.error(f"there is no part {part!r}") for part in args.parts]:
        run()


if __name__ == "__main__":
    main()

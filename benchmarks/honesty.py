"""Are the error bars and the stated bias honest?

    python -m benchmarks.honesty [scatter] [bias] [draws] [--seeds 200]

"scatter" holds the error bars of runs that a target stops against the scatter of their means over many seeds. "bias"
samples a dozen problems with an exact answer to a third of the tolerance. "draws" runs random problems with exact
answers, some at settings that are too coarse.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import expm

import homps
from benchmarks import draws
from benchmarks.problems import HOT, Workload, dephasing, dephasing_coherence
from benchmarks.tables import heading, row
from homps_run.validation.shipped import SHIPPED

PEAK = homps.exponentials([0.5, 0.5], [0.2 + 1j, 0.2 + 2j])
SCATTERED = {  # model, t_max, observable, target, levels
    "hot spin": (homps.spin_boson(1, 1, HOT, 2), 8, "sz", 0.015, True),
    "two-peak dimer": (homps.chain(2, PEAK, start=0), 4, "p0", 0.015, True),
    "hot spin, one level": (homps.spin_boson(1, 1, HOT, 2), 4, "sz", 0.05, False),
}
Answer = Callable[[np.ndarray], dict[str, np.ndarray]]


def scatter(seeds: int) -> None:
    heading("problem", "mean count", "scatter / error, over all times", "least and greatest at one time")
    for label, (model, t_max, name, target, levels) in SCATTERED.items():
        options: dict[str, Any] = {"points": 9, "target_error": target, "levels": levels, "progress": False}
        auto = homps.Settings(method="auto")
        runs = [homps.solve(model, t_max, seed=seed, settings=auto, workers=1, **options) for seed in range(seeds)]
        found = np.var([run.mean[name][1:] for run in runs], axis=0, ddof=1)
        reported = np.mean([run.error[name][1:] ** 2 for run in runs], axis=0)
        ratios, count = np.sqrt(found / reported), np.mean([run.trajectories for run in runs])
        row(label, f"{count:.0f}", np.sqrt(found.sum() / reported.sum()), f"{ratios.min():.2f}, {ratios.max():.2f}")


def _dephased(spectrum: homps.Spectrum, temperature: float, t_max: float) -> tuple[Workload, Answer]:
    model = dephasing(spectrum, temperature)
    return Workload(model, t_max, 21), lambda times: {"coherence": dephasing_coherence(model, times)}


def _cavity(d: float, nu: complex) -> tuple[Workload, Answer]:
    """The damped Jaynes-Cummings model."""
    bath = homps.Bath(homps.LOWER, homps.exponentials(d, nu))
    model = homps.Model(homps.NUMBER, [0, 1], [bath], observables={"n": homps.NUMBER})
    generator = np.array([[-1j, -d], [1, -nu]])
    return Workload(model, 6, 21), lambda times: {"n": np.abs([expm(t * generator)[0, 0] for t in times]) ** 2}


def _tabled(name: str, rows: int) -> tuple[Workload, Answer]:
    table = np.genfromtxt(homps.TABLES / f"{name}.csv", delimiter=",", names=True, skip_header=1)[:rows]
    columns = {column: table[column] for column in (table.dtype.names or ())[1:]}
    return Workload(SHIPPED[name](), table["t"][-1], rows), lambda _: columns


def _solvable() -> Iterator[tuple[str, tuple[Workload, Answer]]]:
    yield "dephasing, Ohmic η=0.05", _dephased(homps.ohmic(0.05, 3), 0.5, 6)
    yield "dephasing, Ohmic η=2", _dephased(homps.ohmic(2, 1), 0, 4)
    yield "dephasing, super-Ohmic", _dephased(homps.ohmic(0.9, 0.7, 3), 0.7, 5)
    yield "dephasing, a vibration with S=1.5", _dephased(homps.brownian(3, 2, 0.4), 0.3, 4)
    yield "Jaynes-Cummings, weak", _cavity(0.05, 0.5 + 1j)
    yield "Jaynes-Cummings, strong", _cavity(4, 0.3 + 1.4j)
    for name in ("sbm_hot", "sbm_cold", "sbm_driven", "chain3_two_peak", "chain3_trap", "fmo_300K"):
        yield f"`{name}`", _tabled(name, 41)


def bias() -> int:
    """The true error must be within the stated bias plus three standard errors."""
    status = 0
    heading("problem", "top level", "true error", "stated bias", "standard error", "honest")
    for label, ((model, t_max, points), answer) in _solvable():
        auto = homps.Settings(method="auto", tolerance=0.005)
        result = homps.solve(model, t_max, points=points, target_error=0.005 / 3, settings=auto, progress=False)
        gap = max(np.abs(result.mean[name] - exact).max() for name, exact in answer(result.times).items())
        honest = gap <= result.bias[0] + 3 * result.largest_error
        figures = (f"{x:.4f}" for x in (gap, result.bias[0], result.largest_error))
        row(label, result.settings.brief(), *figures, "yes" if honest else "NO")
        status |= not honest
    return status


def drawn(seeds: int) -> int:
    counts = dict.fromkeys(("right", "warned", "stopped"), 0)
    for seed in range(seeds):
        label, outcome = draws.outcome(seed)
        if outcome in counts:
            counts[outcome] += 1
        else:
            print(f"draw {seed}, {label}: {outcome}", flush=True)
    heading("draws", *counts, "dishonest")
    row(seeds, *counts.values(), seeds - sum(counts.values()))
    return int(sum(counts.values()) < seeds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["scatter", "bias", "draws"])
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    if "scatter" in args.parts:
        scatter(args.seeds)
    status = bias() if "bias" in args.parts else 0
    return status | (drawn(args.seeds) if "draws" in args.parts else 0)


if __name__ == "__main__":
    raise SystemExit(main())

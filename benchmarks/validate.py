"""Hold the automatic settings against converged QuTiP HEOM on twelve problems, and print the table in the docs.

    python -m benchmarks.validate [--error 0.005] [NUMBER ...]

None of these problems had a part in designing the choice of settings. Needs QuTiP.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import homps
from benchmarks import heom
from homps import SX, SY, SZ
from homps_run import reference
from homps_tables import make_reference


class Case(NamedTuple):
    label: str
    model: homps.Model
    t_max: float
    exact: Callable[[int, np.ndarray], np.ndarray]  # HEOM at its coarse (0) or fine (1) setting


def dense(
    label: str,
    h: Any,
    coupling: Any,
    spectrum: homps.Spectrum,
    temperature: float,
    t_max: float,
    bath: Callable[[int], Any],
    depths: tuple[int, int],
    state: Any = (1, 0),
) -> Case:
    observables = (
        {"sx": SX, "sy": SY, "sz": SZ} if len(h) == 2 else {f"n{i}": np.diag(r) for i, r in enumerate(np.eye(3))}
    )
    model = homps.Model(h, state, [homps.Bath(coupling, spectrum, temperature)], observables=observables)
    measured = list(observables.values())
    return Case(
        label, model, t_max, lambda i, t: heom.solve(h, [coupling], bath(i), depths[i], list(state), t, measured)
    )


def debye(
    kind: str,
    epsilon: float,
    delta: float,
    eta: float,
    gamma: float,
    temperature: float,
    t_max: float,
    terms: int,
    depths: tuple[int, int],
) -> Case:
    label = f"{kind}: spin ε={epsilon} Δ={delta}, Debye η={eta} γ={gamma}, T={temperature}"
    return dense(
        label,
        epsilon * SZ + delta * SX,
        SZ,
        homps.debye(eta, gamma),
        temperature,
        t_max,
        lambda i: heom.debye(eta, gamma, temperature, terms + 2 * i),
        depths,
    )


def excitons(
    label: str,
    h: Any,
    spectrum: homps.Spectrum,
    temperature: float,
    t_max: float,
    bath: Callable[[int], Any],
    depths: tuple[int, int],
) -> Case:
    sites = [np.diag(row) for row in np.eye(len(h))]
    model = homps.chain(len(h), spectrum, temperature, coupling=h, start=0)
    return Case(label, model, t_max, lambda i, t: heom.solve(h, sites, bath(i), depths[i], sites[0][0], t, sites))


LADDER = np.array([[0, 0.4, 0.1j], [0.4, 1, 0.6], [-0.1j, 0.6, 2.5]])
TRIMER = np.array([[0.8, -0.6, 0.2], [-0.6, 0, 0.4], [0.2, 0.4, -0.5]])
CASES = [
    debye("weak", 0.3, 0.7, 0.02, 1.5, 0.8, 40, 2, (3, 4)),
    debye("strong", 0.0, 0.5, 2.0, 0.8, 1.5, 8, 1, (14, 16)),
    debye("slow", 0.5, 0.4, 0.3, 0.04, 1.2, 15, 0, (50, 60)),
    debye("fast", 0.6, 0.8, 0.4, 12.0, 2.5, 8, 3, (3, 4)),
    debye("very hot", 0.4, 0.6, 0.1, 0.7, 12.0, 10, 0, (14, 18)),
    debye("cold", 0.2, 0.9, 0.25, 1.8, 0.15, 12, 6, (3, 4)),
    dense(
        "resonant: spin ε=0 Δ=0.6, Brownian λ=0.12 Ω=1.2 γ=0.3, T=0.6",
        0.6 * SX,
        SZ,
        homps.brownian(0.12, 1.2, 0.3),
        0.6,
        16,
        lambda i: heom.brownian(0.12, 1.2, 0.3, 0.6, 1 + i),
        (7, 9),
    ),
    dense(
        "T=0: spin ε=0.3 Δ=0.5, Ohmic η=0.25 ω_c=3",
        0.3 * SZ + 0.5 * SX,
        SZ,
        homps.ohmic(0.25, 3),
        0,
        10,
        lambda i: heom.ohmic(0.25, 3, 1, 0, 10, 6 + i),
        (4, 5),
    ),
    dense(
        "super-Ohmic: spin ε=0.5 Δ=1, η=0.1 ω_c=1 s=3, T=0.7",
        0.5 * SZ + SX,
        SZ,
        homps.ohmic(0.1, 1, 3),
        0.7,
        10,
        lambda i: heom.ohmic(0.1, 1, 3, 0.7, 10, 6 + i),
        (4, 5),
    ),
    dense(
        "three levels, complex H, Debye η=0.35 γ=0.9, T=0.9",
        LADDER,
        np.diag([-1, 0.2, 1]) + 0.3 * np.eye(3)[::-1],
        homps.debye(0.35, 0.9),
        0.9,
        10,
        lambda i: heom.debye(0.35, 0.9, 0.9, 1 + 2 * i),
        (7, 8),
        (0, 0, 1),
    ),
    excitons(
        "weak hopping: dimer gap 1 V=0.15, Debye η=0.8 γ=0.6, T=1.5",
        np.array([[1, 0.15], [0.15, 0]]),
        homps.debye(0.8, 0.6),
        1.5,
        30,
        lambda i: heom.debye(0.8, 0.6, 1.5, 1 + i),
        (9, 11),
    ),
    excitons(
        "vibronic trimer, α = 0.3 exp(−(0.35 + 1.3i)t)",
        TRIMER,
        homps.exponentials([0.3], [0.35 + 1.3j]),
        0,
        12,
        lambda i: make_reference.peaks([0.3], [0.35 + 1.3j]),
        (6, 8),
    ),
]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("numbers", nargs="*", type=int, help="default: all")
    parser.add_argument("--error", type=float, default=0.005, help="the standard error to run to")
    args, status = parser.parse_args(), 0
    print("| | problem | dt, K, cutoff | trajectories | largest deviation | standard error | HEOM's change | verdict |")
    print("|---" * 8 + "|")
    for number in args.numbers or range(1, len(CASES) + 1):
        case = CASES[number - 1]
        result = homps.solve(case.model, case.t_max, points=41, target_error=args.error, progress=False)
        coarse, fine = (case.exact(i, result.times) for i in (0, 1))
        found = reference.verdict(result, result.times, dict(zip(result.names, fine.T, strict=False)))
        chosen = f"{result.settings.dt:.3g}, {len(result.decompositions[0].d)}, {result.settings.cutoff:.1g}"
        figures = f"{found.deviation:.4f} | {found.error:.4f} | {np.abs(fine - coarse).max():.0e}"
        print(
            f"| {number} | {case.label} | {chosen} | {result.trajectories} | {figures} | {found.verdict} |", flush=True
        )
        status |= found.verdict != reference.AGREES
    return status


if __name__ == "__main__":
    raise SystemExit(main())

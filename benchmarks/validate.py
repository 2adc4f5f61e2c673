"""Hold the automatic settings against `homps.heom` on twelve problems, or that against the shipped tables.

    python -m benchmarks.validate [--error 0.005] [NUMBER ...]
    python -m benchmarks.validate --tables [NAME ...]

None of the twelve had a part in designing the choice of settings. Needs QuTiP.
"""

import argparse

import numpy as np

import homps
from benchmarks.tables import heading, row, timed
from homps import brownian, debye, ohmic, spin_boson
from homps_run.validation.compare import AGREES
from homps_run.validation.shipped import SHIPPED

LADDER = np.array([[0, 0.4, 0.1j], [0.4, 1, 0.6], [-0.1j, 0.6, 2.5]])
MIXING = np.diag([-1, 0.2, 1]) + 0.3 * np.eye(3)[::-1]
TRIMER = np.array([[0.8, -0.6, 0.2], [-0.6, 0, 0.4], [0.2, 0.4, -0.5]])
CASES = {  # the model and t_max
    "weak Debye": (spin_boson(0.3, 0.7, debye(0.02, 1.5), 0.8), 40),
    "strong Debye": (spin_boson(0, 0.5, debye(2, 0.8), 1.5), 8),
    "slow Debye": (spin_boson(0.5, 0.4, debye(0.3, 0.04), 1.2), 15),
    "fast Debye": (spin_boson(0.6, 0.8, debye(0.4, 12), 2.5), 8),
    "very hot Debye": (spin_boson(0.4, 0.6, debye(0.1, 0.7), 12), 10),
    "cold Debye": (spin_boson(0.2, 0.9, debye(0.25, 1.8), 0.15), 12),
    "resonant Brownian": (spin_boson(0, 0.6, brownian(0.12, 1.2, 0.3), 0.6), 16),
    "Ohmic at T = 0": (spin_boson(0.3, 0.5, ohmic(0.25, 3)), 10),
    "super-Ohmic": (spin_boson(0.5, 1, ohmic(0.1, 1, 3), 0.7), 10),
    "three levels, complex H": (homps.Model(LADDER, [0, 0, 1], [homps.Bath(MIXING, debye(0.35, 0.9), 0.9)]), 10),
    "weak hopping": (homps.chain(2, debye(0.8, 0.6), 1.5, energies=[1, 0], hopping=0.15, start=0), 30),
    "vibronic trimer": (homps.chain(3, homps.exponentials(0.3, 0.35 + 1.3j), coupling=TRIMER, start=0), 12),
}


def tables(names: list[str]) -> int:
    status = 0
    heading("table", "seconds", "depth", "exponents", "last change", "largest deviation")
    for name in names or SHIPPED:
        table = np.genfromtxt(homps.TABLES / f"{name}.csv", delimiter=",", names=True, skip_header=1)
        found, seconds = timed(homps.heom, SHIPPED[name](), table["t"][-1], len(table), progress=False)
        gap = max(np.abs(found.mean[column] - table[column]).max() for column in (table.dtype.names or ())[1:])
        row(f"`{name}`", f"{seconds:.0f}", found.depth, found.modes, f"{found.change:.4f}", f"{gap:.4f}")
        status |= gap > 0.002
    return status


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="numbers from 1 to 12, or tables; default: all")
    parser.add_argument("--error", type=float, default=0.005, help="the standard error to run to")
    parser.add_argument("--tables", action="store_true")
    args, status = parser.parse_args(), 0
    if args.tables:
        return tables(args.names)
    heading("problem", "top level", "largest deviation", "standard error", "stated bias", "HEOM's change", "verdict")
    for label in [list(CASES)[int(number) - 1] for number in args.names] or CASES:
        model, t_max = CASES[label]
        result = homps.solve(model, t_max, points=41, target_error=args.error, progress=False)
        exact = homps.heom(model, t_max, 41, progress=False)
        found = homps.compare(result, exact)
        figures = (f"{x:.4f}" for x in (found.deviation, found.error, result.bias[0], exact.change))
        row(label, result.settings.brief(), *figures, found.verdict)
        status |= found.verdict != AGREES
    return status


if __name__ == "__main__":
    raise SystemExit(main())

"""Loss, shared baths and spectra: what they cost, and their HEOM tables with no numerical setting.

python -m benchmarks.extensions [costs] [tables]
"""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import homps
from benchmarks.problems import HOT
from benchmarks.speed import seconds_each
from benchmarks.tables import heading, row
from homps import LOWER, NUMBER, RAISE, on_site
from homps_run.validation import compare
from homps_run.validation.shipped import SHIPPED

TRIMER = np.array([[5.4, -0.6, 0.1], [-0.6, 5.0, -0.5], [0.1, -0.5, 4.7]])
DIPOLES = np.array([[1.0, 0, 0], [0.6, 0.8, 0], [0.3, 0.4, 0.7]])
SETTINGS = homps.Settings(dt=0.1, modes=1, n_max=12, cutoff=5e-4)


def peierls(sites: int, site_baths: bool) -> homps.Model:
    model = homps.chain(sites, HOT if site_baths else None, 2)
    hops = [on_site(j, RAISE) * on_site(j + 1, LOWER) for j in range(sites - 1)]
    spectrum = homps.debye(0.1, 0.5) if site_baths else HOT
    return replace(model, baths=[*model.baths, *(homps.Bath(hop + hop.dagger(), spectrum, 2) for hop in hops)])


def costs() -> None:
    plain = homps.chain(21, HOT, 2)
    variants = {f"a trap of rate 1 on site {j}": homps.chain(21, HOT, 2, decay=np.eye(21)[j]) for j in (10, 13, 20)}
    variants["the same bath on every bond instead"] = peierls(21, False)
    variants |= {f"a weaker one on every bond as well, {n} sites": peierls(n, True) for n in (21, 42, 84)}
    heading("Debye chain of 21 with", "seconds a trajectory", "ratio")
    for label, model in variants.items():
        before, seconds, after = (seconds_each((each, 10, 101), SETTINGS, 8) for each in (plain, model, plain))
        row(label, seconds, 2 * seconds / (before + after))


def tables() -> None:
    heading("table", "trajectories", "largest deviation", "standard error", "verdict")
    for name in ("chain3_correlated", "chain3_peierls", "chain3_trap", "chain4_annihilation", "sbm_driven"):
        result = homps.solve(SHIPPED[name](), 10, target_error=0.005, progress=False)
        found = homps.compare(result)
        row(f"`{name}`", result.trajectories, f"{found.deviation:.4f}", f"{found.error:.4f}", found.verdict)

    model = homps.chain(3, homps.debye(0.8, 1), 1, coupling=TRIMER, start=0)
    options: dict[str, Any] = {"points": 101, "progress": False}
    hop = on_site(1, RAISE) * on_site(0, LOWER)
    for kind, run in {
        "absorption": lambda: homps.absorption(model, 10, DIPOLES, **options),
        "fluorescence": lambda: homps.fluorescence(model, 10, DIPOLES, 6, target_error=0.01, **options),
        "correlation": lambda: homps.correlation(
            model, hop, on_site(0, NUMBER), 10, 1.3, target_error=0.005, **options
        ),
    }.items():
        spectrum = run()
        exact = np.loadtxt(homps.TABLES / f"trimer_{kind}.csv", delimiter=",", skiprows=2)[:, 1:] @ [1, 1j]
        gap, error = np.abs(spectrum.correlation - exact), np.abs(spectrum.error)
        verdict = compare.AGREES if np.all(gap <= compare.SIGMAS * error + compare.ALLOWED) else "DISAGREES"
        row(f"`trimer_{kind}`", spectrum.trajectories, f"{gap.max():.4f}", f"{error.max():.4f}", verdict)


def main() -> None:
    parts = {"costs": costs, "tables": tables}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    for run in [parts.get(part) or parser.error(f"there is no part {part!r}") for part in parser.parse_args().parts]:
        run()


if __name__ == "__main__":
    main()

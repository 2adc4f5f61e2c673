"""Pump-probe and two-dimensional spectra with no numerical setting: their times, and their HEOM table.

    python -m benchmarks.third_order [table] [dimer-2d] [fmo-pump-probe] [fmo-2d] [--method auto mps]

The times are CPU seconds on one thread, to a standard error of 2% of the largest value in time.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import homps
from benchmarks import aggregates
from benchmarks.tables import compile_both, heading, row, timed
from homps import units
from homps_run.sampling.solve import Relative
from homps_run.validation.compare import AGREES, ALLOWED, DISAGREES, SIGMAS

cm = units.cm
SHARE = 0.02
FMO = aggregates.fmo(homps.debye(70 * cm, 53 * cm))


DIMER = homps.chain(
    2, homps.debye(120 * cm, 100 * cm), 77 * units.K, coupling=homps.read_matrix("dimer_hamiltonian.txt", cm)
)
MAPS: dict[str, Any] = {"points": 32, "broadening": 20 * cm}

# Those of docs/spectra.md
CASES: dict[str, Callable[..., Any]] = {
    "dimer-2d": partial(
        homps.two_dimensional,
        DIMER,
        250,
        homps.read_vectors("dimer_dipoles.txt"),
        [0, 200, 1000],
        polarization="magic",
        **MAPS,
    ),
    "fmo-pump-probe": partial(homps.pump_probe, FMO, 500, aggregates.fmo_dipoles(), [0, 100, 200, 500, 1000]),
    "fmo-2d": partial(homps.two_dimensional, FMO, 400, aggregates.fmo_dipoles(), [1000], **MAPS),
}
TOLERANCES: dict[str, Any] = {"fmo-2d": {"tolerance": 0.02}}  # The default is far more costly.


def table(methods: list[str]) -> None:
    model = homps.chain(2, homps.debye(0.5, 1), 1, coupling=[[5.6, -0.5], [-0.5, 4.6]])
    rows = np.loadtxt(homps.TABLES / "dimer_2d.csv", delimiter=",", skiprows=2)
    exact = (rows[:, 3::2] + 1j * rows[:, 4::2]).T.reshape(2, 3, 15, 15)
    heading("`dimer_2d`", "top level", "trajectories", "largest deviation", "standard error", "verdict")
    for method in methods:
        options: dict[str, Any] = {"target_error": 0.008, "settings": homps.Settings(method=method), "progress": False}
        result = homps.two_dimensional(model, 3.5, [[1, 0, 0], [0.3, 0.8, 0]], [0, 1.1, 4], points=15, **options)
        gap = np.abs([result.rephasing, result.nonrephasing] - exact)
        error = np.abs([result.rephasing_error, result.nonrephasing_error])
        verdict = AGREES if np.all(gap <= SIGMAS * error + ALLOWED * np.abs(exact).max()) else DISAGREES
        row(method, result.settings.brief(), result.trajectories, f"{gap.max():.4f}", f"{error.max():.4f}", verdict)


def _error_of_the_spectrum(result: Any) -> float:
    name = "absorptive" if result.kind == "2d" else "intensity"
    return float(getattr(result, f"{name}_error").max() / np.abs(getattr(result, name)).max())


def times(name: str, method: str) -> None:
    settings = homps.Settings(method=method, **TOLERANCES.get(name, {}))
    result, seconds = timed(CASES[name], settings=settings, target_error=Relative(SHARE), workers=1, progress=False)
    counts = " + ".join(str(level.trajectories) for level in result.levels)
    bias = f"{result.bias[0] / np.abs(result.rephasing if result.kind == '2d' else result.correlation).max():.1%}"
    row(name, method, f"{seconds:.0f}", f"{_error_of_the_spectrum(result):.1%}", result.settings.brief(), counts, bias)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["table", *CASES])
    parser.add_argument("--method", nargs="+", default=["auto", "mps"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", homps.AccuracyWarning)
    compile_both()
    if "table" in args.names:
        table(args.method)
    if names := [name for name in args.names if name != "table"]:
        heading("case", "method", "seconds", "spectrum's error", "top level", "trajectories", "bias")
    for name in names:
        for method in args.method:
            times(name, method)


if __name__ == "__main__":
    main()

"""Pump-probe and two-dimensional spectra with no numerical setting: their times, and their HEOM table.

    python -m benchmarks.third_order [table] [dimer-2d] [fmo-pump-probe] [fmo-2d] [--method auto mps]

The times are CPU seconds on one thread, to a standard error of 2% of the largest value, both in time and in the
spectrum.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import homps
from benchmarks import aggregates
from benchmarks.tables import compile_both, heading, row, timed
from homps import units
from homps_run.arguments import Relative
from homps_run.reference import AGREES, ALLOWED, DISAGREES, SIGMAS

cm = units.cm
SHARE = 0.02
DIMER = homps.chain(
    2, homps.debye(120 * cm, 100 * cm), 77 * units.K, hopping=100 * cm, energies=[12600 * cm, 12300 * cm]
)
FMO = aggregates.fmo(homps.debye(70 * cm, 53 * cm))
CASES: dict[str, Callable[..., Any]] = {
    "dimer-2d": partial(homps.two_dimensional, DIMER, 250, [[1, 0, 0], [0.6, 0.8, 0]], [0, 200, 1000], points=32),
    "fmo-pump-probe": partial(homps.pump_probe, FMO, 500, aggregates.fmo_dipoles(), [0, 100, 200, 500, 1000]),
    "fmo-2d": partial(homps.two_dimensional, FMO, 400, aggregates.fmo_dipoles(), [1000], points=32, broadening=20 * cm),
}
TOLERANCES = {"fmo-2d": {"tolerance": 0.02}}  # the default takes well over an hour


def table(methods: list[str]) -> None:
    model = homps.chain(2, homps.debye(0.5, 1), 1, coupling=[[5.6, -0.5], [-0.5, 4.6]])
    rows = np.loadtxt(homps.TABLES / "dimer_2d.csv", delimiter=",", skiprows=2)
    exact = (rows[:, 3::2] + 1j * rows[:, 4::2]).T.reshape(2, 3, 15, 15)
    heading("`dimer_2d`", "top rung", "trajectories", "largest deviation", "standard error", "verdict")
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


def to_two_percent(name: str, method: str) -> Any:
    """A target refers to the functions of time, so the run is resumed with a smaller one if the spectrum needs that."""
    stated: dict[str, Any] = TOLERANCES.get(name, {})
    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": f"{folder}/run.npz", "resume": True, "workers": 1, "progress": False}
        run = partial(CASES[name], settings=homps.Settings(method=method, **stated), **options)
        result = run(target_error=Relative(SHARE))
        while (error := _error_of_the_spectrum(result)) > SHARE:
            result = run(target_error=0.98 * result.largest_error * SHARE / error)
    return result


def times(names: list[str], methods: list[str]) -> None:
    heading("case", "method", "seconds", "top rung", "trajectories", "error of the spectrum", "stated bias")
    for name in names:
        for method in methods:
            result, seconds = timed(to_two_percent, name, method)
            counts = " + ".join(str(level.trajectories) for level in result.levels)
            shares = _error_of_the_spectrum(result), result.bias[0] / result.sizes(0).max()
            row(name, method, f"{seconds:.0f}", result.settings.brief(), counts, *(f"{x:.1%}" for x in shares))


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
        times(names, args.method)


if __name__ == "__main__":
    main()

"""Excitons on a chain of molecules, each with a bath of its own (the paper's Fig. 3)."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import fitting
import homps
from homps_core import checks
from homps_core.spectrum import polarization
from homps_run import driver, readers, reference
from homps_run.options import Physics
from homps_run.problem import Problem
from models import Model, chain

__all__ = ["main"]

SHARED = {"sites": 21, "hopping": 1.0, "coupling": "nearest", "t_max": 10.0}
CASES = {
    "debye": SHARED
    | {
        "bath": "debye",
        "eta": 0.5,
        "gamma": 0.25,
        "beta": 0.5,
        "trajectories": 500,
        "paper": {"modes": 1, "n_max": 40},
    },
    "two-peak": SHARED
    | {
        "bath": "exponentials",
        "peak": [[0.5, 0.2, 1.0], [0.5, 0.2, 2.0]],
        "beta": np.inf,
        "trajectories": 200,
        "paper": {"modes": 2, "n_max": 20},
    },
}
FMO = "--units cm-1 --reorganization 35 --gamma 53 --temperature 300 --start 0 --t-max 1000"
TABLES = {
    "chain5_debye": "debye --sites 5 --start 2".split(),
    "chain5_debye_dipole": "debye --sites 5 --start 0 --coupling dipole".split(),
    "chain4_debye_two_excitons": "debye --sites 4 --start 0 1".split(),
    "chain3_two_peak": "two-peak --sites 3 --start 0".split(),
    "fmo_300K": ["debye", "--hamiltonian", str(reference.TABLES / "fmo_hamiltonian.txt"), *FMO.split()],
}


def add_system(add: Any) -> None:
    add("--sites", type=int, metavar="N", help="default 21")
    add("--start", type=int, nargs="+", metavar="I", help="the excited sites, counted from 0 (default: the centre)")
    add("--hopping", type=float, metavar="V", help="the coupling of neighbours, of either sign (default 1)")
    add("--coupling", choices=["nearest", "dipole"], help="dipole is V/r³ (default nearest)")
    add("--hamiltonian", metavar="FILE", help="a one-exciton matrix, in place of --sites, --hopping and --coupling")
    add("--disorder", type=float, metavar="SIGMA", help="Gaussian width of the site energies (default 0)")
    add("--validate", action="store_true", help="run every chain that has a shipped HEOM table, and list the verdicts")


def model(physics: Physics) -> Model:
    if physics.given("hamiltonian"):
        path = physics.value("hamiltonian")
        if path == "fmo_hamiltonian.txt" and not Path(path).exists():  # the shipped sample
            path = reference.TABLES / path
        coupling, hopping = readers.read_matrix(path, physics.unit), 1.0
        sites = physics.value("sites", dimensionless=True) if physics.given("sites") else len(coupling)
        physics.refuse_unused(("hopping", "coupling"), "--hamiltonian")
    else:
        sites, coupling = physics.value("sites", dimensionless=True), physics.value("coupling", dimensionless=True)
        hopping = physics.energy("hopping")
    return chain(
        sites,
        physics.spectrum(),
        physics.temperature(),
        coupling=coupling,
        hopping=hopping,
        start=physics.value("start", [sites // 2]),
        disorder=physics.energy("disorder", checks.non_negative, 0.0),
    )


def curves(problem: Problem, unit: float) -> dict[str, Any]:
    """S(ω) and α(t) for the figure, in the user's units. α is smoothed over t_max/150, as α(0) may be infinite."""
    spectrum, temperature = problem.model.baths[0].spectrum, problem.model.baths[0].temperature
    peaks = [w for _, w in spectrum.sharp] + [abs(nu) for _, nu in spectrum.terms]
    omega = np.linspace(0, 2 * max([spectrum.quantile(0.9), 1 / problem.t_max, *peaks]), 401)[1:]
    density = spectrum(omega) + np.pi * spectrum.power(omega)
    t, none = np.linspace(0, problem.t_max, 301), fitting.Decomposition(np.zeros(0), np.zeros(0))
    w, weight = spectrum.lines(temperature, np.arange(0, 801, 4) / problem.t_max, 5)
    waves = np.cos(np.outer(t, w)) - 1j * polarization(w, temperature) * np.sin(np.outer(t, w))
    alpha = waves @ (weight * np.exp(-((w * problem.t_max / 300) ** 2)))
    alpha = (alpha + fitting.with_exact_terms(none, spectrum, temperature, "standard")(t)) / unit**2
    return {"omega": omega / unit, "density": density / unit, "t": t, "alpha": [alpha.real, alpha.imag]}


DRIVER = driver.Driver(homps.METHOD, "chain", driver.parser(__doc__, CASES, add_system), CASES, TABLES, model, curves)


def main(argv: Sequence[str] | None = None) -> int:
    """Run with these arguments, by default those of the command line, and return the exit status."""
    return driver.main(DRIVER, argv)


if __name__ == "__main__":
    sys.exit(main())

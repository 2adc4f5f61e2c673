"""The spin-boson benchmarks (the paper's Fig. 2): H = ε σz + Δ σx, L = σz, compared with HEOM."""

import sys
from collections.abc import Sequence
from typing import Any

import homps
from homps_run import driver
from homps_run.options import Physics
from models import Model, spin_boson

__all__ = ["main"]

SHARED = {"epsilon": 1.0, "delta": 1.0, "bath": "debye", "eta": 0.5, "t_max": 30.0, "trajectories": 1000}
CASES: dict[str, dict[str, Any]] = {
    "hot": SHARED | {"gamma": 0.25, "beta": 0.5, "paper": {"modes": 1, "n_max": 39}},
    "cold": SHARED | {"gamma": 5.0, "beta": 50.0, "paper": {"modes": 13, "n_max": 9}},
}
TABLES = {"sbm_hot": ["hot"], "sbm_cold": ["cold"]}


def add_system(add: Any) -> None:
    add("--epsilon", type=float, help="the bias ε (default 1)")
    add("--delta", type=float, help="the tunnelling Δ (default 1)")


def model(physics: Physics) -> Model:
    return spin_boson(physics.energy("epsilon"), physics.energy("delta"), physics.spectrum(), physics.temperature())


DRIVER = driver.Driver(homps.METHOD, "sbm", driver.parser(__doc__, CASES, add_system), CASES, TABLES, model)


def main(argv: Sequence[str] | None = None) -> int:
    """Run with these arguments, by default those of the command line, and return the exit status."""
    return driver.main(DRIVER, argv)


if __name__ == "__main__":
    sys.exit(main())

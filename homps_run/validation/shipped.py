"""The models that the shipped HEOM tables belong to."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import models
from homps_core import units
from homps_core.model.operators import on_site
from homps_core.path.readout import primary
from homps_run import readers
from homps_run.readers import TABLES
from homps_run.results.description import describe, differences
from models import LOWER, NUMBER, RAISE, SX, SY, SZ, Bath, Drive, Model, chain, debye, spin_boson

HOT = debye(0.5, 0.25)
WARM = debye(0.3, 1)


def _driven() -> Model:
    drive = Drive(SX, lambda t: np.cos(1.5 * t))
    return replace(spin_boson(0, 0, WARM, 0.5), hamiltonian=(SZ + SY) / 2, state=[1, 1j], drives=[drive])


def _fmo() -> Model:
    h = readers.read_matrix(TABLES / "fmo_hamiltonian.txt", units.cm)
    return chain(7, debye(70 * units.cm, 53 * units.cm), 300 * units.K, coupling=h, start=0)


def _correlated() -> Model:
    shared = on_site(0, NUMBER) + 0.5 * on_site(1, NUMBER) - 0.7 * on_site(2, NUMBER)
    return replace(chain(3, None, energies=[0.5, 0, -0.5], start=0), baths=[Bath(shared, WARM, 1)])


def _peierls() -> Model:
    model = chain(3, HOT, 2, start=0)
    hops = [on_site(j, RAISE) * on_site(j + 1, LOWER) for j in range(2)]
    return replace(model, baths=[*model.baths, *(Bath(hop + hop.dagger(), debye(0.1, 0.5), 2) for hop in hops)])


# Stated here and not in the drivers, so that an edited driver is never held against a table of other physics.
SHIPPED: dict[str, Callable[[], Model]] = {
    "sbm_hot": lambda: spin_boson(1, 1, HOT, 2),
    "sbm_cold": lambda: spin_boson(1, 1, debye(0.5, 5), 0.02),
    "sbm_driven": _driven,
    "chain5_debye": lambda: chain(5, HOT, 2),
    "chain5_debye_dipole": lambda: chain(5, HOT, 2, coupling="dipole", start=0),
    "chain4_debye_two_excitons": lambda: chain(4, HOT, 2, start=[0, 1]),
    "chain3_two_peak": lambda: chain(3, models.exponentials([0.5, 0.5], [0.2 + 1j, 0.2 + 2j]), start=0),
    "fmo_300K": _fmo,
    "chain3_correlated": _correlated,
    "chain3_peierls": _peierls,
    "chain3_trap": lambda: chain(3, HOT, 2, start=0, decay=[0, 0, 0.5]),
    "chain4_annihilation": lambda: chain(4, HOT, 2, start=[0, 3], annihilation=0.5),
}


def shipped_table(problem: dict[str, Any]) -> Path | None:
    """The table whose model is the described one, on any window, and which has some of its observables."""
    problem = {key: value for key, value in problem.items() if key != "fits"}
    for name, make in SHIPPED.items():
        model = make()
        if list(model.dims) != problem["dims"] or len(model.drives) != len(problem["drives"]):
            continue
        theirs = describe(model, problem["t_max"], problem["points"])
        shared = [name for name in primary(model.observables) if name in problem["observables"]]
        ours, theirs = (p | {"observables": [p["observables"][name] for name in shared]} for p in (problem, theirs))
        if shared and not differences(theirs, ours):
            return TABLES / f"{name}.csv"
    return None

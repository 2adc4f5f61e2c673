"""QuTiP's HEOM for the scripts in this folder. Its baths are decomposed by QuTiP or by hand, never by our fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip

from homps_tables import make_reference


def debye(eta: float, gamma: float, temperature: float, terms: int) -> Any:
    """The Drude pole, `terms` Padé terms and a terminator, as a function from L to (bath, δ)."""
    exact = qutip.DrudeLorentzEnvironment(temperature, eta / 2, gamma)
    approximate, delta = exact.approximate("pade", Nk=terms, compute_delta=True)
    return lambda operator: ((approximate, operator), delta)


def brownian(reorganization: float, frequency: float, damping: float, temperature: float, terms: int) -> Any:
    exact = qutip.UnderDampedEnvironment(temperature, np.sqrt(2 * reorganization) * frequency, damping, frequency)
    return lambda operator: ((exact.approximate("matsubara", Nk=terms), operator), 0.0)


def ohmic(eta: float, cutoff: float, s: float, temperature: float, t_max: float, terms: int) -> Any:
    exact = qutip.OhmicEnvironment(temperature, eta, cutoff, s)
    fit = exact.approximate("esprit", np.linspace(0, t_max, 400), Nr=terms)[0]
    return lambda operator: ((fit, operator), 0.0)


def solve(h: Any, couplings: Sequence[Any], bath: Any, depth: int, state: Any, times: np.ndarray,
          observables: Sequence[Any]) -> np.ndarray:  # fmt: skip
    """The observables as (time, observable), from plain matrices."""

    def sparse(matrix: Any) -> Any:
        return qutip.Qobj(np.asarray(matrix, complex)).to("csr")

    operators = [sparse(o) for o in couplings], [sparse(o) for o in observables]
    return make_reference.solve(sparse(h), operators[0], bath, depth, qutip.Qobj(state).unit(), times, operators[1])

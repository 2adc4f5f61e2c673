"""QuTiP's HEOM for the scripts in this folder. Its baths are decomposed by QuTiP or here, never by `fitting`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from scipy import linalg, special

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
    """A matrix pencil on the closed form of α(t), whose thermal part is summed over 2000 images."""
    t = np.linspace(0, t_max, 601)
    images = np.arange(1, 2001) / temperature if temperature else np.zeros(0)
    thermal = 2 * ((1 / cutoff + images + 1j * t[:, None]) ** -(s + 1)).real.sum(axis=1)
    alpha = eta * cutoff ** (1 - s) * special.gamma(s + 1) / np.pi * ((1 / cutoff + 1j * t) ** -(s + 1) + thermal)
    space = linalg.svd(linalg.hankel(alpha[:300], alpha[299:]))[0][:, :terms]
    nu = -np.log(linalg.eigvals(linalg.pinv(space[:-1]) @ space[1:])) / t[1]
    return make_reference.peaks(linalg.lstsq(np.exp(-np.outer(t, nu)), alpha)[0], nu)


def solve(
    h: Any, couplings: Sequence[Any], bath: Any, depth: int, state: Any, times: np.ndarray, observables: Sequence[Any]
) -> np.ndarray:
    """The observables as (time, observable), from plain matrices."""

    def sparse(matrix: Any) -> Any:
        return qutip.Qobj(np.asarray(matrix, complex)).to("csr")

    operators = [sparse(o) for o in couplings], [sparse(o) for o in observables]
    return make_reference.solve(sparse(h), operators[0], bath, depth, qutip.Qobj(state).unit(), times, operators[1])

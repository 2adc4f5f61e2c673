"""The arguments of `chain`, checked and turned into operators and states."""

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from homps_core import checks
from homps_core.baths.given_spectra import spectrum_and_temperature
from homps_core.baths.spectral_density import Spectrum
from homps_core.checks import FOR_LOSS
from homps_core.model import geometry, states
from homps_core.model.operators import LOWER, NUMBER, RAISE, Factors
from homps_core.model.states import State

# Setting up takes time and memory in proportion to these.
MOST_SITES = 50_000
MOST_COUPLINGS = 1_000_000  # elements of H off its diagonal


def hop(j: int, k: int) -> Factors:
    """a_j†a_k."""
    if j == k:
        return ((j, NUMBER),)
    return ((j, RAISE), (k, LOWER)) if j < k else ((k, LOWER), (j, RAISE))


def initial_state(n: int, start: int | Sequence[int] | None, state: ArrayLike | None) -> State:
    if state is not None:
        initial = states.one_exciton_state(state)
        if start is not None or len(initial.dims) != n:
            raise ValueError(f"state must have one level for each of the {n} sites, and stands in place of start")
        return initial
    occupation = np.zeros(n, int)
    for given in [n // 2] if start is None else np.atleast_1d(start):
        j = site("start site", given, n)
        if occupation[j]:
            raise ValueError(f"start site {j} is given twice; a molecule holds at most one exciton")
        occupation[j] = 1
    return states.product_state(np.eye(2)[occupation])


def environments(spectrum: Any, temperature: ArrayLike | None, n: int) -> list[tuple[Spectrum | None, float]]:
    """The spectrum and the temperature of each molecule. Equal baths share a Spectrum, and so a fit."""
    spectra = list(spectrum) if isinstance(spectrum, Sequence) else [spectrum] * n
    if len(spectra) != n:
        raise ValueError(f"there are {len(spectra)} spectra for {n} sites; give one for all, or one for each")
    temperatures = [None] * n if temperature is None else each("temperature", temperature, n).tolist()
    known: dict[tuple[int, float | None], tuple[Spectrum | None, float]] = {}
    for given, warmth in zip(spectra, temperatures, strict=True):
        if (id(given), warmth) not in known:
            none = None, checks.non_negative("temperature", warmth or 0)
            known[id(given), warmth] = none if given is None else spectrum_and_temperature(given, warmth)
    return [known[id(given), warmth] for given, warmth in zip(spectra, temperatures, strict=True)]


def coupling_matrix(coupling: str | ArrayLike, n: int) -> sparse.csr_array:
    """With the site energies that it may have on its diagonal."""
    if isinstance(coupling, str):
        if coupling not in geometry.SHAPES:
            raise ValueError(f"coupling is {coupling!r}; it must be one of {', '.join(geometry.SHAPES)}, or a matrix")
        _refuse_beyond_limits(n, n * (n - 1) if coupling == "dipole" else 2 * n)
        return geometry.couplings(coupling, n)
    if isinstance(coupling, Number):
        raise ValueError(
            f"coupling is {coupling}, but it is a shape or a matrix; for a strength, use hopping={coupling}"
        )
    _refuse_beyond_limits(n, int(np.count_nonzero(coupling)) - n if isinstance(coupling, np.ndarray) else 0)
    matrix = checks.hermitian("the coupling matrix", coupling, FOR_LOSS + " or decay=")
    if len(matrix) != n:
        raise ValueError(f"the coupling matrix has shape {matrix.shape}, but there are {n} sites")
    return sparse.csr_array((matrix + matrix.conj().T) / 2)


def _refuse_beyond_limits(sites: int, couplings: int) -> None:
    if sites > MOST_SITES or couplings > MOST_COUPLINGS:
        raise ValueError(
            f"the chain has {sites:,} sites and {couplings:,} couplings, and the limits are {MOST_SITES:,} and "
            f"{MOST_COUPLINGS:,}; keep the sites that the exciton can reach, and set the weakest couplings to zero"
        )


def one_exciton_matrix(matrix: sparse.csr_array, hopping: float, energies: np.ndarray) -> sparse.coo_array:
    """`hopping` scales the couplings and leaves the diagonal alone. The elements come row by row."""
    diagonal = sparse.diags_array(matrix.diagonal())
    h = sparse.csr_array(hopping * (matrix - diagonal) + diagonal + sparse.diags_array(energies))
    h.eliminate_zeros()
    return h.sorted_indices().tocoo()


def each(name: str, value: ArrayLike, n: int) -> np.ndarray:
    values = checks.real_array(name, value)
    if values.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {values.shape}; give one value, or one for each of the {n} sites")
    return np.broadcast_to(values, n)


def site(name: str, j: Any, n: int) -> int:
    if checks.integer(name, j, 0) >= n:
        raise ValueError(f"{name} {j} is out of range; the sites count from 0 to {n - 1}")
    return int(j)

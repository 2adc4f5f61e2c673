"""Operators and states on a row of system sites. Neither is ever expanded into the full product space."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks

Factors = tuple[tuple[int, np.ndarray], ...]  # (site, matrix), with the sites ascending
Term = tuple[complex, Factors]


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of products of site operators. Start from `on_site`, and combine with +, − and *."""

    terms: tuple[Term, ...] = ()
    __array_ufunc__ = None  # so that a NumPy number times an Operator comes to __rmul__

    def __add__(self, other: "Operator | int") -> "Operator":
        if isinstance(other, Operator):
            return Operator(self.terms + other.terms)
        return self if isinstance(other, int) and other == 0 else NotImplemented  # the 0 that sum() starts from

    __radd__ = __add__

    def __mul__(self, other: "Operator | complex") -> "Operator":
        if isinstance(other, Operator):
            return Operator(tuple((a * b, _product(f, g)) for a, f in self.terms for b, g in other.terms))
        if not isinstance(other, Number):
            return NotImplemented
        factor = complex(checks.array("an operator's coefficient", other))
        return Operator(tuple((factor * c, f) for c, f in self.terms))

    def __rmul__(self, other: complex) -> "Operator":
        return self * other

    def __truediv__(self, other: complex) -> "Operator":
        return self * (1 / other)

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

    @property
    def sites(self) -> list[int]:
        """The sites that it acts on, ascending."""
        return sorted({site for _, factors in self.terms for site, _ in factors})

    def dagger(self) -> "Operator":
        """The Hermitian conjugate."""
        return Operator(tuple((np.conj(c), tuple((j, m.conj().T) for j, m in f)) for c, f in self.terms))


def on_site(site: int, matrix: ArrayLike) -> Operator:
    """`matrix` on one site (counted from 0), and the identity on all others."""
    return Operator(((1.0, ((checks.integer("site", site, 0), checks.square("a site operator", matrix)),)),))


def _product(first: Factors, second: Factors) -> Factors:
    factors = dict(first)
    for site, matrix in second:
        factors[site] = factors[site] @ matrix if site in factors else matrix
    return tuple(sorted(factors.items()))


def is_hermitian(operator: Operator) -> bool:
    """Only a Hermitian operator has a real expectation value in a generic product state."""
    random = np.random.default_rng(0)
    matrices = {(j, id(m)): m for _, factors in operator.terms for j, m in factors}
    for _ in range(2):
        state = {j: random.normal(size=(len(m), 2)) @ [1, 1j] for (j, _), m in matrices.items()}
        mean = {(j, k): np.vdot(state[j], m @ state[j]) / np.vdot(state[j], state[j]) for (j, k), m in matrices.items()}
        values = np.array([c * prod(mean[j, id(m)] for j, m in factors) for c, factors in operator.terms])
        if abs(values.sum().imag) > 1e-13 * np.abs(values).sum():
            return False
    return True


@dataclass(frozen=True, eq=False)
class State:
    """A mixture of pure states. Each is a normalised MPS of tensors (left, site, right), left-canonical."""

    weights: np.ndarray
    components: tuple[list[np.ndarray], ...]

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(tensor.shape[1] for tensor in self.components[0])


def product_state(vectors: Iterable[ArrayLike]) -> State:
    """One vector for each site; each is normalised here."""
    tensors = []
    for site, vector in enumerate(vectors):
        weights, pure = mixture(f"the state of site {site}", vector)
        if len(weights) > 1:
            raise ValueError(f"the state of site {site} is mixed; a product state takes one vector for each site")
        tensors.append(pure[0].reshape(1, -1, 1))
    if not tensors:
        raise ValueError("a product state needs at least one site")
    return State(np.ones(1), (tensors,))


def mixture(name: str, state: Any) -> tuple[np.ndarray, np.ndarray]:
    """The weights and unit vectors (as rows) of a state vector or a density matrix."""
    state = checks.array(name, state)
    if not state.any():
        raise ValueError(f"{name} is zero, and cannot be normalised")
    if state.ndim == 1 or state.shape[1:] == (1,):
        return np.ones(1), state.reshape(1, -1) / np.linalg.norm(state)
    weights, vectors = np.linalg.eigh(checks.hermitian(name, state))
    if weights[0] < -1e-10 * weights[-1]:
        raise ValueError(f"{name} has the negative eigenvalue {weights[0]:.3g}, so it is no density matrix")
    kept = weights > 1e-13 * weights[-1]
    return weights[kept] / weights[kept].sum(), vectors.T[kept]


def dense_state(state: ArrayLike, dims: Sequence[int] | None) -> State:
    """A vector or density matrix on the whole space, with site 0 as the slowest index."""
    weights, vectors = mixture("the initial state", state)
    dims = vectors.shape[1:] if dims is None else [checks.integer("a site's dimension", d, 1) for d in dims]
    if np.prod(dims, dtype=float) != vectors.shape[1]:
        raise ValueError(f"the initial state has {vectors.shape[1]} levels, which does not match dims = {tuple(dims)}")
    components = []
    for vector in vectors:
        tensors, rest = [], vector.reshape(1, -1)
        for d in dims[:-1]:
            u, s, vh = np.linalg.svd(rest.reshape(len(rest) * d, -1), full_matrices=False)
            kept = s > 1e-14
            tensors.append(u[:, kept].reshape(len(rest), d, -1))
            rest = s[kept, None] * vh[kept]
        components.append([*tensors, rest.reshape(len(rest), -1, 1)])
    return State(weights, tuple(components))


def one_exciton_state(state: ArrayLike) -> State:
    """Σ_j c_j a_j†|0⟩ on two-level sites, from the amplitudes c or from their density matrix."""
    weights, vectors = mixture("the initial state", state)
    components = []
    for c in vectors:
        norm = np.r_[0, np.sqrt(np.cumsum(np.abs(c) ** 2))]  # of the part left of each bond
        first, last = np.flatnonzero(norm[1:])[0], np.flatnonzero(c)[-1]
        tensors = []
        for j in range(len(c)):
            tensor = np.zeros((2, 2, 2), complex)  # a bond counts the excitons to its left
            tensor[0, 0, 0] = 1
            if j >= first:
                tensor[0, 1, 1], tensor[1, 0, 1] = c[j] / norm[j + 1], norm[j] / norm[j + 1]
            tensors.append(tensor[int(j > last) : 1 + int(j > first), :, int(j >= last) : 1 + int(j >= first)])
        components.append(tensors)
    return State(weights, tuple(components))

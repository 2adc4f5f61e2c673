"""Initial states of the system, as mixtures of matrix product states."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, from_qutip

NEGATIVE = 1e-4  # A ρ of trace 1 that is typed to five digits or more has no eigenvalue below minus this.
DEGENERATE = 1e-9  # eigenvalues this close have eigenvectors that rounding decides
NOTHING = 1e-13  # a weight or a Schmidt value that is only rounding


@dataclass(frozen=True, eq=False)
class State:
    """A mixture of pure states. Each is a normalised MPS of tensors (left, site, right), left-canonical."""

    weights: np.ndarray
    components: tuple[list[np.ndarray], ...]
    factors: tuple[tuple[int, tuple[int, ...]], ...] = ()  # the sites that a Qobj said are tensor products, and of what

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(tensor.shape[1] for tensor in self.components[0])


def product_state(vectors: Iterable[ArrayLike]) -> State:
    """One vector for each site; each is normalised here."""
    tensors, vectors = [], list(vectors)
    for site, vector in enumerate(vectors):
        weights, pure = mixture(f"the state of site {site}", vector)
        if len(weights) > 1:
            raise ValueError(f"the state of site {site} is mixed; a product state takes one vector for each site")
        tensors.append(pure[0].reshape(1, -1, 1))
    if not tensors:
        raise ValueError("a product state needs at least one site")
    return State(np.ones(1), (tensors,), tuple(enumerate(map(from_qutip.factors, vectors))))


def with_empty_sites(state: State, dims: Sequence[int]) -> State:
    """With further sites at the end, each in its level 0."""
    empty = [np.eye(levels, dtype=complex)[0].reshape(1, levels, 1) for levels in dims]
    return State(state.weights, tuple([*tensors, *empty] for tensors in state.components), state.factors)


def mixture(name: str, state: Any) -> tuple[np.ndarray, np.ndarray]:
    """The weights and unit vectors (as rows) of a state vector or a density matrix."""
    state = np.asarray(checks.array(name, state))
    if not state.any():
        raise ValueError(f"{name} is zero, and cannot be normalised")
    if state.ndim == 1 or state.shape[1:] == (1,):
        return np.ones(1), state.reshape(1, -1) / np.linalg.norm(state)
    weights, vectors = np.linalg.eigh(checks.hermitian(name, state, scale=np.abs(state).max()))
    if weights[0] < -NEGATIVE * weights.sum():
        raise ValueError(
            f"{name} has the negative eigenvalue {weights[0]:.3g}, which is more than rounding, so it is no density "
            "matrix; give more digits, or set that eigenvalue to zero (numpy.linalg.eigh finds it)"
        )
    kept = weights > NOTHING * weights[-1]
    weights, vectors = weights[kept] / weights[kept].sum(), vectors[:, kept]
    for equal in np.split(np.arange(len(weights)), 1 + np.flatnonzero(np.diff(weights) > DEGENERATE)):
        if len(equal) > 1:
            vectors[:, equal] = orthonormal(vectors[:, equal] @ vectors[:, equal].conj().T, 0.5 / len(vectors) ** 0.5)
    return weights, vectors.T


def orthonormal(columns: np.ndarray, floor: float) -> np.ndarray:
    """Gram-Schmidt in the given order, without the columns that leave less than `floor`.

    Unlike an eigensolver's, this basis is the same on every processor.
    """
    basis = columns[:, :0]
    for column in columns.T:
        for _ in range(2):  # once more, against rounding
            column = column - basis @ (basis.conj().T @ column)
        if np.linalg.norm(column) > floor:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return basis


def overlap(first: State, second: State) -> float:
    """Tr(ρ₁ρ₂)."""
    total = 0.0
    for weight, bra in zip(first.weights, first.components, strict=True):
        for other_weight, ket in zip(second.weights, second.components, strict=True):
            product = np.ones((1, 1))
            for a, b in zip(bra, ket, strict=True):
                product = np.tensordot(a.conj(), np.tensordot(product, b, 1), ((0, 1), (0, 1)))
            total += weight * other_weight * abs(product.item()) ** 2
    return total


def occupations(state: State) -> np.ndarray:
    """The mean level number of each site."""
    total = np.zeros(len(state.dims))
    for weight, tensors in zip(state.weights, state.components, strict=True):
        right = np.ones((1, 1))
        for site, tensor in reversed(list(enumerate(tensors))):
            by_level = np.einsum("anb,bc,dnc->nad", tensor, right, tensor.conj(), optimize=len(right) > 8)
            total[site] += weight * np.einsum("n,naa->", np.arange(len(by_level)), by_level).real
            right = by_level.sum(axis=0)
    return total


def dense_state(state: ArrayLike, dims: Sequence[int] | None) -> State:
    """A vector or density matrix on the whole space, with site 0 as the slowest index."""
    weights, vectors = mixture("the initial state", state)
    dims = vectors.shape[1:] if dims is None else [checks.integer("a site's dimension", d, 1) for d in dims]
    if np.prod(dims, dtype=float) != vectors.shape[1]:
        raise ValueError(f"the initial state has {vectors.shape[1]} levels, which does not match dims = {tuple(dims)}")
    factors = from_qutip.factors(state)
    if factors and len(dims) > 1 and not set(np.cumprod(dims)) <= {1, *np.cumprod(factors)}:
        raise ValueError(f"the initial state is a Qobj with dims {list(factors)}, but dims = {tuple(dims)}")
    components = []
    for vector in vectors:
        tensors, rest = [], vector.reshape(1, -1)
        for d in dims[:-1]:
            u, s, vh = np.linalg.svd(rest.reshape(len(rest) * d, -1), full_matrices=False)
            kept = s > NOTHING / 10
            tensors.append(u[:, kept].reshape(len(rest), d, -1))
            rest = s[kept, None] * vh[kept]
        components.append([*tensors, rest.reshape(len(rest), -1, 1)])
    return State(weights, tuple(components), ((0, factors),) if len(dims) == 1 else ())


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


def shares(weights: np.ndarray, strata: int) -> np.ndarray:
    """The weights of the strata of a mixture. Each is one component, but the first holds all the lightest ones."""
    lumped = len(weights) - strata + 1
    return np.r_[weights[:lumped].sum(), weights[lumped:]]


def stratum(indices: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Where each trajectory starts. Every stratum gets two, and then they are shared out by weight.

    Multiples of the golden ratio fill the unit interval more evenly than any others, wherever the run stops.
    """
    by_weight = np.searchsorted(np.cumsum(shares[:-1]), indices * (np.sqrt(5) - 1) / 2 % 1, "right")
    return np.where(indices < 2 * len(shares), indices % len(shares), by_weight)

"""Operators on a row of system sites, as sums of products. They are never expanded into the full product space."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from numbers import Number
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, from_qutip

Factors = tuple[tuple[int, np.ndarray], ...]  # (site, matrix), with the sites ascending
Term = tuple[complex, Factors]

# A molecule's a, a† and a†a.
LOWER = np.array([[0, 1], [0, 0]], complex)
RAISE = np.array([[0, 0], [1, 0]], complex)
NUMBER = np.array([[0, 0], [0, 1]], complex)


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of products of site operators. Start from `on_site`, and combine with +, − and *."""

    terms: tuple[Term, ...] = ()
    __array_ufunc__ = None  # so that a NumPy number times an Operator comes to __rmul__

    def __add__(self, other: "Operator | complex") -> "Operator":
        if isinstance(other, Operator):
            return Operator(self.terms + other.terms)
        if not isinstance(other, Number):
            raise ValueError(
                f"cannot add {checks.brief(other)} to an Operator; give it a site with on_site(site, matrix)"
            )
        if other == 0:  # which sum() starts from
            return self
        if not self.terms:
            raise ValueError("an empty Operator has no site for a constant; add on_site(site, constant * identity)")
        site, matrix = self.terms[0][1][0]
        return self + on_site(site, np.eye(len(matrix))) * other

    __radd__ = __add__

    def __mul__(self, other: "Operator | complex") -> "Operator":
        if isinstance(other, Operator):
            return Operator(tuple((a * b, _product(f, g)) for a, f in self.terms for b, g in other.terms))
        if not isinstance(other, Number):
            return NotImplemented
        if not cmath.isfinite(factor := complex(other)):
            raise ValueError(f"an operator's coefficient is {other}; it must be finite, and no NaN")
        return Operator(tuple((factor * c, f) for c, f in self.terms))

    def __rmul__(self, other: complex) -> "Operator":
        return self * other

    def __truediv__(self, other: complex) -> "Operator":
        return self * (1 / other)

    def __neg__(self) -> "Operator":
        return self * -1

    def __sub__(self, other: "Operator | complex") -> "Operator":
        return self + -other

    def __rsub__(self, other: complex) -> "Operator":
        return -self + other

    @property
    def sites(self) -> list[int]:
        """The sites that it acts on, ascending."""
        return sorted({site for _, factors in self.terms for site, _ in factors})

    def renumbered(self, numbers: Sequence[int]) -> "Operator":
        """With site j called numbers[j]."""
        terms = ((c, sorted(((numbers[j], m) for j, m in factors), key=itemgetter(0))) for c, factors in self.terms)
        return Operator(tuple((c, tuple(factors)) for c, factors in terms))

    def dagger(self) -> "Operator":
        """The Hermitian conjugate."""
        return Operator(tuple((np.conj(c), tuple((j, m.conj().T) for j, m in f)) for c, f in self.terms))


@dataclass(frozen=True, eq=False)
class Integral(Operator):
    """An observable that is reported as its integral over time."""


@dataclass(frozen=True, eq=False)
class Ratio(Operator):
    """An observable that is divided by the mean of `count`. Unless it `varies`, that mean is 1."""

    count: Operator = Operator()
    varies: bool = False
    caveat: str = ""  # a warning for whoever reads it


def on_site(site: int, matrix: ArrayLike) -> Operator:
    """`matrix` on one site (counted from 0), and the identity on all others."""
    return Operator(((1.0, ((checks.integer("site", site, 0), checks.square("a site operator", matrix)),)),))


def _product(first: Factors, second: Factors) -> Factors:
    factors = dict(first)
    for site, matrix in second:
        factors[site] = from_qutip.tagged(factors[site] @ matrix, matrix) if site in factors else matrix
    return tuple(sorted(factors.items()))


def distinct_matrices(operator: Operator) -> dict[int, np.ndarray]:
    """By their `id`. The many terms of a large aggregate share a few."""
    return {id(matrix): matrix for _, factors in operator.terms for _, matrix in factors}


@cache
def _generic_vectors(site: int, dim: int) -> np.ndarray:
    vectors = np.array([np.random.default_rng([trial, site]).normal(size=(dim, 2)) for trial in range(3)]) @ [1, 1j]
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


def generic_values(operator: Operator) -> np.ndarray:
    """The expectation values in a few fixed but generic product states, as (state, term)."""
    numbers, means, picks, starts = dict[tuple[int, int], int](), [np.ones(3, complex)], list[int](), []
    for _, factors in operator.terms:
        starts.append(len(picks))
        picks.append(0)
        for site, matrix in factors:
            picks.append(numbers.setdefault((site, id(matrix)), len(means)))
            if picks[-1] == len(means):
                vectors = _generic_vectors(site, len(matrix))
                means.append((vectors.conj() @ matrix * vectors).sum(axis=1))
    products = np.multiply.reduceat(np.array(means)[picks], starts) if starts else np.zeros((0, 3))
    return products.T * np.array([c for c, _ in operator.terms], complex)


def is_hermitian(operator: Operator) -> bool:
    """Only a Hermitian operator has a real expectation value in a generic product state."""
    values = generic_values(operator)
    return bool(np.all(np.abs(values.sum(axis=1).imag) <= checks.EXACT * np.abs(values).sum(axis=1)))


def hermitian(name: str, operator: Operator, advice: str = "") -> Operator:
    """`operator`, made Hermitian if it is so but for the rounding of typed numbers."""
    if is_hermitian(operator):
        return operator
    products = generic_values(operator)[:, [len(factors) > 1 for _, factors in operator.terms]]
    unpaired = np.abs(products.sum(axis=1).imag).max() > checks.TYPED * np.abs(products).max(initial=0)
    if unpaired or any(checks.asymmetry(part) for part in one_site_parts(operator).values()):
        raise ValueError(f"{name} is not Hermitian; add the conjugate of each term, as t + t.dagger(){advice}")
    return (operator + operator.dagger()) / 2


def one_site_parts(operator: Operator) -> dict[int, np.ndarray]:
    """The sum of the terms that act on a single site, for each site that has any."""
    parts: dict[int, np.ndarray] = {}
    for c, factors in operator.terms:
        if len(factors) == 1:
            site, matrix = factors[0]
            parts[site] = parts.get(site, 0) + c * matrix
    return parts


def strengths(operator: Operator) -> list[float]:
    """The norm of each term."""
    norms = {key: float(np.linalg.norm(m, 2)) for key, m in distinct_matrices(operator).items()}
    return [float(abs(c) * prod(norms[id(m)] for _, m in factors)) for c, factors in operator.terms]


def spread(operator: Operator) -> float:
    """How much an operator can change: the range of its eigenvalues if it is Hermitian, and otherwise its norm.

    On several sites this is estimated by the terms that meet at one site, since an exciton feels only those.
    """
    if len(operator.sites) == 1:
        (matrix,) = one_site_parts(operator).values()
        return float(np.ptp(np.linalg.eigvalsh(matrix)) if checks.is_hermitian(matrix) else np.linalg.norm(matrix, 2))
    meeting = dict.fromkeys(operator.sites, 0.0)
    for strength, (_, factors) in zip(strengths(operator), operator.terms, strict=True):
        for site, _ in factors:
            meeting[site] += strength
    return max(meeting.values(), default=0.0)


def charge(operator: Operator, sites: int) -> int | None:
    """The change that an operator makes in the sum of the first sites' levels, or None if that is not one number."""
    changes = set()
    jumps = {key: set(np.subtract(*np.nonzero(m)).tolist()) for key, m in distinct_matrices(operator).items()}
    for c, factors in operator.terms:
        steps = [jumps[id(matrix)] for site, matrix in factors if site < sites]
        if c and all(steps):
            changes |= {sum(map(min, steps)), sum(map(max, steps))}
    return None if len(changes) > 1 else next(iter(changes), 0)


def collected(operator: Operator) -> Operator:
    """The same operator, with the terms that have equal factors added up."""
    terms: dict[tuple[tuple[int, bytes], ...], Term] = {}
    for c, factors in operator.terms:
        key = tuple((site, matrix.tobytes()) for site, matrix in factors)
        terms[key] = c + terms.get(key, (0, ()))[0], factors
    return Operator(tuple(term for term in terms.values() if term[0]))

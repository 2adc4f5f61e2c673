"""Where the molecules of a chain stand: couplings, neighbours, and the observables that follow from a whole model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, spatial

from homps_core import checks
from homps_core.model import operators, states
from homps_core.model.operators import NUMBER, Integral, Operator, Ratio

SHAPES = ("nearest", "dipole", "ring")
NOTICEABLE = 0.1  # Couplings below this share of the strongest say nothing about the shape.
NO_WEAKER = 0.9  # on a line, coupling falls with distance by more than this factor
SAME_SHELL = 1.2  # neighbours lie within this many times the least distance; a square's diagonal does not

NO_DISTANCE = (
    "the coupling matrix is no line, so msd, which counts in site numbers, is no distance; give positions= to the chain"
)


def checked(positions: Any, n: int) -> np.ndarray | None:
    """Positions as (site, coordinate), if any are given."""
    if positions is None:
        return None
    points = checks.real_array("positions", positions)
    if points.ndim not in (1, 2) or len(points) != n or not points.size:
        raise ValueError(f"positions has shape {points.shape}; for {n} sites it must be ({n},) or ({n}, d)")
    return points.reshape(n, -1)


def couplings(shape: str, n: int) -> sparse.csr_array:
    """V_jk for one of the SHAPES, with 1 between neighbours."""
    distances = range(1, n) if shape == "dipole" else {1, n - 1} - {0, n} if shape == "ring" else range(1, min(n, 2))
    upper = sparse.coo_array((n, n))
    if distances:
        strengths = [1 / distance**3 if shape == "dipole" else 1.0 for distance in distances]
        upper = sparse.diags_array(strengths, offsets=list(distances), shape=(n, n))
    return sparse.csr_array(upper + upper.T)


def is_line(matrix: sparse.sparray) -> bool:
    """False if some distant sites are coupled about as strongly as nearer ones, or more."""
    upper, strongest = sparse.triu(matrix, 1, "coo"), np.zeros(matrix.shape[0] - 1)
    np.maximum.at(strongest, upper.col - upper.row - 1, np.abs(upper.data))
    far, weakest_nearer = strongest[1:], np.minimum.accumulate(strongest)[:-1]
    return not np.any((far > NOTICEABLE * strongest.max(initial=0)) & (far >= NO_WEAKER * weakest_nearer))


def neighbours(matrix: sparse.csr_array, positions: np.ndarray | None, ring: bool) -> list[tuple[int, int]]:
    """The ordered pairs of neighbours: the nearest in space, else along the line or ring, else all coupled ones."""
    pairs: Iterable[tuple[int, int]]
    if positions is not None:
        tree = spatial.KDTree(positions)
        shells = tree.query_ball_point(positions, SAME_SHELL * tree.query(positions, 2)[0][:, 1])
        pairs = ((j, k) for j, shell in enumerate(shells) for k in shell)
    else:
        along = couplings("ring" if ring else "nearest", matrix.shape[0])
        pairs = np.transpose((along if ring or is_line(matrix) else matrix).nonzero()).tolist()
    return sorted({pair for j, k in pairs if j != k for pair in ((j, k), (k, j))})


def squared_displacements(occupation: np.ndarray, positions: np.ndarray | None, ring: bool) -> np.ndarray:
    """|r_j − r₀|² around the mean position r₀ of `occupation`. On a ring it is taken the short way round."""
    n = len(occupation)
    if ring and positions is None:
        centre = np.angle(occupation @ np.exp(2j * np.pi * np.arange(n) / n)) * n / (2 * np.pi)
        return ((np.arange(n) - centre + n / 2) % n - n / 2) ** 2
    points = np.arange(n)[:, None] if positions is None else positions
    return np.sum((points - np.average(points, axis=0, weights=occupation)) ** 2, axis=1)


def numbers(weights: np.ndarray) -> Operator:
    """Σ_j weights[j] a_j†a_j."""
    return Operator(tuple((weight, ((j, NUMBER),)) for j, weight in enumerate(weights)))


@dataclass(frozen=True, eq=False)
class Displacement(Ratio):
    """The mean squared displacement per exciton, from the initial mean position."""

    ring: bool = False

    def of(self, model: Any) -> Operator:
        occupation = states.occupations(model.state)[: model.molecules]
        excitons, n = occupation.sum(), len(occupation)
        squares = squared_displacements(occupation if excitons else np.ones(n), model.positions, self.ring)
        share = np.full(n, 1 / (excitons or 1))
        acting = [model.hamiltonian, *(part.placed for part in (*model.baths, *model.drives, *model.disorder))]
        varies = not excitons or bool(model.decays) or any(operators.charge(operator, n) != 0 for operator in acting)
        distance = model.positions is not None or self.ring or is_line(_couplings(model.hamiltonian, n))
        caveat = "" if distance else NO_DISTANCE
        return replace(self, terms=numbers(share * squares).terms, count=numbers(share), varies=varies, caveat=caveat)


@dataclass(frozen=True, eq=False)
class Trapped(Integral):
    """What the sites have lost beyond the least of their rates of decay."""

    def of(self, model: Any) -> Operator:
        rates = _loss_rates(model.decays, model.molecules)
        return Trapped(numbers(rates - rates.min()).terms)


def _couplings(hamiltonian: Operator, n: int) -> sparse.coo_array:
    """The strength of the terms between each two sites."""
    found = {(f[0][0], f[1][0]): abs(c) for c, f in hamiltonian.terms if len(f) == 2 and f[1][0] < n}
    return sparse.coo_array((list(found.values()), np.array(list(found), int).reshape(-1, 2).T), (n, n))


def _loss_rates(decays: Sequence[Any], n: int) -> np.ndarray:
    """Of the decays whose L is a multiple of one site's a."""
    rates = np.zeros(n)
    for decay in decays:
        if len(decay.placed.sites) == 1 and operators.charge(decay.placed, n) == -1:
            ((site, matrix),) = operators.one_site_parts(decay.placed).items()
            rates[site] += decay.rate * abs(matrix[0, 1]) ** 2
    return rates

"""Where the molecules of a chain stand: couplings, neighbours, and the observables that follow from a whole model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from homps_core import checks, operators, states
from homps_core.operators import NUMBER, Integral, Operator, Ratio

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


def separations(n: int, ring: bool = False) -> np.ndarray:
    steps = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return np.minimum(steps, n - steps) if ring else steps


def couplings(shape: str, n: int) -> np.ndarray:
    """V_jk for one of the SHAPES, with 1 between neighbours."""
    steps = separations(n, shape == "ring")
    return (steps > 0 if shape == "dipole" else steps == 1) / np.maximum(steps, 1.0) ** 3


def is_line(matrix: np.ndarray) -> bool:
    """False if some distant sites are coupled about as strongly as nearer ones, or more."""
    strongest = np.array([np.abs(matrix.diagonal(k)).max() for k in range(1, len(matrix))])
    far, weakest_nearer = strongest[1:], np.minimum.accumulate(strongest)[:-1]
    return not np.any((far > NOTICEABLE * strongest.max(initial=0)) & (far >= NO_WEAKER * weakest_nearer))


def neighbours(matrix: np.ndarray, positions: np.ndarray | None, ring: bool) -> list[list[int]]:
    """The ordered pairs of neighbours: the nearest in space, else along the line or ring, else all coupled ones."""
    n = len(matrix)
    if positions is not None:
        distance = np.linalg.norm(positions[:, None] - positions, axis=2) + np.diag(np.full(n, np.inf))
        near = distance <= SAME_SHELL * distance.min(axis=1)
        near = near | near.T
    elif ring or is_line(matrix):
        near = separations(n, ring) == 1
    else:
        near = matrix != 0
    return np.argwhere(near & ~np.eye(n, dtype=bool)).tolist()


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


def _couplings(hamiltonian: Operator, n: int) -> np.ndarray:
    """The strength of the terms between each two sites."""
    matrix = np.zeros((n, n))
    for coefficient, factors in hamiltonian.terms:
        if len(factors) == 2 and factors[1][0] < n:
            matrix[factors[0][0], factors[1][0]] = abs(coefficient)
    return matrix


def _loss_rates(decays: Sequence[Any], n: int) -> np.ndarray:
    """Of the decays whose L is a multiple of one site's a."""
    rates = np.zeros(n)
    for decay in decays:
        if len(decay.placed.sites) == 1 and operators.charge(decay.placed, n) == -1:
            ((site, matrix),) = operators.one_site_parts(decay.placed).items()
            rates[site] += decay.rate * abs(matrix[0, 1]) ** 2
    return rates

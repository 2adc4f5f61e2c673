"""The observables of a chain that follow from the rest of its model, and so are worked out anew for each Model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from homps_core import geometry, operators, states
from homps_core.operators import Integral, Operator, Ratio

NUMBER = np.diag([0, 1 + 0j])
NO_DISTANCE = (
    "the coupling matrix is no line, so msd, which counts in site numbers, is no distance; give positions= to the chain"
)


def numbers(weights: np.ndarray) -> Operator:
    """Σ_j weights[j] a_j†a_j."""
    return Operator(tuple((weight, ((j, NUMBER),)) for j, weight in enumerate(weights)))


@dataclass(frozen=True, eq=False)
class Displacement(Ratio):
    """The mean squared displacement per exciton, from the initial mean position."""

    ring: bool = False

    def of(self, model: Any) -> Operator:
        occupation = states.occupations(model.state)
        excitons, n = occupation.sum(), len(occupation)
        squares = geometry.squared_displacements(occupation if excitons else np.ones(n), model.positions, self.ring)
        share = np.full(n, 1 / (excitons or 1))
        acting = [model.hamiltonian, *(part.placed for part in (*model.baths, *model.drives, *model.disorder))]
        varies = not excitons or bool(model.decays) or any(operators.charge(operator) != 0 for operator in acting)
        distance = model.positions is not None or self.ring or geometry.is_line(_couplings(model.hamiltonian, n))
        caveat = "" if distance else NO_DISTANCE
        return replace(self, terms=numbers(share * squares).terms, count=numbers(share), varies=varies, caveat=caveat)


@dataclass(frozen=True, eq=False)
class Trapped(Integral):
    """What the sites have lost beyond the least of their rates of decay."""

    def of(self, model: Any) -> Operator:
        rates = _loss_rates(model.decays, len(model.dims))
        return Trapped(numbers(rates - rates.min()).terms)


def _couplings(hamiltonian: Operator, n: int) -> np.ndarray:
    """The strength of the terms between each two sites."""
    matrix = np.zeros((n, n))
    for coefficient, factors in hamiltonian.terms:
        if len(factors) == 2:
            matrix[factors[0][0], factors[1][0]] = abs(coefficient)
    return matrix


def _loss_rates(decays: Sequence[Any], n: int) -> np.ndarray:
    """Of the decays whose L is a multiple of one site's a."""
    rates = np.zeros(n)
    for decay in decays:
        if len(decay.placed.sites) == 1 and operators.charge(decay.placed) == -1:
            ((site, matrix),) = operators.one_site_parts(decay.placed).items()
            rates[site] += decay.rate * abs(matrix[0, 1]) ** 2
    return rates

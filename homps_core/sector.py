"""The system states that an equation can reach from its initial state, and its operators among them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from homps_core.equation import Kick
from homps_core.operators import Factors, Operator, collected
from homps_core.states import State

MAX_STATES = 100_000  # they are listed in Python, which would take minutes beyond this
NEGLIGIBLE = 1e-14  # an amplitude of the initial state that is only rounding


class Unfit(ValueError):
    """The direct hierarchy cannot hold this problem."""


class TooLarge(Unfit):
    def __init__(self, reason: str, ways_out: str = "") -> None:
        super().__init__(f"{reason}, too many for direct HOPS; {ways_out}use the MPS (method=mps)")

    def __reduce__(self) -> tuple[Any, ...]:
        return Unfit, self.args  # as it comes back from another process


class Sector:
    """The product states that the `moves` connect to the `seeds`, each a row of site levels."""

    def __init__(self, seeds: np.ndarray, moves: Sequence[Factors], most: float = MAX_STATES) -> None:
        self.index: dict[bytes, int] = {}
        moves = [f for f in moves if any(np.any(m - np.diag(m.diagonal())) for _, m in f)]
        # A move that lowers a site needs that site excited, which spares a long chain from trying all moves.
        needing: dict[int | None, list[Factors]] = {None: []}
        for move in moves:
            needing.setdefault(next((site for site, m in move if not m[:, 0].any()), None), []).append(move)
        found, layers = seeds, []
        while fresh := {state.tobytes(): state for state in found if state.tobytes() not in self.index}:
            self.index.update({key: i for i, key in enumerate(fresh, len(self.index))})
            if len(self.index) > most:
                raise TooLarge(f"the system reaches more than {most:.0f} states")
            layers.append(np.array(list(fresh.values())))
            excited = np.flatnonzero(layers[-1].any(axis=0)).tolist()
            possible = [move for site in (None, *excited) for move in needing.get(site, ())]
            found = np.concatenate([seeds[:0]] + [_apply(move, layers[-1])[0] for move in possible])
        self.states = np.concatenate(layers)

    def __len__(self) -> int:
        return len(self.states)

    def kicked(self, kick: Kick, moves: Sequence[Factors], most: float = MAX_STATES) -> "Sector":
        """The sector in which these states stay after the kick."""
        terms = tuple((abs(c), factors) for operator in kick.operators for c, factors in operator.terms)
        products = [factors for _, factors in collected(Operator(terms)).terms]  # each one once
        if not products:
            return self
        seeds = np.unique(np.concatenate([_apply(factors, self.states)[0] for factors in products]), axis=0)
        return Sector(seeds, [*moves, *(products if kick.repeated else ())], most)

    def elements(self, factors: Factors, origin: "Sector | None" = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of a product of site operators. The columns may be those of another sector."""
        if not factors:
            return np.arange(len(self)), np.arange(len(self)), np.ones(len(self))
        targets, source, value = _apply(factors, (origin or self).states)
        row = np.array([self.index.get(state.tobytes(), -1) for state in targets], int)
        return row[row >= 0], source[row >= 0], value[row >= 0]

    def matrix(self, operator: Operator, origin: "Sector | None" = None) -> sparse.coo_array:
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
        for coefficient, factors in operator.terms:
            rows, columns, values = self.elements(factors, origin)
            parts.append((rows, columns, coefficient * values))
        rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = values != 0
        return sparse.coo_array((values[kept], (rows[kept], columns[kept])), (len(self), len(origin or self)))

    def vector(self, tensors: list[np.ndarray]) -> np.ndarray:
        """An MPS that lies within the sector."""
        occupied, amplitudes = _amplitudes(tensors)
        vector = np.zeros(len(self), complex)
        vector[[self.index[state.tobytes()] for state in occupied]] = amplitudes
        return vector


def reached(state: State, moves: Sequence[Factors], most: float = MAX_STATES) -> Sector:
    """The sector of an initial state. Raises TooLarge beyond `most` states."""
    return Sector(np.concatenate([_amplitudes(tensors, most)[0] for tensors in state.components]), moves, most)


def _apply(factors: Factors, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The states that a product leads to, the number of the state that each came from, and the matrix elements."""
    source = np.arange(len(states))
    value = np.ones(len(states), complex)
    for site, matrix in factors:
        moved = np.flatnonzero(np.take(matrix.any(axis=0), states[:, site]))
        level, which = np.nonzero(matrix[:, states[moved, site]])
        which = moved[which]
        source = source[which]
        value = value[which] * matrix[level, states[which, site]]
        states = states[which]
        states[:, site] = level
    return states, source, value


def _amplitudes(tensors: list[np.ndarray], most: float = MAX_STATES) -> tuple[np.ndarray, np.ndarray]:
    """The product states that an MPS contains, and their amplitudes."""
    states = np.zeros((1, 0), np.int16)
    partial = np.ones((1, 1))
    for tensor in tensors:
        grown = np.einsum("sa,anb->snb", partial, tensor)
        which, level = np.nonzero(np.abs(grown).max(axis=2) > NEGLIGIBLE)
        if len(which) > most:
            raise TooLarge(f"the initial state has more than {most:.0f} components")
        states = np.c_[states[which], level.astype(np.int16)]
        partial = grown[which, level]
    return states, partial[:, 0]

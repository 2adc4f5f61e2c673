"""The system states that an equation can reach from its initial state, and its operators among them.

A product state is the list of its excitations, each the number site × LEVELS + level, padded with zeros. All products
of site operators are applied to all states at once, so the work grows as the number of matrix elements.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from homps_core.model.operators import Factors, Operator, Term, collected
from homps_core.model.states import State
from homps_core.path.equation import Kick

MAX_STATES = 100_000  # Each of the direct hierarchy's choices looks at them all.
LEVELS = 2**20  # more than any site has
AT_ONCE = 2**20  # excitations that are worked on together, which bounds the memory
NEGLIGIBLE = 1e-14  # an amplitude of the initial state that is only rounding


class Unfit(ValueError):
    """The direct hierarchy cannot hold this problem."""


class TooLarge(Unfit):
    def __init__(self, reason: str, ways_out: str = "") -> None:
        super().__init__(f"{reason}, too many for direct HOPS; {ways_out}use the MPS (method=mps)")

    def __reduce__(self) -> tuple[Any, ...]:
        return Unfit, self.args  # as it comes back from another process


class Elements(NamedTuple):
    """Those of some products of site operators."""

    product: np.ndarray  # its number
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


class Products:
    """Products of site operators, as arrays. Short ones are filled up with a factor 1 on no site."""

    def __init__(self, products: Sequence[Factors], with_diagonal: bool = True) -> None:
        matrices, by_identity, by_content = [np.ones((1, 1), complex)], {}, dict[bytes, int]()
        for matrix in {id(matrix): matrix for factors in products for _, matrix in factors}.values():
            by_identity[id(matrix)] = by_content.setdefault((matrix + 0j).tobytes(), len(matrices))
            matrices += [matrix] * (by_identity[id(matrix)] == len(matrices))
        lengths = np.array([len(factors) for factors in products], int)
        present = np.arange(lengths.max(initial=1)) < lengths[:, None]
        self.sites, which = np.full(present.shape, -1), np.zeros(present.shape, int)
        self.sites[present] = [site for factors in products for site, _ in factors]
        which[present] = [by_identity[id(matrix)] for factors in products for _, matrix in factors]

        # All matrices stand side by side in one, and each factor knows where its columns begin.
        height = max(map(len, matrices))
        padded = (sparse.csc_array(np.pad(matrix, ((0, height - len(matrix)), (0, 0)))) for matrix in matrices)
        self.matrices = sparse.hstack(list(padded), format="csc")
        self.offsets = np.cumsum([0, *map(len, matrices)])[which]

        # A product that needs a site excited is tried only on the states that have it so. The others count as site −1.
        needs = np.array([not matrix[:, 0].any() for matrix in matrices])[which]
        needed = np.where(needs.any(axis=1), self.sites[np.arange(len(needs)), needs.argmax(axis=1)], -1)
        moves = np.array([np.count_nonzero(m) > np.count_nonzero(m.diagonal()) for m in matrices])[which].any(axis=1)
        wanted = np.flatnonzero(moves | with_diagonal)
        self.order = wanted[np.argsort(needed[wanted], kind="stable")]
        self.needed = needed[self.order]
        self.most_alike = np.bincount(self.needed + 1).max(initial=1)

    def apply(self, states: np.ndarray) -> Iterator[Elements]:
        """In parts. In place of a row, each element has the state that it leads to."""
        width = states.shape[1]
        step = max(1, AT_ONCE // (self.most_alike * (width + 1) ** 2))
        for first in range(0, len(states), step):
            some = states[first : first + step]
            source, place = np.argwhere(np.column_stack([some, np.ones(len(some))])).T  # the last place is for site −1
            source += first
            sites = np.where(place < width, states[source, place % width] // LEVELS, -1)
            pair, at = _ranges(np.searchsorted(self.needed, sites), np.searchsorted(self.needed, sites, "right"))
            product, source = self.order[at], source[pair]

            targets, value = states[source], np.ones(len(source), complex)
            for factor in range(len(self.sites.T)):
                site = self.sites[product, factor]
                here = targets // LEVELS == site[:, None]
                column = self.offsets[product, factor] + np.sum(targets * here, axis=1) % LEVELS
                pair, at = _ranges(self.matrices.indptr[column], self.matrices.indptr[column + 1])
                level = self.matrices.indices[at]
                targets = np.column_stack([(targets * ~here)[pair], (site[pair] * LEVELS + level) * (level > 0)])
                product, source, value = product[pair], source[pair], value[pair] * self.matrices.data[at]
            yield Elements(product, targets, source, value)


class Sector:
    """The product states that the `moves` connect to the `seeds`."""

    def __init__(self, seeds: np.ndarray, moves: Sequence[Factors], most: float = MAX_STATES) -> None:
        products, seen = Products(moves, with_diagonal=False), set[int]()

        def unseen(states: np.ndarray) -> np.ndarray:
            keys, first = np.unique(_keys(states), return_index=True)
            fresh = np.sort(first[np.array([key not in seen for key in keys.tolist()], bool)])
            seen.update(keys.tolist())
            if len(seen) > most:
                raise TooLarge(f"the system reaches more than {most:.0f} states")
            return states[fresh]

        layers = [_joined([unseen(seeds)])]
        while len(layers[-1]):
            layers.append(_joined([unseen(part.row) for part in products.apply(layers[-1])]))

        # States that differ only on the last sites stand side by side, so that a term acts on neighbours alike.
        states = _joined(layers)
        ascending = np.sort(np.where(states, states, np.iinfo(states.dtype).max), axis=1)
        self.states = states[np.lexsort(ascending.T[::-1])]
        keys = _keys(self.states)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def __len__(self) -> int:
        return len(self.states)

    def numbers(self, states: np.ndarray) -> np.ndarray:
        """Of these states in the sector, or −1."""
        keys = _keys(states)
        at = np.searchsorted(self._keys, keys) % len(self)
        return np.where(self._keys[at] == keys, self._order[at], -1)

    def kicked(self, kick: Kick, moves: Sequence[Factors], most: float = MAX_STATES) -> "Sector":
        """The sector in which these states stay after the kick."""
        terms = tuple((abs(c), factors) for operator in kick.operators for c, factors in operator.terms)
        products = [factors for _, factors in collected(Operator(terms)).terms]  # each one once
        if not products:
            return self
        seeds = _joined([part.row for part in Products(products).apply(self.states)])
        return Sector(seeds, [*moves, *(products if kick.repeated else ())], most)

    def elements(self, terms: Sequence[Term], origin: "Sector | None" = None) -> Elements:
        """Those that are not zero, term by term. The columns may be those of another sector."""
        coefficients, parts = np.array([c for c, _ in terms], complex), []
        for product, targets, column, value in Products([f for _, f in terms]).apply((origin or self).states):
            part = Elements(product, self.numbers(targets), column, coefficients[product] * value)
            parts.append([array[(part.row >= 0) & (part.value != 0)] for array in part])
        found = Elements._make(map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(found.product, kind="stable")
        return Elements._make(array[order] for array in found)

    def matrix(self, operator: Operator, origin: "Sector | None" = None) -> sparse.coo_array:
        _, rows, columns, values = self.elements(operator.terms, origin)
        return sparse.coo_array((values, (rows, columns)), (len(self), len(origin or self)))

    def vector(self, tensors: list[np.ndarray]) -> np.ndarray:
        """An MPS that lies within the sector."""
        occupied, amplitudes = _amplitudes(tensors)
        vector = np.zeros(len(self), complex)
        vector[self.numbers(occupied)] = amplitudes
        return vector


def reached(state: State, moves: Sequence[Factors], most: float = MAX_STATES) -> Sector:
    """The sector of an initial state. Raises TooLarge beyond `most` states."""
    return Sector(_joined([_amplitudes(tensors, most)[0] for tensors in state.components]), moves, most)


def from_levels(levels: np.ndarray) -> np.ndarray:
    """The states that have these levels, as (state, site)."""
    return _joined([(np.arange(levels.shape[1]) * LEVELS + levels) * (levels > 0)])


def to_levels(states: np.ndarray, sites: int) -> np.ndarray:
    levels = np.zeros((len(states), sites), np.int16)
    which, place = np.nonzero(states)
    levels[which, states[which, place] // LEVELS] = states[which, place] % LEVELS
    return levels


def _ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For all numbers in all these ranges, which range each is in, and the number."""
    lengths = stops - starts
    which = np.repeat(np.arange(len(lengths)), lengths)
    return which, np.arange(len(which)) + (stops - np.cumsum(lengths))[which]


def _keys(states: np.ndarray) -> np.ndarray:
    """The sum of a random-looking integer for each excitation (SplitMix64), whatever their order."""
    z = states.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.sum(z ^ (z >> np.uint64(31)), axis=1)


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Lists of states as one, with no more padding than they need."""
    width = max(int(np.count_nonzero(part, axis=1).max(initial=1)) for part in parts)
    states, first = np.zeros((sum(map(len, parts)), width), np.int64), 0
    for part in parts:
        states[first : first + len(part), : part.shape[1]] = -np.sort(-part, axis=1)[:, :width]
        first += len(part)
    return states


def _amplitudes(tensors: list[np.ndarray], most: float = MAX_STATES) -> tuple[np.ndarray, np.ndarray]:
    """The product states that an MPS contains, and their amplitudes."""
    states = np.zeros((1, 1), np.int64)
    partial = np.ones((1, 1))
    for site, tensor in enumerate(tensors):
        grown = (partial @ tensor.reshape(len(tensor), -1)).reshape(len(partial), *tensor.shape[1:])
        which, level = np.nonzero(np.any(np.abs(grown) > NEGLIGIBLE, axis=2))
        if len(which) > most:
            raise TooLarge(f"the initial state has more than {most:.0f} components")
        states, partial = states[which], grown[which, level]
        if level.any():
            states = _joined([np.column_stack([states, (site * LEVELS + level) * (level > 0)])])
    return states, partial[:, 0]

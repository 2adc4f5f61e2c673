"""Two exact simplifications of a model: a rotating frame for optical energies, and loss without noise.

Both read the `moves`, the system's factors in each term of the equation, and so they follow an edit of it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from homps_core.model.operators import Factors, Operator, one_site_parts
from homps_core.path.sector import Sector, TooLarge, reached, to_levels
from models import Model

ROUNDING = 1e-9  # the relative size of what counts as zero after a projection
ITERATIONS = 20  # Each shrinks what breaks a condition by ROUNDING over its eigenvalue, which is (π/n)² on a chain.
LONGEST_SPLIT = 3  # factors; a longer product could fall into exponentially many frequencies
MOST_STATES = 3000  # that are searched, which then takes a second or so


class Frame:
    """The frame that turns with Q = Σ_j diag(q_j), a sum of energies of the sites' levels.

    Q is the closest to the diagonal of H among those that every move conserves and that each decay or pulse changes
    by one amount. For a chain that is the mean site energy times the number of excitons, and for a matrix the mean
    energy of each of its blocks. Taking Q out of H then changes nothing but the phases of what is measured.
    """

    def __init__(
        self, model: Model, moves: Sequence[Factors], measured: Sequence[Operator], pulses: Sequence[Operator] = ()
    ) -> None:
        local = one_site_parts(model.hamiltonian)
        q = np.concatenate([local[j].diagonal().real if j in local else np.zeros(d) for j, d in enumerate(model.dims)])
        starts = np.cumsum([0, *model.dims])
        if q.any():
            long = [[f] for operator in measured for _, f in operator.terms if len(f) > LONGEST_SPLIT]
            jumps = [[f for _, f in each.terms] for each in (*(decay.placed for decay in model.decays), *pulses)]
            # The empty product changes Q by nothing, and so must every move.
            conditions = _conditions([[(), *moves], *jumps, *long], starts)
            q = _nearest_solution(conditions, q)
        self.resolution = ROUNDING * np.abs(q).max()
        self.levels = [part - part[0] for part in np.split(q, starts[1:-1])]
        self.levels = [np.where(np.abs(part) > self.resolution, part, 0) for part in self.levels]

    def rotated(self, model: Model) -> Model:
        shifts = Operator(tuple((-1.0, ((j, np.diag(q) + 0j),)) for j, q in enumerate(self.levels) if q.any()))
        return replace(model, hamiltonian=model.hamiltonian + shifts) if shifts.terms else model

    def parts(self, operator: Operator) -> dict[float, Operator]:
        """The parts that change Q by one frequency ω each. In the frame, such a part lacks its factor e^{iωt}."""
        if not self.resolution:
            return {0.0: operator}
        found: dict[float, list] = {}
        for coefficient, factors in operator.terms:
            for pieces in product(*(self._pieces(*factor) for factor in factors)):
                omega = sum(change for change, _ in pieces)
                omega = next((known for known in (0.0, *found) if abs(known - omega) <= self.resolution), omega)
                found.setdefault(omega, []).append((coefficient, tuple(factor for _, factor in pieces)))
        return {omega: Operator(tuple(terms)) for omega, terms in found.items()} or {0.0: Operator()}

    def energies(self, basis: np.ndarray) -> np.ndarray:
        """Q in each of these product states, which are rows of site levels."""
        return sum((q[levels] for q, levels in zip(self.levels, basis.T, strict=False)), np.zeros(len(basis)))

    def _pieces(self, site: int, matrix: np.ndarray) -> list[tuple[float, tuple[int, np.ndarray]]]:
        q = self.levels[site] if site < len(self.levels) else np.zeros(len(matrix))  # a marker is at rest
        changes = np.subtract.outer(q, q)
        pieces = []
        while matrix.any():
            change = changes[matrix != 0][0]
            alike = np.abs(changes - change) <= self.resolution
            pieces.append((float(change), (site, matrix * alike)))
            matrix = matrix * ~alike
        return pieces


class Turning:
    """Operators as their parts of one frequency each, which are what the engine measures in the frame."""

    def __init__(self, frame: Frame, operators: Sequence[Operator]) -> None:
        parts = [frame.parts(operator) for operator in operators]
        self.parts = [part for each in parts for part in each.values()]
        self.frequencies = np.array([omega for each in parts for omega in each])
        self.starts = np.cumsum([0, *map(len, parts[:-1])])

    def at_rest(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """From (..., time, part) in the frame to (..., time, operator)."""
        if not self.frequencies.any():
            return values
        return np.add.reduceat(values * np.exp(1j * np.outer(times, self.frequencies)), self.starts, axis=-1)


def _conditions(groups: list[list[Factors]], starts: np.ndarray) -> sparse.csr_array:
    """Rows r with r·q = 0 if all elements of all products in a group change Q by the same amount."""
    rows: set[tuple[tuple[int, int], ...]] = set()  # each a list of (level reached, level left), whose changes add up
    known: dict[tuple[int, int], tuple[int, int]] = {}

    def jump(site: int, matrix: np.ndarray) -> tuple[int, int]:
        if (site, id(matrix)) not in known:
            first, *others = map(tuple, (starts[site] + np.argwhere(matrix)).tolist() or [[0, 0]])
            rows.update((other, first[::-1]) for other in others)
            known[site, id(matrix)] = first
        return known[site, id(matrix)]

    for group in groups:
        jumps = [tuple(jump(*factor) for factor in factors) for factors in group]
        rows.update(each + tuple(pair[::-1] for pair in jumps[0]) for each in jumps[1:])
    entries = [(sign, i, level) for i, row in enumerate(rows) for a, b in row for sign, level in ((1, a), (-1, b))]
    signs, row_numbers, columns = np.array(entries, int).reshape(-1, 3).T
    return sparse.csr_array((signs.astype(float), (row_numbers, columns)), (len(rows), starts[-1]))


def _nearest_solution(conditions: sparse.csr_array, q: np.ndarray) -> np.ndarray:
    """Project q onto the null space of the conditions, by inverse iteration."""
    square = (conditions.T @ conditions).tocsc()
    solve = splu(square + ROUNDING * sparse.eye_array(len(q), format="csc")).solve
    for _ in range(ITERATIONS):
        q = q - solve(conditions.T @ (conditions @ q))
    return q


def searched(model: Model, moves: Sequence[Factors], kicks: Sequence[Operator]) -> tuple[Sector | None, list[Factors]]:
    """The states that the model reaches, unless they are very many, and all the moves that lead there."""
    jumps = [decay.placed for decay in model.decays]
    more = [*kicks, *jumps, *(jump.dagger() * jump for jump in jumps)]
    moves = [*moves, *(factors for operator in more for c, factors in operator.terms if c)]
    try:
        return reached(model.state, moves, MOST_STATES), moves
    except TooLarge:
        return None, moves


class Sink(NamedTuple):
    """A state that nothing leaves, and the decays that lead only there."""

    levels: np.ndarray  # of each site
    rate: Operator  # Σ Γ L†L


def loss_without_noise(model: Model, moves: Sequence[Factors], kicks: Sequence[Operator]) -> tuple[Model, list[Sink]]:
    """The model without the decays that lead into a sink, and those sinks.

    Such a decay needs no noise: the trajectory loses weight, and the weight that is lost sits in the sink.
    """
    sector, moves = searched(model, moves, kicks) if model.decays else (None, [])
    if sector is None:
        return model, []
    noisy = []
    rates: dict[int, Operator] = {}
    for decay in model.decays:
        ends = np.unique(sector.matrix(decay.rate * decay.placed).row)
        if len(ends) == 1 and (ends[0] in rates or _stays(sector.states[ends], moves)):
            rates[ends[0]] = rates.get(ends[0], Operator()) + decay.rate * decay.placed.dagger() * decay.placed
        elif len(ends):
            noisy.append(decay)
    levels = to_levels(sector.states[list(rates)], len(model.dims))
    return replace(model, decays=noisy), list(map(Sink, levels, rates.values()))


def _stays(state: np.ndarray, moves: Sequence[Factors]) -> bool:
    try:
        Sector(state, moves, most=1)
    except TooLarge:
        return False
    return True


def is_at_rest(model: Model, moves: Sequence[Factors]) -> bool:
    """Whether the initial state is a product that stays as it is, and that no L acts on."""
    tensors = model.state.components[0]
    if len(model.state.weights) > 1 or any(len(tensor) > 1 for tensor in tensors):
        return False

    def kills(factors: Factors) -> bool:
        return any(not np.any(m @ tensors[j].ravel()) for j, m in factors)

    def keeps(factors: Factors) -> bool:
        images = [np.outer(m @ tensors[j].ravel(), tensors[j].ravel()) for j, m in factors]
        return kills(factors) or all(np.array_equal(image, image.T) for image in images)

    return all(map(keeps, moves)) and all(kills(f) for operator in model.couplings for c, f in operator.terms if c)


def basis(model: Model, moves: Sequence[Factors]) -> np.ndarray | None:
    """The states that the system can reach, as rows of site levels with site 0 counting fastest. None if very many."""
    try:
        found = to_levels(reached(model.state, moves, MOST_STATES).states, len(model.dims))
    except TooLarge:
        return None
    return found[np.lexsort(found.T)]

"""The direct hierarchy: the paper's Eq. 7 with Σ n_k ≤ depth, as one sparse matrix on (hierarchy index, system state).

To `homps.evolve` it is a single tensor between bonds of dimension 1. The system states are those that the equation
can reach from the initial state, so a chain is solved in the sector of its number of excitons.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement, groupby
from typing import NamedTuple

import numpy as np

from homps_core import memory
from homps_core.equation import CONSTANT, Equation
from homps_core.jit import inlined, kernel
from homps_core.local import ELEMENT, Generator
from homps_core.operators import Factors, Operator
from homps_core.record import TOP_LEVEL
from homps_core.sector import MAX_STATES, Sector, TooLarge, reached
from homps_core.states import State
from homps_core.tensors import clear, copy_into, empty, norm2, scale

BYTES_PER_ELEMENT = 200  # of the sparse generator, at the peak of its assembly
ELEMENTS_PER_QUANTUM = 5  # b†b, b†, b and ⟨L†⟩b, for an L with up to two elements a row
STRETCH = 256  # rows whose part of Ψ stays in the first-level cache
GAIN = np.dtype([("place", "u4"), ("field", "u4"), ("value", "c16")])
PROBE = np.dtype([("operator", "u8"), ("row", "u4"), ("col", "u4"), ("value", "c16")])


class DirectPlan(NamedTuple):
    """G as its non-zero elements. Those that change in time come first, and each adds value × field of its gains."""

    elements: np.ndarray
    changing: int
    gains: np.ndarray
    probes: np.ndarray  # the elements of the measured operators, in their order
    states: int  # of the system; ψ⁰ is the beginning of Ψ
    deepest: int  # where the last tier begins
    size: int
    tolerance: float


class Direct(NamedTuple):
    plan: DirectPlan
    tensor: np.ndarray  # (1, size, 1)
    generator: Generator
    log: np.ndarray


def _probes(sector: Sector, operators: Sequence[Operator]) -> np.ndarray:
    matrices = enumerate(map(sector.matrix, operators))
    pieces = [_records(PROBE, operator=number, row=m.row, col=m.col, value=m.data) for number, m in matrices]
    return np.concatenate(pieces)


def _records(dtype: np.dtype, **columns: np.ndarray | int) -> np.ndarray:
    records = np.zeros(np.shape(columns["value"]), dtype)
    for name, column in columns.items():
        records[name] = column
    return records


class Hierarchy:
    """The index vectors n with Σ n_k ≤ depth and n_k ≤ n_max, tier by tier."""

    def __init__(self, modes: int, depth: int, n_max: int) -> None:
        index: dict[tuple[int, ...], int] = {}
        steps: list[list[tuple[int, int, int]]] = [[] for _ in range(modes)]
        for total in range(min(depth, modes * n_max) + 1):
            self.deepest = max(len(index), 1)  # where the last tier begins; ψ⁰ alone is no top level
            for quanta in combinations_with_replacement(range(modes), total):  # the mode of each quantum
                counts = [(k, len(list(run))) for k, run in groupby(quanta)]
                if all(n <= n_max for _, n in counts):
                    index[quanta] = len(index)
                    for k, n in counts:
                        at = quanta.index(k)
                        steps[k].append((index[quanta], index[quanta[:at] + quanta[at + 1 :]], n))
        self.members = len(index)
        self._ladders = [np.array(step).T for step in steps]  # rows (member, member with one quantum fewer, n)

    def elements(self, factors: Factors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of the identity, or of an operator that moves one mode by at most one level."""
        everyone = np.arange(self.members)
        if not factors:
            return everyone, everyone, np.ones(self.members)
        mode, matrix = factors[0]
        if len(factors) > 1 or np.triu(matrix, 2).any() or np.tril(matrix, -2).any():
            raise ValueError("direct HOPS takes terms that move one mode by at most one level; use the MPS")
        upper, lower, n = self._ladders[mode]
        unexcited = np.setdiff1d(everyone, upper) if matrix[0, 0] else everyone[:0]
        rows = np.r_[upper, upper, lower, unexcited]
        columns = np.r_[upper, lower, upper, unexcited]
        values = np.r_[matrix[n, n], matrix[n, n - 1], matrix[n - 1, n], np.full(len(unexcited), matrix[0, 0])]
        return rows[values != 0], columns[values != 0], values[values != 0]


def _refuse_if_too_large(modes: int, depth: int, states: int, system_elements: int, most_elements: float) -> None:
    members = float(np.prod(1 + modes / np.arange(1.0, depth + 1)))
    excited = modes * depth / (modes + depth)  # the mean number of modes that hold any quanta
    elements = members * (system_elements + ELEMENTS_PER_QUANTUM * states * excited)
    if elements > min(most_elements, memory.available() / 2 / BYTES_PER_ELEMENT):
        needs = f"{members * states:.3g} equations and about {elements * BYTES_PER_ELEMENT / 1e9:.3g} GB"
        raise TooLarge(f"depth {depth} with {modes} modes needs {needs}")


class DirectEngine:
    """Prepares the arrays of a direct run. It raises TooLarge beyond half the memory, or beyond `most_elements`."""

    variant = __name__
    opening = np.ones(1)
    bonds = 0

    def __init__(
        self,
        equation: Equation,
        state: State,
        measured: Sequence[Operator],
        kicks: Sequence[Operator],
        depth: int,
        tolerance: float,
        most_elements: float,
    ) -> None:
        row = equation.row
        site_of = {position: s for s, position in enumerate(row.sites)}
        mode_of = {p: k for k, p in enumerate(p for p in range(len(row.dims)) if p not in site_of)}
        on_system = [tuple((site_of[p], m) for p, m in f if p in site_of) for _, f in equation.terms]
        on_modes = [tuple((mode_of[p], m) for p, m in f if p in mode_of) for _, f in equation.terms]

        moves = on_system + [factors for kick in kicks for _, factors in kick.terms]
        most_states = min(MAX_STATES, most_elements / max(len(moves), 1))
        sector = reached(state, moves, most_states)
        states = len(sector.states)
        parts = [sector.elements(factors) for factors in on_system]
        system_elements = sum(len(part[0]) for part, modes in zip(parts, on_modes, strict=True) if not modes)
        _refuse_if_too_large(len(mode_of), depth, states, system_elements, most_elements)
        hierarchy = Hierarchy(len(mode_of), depth, max((row.dims[p] - 1 for p in mode_of), default=1))
        size = hierarchy.members * states

        pieces = [(np.zeros(0, int), np.zeros(0, complex), np.zeros(0, int))]
        for (c, _), field, part, modes in zip(equation.terms, equation.fields, parts, on_modes, strict=True):
            ladder = hierarchy.elements(modes)
            rows, columns = (np.add.outer(ladder[i] * states, part[i]).ravel() for i in (0, 1))
            pieces.append((rows * size + columns, c * np.outer(ladder[2], part[2]).ravel(), np.full(len(rows), field)))
        keys, values, fields = (np.concatenate(piece) for piece in zip(*pieces, strict=True))

        elements, changing, gains = _assemble(keys, values, fields, size)
        deepest = hierarchy.deepest * states
        self.plan = DirectPlan(elements, changing, gains, _probes(sector, measured), states, deepest, size, tolerance)
        self.starts = np.array([sector.vector(tensors) for tensors in state.components])
        self._kicks = [sector.matrix(kick).tocsr() for kick in kicks]

    def kicked(self, vector: np.ndarray, number: int) -> np.ndarray:
        """The state with one of the `kicks` applied to the whole hierarchy."""
        return (self._kicks[number] @ vector.reshape(-1, self.plan.states).T).T.flatten()


def _assemble(
    keys: np.ndarray, values: np.ndarray, fields: np.ndarray, size: int
) -> tuple[np.ndarray, int, np.ndarray]:
    """Add up the contributions with equal keys, row × size + column, into the first three members of a DirectPlan."""
    keys, place = np.unique(keys, return_inverse=True)
    varies = fields != CONSTANT
    constant = np.zeros(len(keys), complex)
    np.add.at(constant, place[~varies], values[~varies])
    fixed = np.ones(len(keys), bool)
    fixed[place[varies]] = False

    # Sums into one row must wait for one another, so within each stretch of rows the order goes by diagonals.
    rows, columns = np.divmod(keys, size)
    order = np.lexsort((columns - rows, rows // STRETCH, fixed))
    elements = _records(ELEMENT, row=rows[order], col=columns[order], value=constant[order])
    gains = _records(GAIN, place=np.argsort(order)[place[varies]], field=fields[varies], value=values[varies])
    return elements, int(np.count_nonzero(~fixed)), gains[np.argsort(gains["place"], kind="stable")]


@kernel
def begin(plan: DirectPlan, start: np.ndarray, fields: np.ndarray, log: np.ndarray) -> Direct:
    """`start` is the whole of Ψ, or ψ⁰ alone."""
    tensor = empty(1, plan.size, 1)
    clear(tensor)
    copy_into(start, tensor)
    none = empty(0, 1, 1)
    room = np.empty((3, 1, plan.size, 1), np.complex128)
    return Direct(plan, tensor, Generator(none, plan.elements.copy(), np.empty(0, np.int64), none, room), log)


@inlined
def normalise(state: Direct) -> tuple[float, float]:
    """Scale Ψ so that ‖ψ⁰‖ = 1. Returns the former ‖ψ⁰‖ and the new ‖Ψ‖."""
    plan, vector = state.plan, state.tensor[0]
    norm = np.sqrt(norm2(vector[: plan.states]))
    scale(state.tensor, 1 / norm)
    top = norm2(vector[plan.deepest :])
    state.log[TOP_LEVEL] = max(state.log[TOP_LEVEL], top)
    return norm, np.sqrt(top + norm2(vector[: plan.deepest]))


@inlined
def observe(state: Direct, values: np.ndarray, bonds: np.ndarray) -> None:
    """Fill in the first len(values) expectation values."""
    clear(values)
    for probe in state.plan.probes:
        if probe["operator"] >= len(values):
            break
        bra = np.conj(state.tensor.flat[probe["row"]])
        values[probe["operator"]] += bra * probe["value"] * state.tensor.flat[probe["col"]]


@inlined
def insert_fields(state: Direct, fields: np.ndarray) -> None:
    """Bring the generator up to date."""
    plan, elements = state.plan, state.generator.site
    for i in range(plan.changing):
        elements[i]["value"] = plan.elements[i]["value"]
    for gain in plan.gains:
        elements[gain["place"]]["value"] += gain["value"] * fields[gain["field"]]


@kernel
def finish(state: Direct) -> np.ndarray:
    """The state as `begin` takes it."""
    return state.tensor.reshape(-1)

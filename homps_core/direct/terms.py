"""The equation as sparse matrices among the system's states, for a step of length h.

G = A + F + D + B. The terms in the system alone are A if they are constant, and F if they carry a field. D is the
damping of the modes. B links a member to those with one quantum more or fewer, through U_k b_k† and V_k b_k.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from homps_core.model.operators import Operator
from homps_core.path.equation import CONSTANT, Equation
from homps_core.path.sector import Sector, Unfit

# One element of a matrix, which is value × fields[field]. The label is the number of its mode or of its observable.
ELEMENT = np.dtype([("row", "u4"), ("col", "u4"), ("label", "u4"), ("field", "u4"), ("value", "c16")])

# The matrices, in the order in which a table holds them:
HALF_TURN, WHOLE_TURN = 0, 1  # for exp(hA/2) and exp(hA), transposed; see `Series`
DIAGONAL, OFF_DIAGONAL = 2, 3  # of F
RAISING, LOWERING = 4, 5  # the U_k, and the V_k transposed, element for element at the same places
MEANS, OBSERVABLES = 6, 7  # what is measured on every step, and at the output times
SPREADING = 8  # the amplitude that can pass from one state to another before the states are chosen again
MATRICES = 9

STIFFEST = 2.0  # the largest Re ν h that a step tells from a faster decay; see `over_a_step`
SERIES_PHASE = 2.0  # A Taylor series of A is summed for at most this ‖hA‖ at a time.
MOST_FILLED = 2**18  # elements; a larger exponential would no longer stay in the processor's cache
MANY = 64  # So many small things alike may each be left out on its own account; see `crowding`.
ALIKE = 1e-9  # weights that differ by this share are equal but for rounding
FIELD_PHASE = 0.5  # the radians by which a field is taken to move a state in one step, as it is not known beforehand


class Terms(NamedTuple):
    nu: np.ndarray  # of each mode
    system: np.ndarray  # the elements of A and F
    raising: np.ndarray
    lowering: np.ndarray
    shifts: np.ndarray  # the parts of the V_k that are numbers, such as ⟨L†⟩, as elements without row and column
    lifts: np.ndarray  # the same of the U_k


class Series(NamedTuple):
    """An exponential as factor × (Σ_k M^k/k!)^pieces, with k up to `order` and the matrix M in the table."""

    order: int
    pieces: int
    factor: complex


class Table(NamedTuple):
    """Sparse matrices by column. Column j of matrix m begins at elements[starts[m × states + j]]."""

    starts: np.ndarray
    elements: np.ndarray


def elements(rows: Any, columns: Any, label: Any, field: Any, values: Any) -> np.ndarray:
    found = np.zeros(len(values), ELEMENT)
    for name, part in zip(ELEMENT.names or (), (rows, columns, label, field, values), strict=True):
        found[name] = part
    return found


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, ELEMENT), *parts], dtype=ELEMENT)


def sort_terms(equation: Equation, sector: Sector) -> Terms:
    row = equation.row
    nu = np.zeros(len(row.dims) - len(row.sites), complex)
    changes = {(m + 0j).tobytes(): n for m, n in ((row.lower, -1), (row.lower.T @ row.lower, 0), (row.lower.T, 1))}
    numbers: dict[int, list[np.ndarray]] = {-1: [], 1: []}
    terms, labels = [], []  # a label is the term's change of quanta, its mode and its field
    for (c, _), (on_system, on_modes), field in zip(equation.terms, equation.parted, equation.fields, strict=True):
        mode, matrix = on_modes[0] if len(on_modes) == 1 else (0, None)
        change = changes.get((matrix + 0j).tobytes()) if matrix is not None else None
        if not on_system and change:
            numbers[change].append(elements(0, 0, mode, field, [c]))
        elif not on_system and field == CONSTANT and change == 0:
            nu[mode] -= c
        elif on_modes and not change:
            raise Unfit("direct HOPS takes terms with one b or one b†, or b†b alone; use the MPS (method=mps)")
        else:
            terms.append((c, on_system))
            labels.append((change or 0, mode, field))

    found = sector.elements(terms)
    quanta, modes, fields = np.array(labels, int).reshape(-1, 3)[found.product].T
    together = elements(found.row, found.column, modes, fields, found.value)
    system, raising, lowering = (together[quanta == n] for n in (0, 1, -1))
    return Terms(nu, system, raising, lowering, joined(numbers[-1]), joined(numbers[1]))


def over_a_step(terms: Terms, h: float, states: int) -> Terms:
    """The terms with which a split step gives each mode the memory that it has in continuous time.

    The noise acts through its average over each step. So the modes must carry the same double averages of
    α = d e^{−νt}, which are the coefficients of QUAPI (Makri, Makarov, JCP 102, 4600). Between different steps those
    are α(t) times s², with s = sinh(νh/2)/(νh/2), so each link gains a factor s. What is then lacking within one step
    becomes a term V U in the system alone. Pure dephasing is thus exact for any h.

    s grows without bound for a mode that decays within a step. Such a mode is given a slower decay, and links that
    keep ∫ t α dt as it was.
    """
    x = terms.nu * h
    slower = x.real.clip(max=STIFFEST) + 1j * x.imag
    slow = np.abs(x) < 1e-4
    x, safe = np.where(slow, 1, x), np.where(slow, 1, slower)
    s = np.where(slow, 1, 2 * np.sinh(safe / 2) / x)
    lacking = h * np.where(slow, -slower / 6, (x - np.sinh(safe)) / x**2)

    # A number in V_k counts only where U_k leads.
    up, down = terms.raising, terms.lowering
    reached = sparse.csr_array((np.ones(len(up)), (up["label"], up["row"])), (len(x), states))
    which, state = reached[terms.shifts["label"]].nonzero()
    numbers = terms.shifts[which]
    down = joined([down, elements(state, state, numbers["label"], numbers["field"], numbers["value"])])
    up = up[up["field"] == CONSTANT]

    # V U, summed over the pairs of a mode and a state in between, and kept apart by field.
    between = np.r_[down["label"].astype(int) * states + down["col"], up["label"].astype(int) * states + up["row"]]
    inner = np.unique(between, return_inverse=True)[1]
    ends, outer = np.unique(down["field"].astype(int) * states + down["row"], return_inverse=True)
    v = sparse.csr_array((down["value"], (outer, inner[: len(down)])), (len(ends), len(inner)))
    u = sparse.csr_array((lacking[up["label"]] * up["value"], (inner[len(down) :], up["col"])), (len(inner), states))
    local = (v @ u).tocoo()
    field, row = np.divmod(ends[local.row], states)
    system = joined([terms.system, elements(row, local.col, 0, field, local.data)])

    links = [part.copy() for part in (terms.raising, terms.lowering, terms.shifts, terms.lifts)]
    for part in links:
        part["value"] *= s[part["label"]]
    return Terms(slower / h, system, *links)


def exponential(matrix: sparse.csr_array, tolerance: float) -> tuple[sparse.csr_array, Series]:
    """exp(matrix) as a Taylor series, or multiplied out if that has fewer elements than the series goes through."""
    one = sparse.eye_array(matrix.shape[0], dtype=complex, format="csr")
    centre = matrix.diagonal().mean()
    matrix = matrix - centre * one
    norm = abs(matrix).sum(axis=1).max()
    pieces = 2 ** int(np.ceil(np.log2(max(norm / SERIES_PHASE, 1))))
    order, left_out = 1, (norm / pieces) ** 2 / 2
    while pieces * left_out > tolerance:
        order += 1
        left_out *= norm / (pieces * (order + 1))
    matrix = _pruned(matrix / pieces, tolerance / (10 * pieces))

    product = one
    for turn in range(order + pieces.bit_length() - 1):  # Horner's rule, and then squaring
        product = one + matrix @ product / (order - turn) if turn < order else product @ product
        product = _pruned(product, tolerance / (10 * pieces))
        if product.nnz > min(order * pieces * (matrix.nnz + one.nnz), max(MOST_FILLED, 2 * matrix.nnz)):
            return matrix, Series(order, pieces, complex(np.exp(centre)))
    return product - one, Series(1, 1, complex(np.exp(centre)))


def _pruned(matrix: sparse.csr_array, least: float) -> sparse.csr_array:
    matrix.data[np.abs(matrix.data) < least] = 0
    matrix.eliminate_zeros()
    return matrix


def probes(sector: Sector, operators: Sequence[Operator]) -> np.ndarray:
    """The elements of operators that are measured."""
    labels = [i for i, operator in enumerate(operators) for _ in operator.terms]
    found = sector.elements([term for operator in operators for term in operator.terms])
    return elements(found.row, found.column, np.array(labels, int)[found.product], CONSTANT, found.value)


def paired(raising: np.ndarray, lowering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The U_k and the transposed V_k, each with zeros where only the other has an element. L and L† need none."""
    transposed = elements(lowering["col"], lowering["row"], lowering["label"], lowering["field"], lowering["value"])
    places = joined([raising, transposed])
    places["value"] = 0
    up, where = np.unique(places, return_inverse=True)
    down = up.copy()
    np.add.at(up["value"], where[: len(raising)], raising["value"])
    np.add.at(down["value"], where[len(raising) :], lowering["value"])
    return up, down


def crowding(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The factor by which each weight must be raised, so that those of a group below any bound add up to MANY bounds.

    A weight stands for itself and for all that are no larger.
    """
    order = np.lexsort((weights, groups))
    sums = np.empty(len(order))
    for members in np.split(order, 1 + np.flatnonzero(np.diff(groups[order]))):
        ascending = weights[members]
        sums[members] = np.cumsum(ascending)[np.searchsorted(ascending, ascending * (1 + ALIKE), "right") - 1]
    return np.divide(sums, MANY * weights, out=np.ones(len(sums)), where=sums * (weights > 0) > MANY * weights)


def table(
    terms: Terms, means: np.ndarray, observables: np.ndarray, states: int, h: float, ahead: int, tolerance: float
) -> tuple[Table, Series, Series]:
    """All the MATRICES, for states that are chosen `ahead` steps in advance; and the series for the two turns."""
    constant, varying = (terms.system[(terms.system["field"] == CONSTANT) == wanted] for wanted in (True, False))
    a = sparse.csr_array((constant["value"], (constant["row"], constant["col"])), (states, states))
    (half, half_series), (whole, whole_series) = (exponential(share * h * a, tolerance) for share in (0.5, 1))
    turns = [elements(turn.col, turn.row, 0, CONSTANT, turn.data) for turn in (half.tocoo(), whole.tocoo())]

    others = joined([varying, terms.raising, terms.lowering])
    by_fields = sparse.csr_array((np.ones(len(others)), (others["row"], others["col"])), a.shape).sign()
    spread = (ahead * (h * abs(a) + FIELD_PHASE * by_fields)).tocoo()
    spreading = elements(spread.row, spread.col, 0, CONSTANT, spread.data)[spread.row != spread.col]
    squares = spreading["value"].real ** 2
    spreading["value"] *= np.sqrt(np.maximum(crowding(spreading["col"], squares), crowding(spreading["row"], squares)))

    on_diagonal = varying["row"] == varying["col"]
    parts = [*turns, varying[on_diagonal], varying[~on_diagonal], *paired(terms.raising, terms.lowering)]
    parts += [means, observables, spreading]
    places = np.concatenate([m * states + part["col"].astype(int) for m, part in enumerate(parts)])
    order = np.argsort(places, kind="stable")
    starts = np.searchsorted(places[order], np.arange(MATRICES * states + 1)).astype(np.uint32)
    return Table(starts, joined(parts)[order]), half_series, whole_series

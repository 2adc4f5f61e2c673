"""The members of the direct hierarchy, and the terms of the equation sorted by what they do to them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from homps_core.equation import CONSTANT, Equation
from homps_core.sector import Sector, Unfit

# The KINDS of terms: in the system alone, a matrix times b†, a matrix times b, and a number times b.
SYSTEM, RAISING, LOWERING, NUMBER = range(4)
FEW_STATES = 4  # up to here a number is quicker as a matrix, since its elements fall on those of L†
ENTRY = np.dtype([(name, "i8") for name in ("kind", "mode", "field", "row", "col")] + [("value", "c16")])
GAIN = np.dtype([("place", "u4"), ("field", "u4"), ("value", "c16")])


class Members(NamedTuple):
    """The index vectors n, tier by tier. Those below the last tier are linked to the ones with one more quantum."""

    tiers: np.ndarray  # where each begins, and where the last one ends
    even: np.ndarray  # the members in the even tiers but the last,
    odd: np.ndarray  # and those in the odd ones
    above: np.ndarray  # (member, mode): the member n + e_k
    roots: np.ndarray  # (member, mode): √(n_k + 1), or 0 where that exceeds n_max
    rates: np.ndarray  # of each member: what the terms in the modes alone multiply it by


def count(modes: int, depth: int, n_max: int) -> float:
    """How many members have Σ n_k ≤ depth and n_k ≤ n_max."""
    by_tier = np.ones(1)
    for _ in range(modes):
        by_tier = np.convolve(by_tier, np.ones(min(n_max, depth) + 1))[: depth + 1]
    return float(by_tier.sum())


def members(rates: np.ndarray, depth: int) -> Members:
    """`rates` is (mode, level), up to n_max.

    A member is made once, by adding a quantum to the last mode that it occupies. Any other way to it is found by
    adding two quanta in the opposite order.
    """
    modes, n_max = len(rates), rates.shape[1] - 1
    each = np.arange(modes)
    quanta, last, source = np.zeros((1, modes), np.int16), np.zeros(1, int), np.zeros(1, int)
    tiers, above, roots, totals = (
        [0, 1],
        [np.zeros((0, modes), np.uint32)],
        [np.zeros((0, modes))],
        [rates[:, :1].sum(0)],
    )
    for tier in range(min(depth, modes * n_max)):
        if tier:
            quanta = quanta[source]
            quanta[np.arange(len(last)), last] += 1
        allowed, earlier = quanta < n_max, each < last[:, None]
        parents, raised = np.nonzero(allowed & ~earlier)
        links = np.zeros(quanta.shape, np.uint32)
        links[parents, raised] = tiers[-1] + np.arange(len(parents))
        member, mode = np.nonzero(allowed & earlier)
        if tier:
            links[member, mode] = links[above[-1][source[member], mode] - tiers[-2], last[member]]
        level = quanta[parents, raised]
        totals.append(totals[-1][parents] + rates[raised, level + 1] - rates[raised, level])
        tiers.append(tiers[-1] + len(parents))
        above.append(links)
        roots.append(np.sqrt(quanta + 1.0) * allowed)
        source, last = parents, raised
    parity = np.repeat(np.arange(len(tiers) - 2) % 2, np.diff(tiers)[:-1])
    even, odd = (np.flatnonzero(parity == p).astype(np.uint32) for p in (0, 1))
    return Members(np.array(tiers), even, odd, np.concatenate(above), np.concatenate(roots), np.concatenate(totals))


class Elements(NamedTuple):
    """The system's matrix elements in all terms, in groups. Each is a constant plus its gains × their fields.

    There is a group for each row of A, the terms in the system alone. Three more follow, in the order of their KINDS.
    """

    starts: np.ndarray  # of each group, and the end of the last
    modes: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    constants: np.ndarray
    gains: np.ndarray


def sort_terms(equation: Equation, sector: Sector, copies: int) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the terms in one mode alone as (mode, level), and the entries of all other terms."""
    row = equation.row
    rates = np.zeros((len(row.dims) - len(row.sites), len(row.lower)), complex)
    everyone = np.arange(len(sector))
    entries = [_entries(SYSTEM, 0, CONSTANT, everyone, everyone, np.zeros(len(sector)))]  # A has a whole diagonal
    for (c, factors), field in zip(equation.terms, equation.fields, strict=True):
        system, on_modes = row.parted(factors)
        mode, matrix = on_modes[0] if len(on_modes) == 1 else (0, np.ones((1, 2)))
        if not on_modes:
            kind = SYSTEM
        elif np.array_equal(matrix, row.lower.T):
            kind = RAISING
        elif np.array_equal(matrix, row.lower):
            kind = LOWERING if system or copies * len(sector) <= FEW_STATES else NUMBER
        elif not system and field == CONSTANT and np.array_equal(matrix, np.diag(matrix.diagonal())):
            rates[mode] += c * matrix.diagonal()
            continue
        else:
            raise Unfit("direct HOPS takes terms with one b or one b†, or in b†b alone; use the MPS (method=mps)")
        rows, columns, values = (0, 0, np.ones(1)) if kind == NUMBER else sector.elements(system)
        entries.append(_entries(kind, mode, field, rows, columns, c * values))
    return rates, np.concatenate(entries, dtype=ENTRY)


def _entries(*columns: Any) -> np.ndarray:
    entries = np.zeros(len(columns[-1]), ENTRY)
    for name, column in zip(ENTRY.names or (), columns, strict=True):
        entries[name] = column
    return entries


def link_strength(entries: np.ndarray, states: int) -> float:
    """The largest Σ_k ‖D_k‖ ‖U_k‖ that a state feels, where G holds U_k b_k† and D_k b_k."""
    sizes = np.zeros((2, entries["mode"].max() + 1, states))
    for size, kind, side in zip(sizes, (RAISING, LOWERING), ("col", "row"), strict=True):
        chosen = entries[entries["kind"] == kind]
        np.add.at(size, (chosen["mode"], chosen[side]), np.abs(chosen["value"]))
    return float(sizes.prod(axis=0).sum(axis=0).max())


def correction(entries: np.ndarray, nu: np.ndarray, h: float, states: int) -> np.ndarray:
    """The entries of a term in A that undoes most of the error of a split step of length h.

    A mode that follows the system gives it the term D f(ν + κ) U, with f(ν) = 1/ν and κU = UA − AU. The split step has
    (h/2) coth(νh/2) for f, which is far too much for a stiff mode. The excess is taken out to first order in κ.
    """
    x = np.where(np.abs(nu * h) > 2e-3, nu * h / 2, 1e-3)
    excess = np.where(x == 1e-3, nu * h**2 / 12, h / 2 * (1 / np.tanh(x) - 1 / x))
    slope = h**2 / 4 * (1 / x**2 + 1 - 1 / np.tanh(x) ** 2)

    def matrix(chosen: np.ndarray, rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
        """With a block of rows or of columns for each mode or field."""
        at = (rows * states + chosen["row"], columns * states + chosen["col"])
        return sparse.csr_array((chosen["value"], at), (shape[0] * states, shape[1] * states))

    constant, numbers = entries[entries["field"] == CONSTANT], entries[entries["kind"] == NUMBER]
    identities = np.repeat(numbers, states)
    identities["row"] = identities["col"] = np.tile(np.arange(states), len(numbers))
    raising, lowering = constant[constant["kind"] == RAISING], np.r_[entries[entries["kind"] == LOWERING], identities]
    if not len(raising):
        return entries[:0]
    a = matrix(constant[constant["kind"] == SYSTEM], 0, 0, (1, 1))
    u = matrix(raising, raising["mode"], 0, (len(nu), 1))
    d = matrix(lowering, lowering["field"], lowering["mode"], (entries["field"].max() + 1, len(nu)))
    turned = u @ a - sparse.kron(sparse.eye_array(len(nu)), a, "csr") @ u
    total = (d @ (u * np.repeat(excess, states)[:, None] + turned * np.repeat(slope, states)[:, None])).tocoo()
    return _entries(SYSTEM, 0, *np.divmod(total.row, states), total.col, -total.data)


def gather(entries: np.ndarray, states: int) -> Elements:
    """Add up the entries that stand in one place."""
    groups = np.where(entries["kind"] == SYSTEM, entries["row"], states - 1 + entries["kind"])
    sizes = (states + 3, entries["mode"].max() + 1, states, states)
    offsets = (entries["col"] - entries["row"]) % states  # so that a row begins with its diagonal element
    keys = np.ravel_multi_index((groups, entries["mode"], entries["row"], offsets), sizes)
    keys, places = np.unique(keys, return_inverse=True)
    groups, modes, rows, offsets = np.unravel_index(keys, sizes)
    varies = entries["field"] != CONSTANT
    constants = np.zeros(len(keys), complex)
    np.add.at(constants, places[~varies], entries["value"][~varies])
    gains = np.zeros(varies.sum(), GAIN)
    gains["place"], gains["field"], gains["value"] = places[varies], entries["field"][varies], entries["value"][varies]
    mode, row, column = np.array([modes, rows, (rows + offsets) % states], np.uint32)
    return Elements(np.searchsorted(groups, np.arange(states + 4)), mode, row, column, constants, gains)

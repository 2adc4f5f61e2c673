"""The direct hierarchy: the paper's Eq. 7 with Σ n_k ≤ depth, and Ψ as a matrix (member, system state).

The terms of G fall into three sorts. A acts on the system alone, and so is one small matrix for all members. D acts
on the modes alone, and is one number for each member. B links each member to those with one quantum more or fewer.
`homps.split_step` takes them in turn. The system's states are those that the equation can reach from the initial
state, so a chain is solved in the sector of its number of excitons. A marker with many levels makes copies of each
state, which lie side by side and are worked on together.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from homps_core import exponential, hierarchy
from homps_core.equation import TOP_LEVEL, WORK, Equation, Kick, Route
from homps_core.exponential import CHUNK
from homps_core.hierarchy import LOWERING, NUMBER, RAISING, Elements, Members
from homps_core.jit import inlined, kernel
from homps_core.linalg import add_into, clear, combination, copy_into, matmul, norm2, plus_product, scale, times
from homps_core.operators import Operator
from homps_core.sector import MAX_STATES, Sector, TooLarge, reached
from homps_core.simd import LANES, add_product, load, store, zero
from homps_core.states import State

PROBE = np.dtype([("operator", "u8"), ("row", "u4"), ("col", "u4"), ("value", "c16")])

# A step is cut into pieces of length h if need be.
MODE_PHASE = 2.0  # No mode turns by more than this many radians in a piece.
LINK_PHASE = 0.5  # The strongest link of the last tier, times h, is at most this.

# The shares of h by which the two parities move in turn. The longer pattern has a tenth of the error at twice the cost
# (Omelyan, Mryglod, Folk, Comput. Phys. Commun. 146, 188), and is taken once the first link times h is above WEAK.
LEAPFROG = np.array([0.5, 1, 0.5])
FINE_LEAPFROG = np.array([0.1932, 0.5, 0.6136, 0.5, 0.1932])
WEAK = 0.1

CACHED = 500_000  # equations; beyond these Ψ has outgrown the processor's cache,
FAR_LINK = 4  # and a link takes so many times as long
UNKNOWN_MEMORY = 8e9  # bytes, on a system that does not say
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class HopsPlan(NamedTuple):
    """All that the trajectories of a run share."""

    members: Members
    copies: int
    elements: Elements
    probes: np.ndarray  # the elements of the measured operators, in their order
    damping: np.ndarray  # exp(hD/2) of each member
    pieces: int  # in a step, each of length h
    h: float
    leaps: np.ndarray  # the times by which the tiers of either parity move in turn
    dense: bool  # whether it is quicker to form exp(hA/2) than to sum its series for every member
    tolerance: float  # of that series
    work: float  # the operations in a piece, without the series


class Hops(NamedTuple):
    """Ψ, which still lacks the second half of the last step's D and, on the dense way, of its A.

    Only ψ⁰ is needed between two steps, so those are left for the next step to merge with its own first half.
    """

    plan: HopsPlan
    psi: np.ndarray  # (member, state and copy)
    values: np.ndarray  # of the elements, at the present fields
    matrices: np.ndarray  # on the dense way: the half that is owed, the newest half, and their product
    lowest: np.ndarray  # ψ⁰
    numbers: np.ndarray  # by the names below
    room: np.ndarray  # three chunks
    weights: np.ndarray  # room for a number for each mode
    log: np.ndarray


# The normalisation that Ψ is owed, the ratio ‖Ψ‖/‖ψ⁰‖ when it was last looked at, and the steps taken.
FACTOR, SIZE, STEPS = range(3)
LOOK_EVERY = 4  # steps; ‖Ψ‖ serves only to notice a full top tier or a divergence


class Space(NamedTuple):
    """The equation among the states that the system can reach after some kicks."""

    states: int
    copies: int  # of each state, one for each level of a marker; they share the fields and the small matrix
    entries: np.ndarray
    probes: np.ndarray
    kicks: list[list[Any]]  # the sparse matrices that lead here from the stage before, and then any from here
    idle: bool


class HopsEngine:
    """Prepares the arrays of a direct run. It raises TooLarge beyond half the memory, or beyond `most_equations`."""

    variant = __name__
    opening = np.ones(1)
    bonds = 0

    def __init__(
        self,
        equation: Equation,
        state: State,
        measured: Sequence[Operator],
        kicks: Mapping[Route, Kick],
        depth: int,
        tolerance: float,
        most_equations: float,
    ) -> None:
        moves = equation.moves()
        most = min(MAX_STATES, most_equations / max(len(equation.row.dims) - len(state.dims), 4))
        sectors: dict[Route, Sector] = {(): reached(state, moves, most)}
        columns = dict(sectors)  # of Ψ, with the copies of a member read as one row
        self.starts = np.array([sectors[()].vector(tensors) for tensors in state.components])
        self.tolerance = tolerance
        stages = max(map(len, kicks))
        self.spaces: dict[Route, Space] = {}
        for route, kick in kicks.items():
            sectors[route] = sectors[route[:-1]].kicked(kick, moves, most)
            whole, single = sectors[route].as_copies(moves) if kick.operators else (columns[route[:-1]],) * 2
            columns[route] = whole
            self.rates, entries = hierarchy.sort_terms(equation, single, len(whole) // len(single))
            _refuse_if_too_large(len(self.rates), depth, self.rates.shape[1] - 1, len(whole), most_equations)
            origins = [columns[route[:-1]], whole][: 1 + kick.repeated]
            matrices = [[whole.matrix(operator, origin).tocsr() for operator in kick.operators] for origin in origins]
            idle = not entries["value"][~np.isin(entries["field"], equation.field.mean)].any()
            # Before the last stage only each L and the loss are measured, which come first.
            probes = _probes(whole, measured if len(route) == stages else measured[: len(equation.field.mean) + 1])
            self.spaces[route] = Space(len(single), len(whole) // len(single), entries, probes, matrices, idle)
        self.members = hierarchy.members(self.rates, depth)
        self.equations = len(self.members.rates) * max(map(len, columns.values()))

    def is_idle(self, route: Route) -> bool:
        """Whether the modes only decay there, as they do in the ground state. One step of any length is then exact."""
        return self.spaces[route].idle

    def plan(self, dt: float, route: Route) -> HopsPlan:
        states, copies, entries, probes, *_ = self.spaces[route]
        members = self.members
        nu = self.rates[:, 0] - self.rates[:, 1]
        link = np.sqrt(hierarchy.link_strength(entries, states))
        strongest = link * np.sqrt(len(members.tiers) - 2)
        pieces = int(np.ceil(dt * max(np.abs(nu.imag).max(initial=0) / MODE_PHASE, strongest / LINK_PHASE))) or 1
        h = dt / pieces
        leaps = h * (FINE_LEAPFROG if link * h > WEAK else LEAPFROG)

        elements = hierarchy.gather(np.concatenate([entries, hierarchy.correction(entries, nu, h, states)]), states)

        # The operations for one member, as measured on chains, rings and spins.
        count, linked = copies * len(members.rates), len(members.above)
        series = 12 * elements.starts[states] / LANES
        product = states * (states + 16) / 12
        dense = states * (series + product) + count * product < 2 * count * series
        links = 0.3 * members.above.size * (copies * states + 4)
        links += (1.3 + 0.2 * copies) * linked * (elements.starts[-1] - elements.starts[states])
        links *= slowness(count * states)
        work = (count + states) * product * dense + count * states + links * (len(leaps) // 2)
        damping = np.exp(h / 2 * members.rates)
        tolerance = self.tolerance / pieces
        return HopsPlan(members, copies, elements, probes, damping, pieces, h, leaps, bool(dense), tolerance, work)

    def kicked(self, vector: np.ndarray, route: Route, component: int, again: bool) -> np.ndarray:
        """The state with the route's last kick applied to the whole hierarchy."""
        if not (kicks := self.spaces[route].kicks[again]):
            return vector
        kick = kicks[component % len(kicks)]
        return (kick @ vector.reshape(-1, kick.shape[1]).T).T.flatten()


def slowness(equations: float) -> float:
    """Of the links, which reach all over Ψ."""
    return FAR_LINK if equations > CACHED else 1


def _refuse_if_too_large(modes: int, depth: int, n_max: int, states: int, most_equations: float) -> None:
    count = hierarchy.count(modes, depth, n_max)
    needed = 16 * count * (3 * states + 4) + 48 * modes * hierarchy.count(modes, depth - 1, n_max)  # three copies of Ψ
    if count * states > most_equations or needed > available_memory() / 2 or count >= 2**32:
        raise TooLarge(
            f"depth {depth} with {modes} modes needs {count * states:.3g} equations and {needed / 1e9:.3g} GB"
        )


def _probes(sector: Sector, operators: Sequence[Operator]) -> np.ndarray:
    matrices = [sector.matrix(operator) for operator in operators]
    probes = np.zeros(sum(matrix.nnz for matrix in matrices), PROBE)
    probes["operator"] = np.repeat(np.arange(len(matrices)), [matrix.nnz for matrix in matrices])
    for name, part in (("row", "row"), ("col", "col"), ("value", "data")):
        probes[name] = np.concatenate([getattr(matrix, part) for matrix in matrices])
    return probes


@kernel
def begin(plan: HopsPlan, start: np.ndarray, fields: np.ndarray, log: np.ndarray) -> Hops:
    """`start` is the whole of Ψ, or ψ⁰ alone."""
    n = len(plan.elements.starts) - 4
    psi = np.zeros((len(plan.damping), n * plan.copies), np.complex128)
    copy_into(start, psi)
    matrices = np.zeros((3, n * plan.dense, n), np.complex128)
    for i in range(matrices.shape[1]):
        matrices[0, i, i] = 1
    numbers = np.zeros(3)
    room = np.empty((3, CHUNK, n * plan.copies), np.complex128)
    weights = np.zeros(plan.members.above.shape[1], np.complex128)
    lowest = np.zeros(plan.copies * n, np.complex128)
    return Hops(plan, psi, plan.elements.constants.copy(), matrices, lowest, numbers, room, weights, log)


@inlined
def normalise(state: Hops) -> tuple[float, float]:
    """Make ‖ψ⁰‖ = 1. Returns the former ‖ψ⁰‖ and the new ‖Ψ‖."""
    lowest, numbers = state.lowest, state.numbers
    if state.plan.dense:
        _apply(state.matrices[0], state.psi[:1], lowest, state.plan.copies)
    else:
        copy_into(state.psi[0], lowest)
    norm = np.sqrt(norm2(lowest))
    numbers[FACTOR] = 1 / norm
    scale(lowest, numbers[FACTOR])
    if int(numbers[STEPS] + 0.5) % LOOK_EVERY == 0:
        last_tier = max(state.plan.members.tiers[-2], 1)
        top = norm2(state.psi[last_tier:]) / norm**2
        state.log[TOP_LEVEL] = max(state.log[TOP_LEVEL], top)
        numbers[SIZE] = np.sqrt(top + norm2(state.psi[:last_tier]) / norm**2)
    return norm, numbers[SIZE]


@inlined
def observe(state: Hops, values: np.ndarray, bonds: np.ndarray) -> None:
    """Fill in the first len(values) expectation values."""
    clear(values)
    for probe in state.plan.probes:
        if probe["operator"] >= len(values):
            break
        values[probe["operator"]] += np.conj(state.lowest[probe["row"]]) * probe["value"] * state.lowest[probe["col"]]


@kernel
def finish(state: Hops) -> np.ndarray:
    """The state as `begin` takes it."""
    _multiply(state.psi, state.plan, state.matrices[0], 1, state.numbers, state.room)
    return state.psi.reshape(-1)


@inlined
def insert_fields(state: Hops, fields: np.ndarray) -> None:
    elements, values = state.plan.elements, state.values
    for gain in elements.gains:
        values[gain["place"]] = elements.constants[gain["place"]]
    for gain in elements.gains:
        values[gain["place"]] += gain["value"] * fields[gain["field"]]


@inlined
def first_half(state: Hops) -> None:
    """Ψ ← exp(h (A + D)/2) Ψ, together with all that Ψ is owed."""
    plan, numbers = state.plan, state.numbers
    owed, newest, both = state.matrices[0], state.matrices[1], state.matrices[2]
    if plan.dense:
        n = len(owed)
        clear(newest)
        for i in range(n):
            newest[i, i] = 1
        if plan.copies == 1:  # the matrices are transposed, as `_apply` wants them
            _turn(newest, 1, state)
            matmul(owed, newest, both, (n, n, n))
        else:
            _turn(newest, n, state)
            matmul(newest, owed, both, (n, n, n))
    else:
        _turn(state.psi, plan.copies, state)
    _multiply(state.psi, plan, both, 2 if numbers[STEPS] else 1, numbers, state.room)
    numbers[STEPS] += 1 / plan.pieces
    state.log[WORK] += plan.work


@inlined
def second_half(state: Hops) -> None:
    """Ψ ← exp(h (A + D)/2) Ψ, as far as that cannot wait."""
    if state.plan.dense:
        copy_into(state.matrices[1], state.matrices[0])
    else:
        _turn(state.psi, state.plan.copies, state)


@inlined
def _apply(matrix: np.ndarray, chunk: np.ndarray, out: np.ndarray, copies: int) -> None:
    """A small matrix on some members, with the longest index last. Copies come one member at a time."""
    n = len(matrix)
    if copies == 1:
        matmul(chunk, matrix, out, (len(chunk), n, n))
    else:
        matmul(matrix, chunk, out, (n, n, copies))


@inlined
def _multiply(
    psi: np.ndarray, plan: HopsPlan, matrix: np.ndarray, halves: int, numbers: np.ndarray, room: np.ndarray
) -> None:
    """Apply the matrix, if there is one, so many halves of the damping, and the normalisation."""
    count, n = psi.shape
    together = CHUNK if plan.copies == 1 else 1
    for first in range(0, count, together):
        chunk = source = psi[first : first + together]
        if plan.dense:
            source = room[0]
            _apply(matrix, chunk, source, plan.copies)
        for m in range(len(chunk)):
            damping = plan.damping[np.uint64(first + m)]
            factor = (damping if halves == 1 else damping * damping) * numbers[FACTOR]
            for j in range(m * n, m * n + n - n % LANES, LANES):
                store(chunk, j, LANES, plus_product(zero(), factor, load(source, j, LANES)))
            for j in range(m * n + n - n % LANES, m * n + n):
                chunk.flat[j] = factor * source.flat[j]
    numbers[FACTOR] = 1


@inlined
def _turn(vectors: np.ndarray, copies: int, state: Hops) -> None:
    """Apply exp(hA/2) to `vectors`, which are read as (member, state, copy)."""
    plan, starts, columns = state.plan, state.plan.elements.starts[:-3], state.plan.elements.columns
    values, h, tolerance = state.values, plan.h / 2, plan.tolerance
    if len(starts) - 1 != 2 or not exponential.two_states(vectors, copies, starts, values, h, tolerance):
        state.log[WORK] += exponential.series(vectors, copies, starts, columns, values, h, tolerance, state.room)


@inlined
def exchange(state: Hops, parity: int, h: float) -> None:
    """Add h B Ψ to the members in the even (0) or the odd (1) tiers. It comes from the other tiers alone."""
    if state.plan.copies == 1:  # which the compiler then knows
        _exchange(state, parity, h, 1)
    else:
        _exchange(state, parity, h, state.plan.copies)


@inlined
def _exchange(state: Hops, parity: int, h: float, copies: int) -> None:
    members, elements = state.plan.members, state.plan.elements
    above, roots, psi, values, weights = members.above, members.roots, state.psi, state.values, state.weights
    these, others = (members.odd, members.even) if parity else (members.even, members.odd)
    width = psi.shape[1]
    groups = elements.starts[-5:]  # by kind

    # Ψ[n + e_k] += h √(n_k + 1) U_k Ψ[n]
    for member in others:
        for e in range(np.uint64(groups[RAISING]), np.uint64(groups[RAISING + 1])):
            k = elements.modes[e]
            to, at = above[member, k] * width + elements.rows[e] * copies, member * width + elements.columns[e] * copies
            _link(psi, to, times(h * roots[member, k], values[e]), at, copies)

    # Ψ[n] += h √(n_k + 1) D_k Ψ[n + e_k], and the same with the mode's number, which the linear equation lacks
    for member in these if groups[NUMBER + 1] > groups[NUMBER] else these[:0]:
        for e in range(np.uint64(groups[NUMBER]), np.uint64(groups[NUMBER + 1])):
            weights[elements.modes[e]] = times(roots[member, elements.modes[e]], values[e])
        for j in range(0, width, 2 * LANES):
            image = combination(weights, above[member], psi, width, j, width - j)
            add_into(psi, h, image, psi, member * width + j, width - j)
    for member in these:
        for e in range(np.uint64(groups[LOWERING]), np.uint64(groups[LOWERING + 1])):
            k = elements.modes[e]
            to, at = member * width + elements.rows[e] * copies, above[member, k] * width + elements.columns[e] * copies
            _link(psi, to, times(h * roots[member, k], values[e]), at, copies)


@inlined
def _link(psi: np.ndarray, to: int, weight: complex, at: int, copies: int) -> None:
    for j in range(0, copies - copies % LANES, LANES):
        store(psi, to + j, LANES, plus_product(load(psi, to + j, LANES), weight, load(psi, at + j, LANES)))
    for j in range(copies - copies % LANES, copies):
        add_product(psi, to + j, weight, psi, at + j)


def available_memory() -> float:
    """The least of the machine's memory, a container's or scheduler's limit, and what `ulimit` leaves."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else UNKNOWN_MEMORY
    return float(min([machine, *_cgroup_limits(), *_process_limits()]))


def _cgroup_limits() -> list[int]:
    """The limits of this process's control groups and of all above them, in both versions of the interface."""
    limits = []
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                for name in ("memory.max", "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        limits.append(int((CGROUPS / controllers / folder / name).read_text()))
    return limits


def _process_limits() -> list[int]:
    try:
        import resource
    except ImportError:  # Windows
        return []
    mapped = data = 0
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()
        mapped, data = (int(pages[column]) * resource.getpagesize() for column in (0, 5))
    used = {resource.RLIMIT_AS: mapped, resource.RLIMIT_DATA: data}
    limits = {kind: resource.getrlimit(kind)[0] for kind in used}
    return [limit - used[kind] for kind, limit in limits.items() if limit != resource.RLIM_INFINITY]

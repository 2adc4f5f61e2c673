"""The hierarchy as an MPS: what a sweep works on, and how it begins, is measured and ends.

Only a window of sites is swept. Outside it the state is still the initial product, which no term of G that lies
wholly out there can change. The window widens as soon as the terms that cross its edge carry any flux to speak of.
After a sweep every tensor has legs (behind, level, ahead) as that sweep saw them, and all but the last are isometries.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from homps_core import expectation, mpo
from homps_core.equation import CONSTANT, Equation, Kick, Route
from homps_core.expectation import Physical, Strings
from homps_core.jit import inlined, kernel, leaf
from homps_core.linalg import abs2, arrange, as_columns, copy_into, empty, in_basis, merge, norm2, scale
from homps_core.mpo import ROUNDING, Mpo
from homps_core.operators import Operator
from homps_core.simd import borrowed
from homps_core.splitting import Limits, limits_for, span
from homps_core.states import State
from homps_core.tdvp import OPEN, Block, extend, new_block, renew, site_action

COMPRESSION = 0.01  # couplings are compressed to this share of cutoff/dt, as their error adds up over all steps
EDGE_RATIO = 0.1  # the window widens at this share of the flux that opens a bond, since the flux is only an estimate
EXACT = 100 * ROUNDING  # the threshold of a split that is to lose nothing


class MpsPlan(NamedTuple):
    """All that the trajectories of a run share."""

    mpo: Mpo
    means: Strings
    observables: Strings
    sites: np.ndarray  # the position of each system site, then the length of the row
    largest_dims: np.ndarray  # the most that each mode may have; 0 for a system site
    carriers: np.ndarray  # for each bond, the leftmost site that carries the field of a term which crosses it
    limits: Limits


class Packed(NamedTuple):
    """An MPS in one flat array, with legs (left, level, right), and its window."""

    data: np.ndarray
    shapes: np.ndarray
    low: int
    high: int
    canonical: bool  # whether all tensors but the last are isometries already


class Mps(NamedTuple):
    """The state, and what a sweep remembers about it. Bond i is left of site i."""

    mpo: Mpo
    largest_dims: np.ndarray
    carriers: np.ndarray
    limits: Limits
    tensors: list[np.ndarray]
    blocks: list[Block]  # at each bond, the side away from the centre
    flux: np.ndarray  # the rate at which the state was leaving each bond's bases at its last split
    course: np.ndarray  # the latest sweep's first site, last site, direction, and first site not in an environment
    log: np.ndarray


class MpsRun(NamedTuple):
    """The state, and what it takes to measure it."""

    state: Mps
    psi: Physical
    means: Strings
    observables: Strings
    sites: np.ndarray


class MpsEngine:
    """Prepares the arrays of an MPS run. A bond keeps what holds more than `cutoff`, or will after one more step."""

    name = "mps"

    # A product state has no bonds to evolve in, so the first step is several sweeps, of these shares of dt. The empty
    # ones open the bonds from both sides, and the short ones let them fill.
    opening = np.array([0.0, 0.0, 0.125, 0.125, 0.25, 0.5])

    def __init__(
        self,
        equation: Equation,
        state: State,
        means: Sequence[Operator],
        observables: Sequence[Operator],
        kicks: Mapping[Route, Kick],
        dt: float,
        cutoff: float,
        max_bond: int | None,
        two_site: bool,
    ) -> None:
        row, cutoff = equation.row, max(cutoff, ROUNDING)
        built = mpo.build(equation.terms, row.dims, equation.fields, COMPRESSION * cutoff / dt, 1 / dt)
        largest_dims = np.array(row.dims)
        largest_dims[row.sites] = 0
        sites = np.array([*row.sites, len(row.dims)])
        limits = limits_for(cutoff, dt, max_bond, two_site, len(row.dims))
        self._plan = MpsPlan(
            built,
            expectation.pack(means),
            expectation.pack(observables),
            sites,
            largest_dims,
            _carriers(equation),
            limits,
        )
        self.starts = [_start(equation, sites, tensors) for tensors in state.components]
        self.bonds = len(row.dims) - 1
        distinct = {kick for each in kicks.values() for kick in each.operators}
        tensors = {kick: mpo.dense(mpo.build(row.place(kick).terms, row.dims), row.dims) for kick in distinct}
        self._kicks = {route: [tensors[kick] for kick in each.operators] for route, each in kicks.items()}

    def plan(self, dt: float, route: Route) -> MpsPlan:
        return self._plan

    def kicked(self, packed: Packed, route: Route, component: int, again: bool) -> Packed:
        """The state with the route's last kick applied to the whole hierarchy."""
        if not (kicks := self._kicks[route]):
            return packed
        pieces = np.split(packed.data, np.cumsum(packed.shapes.prod(axis=1))[:-1])
        tensors = []
        for piece, (left, n, right), w in zip(pieces, packed.shapes, kicks[component % len(kicks)], strict=True):
            tensor = np.einsum("wvmn,anb->wamvb", w[:, :, :n, :n], piece.reshape(left, n, right))
            tensors.append(tensor.reshape(len(w) * left, n, -1))
        return _pack(tensors, 0, len(tensors) - 1, canonical=False)


def _carriers(equation: Equation) -> np.ndarray:
    carriers = np.arange(len(equation.row.dims) + 1)
    for (_, factors), field in zip(equation.terms, equation.fields, strict=True):
        if field != CONSTANT:
            first, last = factors[0][0], factors[-1][0]
            carriers[first + 1 : last + 1] = np.minimum(carriers[first + 1 : last + 1], first)
    return carriers


def _pack(tensors: list[np.ndarray], low: int, high: int, canonical: bool) -> Packed:
    data = np.concatenate([tensor.ravel() for tensor in tensors], dtype=complex)
    return Packed(data, np.array([tensor.shape for tensor in tensors]), int(low), int(high), canonical)


def _start(equation: Equation, sites: np.ndarray, system: list[np.ndarray]) -> Packed:
    """The system's state with empty modes, and the least window that meets every term which acts on it."""
    tensors = []
    for tensor, modes in zip(system, np.diff(sites) - 1, strict=True):
        vacuum = np.einsum("ab,n->anb", np.eye(tensor.shape[2]), [1, 0])
        tensors += [tensor] + modes * [vacuum]

    def annihilates(position: int, matrix: np.ndarray) -> bool:
        return not np.any(matrix[:, : tensors[position].shape[1]] @ tensors[position])

    spans = [(f[0][0], f[-1][0]) for _, f in equation.terms if not any(annihilates(*factor) for factor in f)]
    spans += [(i, i) for i, tensor in enumerate(tensors) if tensor.shape[0] > 1 or tensor.shape[2] > 1]
    # An edge is looked at on every other step only, and a drive can act in between.
    driven = (f for (_, f), field in zip(equation.terms, equation.fields, strict=True) if field in equation.field.drive)
    spans += [(position, position) for factors in driven if len(factors) > 1 for position, _ in factors]
    marks = (min(end for _, end in spans), max(begin for begin, _ in spans)) if spans else (0, 0)
    first, last = np.searchsorted(sites, sorted(marks), "right") - 1
    return _pack(tensors, sites[first], sites[last + 1] - 1, canonical=True)


@kernel
def begin(plan: MpsPlan, start: Packed, fields: np.ndarray, log: np.ndarray) -> MpsRun:
    """The initial state, with the environments of the sites outside the window."""
    plan, log = borrowed(plan), borrowed(log)
    tensors = []
    offset = 0
    for i in range(len(start.shapes)):
        tensor = empty(start.shapes[i, 0], start.shapes[i, 1], start.shapes[i, 2])
        copy_into(start.data[offset : offset + tensor.size], tensor)
        tensors.append(tensor)
        offset += tensor.size
    if not start.canonical:
        for i in range(start.low, start.high):
            basis, rank, _ = span(tensors[i], EXACT, tensors[i].shape[2])
            tensors[i + 1] = merge(in_basis(basis[:rank], tensors[i], 1, tensors[i].shape[2]), tensors[i + 1])
            tensors[i] = as_columns(basis[:rank])

    nothing = new_block(OPEN, 1)
    nothing.operators[1, 0, 0] = 0
    blocks = [nothing] * (len(tensors) + 1)
    for i in range(start.low):
        blocks[i + 1] = extend(blocks[i], site_action(plan.mpo, fields, i, tensors[i].shape[1], 1), tensors[i])
    for i in range(len(tensors) - 1, start.high, -1):
        blocks[i] = extend(blocks[i + 1], site_action(plan.mpo, fields, i, tensors[i].shape[1], -1), tensors[i])

    system = []
    for s in range(len(plan.sites) - 1):
        system.append(tensors[plan.sites[s]])
    psi = Physical(system, system.copy(), system.copy())
    course = np.empty(4, np.int64)
    course[0], course[1], course[2], course[3] = start.low, start.high, 1, start.low
    flux = np.full(len(blocks), np.inf)
    state = Mps(plan.mpo, plan.largest_dims, plan.carriers, plan.limits, tensors, blocks, flux, course, log)
    return MpsRun(state, psi, plan.means, plan.observables, plan.sites)


@inlined
def normalise(run: MpsRun) -> tuple[float, float]:
    """Scale Ψ so that ‖ψ⁰‖ = 1. Returns the former ‖ψ⁰‖ and the new ‖Ψ‖."""
    state = run.state
    first, last, direction = state.course[0], state.course[1], state.course[2]
    low, high = min(first, last), max(first, last)
    norm = expectation.project(run.psi, state.tensors, run.sites, low, high, direction < 0)
    return norm, _rescale(state.tensors, last, 1 / norm)


@kernel
def _rescale(tensors: list[np.ndarray], centre: int, factor: float) -> float:
    tensor = tensors[centre]
    scale(tensor, factor)
    return np.sqrt(norm2(tensor))


@inlined
def observe(run: MpsRun, means: np.ndarray, values: np.ndarray, bonds: np.ndarray, psi: np.ndarray) -> None:
    """Fill in the `means`, and the observables' `values`, the `bonds` in the window and ψ⁰ unless they are empty."""
    state = run.state
    expectation.expectations(run.psi, run.means, means)
    expectation.expectations(run.psi, run.observables, values)
    if len(bonds):
        _count_bonds(state.tensors, state.course[0], state.course[1], state.course[2], bonds)


@kernel
def _count_bonds(tensors: list[np.ndarray], first: int, last: int, direction: int, bonds: np.ndarray) -> None:
    for i in range(min(first, last), max(first, last)):
        bonds[i] = tensors[i].shape[1 + direction]


@kernel
def finish(run: MpsRun) -> Packed:
    """The state as `begin` takes it."""
    state = run.state
    first, last, direction = state.course[0], state.course[1], state.course[2]
    size = 0
    for tensor in state.tensors:
        size += tensor.size
    data = np.empty(size, np.complex128)
    shapes = np.empty((len(state.tensors), 3), np.int64)
    offset = 0
    for i in range(len(state.tensors)):
        tensor = arrange(state.tensors[i], state.tensors[i].shape[1], direction < 0)
        shapes[i, 0], shapes[i, 1], shapes[i, 2] = tensor.shape
        copy_into(tensor, data[offset:])
        offset += tensor.size
    return Packed(data, shapes, min(first, last), max(first, last), direction > 0)


@leaf
def bond_ahead(site: int, direction: int) -> int:
    return site + 1 if direction > 0 else site


@inlined
def turn_round(state: Mps) -> tuple[int, int, int]:
    """Set the course back across the window. Returns the first site, the last site and the direction."""
    first, last, direction = state.course[1], state.course[0], -state.course[2]
    state.course[0], state.course[1], state.course[2] = first, last, direction
    return first, last, direction


@kernel
def refresh_outside(state: Mps, fields: np.ndarray, bond: int) -> None:
    """The first factor of a term carries its field, so the environment left of the window changes with the fields."""
    tensors, blocks, built = state.tensors, state.blocks, state.mpo
    for i in range(state.carriers[bond], bond):
        blocks[i + 1] = extend(blocks[i], site_action(built, fields, i, tensors[i].shape[1], 1), tensors[i])


@kernel
def refresh_environments(state: Mps, fields: np.ndarray, first: int, last: int, direction: int) -> None:
    """The fields have changed, and with them the environments ahead of the sweep.

    The last sweep left most of them behind. Unless a field crosses the bond, only their finished terms are stale.
    """
    tensors, blocks, built = state.tensors, state.blocks, state.mpo
    for i in range(last, first, -direction):
        bond = bond_ahead(i, -direction)
        action = site_action(built, fields, i, tensors[i].shape[1], -direction)
        if (i - state.course[3]) * direction > 0 and state.carriers[bond] == bond:
            renew(blocks[bond], blocks[bond + direction], action, tensors[i])
        else:
            blocks[bond] = extend(blocks[bond + direction], action, tensors[i])


@inlined
def at_an_end(state: Mps) -> bool:
    """Whether the latest sweep reached the end of the row."""
    return not 0 < bond_ahead(state.course[1], state.course[2]) < len(state.largest_dims)


@kernel
def widen(state: Mps, fields: np.ndarray, limits: Limits) -> None:
    """Move the centre outwards, by whole molecules, until hardly anything flows across the edge beside it."""
    tensors, blocks, built = state.tensors, state.blocks, state.mpo
    first, edge, direction = state.course[0], state.course[1], state.course[2]
    norm = np.sqrt(norm2(tensors[edge]))
    scale(tensors[edge], 1 / norm)
    block = blocks[bond_ahead(edge, -direction)]
    if edge != first:  # a sweep leaves out its last environment
        before = edge - direction
        action = site_action(built, fields, before, tensors[before].shape[1], direction)
        block = extend(blocks[bond_ahead(before, -direction)], action, tensors[before])
    while 0 < bond_ahead(edge, direction) < len(tensors):
        block = extend(block, site_action(built, fields, edge, tensors[edge].shape[1], direction), tensors[edge])
        bond = bond_ahead(edge, direction)
        if direction < 0:
            refresh_outside(state, fields, bond)
        flux = 0.0
        for w in range(OPEN, len(block.leak)):
            flux += (block.leak[w, 0] + abs2(block.operators[w, 0, 0])) * blocks[bond].leak[w, 0]
        if state.largest_dims[bond] == 0 and norm * np.sqrt(flux) < EDGE_RATIO * limits.admit:
            break
        edge += direction
    scale(tensors[edge], norm)
    state.course[1] = edge

"""The hierarchy as an MPS: what a sweep works on, and how it begins, is measured and ends.

Only a region of sites is swept. Outside it the state is still the initial product, which no term of G that lies
wholly out there can change. The region widens as soon as the terms that cross its edge carry any flux to speak of.
After a sweep every tensor has legs (behind, level, ahead) as that sweep saw them, and all but the last are isometries.
"""

from typing import NamedTuple

import numpy as np

from homps_core.compiled.jit import inlined, kernel, leaf
from homps_core.compiled.linalg import abs2, arrange, as_columns, copy_into, empty, in_basis, merge, norm2, scale
from homps_core.mps import expectation
from homps_core.mps.expectation import Physical, Strings
from homps_core.mps.mpo import ROUNDING, Mpo
from homps_core.mps.splitting import Limits, span
from homps_core.mps.tdvp import OPEN, Block, extend, new_block, renew, site_action

EDGE_RATIO = 0.1  # the region widens at this share of the flux that opens a bond, since the flux is only an estimate
EXACT = 100 * ROUNDING  # the threshold of a split that is to lose nothing

# The latest sweep: its first and last site, its direction, and the first of its sites that is in no environment.
REGION = np.dtype([(name, "i8") for name in ("first", "last", "direction", "first_outside_environment")])


class MpsPlan(NamedTuple):
    """All that the trajectories of a run share."""

    mpo: Mpo
    means: Strings
    observables: Strings
    basis: np.ndarray  # in which ψ⁰ is recorded, as (state, system site)
    sites: np.ndarray  # the position of each system site, then the length of the row
    largest_dims: np.ndarray  # the most that each mode may have; 0 for a system site
    carriers: np.ndarray  # for each bond, the leftmost site that carries the field of a term which crosses it
    limits: Limits


class Packed(NamedTuple):
    """An MPS in one flat array, with legs (left, level, right), and its region."""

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
    region: np.ndarray  # one record
    log: np.ndarray


class MpsRun(NamedTuple):
    """The state, and what it takes to measure it."""

    state: Mps
    psi: Physical
    means: Strings
    observables: Strings
    basis: np.ndarray
    sites: np.ndarray


@kernel
def begin(plan: MpsPlan, start: Packed, fields: np.ndarray, log: np.ndarray) -> MpsRun:
    """The initial state, with the environments of the sites outside the region."""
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
    region = np.empty(1, REGION)
    latest = region[0]
    latest["first"], latest["last"], latest["direction"] = start.low, start.high, 1
    latest["first_outside_environment"] = start.low
    flux = np.full(len(blocks), np.inf)
    state = Mps(plan.mpo, plan.largest_dims, plan.carriers, plan.limits, tensors, blocks, flux, region, log)
    return MpsRun(state, psi, plan.means, plan.observables, plan.basis, plan.sites)


@inlined
def normalise(run: MpsRun) -> tuple[float, float]:
    """Scale Ψ so that ‖ψ⁰‖ = 1. Returns the former ‖ψ⁰‖ and the new ‖Ψ‖."""
    state = run.state
    first, last, direction = latest_sweep(state)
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
    """Fill in the `means`, and the observables' `values`, the `bonds` in the region and ψ⁰ unless they are empty."""
    state = run.state
    expectation.expectations(run.psi, run.means, means)
    expectation.expectations(run.psi, run.observables, values)
    if len(psi):
        expectation.amplitudes(run.psi, run.basis, psi)
    if len(bonds):
        first, last, direction = latest_sweep(state)
        _count_bonds(state.tensors, first, last, direction, bonds)


@kernel
def _count_bonds(tensors: list[np.ndarray], first: int, last: int, direction: int, bonds: np.ndarray) -> None:
    for i in range(min(first, last), max(first, last)):
        bonds[i] = tensors[i].shape[1 + direction]


@kernel
def finish(run: MpsRun) -> Packed:
    """The state as `begin` takes it."""
    state = run.state
    first, last, direction = latest_sweep(state)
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


@inlined
def latest_sweep(state: Mps) -> tuple[int, int, int]:
    """Its first site, its last site and its direction."""
    region = state.region[0]
    return region["first"], region["last"], region["direction"]


@leaf
def bond_ahead(site: int, direction: int) -> int:
    return site + 1 if direction > 0 else site


@inlined
def turn_round(state: Mps) -> tuple[int, int, int]:
    """Begin a sweep back across the region. Returns the first site, the last site and the direction."""
    first, last, direction = latest_sweep(state)
    region = state.region[0]
    region["first"], region["last"], region["direction"] = last, first, -direction
    return last, first, -direction


@kernel
def refresh_outside(state: Mps, fields: np.ndarray, bond: int) -> None:
    """The first factor of a term carries its field, so the environment left of the region changes with the fields."""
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
        if (i - state.region[0]["first_outside_environment"]) * direction > 0 and state.carriers[bond] == bond:
            renew(blocks[bond], blocks[bond + direction], action, tensors[i])
        else:
            blocks[bond] = extend(blocks[bond + direction], action, tensors[i])


@inlined
def at_an_end(state: Mps) -> bool:
    """Whether the latest sweep reached the end of the row."""
    _, last, direction = latest_sweep(state)
    return not 0 < bond_ahead(last, direction) < len(state.largest_dims)


@kernel
def widen(state: Mps, fields: np.ndarray, limits: Limits) -> None:
    """Move the centre outwards, by whole molecules, until hardly anything flows across the edge beside it."""
    tensors, blocks, built = state.tensors, state.blocks, state.mpo
    first, edge, direction = latest_sweep(state)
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
    state.region[0]["last"] = edge

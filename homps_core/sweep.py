"""The two-site projector-splitting sweep (Haegeman et al., PRB 94, 165116), with bonds that grow ahead of need.

One sweep advances the state by one step. Sweeps alternate in direction, which makes each pair symmetric and the
method second order. After a sweep every tensor has legs (behind, level, ahead) as that sweep saw them, and all
but the last are isometries.
"""

from typing import NamedTuple

import numpy as np

from homps_core.jit import kernel
from homps_core.local import Action, Block, bond_action, evolve, extend, openings, pair_action, site_action, span
from homps_core.mpo import Mpo
from homps_core.tensors import abs2, arrange, as_tensor, enlarge, in_basis, merge, mirrored

WORK, TOP_LEVEL, REFUSED = range(3)  # what `Chain.log` holds


class Chain(NamedTuple):
    """The MPS and what a sweep remembers about it. Bond i is left of site i."""

    tensors: list[np.ndarray]
    blocks: list[Block]  # at each bond, the side away from the centre
    levels: np.ndarray  # the most that each mode may have; 0 for a system site
    flux: np.ndarray  # the rate at which the state was leaving each bond's bases at its last split
    log: np.ndarray  # multiplications; largest weight on a mode's last level; largest norm that max_bond refused


class Limits(NamedTuple):
    """Thresholds for one sweep, as amplitudes or amplitudes per time; ψ⁰ has norm 1."""

    drop: float  # a direction with less amplitude is dropped
    admit: float  # a direction that is fed faster is added
    pair: float  # a bond with more flux takes the two-site update
    level: float  # a mode whose top level holds more gains a level
    series: float  # the last term of a local exponential
    max_bond: int


@kernel
def split(centre: np.ndarray, behind: Block, action: Action, ahead: Block, limits: Limits, log: np.ndarray) -> tuple:
    """An isometry (a, n, k) for what `centre` holds and is about to gain, its adjoint (k, a n), and the flux."""
    left, n, _ = centre.shape
    basis, rank, rest = span(centre, limits.drop, limits.max_bond)
    flux = 0.0
    if rank < left * n:
        rank, flux, unfed = enlarge(basis, rank, openings(centre, behind, action, ahead, limits.admit), limits.admit)
        if rank == limits.max_bond < left * n:
            log[REFUSED] = max(log[REFUSED], rest, unfed * limits.drop / limits.admit)
    return as_tensor(basis[:rank], left, n), basis[:rank], flux


@kernel
def split_last(theta: np.ndarray, limits: Limits, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write the last pair (a, n, m) as an isometry (a, n, k) times a centre (k, m, 1)."""
    left, n, m = theta.shape
    basis, rank, rest = span(theta, limits.drop, limits.max_bond)
    if rank == limits.max_bond:
        log[REFUSED] = max(log[REFUSED], rest)
    return as_tensor(basis[:rank], left, n), in_basis(basis[:rank], theta, m, 1)


@kernel
def factor_ahead(theta: np.ndarray, left: int, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Write (a n, m, b) as a centre (a, n, k) times a mirrored isometry (b, m, k); returns the isometry first."""
    size, m, right = theta.shape
    turned = mirrored(theta)
    basis, rank, _ = span(turned, limits.drop, limits.max_bond)
    centre = in_basis(basis[:rank], turned, 1, size)
    return as_tensor(basis[:rank], right, m), mirrored(centre).reshape(left, size // left, rank)


@kernel
def fit_levels(centre: np.ndarray, most: int, threshold: float, log: np.ndarray) -> np.ndarray:
    """Give a mode one more level if its top one is filling, or one fewer if the top two are empty."""
    left, n, right = centre.shape
    if most == 0:
        return centre
    top = below = 0.0
    for a in range(left):
        for b in range(right):
            top, below = top + abs2(centre[a, n - 1, b]), below + abs2(centre[a, n - 2, b])
    if n == most:
        log[TOP_LEVEL] = max(log[TOP_LEVEL], top)
    if top > threshold**2 and n < most:
        return arrange(centre, n + 1, False)
    return arrange(centre, n - 1, False) if n > 2 and top + below < threshold**2 / 10 else centre


@kernel
def sweep(
    chain: Chain, mpo: Mpo, fields: np.ndarray, first: int, last: int, direction: int, dt: float, limits: Limits
) -> None:
    """Advance sites `first` to `last` by dt. The centre moves from the one to the other."""
    tensors, blocks, log = chain.tensors, chain.blocks, chain.log
    front = (direction + 1) // 2  # bond i + front is ahead of site i

    if abs(last - first) > 1:  # the fields have changed, and with them the environments inside the window
        for i in range(last, first, -direction):
            action = site_action(mpo, fields, i, tensors[i].shape[1], -direction)
            blocks[i + 1 - front] = extend(blocks[i + front], action, tensors[i])

    centre = fit_levels(mirrored(tensors[first]), chain.levels[first], limits.level, log)
    action = site_action(mpo, fields, first, centre.shape[1], direction)
    if first == last:
        log[WORK] += evolve(centre, blocks[last + 1 - front], action, blocks[last + front], dt, limits.series)

    for i in range(first, last, direction):
        j, bond = i + direction, i + front
        behind, beyond, following = blocks[bond - direction], blocks[bond + direction], mirrored(tensors[j])
        (left, n, _), (_, m, right) = centre.shape, following.shape

        if j == last or chain.flux[bond] > limits.pair:  # merge, evolve, split, evolve back
            theta = merge(centre, following)  # (left, n m, right)
            both = pair_action(action, site_action(mpo, fields, j, m, direction), m)
            log[WORK] += evolve(theta, behind, both, beyond, dt, limits.series)
            if j == last:  # right is 1, and there is nothing left to evolve back for
                tensors[i], centre = split_last(theta.reshape(left, n, m), limits, log)
                centre = fit_levels(centre, chain.levels[j], limits.level, log)
                break
            theta = theta.reshape(left * n, m, right)
            isometry, narrow = factor_ahead(theta, left, limits)
            ahead = extend(beyond, site_action(mpo, fields, j, m, -direction), isometry)
            tensors[i], projector, chain.flux[bond] = split(narrow, behind, action, ahead, limits, log)
            blocks[bond] = extend(behind, action, tensors[i])
            centre = fit_levels(in_basis(projector, theta, m, right), chain.levels[j], limits.level, log)
            action = site_action(mpo, fields, j, centre.shape[1], direction)
            log[WORK] += evolve(centre, blocks[bond], action, beyond, -dt, limits.series)
        else:  # the bond's bases already hold all that this step adds, so one site gives the same
            ahead = blocks[bond]
            log[WORK] += evolve(centre, behind, action, ahead, dt, limits.series)
            tensors[i], projector, chain.flux[bond] = split(centre, behind, action, ahead, limits, log)
            blocks[bond] = extend(behind, action, tensors[i])
            centre = in_basis(projector, centre, 1, centre.shape[2])
            log[WORK] += evolve(centre, blocks[bond], bond_action(action.width), ahead, -dt, limits.series)
            centre = fit_levels(merge(centre, following), chain.levels[j], limits.level, log)
            action = site_action(mpo, fields, j, centre.shape[1], direction)
    tensors[last] = centre

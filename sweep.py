"""The two-site projector-splitting sweep (Haegeman et al., PRB 94, 165116), with bonds that grow ahead of need.

One sweep advances the state by one step. Sweeps alternate in direction, which makes each pair symmetric and the
method second order. After a sweep every tensor has legs (behind, level, ahead) as that sweep saw them, and all
but the last are isometries.
"""

from typing import NamedTuple

import numpy as np

from jit import kernel
from local import Action, Block, bond_action, evolve, extend, openings, pair_action, site_action, span
from mpo import Mpo
from tensors import abs2, adjoint, arrange, enlarge, merge, mirrored, product

__all__: list[str] = []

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
def split(
    chain: Chain, bond: int, centre: np.ndarray, behind: Block, action: Action, ahead: Block, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """An isometry (a, n, k) for what `centre` holds and is about to gain, and its adjoint as (k, 1, a n)."""
    left, n, _ = centre.shape
    basis, rank, rest = span(centre, limits.drop, limits.max_bond)
    chain.flux[bond] = 0.0
    if rank < left * n:
        fed = openings(centre, behind, action, ahead, limits.admit)
        rank, chain.flux[bond], unfed = enlarge(basis, rank, fed, limits.admit)
        if rank == limits.max_bond < left * n:
            chain.log[REFUSED] = max(chain.log[REFUSED], rest, unfed * limits.drop / limits.admit)
    return adjoint(basis[:rank]).reshape(left, n, rank), basis[:rank]


@kernel
def factor_ahead(theta: np.ndarray, left: int, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Write (a n, m, b) as a centre (a, n, k) times a mirrored isometry (b, m, k); returns the isometry first."""
    size, m, right = theta.shape
    turned = mirrored(theta)
    basis, rank, _ = span(turned, limits.drop, limits.max_bond)
    centre = product(basis[:rank], turned.reshape(right * m, size)).reshape(rank, 1, size)
    return adjoint(basis[:rank]).reshape(right, m, rank), mirrored(centre).reshape(left, size // left, rank)


@kernel
def fit_levels(chain: Chain, site: int, centre: np.ndarray, threshold: float) -> np.ndarray:
    """Give a mode one more level if its top one is filling, or one fewer if the top two are empty."""
    left, n, right = centre.shape
    if chain.levels[site] == 0:
        return centre
    top = below = 0.0
    for a in range(left):
        for b in range(right):
            top, below = top + abs2(centre[a, n - 1, b]), below + abs2(centre[a, n - 2, b])
    if n == chain.levels[site]:
        chain.log[TOP_LEVEL] = max(chain.log[TOP_LEVEL], top)
    change = 1 if top > threshold**2 and n < chain.levels[site] else -(n > 2 and top + below < threshold**2 / 10)
    return arrange(centre, n + change, np.bool_(False)) if change else centre


@kernel
def sweep(chain: Chain, mpo: Mpo, fields: np.ndarray, first: int, last: int, direction: int, dt: float,
          limits: Limits) -> None:  # fmt: skip
    """Advance sites `first` to `last` by dt. The centre moves from the one to the other."""
    tensors, blocks, front = chain.tensors, chain.blocks, (direction + 1) // 2  # bond i + front is ahead of site i

    for i in range(last, first, -direction):  # the fields have changed, and with them the environments
        action = site_action(mpo, fields, i, tensors[i].shape[1], -direction)
        blocks[i + 1 - front] = extend(blocks[i + front], action, tensors[i])

    centre = fit_levels(chain, first, mirrored(tensors[first]), limits.level)
    action = site_action(mpo, fields, first, centre.shape[1], direction)
    for i in range(first, last, direction):
        j, bond = i + direction, i + front
        behind, ahead, beyond = blocks[bond - direction], blocks[bond], blocks[bond + direction]
        following = mirrored(tensors[j])
        left, n, _ = centre.shape
        _, m, right = following.shape
        two_site = chain.flux[bond] > limits.pair or abs(last - first) == 1

        if two_site:
            theta = merge(centre, following)  # (left, n m, right)
            both = pair_action(action, site_action(mpo, fields, j, m, direction), m)
            chain.log[WORK] += evolve(theta, behind, both, beyond, dt, limits.series)
            whole = theta.reshape(left * n, m, right)
            isometry, centre = factor_ahead(whole, left, limits)  # `split` needs a basis ahead to judge by
            ahead = extend(beyond, site_action(mpo, fields, j, m, -direction), isometry)
        else:
            chain.log[WORK] += evolve(centre, behind, action, ahead, dt, limits.series)
            whole = centre.reshape(left * n, 1, centre.shape[2])

        tensors[i], projector = split(chain, bond, centre, behind, action, ahead, limits)
        blocks[bond] = extend(behind, action, tensors[i])
        centre = merge(projector.reshape(len(projector), 1, left * n), whole)

        if not two_site:
            chain.log[WORK] += evolve(centre, blocks[bond], bond_action(action.width), ahead, -dt, limits.series)
            centre = merge(centre, following)
        centre = fit_levels(chain, j, centre, limits.level)
        action = site_action(mpo, fields, j, centre.shape[1], direction)
        if two_site and j == last:  # the backward step would only undo the forward one that follows
            tensors[last] = centre
            return
        if two_site:
            chain.log[WORK] += evolve(centre, blocks[bond], action, beyond, -dt, limits.series)

    chain.log[WORK] += evolve(centre, blocks[last + 1 - front], action, blocks[last + front], dt, limits.series)
    tensors[last] = centre

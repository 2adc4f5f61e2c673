"""Split a tensor into an isometry and a rest, with bonds and levels that grow ahead of need."""

from typing import NamedTuple

import numpy as np

from homps_core.compiled.jit import kernel, leaf
from homps_core.compiled.linalg import (
    abs2,
    arrange,
    as_columns,
    as_rows,
    column_norms,
    empty,
    enlarge,
    in_basis,
    mirrored,
)
from homps_core.mps.mpo import ROUNDING
from homps_core.mps.tdvp import OPEN, Action, Block, open_ahead
from homps_core.path.equation import AT_A_CAP, REFUSED

# Every threshold is tied to the cutoff, so that lowering it refines them all. The ratios were tuned for speed on the
# four benchmarks, and bear little on the error.
PAIR_RATIO = 4  # A one-site update misses about one step's flux, which is harmless up to this many cutoffs.
LEVEL_RATIO = 5  # A mode gains a level once its top one holds this many cutoffs; ψ⁰ feels that level only weakly.
SERIES_RATIO = 0.25  # A Taylor series ends at this share of the cutoff, to err less than the truncation does.
LARGEST_SERIES = 1e-4  # That error has the same sign on every step, so it is never allowed more than this,
LONE_SERIES = 3e-5  # or than this in a row of two tensors, where no step back cancels a part of it.
SHRINK_RATIO = 0.1  # A level goes at this share of the weight that adds one, lest it come and go on every step.
LARGEST_UNIT = 10.0  # the cutoff is relative to ‖Ψ‖, but to at most this many ‖ψ⁰‖, since ψ⁰ can be a tiny part


class Limits(NamedTuple):
    """Thresholds for one sweep, as amplitudes or amplitudes per time; ψ⁰ has norm 1."""

    drop: float  # a direction with less amplitude is dropped
    admit: float  # a direction that is fed faster is added
    pair: float  # a bond with more flux takes the two-site update
    level: float  # a mode whose top level holds more gains a level
    series: float  # the last term of a local exponential
    max_bond: int


def limits_for(cutoff: float, dt: float, max_bond: int | None, two_site: bool, tensors: int) -> Limits:
    pair = -1.0 if two_site else PAIR_RATIO * cutoff / dt
    series = min(SERIES_RATIO * cutoff, LARGEST_SERIES if tensors > 2 else LONE_SERIES)
    return Limits(cutoff, cutoff / dt, pair, LEVEL_RATIO * cutoff, series, max_bond or 2**30)


@leaf
def scaled(base: Limits, size: float, share: float, dt: float) -> Limits:
    """The thresholds for a sweep over share × dt, when ‖Ψ‖ = size. None falls below rounding."""
    unit = min(size, LARGEST_UNIT)
    floor = ROUNDING * size
    drop = max(unit * share * base.drop, floor)
    admit = max(unit * base.admit, floor / dt)
    return Limits(drop, admit, unit * base.pair, base.level, max(base.series, floor / 10), base.max_bond)


@kernel
def span(tensor: np.ndarray, threshold: float, max_bond: int) -> tuple[np.ndarray, int, float]:
    """Rows (k, a, n) that span the conjugated columns of (a n, b): the buffer, the rows filled, and the remainder."""
    left, n, _ = tensor.shape
    basis = empty(min(left * n, max_bond), left, n)
    rank, _, rest = enlarge(basis, 0, as_rows(tensor), threshold)
    return basis, rank, rest


@kernel
def openings(tensor: np.ndarray, behind: Block, action: Action, ahead: Block, floor: float) -> np.ndarray:
    """The conjugated directions behind the bond that G feeds, each scaled by the rate at which it is fed.

    A term O ⊗ O′ that takes the state out of the bases on both sides of a bond is invisible to the projected
    equation. That is what freezes an exciton, and keeping O's image in the basis on this side prevents it.
    """
    left, n, right = tensor.shape
    half = open_ahead(behind, action, tensor, OPEN, action.width)
    vectors = empty((action.width - OPEN) * right, left, n)
    norms = half[0]  # of no other use, as that channel was not asked for
    count = 0
    for w in range(OPEN, action.width):
        column_norms(half[w * left : (w + 1) * left], half.shape[-1], norms)
        for ket in range(right):
            if ahead.leak[w, ket] * (norms.flat[ket].real + norms.flat[ket].imag) > floor**2:
                weight = np.sqrt(ahead.leak[w, ket])
                for m in range(left * n):
                    z = half.flat[(w * left * n + m) * right + ket]
                    vectors.flat[count * left * n + m] = complex(weight * z.real, -weight * z.imag)
                count += 1
    return vectors[:count]


@kernel
def split(
    centre: np.ndarray, behind: Block, action: Action, ahead: Block, limits: Limits, log: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """An isometry (a, n, k) for what `centre` holds and is about to gain, its adjoint (k, a, n), and the flux."""
    left, n, _ = centre.shape
    basis, rank, rest = span(centre, limits.drop, limits.max_bond)
    flux = 0.0
    if rank < left * n:
        rank, flux, unfed = enlarge(basis, rank, openings(centre, behind, action, ahead, limits.admit), limits.admit)
        if rank == limits.max_bond < left * n:
            log[REFUSED] = max(log[REFUSED], rest, unfed * limits.drop / limits.admit)
    return as_columns(basis[:rank]), basis[:rank], flux


@kernel
def split_last(theta: np.ndarray, limits: Limits, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write the last pair (a, n, m) as an isometry (a, n, k) times a centre (k, m, 1)."""
    basis, rank, rest = span(theta, limits.drop, limits.max_bond)
    if rank == limits.max_bond:
        log[REFUSED] = max(log[REFUSED], rest)
    return as_columns(basis[:rank]), in_basis(basis[:rank], theta, theta.shape[2], 1)


@kernel
def factor_ahead(theta: np.ndarray, left: int, limits: Limits, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write (a n, m, b) as a centre (a, n, k) times a mirrored isometry (b, m, k); returns the isometry first."""
    size = len(theta)
    turned = mirrored(theta)
    basis, rank, rest = span(turned, limits.drop, limits.max_bond)
    if rank == limits.max_bond:
        log[REFUSED] = max(log[REFUSED], rest)
    centre = in_basis(basis[:rank], turned, 1, size)
    return as_columns(basis[:rank]), mirrored(centre).reshape(left, size // left, rank)


@kernel
def resize_mode(centre: np.ndarray, most: int, threshold: float, log: np.ndarray) -> np.ndarray:
    """Give a mode one more level if its top one is filling, or one fewer if the top two are empty."""
    left, n, right = centre.shape
    if most == 0:  # a system site
        return centre
    top = below = 0.0
    for a in range(left):
        for b in range(right):
            top += abs2(centre[a, n - 1, b])
            below += abs2(centre[a, n - 2, b])
    if n == most:
        log[AT_A_CAP] = max(log[AT_A_CAP], top)
    if top > threshold**2 and n < most:
        return arrange(centre, n + 1, False)
    if n > 2 and top + below < SHRINK_RATIO * threshold**2:
        return arrange(centre, n - 1, False)
    return centre

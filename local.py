"""The local steps of a sweep: apply the MPO, exponentiate it, split a tensor, and extend an environment.

Everything is written as seen by the moving sweep. A tensor has legs (behind, level, ahead), and a sweep to the
left works on mirrored tensors with the same code. In an MPO bond, channel 0 has only identities behind it and
channel 1 only identities ahead.
"""

from typing import NamedTuple

import numpy as np

from jit import kernel
from mpo import Mpo
from tensors import abs2, adjoint, enlarge, matmul, norm2, product

__all__: list[str] = []

ELEMENT = np.dtype([("behind", "u4"), ("ahead", "u4"), ("row", "u4"), ("col", "u4"), ("value", "c16")], align=True)


class Block(NamedTuple):
    """All sites on one side of a bond, seen in the basis that the bond keeps for them."""

    operators: np.ndarray  # (channel, bra, ket): the environment; channel 0 is the identity
    leak: np.ndarray  # (channel, ket): the squared norm of what each operator takes out of the basis


class Action(NamedTuple):
    """An MPO tensor at one moment, as its non-zero elements."""

    elements: np.ndarray
    width: int  # channels ahead


@kernel
def opposite(channel: int) -> int:
    """The number of a channel as seen from the other side of the bond."""
    return 1 - channel if channel < 2 else channel


@kernel
def put(elements: np.ndarray, i: int, behind: int, ahead: int, row: int, col: int, value: complex) -> None:
    e = elements[i]
    e["behind"], e["ahead"], e["row"], e["col"], e["value"] = behind, ahead, row, col, value


@kernel
def site_action(mpo: Mpo, fields: np.ndarray, site: int, levels: int, direction: int) -> Action:
    """The MPO tensor of `site` on its lowest `levels`, for a sweep to the right (+1) or to the left (−1)."""
    start = stop = mpo.offsets[site]
    while stop < mpo.offsets[site + 1] and max(mpo.entries[stop]["row"], mpo.entries[stop]["col"]) < levels:
        stop += 1
    elements = np.empty(stop - start, ELEMENT)
    for i in range(stop - start):
        e = mpo.entries[start + i]
        left, right = np.int64(e["left"]), np.int64(e["right"])
        behind, ahead = (left, right) if direction > 0 else (opposite(right), opposite(left))
        put(elements, i, behind, ahead, np.int64(e["row"]), np.int64(e["col"]), e["value"] * fields[e["field"]])
    return Action(elements, mpo.widths[site + 1] if direction > 0 else mpo.widths[site])


@kernel
def pair_action(first: Action, second: Action, levels: int) -> Action:
    """Two neighbouring MPO tensors as one; the second has `levels` levels."""
    arriving = np.zeros(first.width, np.int64)
    for e in first.elements:
        arriving[e["ahead"]] += 1
    count = 0
    for f in second.elements:
        count += arriving[f["behind"]]
    elements = np.empty(count, ELEMENT)
    for e in first.elements:
        for f in second.elements:
            if e["ahead"] == f["behind"]:
                count -= 1
                row, col = e["row"] * levels + f["row"], e["col"] * levels + f["col"]
                put(elements, count, np.int64(e["behind"]), np.int64(f["ahead"]), row, col, e["value"] * f["value"])
    return Action(elements, second.width)


@kernel
def bond_action(width: int) -> Action:
    """No site at all: every channel passes through."""
    elements, zero = np.empty(width, ELEMENT), np.int64(0)
    for w in range(width):
        put(elements, w, w, w, zero, zero, np.complex128(1))
    return Action(elements, width)


@kernel
def scatter(elements: np.ndarray, stack: np.ndarray, out: np.ndarray) -> None:
    """out[a, row, ahead, b] = Σ W[behind, ahead, row, col] stack[behind, a, col, b]."""
    out.fill(0)
    for e in elements:
        behind, ahead, row, col, value = e["behind"], e["ahead"], e["row"], e["col"], e["value"]
        for a in range(out.shape[0]):
            for b in range(out.shape[3]):
                out[a, row, ahead, b] += value * stack[behind, a, col, b]


@kernel
def half_apply(behind: Block, action: Action, tensor: np.ndarray) -> np.ndarray:
    """The environment behind and the MPO tensor applied to (a, n, b), as (a n, channel ahead × b)."""
    left, n, right = tensor.shape
    width = len(behind.operators)
    stack = product(behind.operators.reshape(width * left, left), tensor.reshape(left, n * right))
    out = np.empty((left, n, action.width, right), np.complex128)
    scatter(action.elements, stack.reshape(width, left, n, right), out)
    return out.reshape(left * n, action.width * right)


@kernel
def evolve(tensor: np.ndarray, behind: Block, action: Action, ahead: Block, dt: float, tolerance: float) -> float:
    """Replace `tensor` by exp(dt G) tensor, for the local generator G. Returns the multiplications spent.

    G is not Hermitian, so this is a Taylor series, taken around the mean of G and until a term is below `tolerance`.
    If the terms grow too large to cancel, the rest of the step is halved. A hopeless step gives NaN.
    """
    left, n, right = tensor.shape
    x, width = tensor.ravel(), len(behind.operators)
    stack = np.empty((width, left, n, right), np.complex128)  # each channel behind, applied to the latest term
    half = np.empty((left, n, action.width, right), np.complex128)
    closing = np.empty((action.width * right, right), np.complex128)
    for w in range(action.width):
        for ket in range(right):
            for bra in range(right):
                closing[w * right + ket, bra] = ahead.operators[opposite(w), bra, ket]
    opening, rows = behind.operators.reshape(width * left, left)[left:], stack.reshape(width * left, n * right)
    term_in, terms_out, half_in = rows[:left], rows[left:], half.reshape(left * n, action.width * right)
    image = np.empty((left * n, right), np.complex128)
    term, g_term, total = stack.ravel(), image.ravel(), np.empty(x.size, np.complex128)

    pieces, finished, applications = 1, 0, 0
    while finished < pieces:
        h, start, mean, size = dt / pieces, norm2(x), 0j, 0.0
        for i in range(x.size):
            total[i] = term[i] = x[i]
        for order in range(1, 40):
            matmul(opening, term_in, terms_out)
            scatter(action.elements, stack, half)
            matmul(half_in, closing, image)
            applications += 1
            if order == 1:
                for i in range(x.size):
                    mean += np.conj(x[i]) * g_term[i]
                mean *= 1 / start
            size, factor = 0.0, h / order
            for i in range(x.size):
                z = g_term[i] - mean * term[i]
                term[i] = z = complex(factor * z.real, factor * z.imag)
                total[i] += z
                size += abs2(z)
            if not tolerance**2 < size < 1e3 * start:
                break
        if size <= tolerance**2:
            finished, phase = finished + 1, np.exp(h * mean)
            for i in range(x.size):
                x[i] = phase * total[i]
        elif pieces < 256 and np.isfinite(size):
            pieces, finished = 2 * pieces, 2 * finished
        else:
            x.fill(np.nan)
            break
    return applications * (x.size * (width * left + action.width * right) + 4.0 * len(action.elements) * left * right)


@kernel
def extend(block: Block, action: Action, isometry: np.ndarray) -> Block:
    """The block with one more site in it."""
    left, n, right = isometry.shape
    half = half_apply(block, action, isometry)
    inside = product(adjoint(isometry.reshape(left * n, right)), half)  # (bra, channel × ket)
    operators, leak = np.empty((action.width, right, right), np.complex128), np.zeros((action.width, right))
    for w in range(action.width):
        for bra in range(right):
            for ket in range(right):
                operators[w, bra, ket] = inside[bra, w * right + ket]
    for w in range(2, action.width):  # what leaves the basis at this site
        for m in range(left * n):
            for ket in range(right):
                leak[w, ket] += abs2(half[m, w * right + ket])
        for ket in range(right):
            whole, kept = leak[w, ket], 0.0
            for bra in range(right):
                kept += abs2(operators[w, bra, ket])
            leak[w, ket] = whole - kept if whole - kept > 1e-14 * whole else 0.0
    for e in action.elements:  # and what had left it before, without the interference between paths
        if e["ahead"] >= 2 and e["behind"] >= 2:
            for a in range(left):
                weight = abs2(e["value"]) * block.leak[e["behind"], a]
                for ket in range(right):
                    leak[e["ahead"], ket] += weight * abs2(isometry[a, e["col"], ket])
    return Block(operators, leak)


@kernel
def span(tensor: np.ndarray, threshold: float, max_bond: int) -> tuple[np.ndarray, int, float]:
    """Rows that span the conjugated columns of (a n, b): the buffer, how many are filled, and the remainder."""
    left, n, right = tensor.shape
    basis = np.empty((min(left * n, max_bond), left * n), np.complex128)
    rank, _, rest = enlarge(basis, np.int64(0), adjoint(tensor.reshape(left * n, right)), threshold)
    return basis, rank, rest


@kernel
def openings(tensor: np.ndarray, behind: Block, action: Action, ahead: Block, floor: float) -> np.ndarray:
    """The conjugated directions behind the bond that G feeds, each scaled by the rate at which it is fed.

    A term O ⊗ O′ that takes the state out of the bases on both sides of a bond is invisible to the projected
    equation. That is what freezes an exciton, and keeping O's image in the basis on this side prevents it.
    """
    left, n, right = tensor.shape
    half = half_apply(behind, action, tensor)
    vectors, count = np.empty(((action.width - 2) * right, left * n), np.complex128), 0
    for w in range(2, action.width):
        for ket in range(right):
            weight, size = np.sqrt(ahead.leak[w, ket]), 0.0
            for m in range(left * n if weight else 0):
                vectors[count, m] = weight * np.conj(half[m, w * right + ket])
                size += abs2(vectors[count, m])
            count += size > floor**2
    return vectors[:count]

"""The local steps of a sweep: apply the MPO, exponentiate it, split a tensor, and extend an environment.

Everything is written as seen by the moving sweep. A tensor has legs (behind, level, ahead), and a sweep to the
left works on mirrored tensors with the same code. In an MPO bond, channel 0 has only identities behind it and
channel 1 only identities ahead.
"""

from typing import NamedTuple

import numpy as np

from homps_core.jit import kernel, leaf
from homps_core.mpo import Mpo
from homps_core.tensors import abs2, as_rows, conclude, enlarge, in_basis, matmul, merge, next_term, norm2

ELEMENT = np.dtype([("behind", "u4"), ("ahead", "u4"), ("row", "u4"), ("col", "u4"), ("value", "c16")], align=True)


class Block(NamedTuple):
    """All sites on one side of a bond, seen in the basis that the bond keeps for them."""

    operators: np.ndarray  # (channel, bra, ket): the environment; channel 0 is the identity
    leak: np.ndarray  # (channel, ket): the squared norm of what each operator takes out of the basis


class Action(NamedTuple):
    """An MPO tensor at one moment, as its non-zero elements."""

    elements: np.ndarray
    width: int  # channels ahead


@leaf
def opposite(channel: int) -> int:
    """The number of a channel as seen from the other side of the bond."""
    return 1 - channel if channel < 2 else channel


@leaf
def put(elements: np.ndarray, i: int, behind: int, ahead: int, row: int, col: int, value: complex) -> None:
    e = elements[i]
    e["behind"], e["ahead"], e["row"], e["col"], e["value"] = behind, ahead, row, col, value


@kernel
def site_action(mpo: Mpo, fields: np.ndarray, site: int, levels: int, direction: int) -> Action:
    """The MPO tensor of `site` on its lowest `levels`, for a sweep to the right (+1) or to the left (−1)."""
    start = stop = mpo.offsets[site]
    while stop < mpo.offsets[site + 1] and mpo.entries[stop]["level"] < levels:
        stop += 1
    elements = np.zeros(mpo.entries[stop - 1]["place"] + 1 if stop > start else 0, ELEMENT)
    for i in range(start, stop):
        e = mpo.entries[i]
        behind, ahead = (e["left"], e["right"]) if direction > 0 else (opposite(e["right"]), opposite(e["left"]))
        value = elements[e["place"]]["value"] + e["value"] * fields[e["field"]]
        put(elements, e["place"], behind, ahead, e["row"], e["col"], value)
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
                put(elements, count, e["behind"], f["ahead"], row, col, e["value"] * f["value"])
    return Action(elements, second.width)


@kernel
def bond_action(width: int) -> Action:
    """No site at all: every channel passes through."""
    elements = np.empty(width, ELEMENT)
    for w in range(width):
        put(elements, w, w, w, 0, 0, 1 + 0j)
    return Action(elements, width)


@leaf
def scatter(
    elements: np.ndarray, stack: np.ndarray, out: np.ndarray, left: int, n: int, width: int, right: int
) -> None:
    """out[a, row, ahead, b] = Σ W[behind, ahead, row, col] stack[behind, a, col, b]."""
    for i in range(out.size):
        out.flat[i] = 0
    for e in elements:
        to, start = (e["row"] * width + e["ahead"]) * right, (e["behind"] * left * n + e["col"]) * right
        value = e["value"]
        for _ in range(left):
            for b in range(right):
                out.flat[to + b] += value * stack.flat[start + b]
            to, start = to + n * width * right, start + n * right


@kernel
def half_apply(behind: Block, action: Action, tensor: np.ndarray) -> np.ndarray:
    """The environment behind and the MPO tensor applied to (a, n, b), as (a n, channel ahead, b)."""
    left, n, right = tensor.shape
    out = np.empty((left * n, action.width, right), np.complex128)
    scatter(action.elements, merge(behind.operators, tensor), out, left, n, action.width, right)
    return out


@kernel
def evolve(tensor: np.ndarray, behind: Block, action: Action, ahead: Block, dt: float, tolerance: float) -> int:
    """Replace `tensor` by exp(dt G) tensor, for the local generator G. Returns the multiplications spent."""
    left, n, right = tensor.shape
    w, v, count = len(behind.operators), action.width, len(action.elements)
    scratch = np.empty(tensor.size * (w + v + 2) + v * right**2 + count, np.complex128)
    terms = _series(tensor, behind.operators, action, ahead.operators, dt, tolerance, scratch)
    return terms * (tensor.size * ((w - 1) * left + v * right) + count * left * right)


@leaf
def _series(
    tensor: np.ndarray,
    behind: np.ndarray,
    action: Action,
    ahead: np.ndarray,
    dt: float,
    tolerance: float,
    scratch: np.ndarray,
) -> int:
    """G is not Hermitian, so this is a Taylor series, around the mean of G and until a term is below `tolerance`.

    If the terms grow too large to cancel, the rest of the step is halved. A hopeless step gives NaN.
    """
    left, n, right = tensor.shape
    x, size, w, v, elements = tensor.reshape(-1), tensor.size, len(behind), action.width, action.elements
    total, image, term, rest = scratch[:size], scratch[size : 2 * size], scratch[2 * size :], scratch[(2 + w) * size :]
    stack, half = term[: w * size], rest[: v * size]  # the latest term comes first in the stack
    closing, folded = rest[v * size :][: v * right**2], rest[v * size + v * right**2 :]
    for channel in range(v):
        for ket in range(right):
            for bra in range(right):
                closing[(channel * right + ket) * right + bra] = ahead[opposite(channel), bra, ket]
    for i in range(len(elements) if size == n else 0):  # between bonds of dimension 1, environments are numbers
        e = elements[i]
        folded[i] = behind.flat[e["behind"]] * e["value"] * closing[e["ahead"]]

    pieces, finished, terms = 1, 0, 0
    while finished < pieces:
        h, start, mean, latest = dt / pieces, norm2(x), 0j, 0.0
        for i in range(size):
            total[i] = term[i] = x[i]
        for order in range(1, 40):
            if size == n:  # either way, image = G term
                for i in range(size):
                    image[i] = 0
                for i in range(len(elements)):
                    image[elements[i]["row"]] += folded[i] * term[elements[i]["col"]]
            else:
                matmul(behind[1:], stack[:size], stack[size:], (w - 1) * left, left, n * right)
                scatter(elements, stack, half, left, n, v, right)
                matmul(half, closing, image, left * n, v * right, right)
            if order == 1:
                for i in range(size):
                    mean += np.conj(x[i]) * image[i]
                mean *= 1 / start
            latest, terms = next_term(term, image, total, mean, h / order), terms + 1
            if not tolerance**2 < latest < 1e3 * start:
                break
        pieces, finished = conclude(x, total, h * mean, latest <= tolerance**2, pieces, finished)
    return terms


@kernel
def extend(block: Block, action: Action, isometry: np.ndarray) -> Block:
    """The block with one more site in it."""
    left, n, right = isometry.shape
    half = half_apply(block, action, isometry)
    inside = in_basis(as_rows(isometry), half, action.width, right)  # (bra, channel, ket)
    operators, leak = np.empty((action.width, right, right), np.complex128), np.zeros((action.width, right))
    for w in range(action.width):
        for bra in range(right):
            for ket in range(right):
                operators[w, bra, ket] = inside[bra, w, ket]
    for w in range(2, action.width):  # what leaves the basis at this site
        for m in range(left * n):
            for ket in range(right):
                leak[w, ket] += abs2(half[m, w, ket])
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
    left, n, _ = tensor.shape
    basis = np.empty((min(left * n, max_bond), left * n), np.complex128)
    rank, _, rest = enlarge(basis, 0, as_rows(tensor), threshold)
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
                vectors[count, m] = weight * np.conj(half[m, w, ket])
                size += abs2(vectors[count, m])
            count += size > floor**2
    return vectors[:count]

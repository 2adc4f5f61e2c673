"""The generator as one tensor of the MPS sees it: MPO tensors, environments, and the contractions with them.

Everything is written as seen by the moving sweep. A tensor has legs (behind, level, ahead), and a sweep to the
left works on mirrored tensors with the same code. In an MPO bond, channel 0 has only identities behind it and
channel 1 only identities ahead. The channels from OPEN on carry terms that cross the bond.
"""

from typing import Any, NamedTuple

import numpy as np

from homps_core.compiled.jit import inlined, kernel, leaf
from homps_core.compiled.linalg import Sparse, abs2, as_rows, clear, column_norms, empty, matmul, multiply, sparse
from homps_core.compiled.simd import add_product
from homps_core.mps.mpo import ROUNDING, Mpo

OPEN = 2
signed: Any = np.int64  # indices are stored unsigned, and Numba compiles a function anew for each mixture of types

# Work is counted, not timed, so that all machines decide alike. An operation is one element of a sparse product, and
# takes a few nanoseconds. These were fitted to the four benchmarks, and include the rest of the sweep.
PER_DENSE, PER_SPARSE = 0.12, 1.3
SPARSE_OVERHEAD = 60
SWEEP_OVERHEAD = 1400

ELEMENT = np.dtype([("behind", "u4"), ("ahead", "u4"), ("row", "u4"), ("col", "u4"), ("value", "c16")], align=True)

Strides = tuple[int, int, int, int]

MAX_ORDER = 40  # a series that needs more terms is quicker in two halves
MAX_GROWTH = 1e3  # of a term's squared norm; larger terms would cancel and lose digits
MAX_PIECES = 256  # a step that must be cut finer than this belongs to a diverging trajectory


class Block(NamedTuple):
    """All sites on one side of a bond, seen in the basis that the bond keeps for them."""

    operators: np.ndarray  # (bra, channel, ket): the environment; channel 0 is the identity
    rows: Sparse  # the same as (bra channel, ket), without its zeros
    leak: np.ndarray  # (channel, ket): the squared norm of what each operator takes out of the basis


class Action(NamedTuple):
    """An MPO tensor at one moment, as its non-zero elements."""

    elements: np.ndarray
    width: int  # channels ahead


class Generator(NamedTuple):
    """G between the two environments of one tensor, with room to apply it."""

    behind: Sparse  # (a' w, a)
    site: np.ndarray  # the elements of W; for a tensor without bonds they include the environments, which are numbers
    ahead: Sparse  # (b', v b)
    channels: int  # behind
    room: np.ndarray
    cost: float  # of one application


class Work(NamedTuple):
    """Buffers. The first three have the shape of the tensor."""

    term: np.ndarray
    image: np.ndarray
    total: np.ndarray
    before: np.ndarray  # read as (a', w, n, b), before W has acted
    after: np.ndarray  # read as (v, b, n', a')


@inlined
def buffers(G: Generator) -> Work:
    room, end = G.room, 3 + G.channels
    return Work(room[0], room[1], room[2], room[3:end], room[end:])


@leaf
def opposite(channel: int) -> int:
    """The number of a channel as seen from the other side of the bond."""
    return 1 - channel if channel < OPEN else channel


@leaf
def stands_alone(tensor: np.ndarray) -> bool:
    """Whether both bonds have dimension 1. The environments are then numbers, and G is one sparse matrix."""
    return tensor.size == tensor.shape[1]


@leaf
def _put(element: np.void, behind: int, ahead: int, row: int, col: int, value: complex) -> None:
    element["behind"] = behind
    element["ahead"] = ahead
    element["row"] = row
    element["col"] = col
    element["value"] = value


@kernel
def site_action(mpo: Mpo, fields: np.ndarray, site: int, dim: int, direction: int) -> Action:
    """The MPO tensor of `site` on its lowest `dim` states, for a sweep to the right (+1) or to the left (−1)."""
    start = stop = mpo.offsets[site]
    while stop < mpo.offsets[site + 1] and mpo.entries[stop]["level"] < dim:
        stop += 1
    elements = np.zeros(mpo.entries[stop - 1]["place"] + 1 if stop > start else 0, ELEMENT)
    for i in range(start, stop):
        entry = mpo.entries[i]
        element = elements[entry["place"]]
        value = element["value"] + entry["value"] * fields[entry["field"]]
        left, right = signed(entry["left"]), signed(entry["right"])
        behind, ahead = (left, right) if direction > 0 else (opposite(right), opposite(left))
        _put(element, behind, ahead, signed(entry["row"]), signed(entry["col"]), value)
    return Action(elements, mpo.widths[site + 1] if direction > 0 else mpo.widths[site])


@kernel
def pair_action(first: Action, second: Action, dim: int) -> Action:
    """Two neighbouring MPO tensors as one; the second has the dimension `dim`."""
    arriving = np.zeros(first.width, np.int64)
    elements = np.empty(_count_pairs(first, second, arriving), ELEMENT)
    _join(first, second, dim, elements)
    return Action(elements, second.width)


@leaf
def _count_pairs(first: Action, second: Action, arriving: np.ndarray) -> int:
    for e in first.elements:
        arriving[e["ahead"]] += 1
    count = 0
    for f in second.elements:
        count += arriving[f["behind"]]
    return count


@leaf
def _join(first: Action, second: Action, dim: int, elements: np.ndarray) -> None:
    count = len(elements)
    for e in first.elements:
        for f in second.elements:
            if e["ahead"] == f["behind"]:
                count -= 1
                row = e["row"] * dim + f["row"]
                col = e["col"] * dim + f["col"]
                _put(elements[count], signed(e["behind"]), signed(f["ahead"]), row, col, e["value"] * f["value"])


@kernel
def bond_action(width: int) -> Action:
    """No site at all: every channel passes through."""
    elements = np.empty(width, ELEMENT)
    for w in range(width):
        _put(elements[w], w, w, 0, 0, 1 + 0j)
    return Action(elements, width)


@leaf
def _face(elements: np.ndarray, out: np.ndarray) -> None:
    """Number the channels ahead as the environment there does."""
    for i in range(len(elements)):
        out[i] = elements[i]
        out[i]["ahead"] = opposite(signed(elements[i]["ahead"]))


@leaf
def _fold(behind: np.ndarray, elements: np.ndarray, ahead: np.ndarray) -> None:
    """Multiply environments that are numbers into the elements."""
    for e in elements:
        e["value"] *= behind.flat[e["behind"]] * ahead.flat[e["ahead"]]


@kernel
def local_generator(tensor: np.ndarray, behind: Block, action: Action, ahead: Block) -> Generator:
    left, n, right = tensor.shape
    channels, width, site = len(behind.leak), action.width, np.empty(len(action.elements), ELEMENT)
    _face(action.elements, site)
    room = np.empty((3 + channels + width, left, n, right), np.complex128)
    if stands_alone(tensor):
        _fold(behind.operators, site, ahead.operators)
        return Generator(behind.rows, site, ahead.rows, channels, room, float(SPARSE_OVERHEAD + len(site) + n))
    dense = tensor.size * (channels * left + width * right)
    cost = SWEEP_OVERHEAD + PER_DENSE * dense + PER_SPARSE * len(site) * left * right
    return Generator(behind.rows, site, sparse(ahead.operators, right, width * right), channels, room, cost)


@inlined
def contract_sparse(site: np.ndarray, tensor: np.ndarray, out: np.ndarray) -> None:
    """out[n'] = Σ W[n', n] tensor[n]."""
    clear(out)
    for i in range(len(site)):
        e = site[i]
        add_product(out, signed(e["row"]), e["value"], tensor, signed(e["col"]))


@inlined
def contract_behind(behind: Sparse, tensor: np.ndarray, out: np.ndarray) -> None:
    """out[a', w, n, b] = Σ behind[a', w, a] tensor[a, n, b]."""
    multiply(behind, tensor, out, tensor.shape[1] * tensor.shape[2])


@leaf
def _contract_site(site: np.ndarray, behind: Sparse, before: np.ndarray, out: np.ndarray, strides: Strides) -> None:
    """Σ W[w, v, n', n] before[a', w, n, b], with these `strides` for v, a', n' and b in `out`."""
    channels, left, n, right = before.shape
    clear(out)
    for e in site:
        value = e["value"]
        for a in range(left):
            row = a * channels + signed(e["behind"])
            if behind.starts.flat[row] < behind.starts.flat[row + 1]:  # otherwise that part of `before` is zero
                at = (row * n + signed(e["col"])) * right
                to = signed(e["ahead"]) * strides[0] + a * strides[1] + signed(e["row"]) * strides[2]
                for b in range(right):
                    add_product(out, to + b * strides[3], value, before, at + b)


@inlined
def contract_site(site: np.ndarray, behind: Sparse, before: np.ndarray, out: np.ndarray) -> None:
    """out[v, b, n', a'] = Σ W[w, v, n', n] before[a', w, n, b]."""
    _, left, n, right = before.shape
    _contract_site(site, behind, before, out, (right * n * left, 1, left, n * left))


@inlined
def contract_ahead(ahead: Sparse, after: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
    """out[a', n', b'] = Σ ahead[b', v, b] after[v, b, n', a']."""
    left, n, right = out.shape
    multiply(ahead, after, room, n * left)
    for a in range(left):
        for row in range(n):
            for b in range(right):
                out.flat[(a * n + row) * right + b] = room.flat[(b * n + row) * left + a]


@kernel
def open_ahead(behind: Block, action: Action, tensor: np.ndarray) -> np.ndarray:
    """The first two contractions alone, which leave the channel ahead open: (a', n', v, b)."""
    left, n, right = tensor.shape
    before = np.empty((len(behind.leak), left, n, right), np.complex128)
    half, width = np.empty((left, n, action.width, right), np.complex128), action.width * right
    contract_behind(behind.rows, tensor, before)
    _contract_site(action.elements, behind.rows, before, half, (right, n * width, width, 1))
    return half


@kernel
def _block(operators: np.ndarray) -> Block:
    """With the identity in channel 0, and no leak yet."""
    size, width, _ = operators.shape
    for bra in range(size):
        for ket in range(size):
            operators[bra, 0, ket] = bra == ket
    return Block(operators, sparse(operators, size * width, size), np.zeros((width, size)))


@kernel
def no_sites() -> Block:
    """The block beyond an end of the row."""
    operators = empty(1, OPEN, 1)
    clear(operators)
    return _block(operators)


@kernel
def extend(block: Block, action: Action, isometry: np.ndarray) -> Block:
    """The block with one more site in it."""
    left, n, size = isometry.shape
    half, operators = open_ahead(block, action, isometry), empty(size, action.width, size)
    matmul(as_rows(isometry), half, operators, (size, left * n, action.width * size))
    longer = _block(operators)
    _leak_here(half, longer, empty(2, action.width, size))
    _leak_before(block, action, isometry, longer)
    return longer


@leaf
def _leak_here(half: np.ndarray, block: Block, room: np.ndarray) -> None:
    """What leaves the basis at the new site: the whole of each image, less the part that the basis holds."""
    column_norms(half, block.leak.size, room[0])
    column_norms(block.operators, block.leak.size, room[1])
    for w in range(OPEN, len(block.leak)):
        for ket in range(room.shape[2]):
            whole, rest = room[0, w, ket], room[0, w, ket] - room[1, w, ket]
            leak = rest.real + rest.imag
            block.leak[w, ket] = leak if leak > ROUNDING * (whole.real + whole.imag) else 0.0


@leaf
def _leak_before(block: Block, action: Action, isometry: np.ndarray, longer: Block) -> None:
    """Add what had left the basis at earlier sites, without the interference between paths."""
    left, n, right = isometry.shape
    for e in action.elements:
        if e["ahead"] >= OPEN and e["behind"] >= OPEN:
            for a in range(left):
                weight = abs2(e["value"]) * block.leak[e["behind"], a]
                start = (a * n + e["col"]) * right
                for ket in range(right):
                    longer.leak.flat[e["ahead"] * right + ket] += weight * abs2(isometry.flat[start + ket])


@inlined
def add_term(work: Work, mean: complex, factor: float) -> float:
    """Turn work.image = G term into the next term of exp(h (G − mean)), and add it. Returns its squared norm."""
    size = 0.0
    for i in range(work.term.size):
        z = work.image.flat[i] - mean * work.term.flat[i]
        z = complex(factor * z.real, factor * z.imag)
        work.term.flat[i] = z
        work.total.flat[i] += z
        size += abs2(z)
    return size


@inlined
def accept(work: Work, factor: complex, tensor: np.ndarray) -> None:
    """tensor = factor × the sum of the series."""
    for i in range(tensor.size):
        tensor.flat[i] = factor * work.total.flat[i]

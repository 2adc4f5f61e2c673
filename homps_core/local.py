"""The generator as one tensor of the MPS sees it: MPO tensors, environments, and the contractions with them.

Everything is written as seen by the moving sweep. A tensor has legs (behind, level, ahead), and a sweep to the
left works on mirrored tensors with the same code. In an MPO bond, channel 0 has only identities behind it and
channel 1 only identities ahead. The channels from OPEN on carry terms that cross the bond.
"""

from typing import Any, NamedTuple

import numpy as np

from homps_core.jit import inlined, kernel, leaf
from homps_core.mpo import ROUNDING, Mpo
from homps_core.simd import LANES, add_product, add_scaled, load, store, times_i, zero
from homps_core.tensors import abs2, as_rows, clear, copy_into, empty, in_basis, matmul

OPEN = 2
signed: Any = np.int64  # indices are stored unsigned, and Numba compiles a function anew for each mixture of types

# Work is counted, not timed, so that all machines decide alike. An operation is one element of a sparse product, and
# takes under a nanosecond. These were fitted to the four benchmarks, and include the rest of the sweep.
DENSE_PER_OPERATION = 4  # multiplications
SPARSE_OVERHEAD = 60
SWEEP_OVERHEAD = 1400

ELEMENT = np.dtype([("behind", "u4"), ("ahead", "u4"), ("row", "u4"), ("col", "u4"), ("value", "c16")], align=True)


class Block(NamedTuple):
    """All sites on one side of a bond, seen in the basis that the bond keeps for them."""

    operators: np.ndarray  # (channel, bra, ket): the environment; channel 0 is the identity
    leak: np.ndarray  # (channel, ket): the squared norm of what each operator takes out of the basis


class Action(NamedTuple):
    """An MPO tensor at one moment, as its non-zero elements."""

    elements: np.ndarray
    width: int  # channels ahead


class Generator(NamedTuple):
    """G between the two environments of one tensor, with room to apply it."""

    behind: np.ndarray  # (w, a', a)
    site: np.ndarray  # the non-zero elements of W[w, v, n', n]
    ends: np.ndarray  # of their groups
    ahead: np.ndarray  # (v, b, b')
    room: np.ndarray


class Work(NamedTuple):
    """Buffers. The first three have the shape of the tensor."""

    term: np.ndarray
    image: np.ndarray
    total: np.ndarray
    stack: np.ndarray  # (w, a', n, b)
    half: np.ndarray  # read as (a', n', v, b)


@inlined
def buffers(generator: Generator) -> Work:
    room, end = generator.room, 3 + len(generator.behind)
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
def site_action(mpo: Mpo, fields: np.ndarray, site: int, levels: int, direction: int) -> Action:
    """The MPO tensor of `site` on its lowest `levels`, for a sweep to the right (+1) or to the left (−1)."""
    start = stop = mpo.offsets[site]
    while stop < mpo.offsets[site + 1] and mpo.entries[stop]["level"] < levels:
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
def pair_action(first: Action, second: Action, levels: int) -> Action:
    """Two neighbouring MPO tensors as one; the second has `levels` levels."""
    arriving = np.zeros(first.width, np.int64)
    elements = np.empty(_count_pairs(first, second, arriving), ELEMENT)
    _join(first, second, levels, elements)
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
def _join(first: Action, second: Action, levels: int, elements: np.ndarray) -> None:
    count = len(elements)
    for e in first.elements:
        for f in second.elements:
            if e["ahead"] == f["behind"]:
                count -= 1
                row = e["row"] * levels + f["row"]
                col = e["col"] * levels + f["col"]
                _put(elements[count], signed(e["behind"]), signed(f["ahead"]), row, col, e["value"] * f["value"])


@kernel
def bond_action(width: int) -> Action:
    """No site at all: every channel passes through."""
    elements = np.empty(width, ELEMENT)
    for w in range(width):
        _put(elements[w], w, w, 0, 0, 1 + 0j)
    return Action(elements, width)


@kernel
def grouped(action: Action, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The elements sorted by (row, channel ahead), and where each such group ends."""
    elements, width = action
    ends = np.zeros(levels * width, np.int64)
    for e in elements:
        ends[e["row"] * width + e["ahead"]] += 1
    total = 0
    for group in range(len(ends)):  # for now, where it begins
        ends[group], total = total, total + ends[group]
    ordered = np.empty(len(elements), ELEMENT)
    for e in elements:
        group = e["row"] * width + e["ahead"]
        ordered[ends[group]] = e
        ends[group] += 1
    return ordered, ends


@inlined
def _fold(behind: np.ndarray, elements: np.ndarray, ahead: np.ndarray, out: np.ndarray) -> None:
    """Multiply environments that are numbers into the elements."""
    for i in range(len(elements)):
        out[i] = elements[i]
        out[i]["value"] *= behind.flat[elements[i]["behind"]] * ahead.flat[elements[i]["ahead"]]


@kernel
def local_generator(tensor: np.ndarray, behind: Block, action: Action, ahead: Block) -> Generator:
    left, n, right = tensor.shape
    turned = empty(action.width, right, right)
    for v in range(action.width):
        for ket in range(right):
            for bra in range(right):
                turned[v, ket, bra] = ahead.operators[opposite(v), bra, ket]
    room = np.empty((3 + len(behind.operators) + action.width, left, n, right), np.complex128)
    if stands_alone(tensor):
        elements, ends = np.empty(len(action.elements), ELEMENT), np.empty(0, np.int64)
        _fold(behind.operators, action.elements, turned, elements)
    else:
        elements, ends = grouped(action, n)
    return Generator(behind.operators, elements, ends, turned, room)


@inlined
def operations(tensor: np.ndarray, generator: Generator) -> int:
    """What one application of the generator costs."""
    if stands_alone(tensor):
        return SPARSE_OVERHEAD + len(generator.site) + tensor.size
    left, _, right = tensor.shape
    dense = (len(generator.behind) - 1) * left + len(generator.ahead) * right
    return SWEEP_OVERHEAD + (tensor.size * dense + len(generator.site) * left * right) // DENSE_PER_OPERATION


@inlined
def contract_sparse(site: np.ndarray, tensor: np.ndarray, out: np.ndarray) -> None:
    """out[n'] = Σ W[n', n] tensor[n]."""
    clear(out)
    for i in range(len(site)):
        e = site[i]
        add_product(out, signed(e["row"]), e["value"], tensor, signed(e["col"]))


@leaf
def contract_behind(behind: np.ndarray, tensor: np.ndarray, stack: np.ndarray) -> None:
    """stack[w, a', n, b] = Σ behind[w, a', a] tensor[a, n, b]."""
    left, n, right = tensor.shape
    copy_into(tensor, stack)  # channel 0 is the identity
    matmul(behind[1:], tensor, stack[1:], ((len(behind) - 1) * left, left, n * right))


@leaf
def contract_site(site: np.ndarray, ends: np.ndarray, stack: np.ndarray, half: np.ndarray) -> None:
    """half[a', n', v, b] = Σ W[w, v, n', n] stack[w, a', n, b], for elements that are `grouped`."""
    _, left, n, right = stack.shape
    begin = 0
    for group in range(len(ends)):
        end = ends[group]
        for b in range(0, right, LANES):
            for a in range(left):
                real = imaginary = zero()
                for i in range(begin, end):
                    e = site[np.uint64(i)]
                    z = load(stack, ((e["behind"] * left + a) * n + e["col"]) * right + b, right - b)
                    real = add_scaled(real, e["value"].real, z)
                    imaginary = add_scaled(imaginary, e["value"].imag, z)
                total = add_scaled(real, 1.0, times_i(imaginary))
                store(half, (a * len(ends) + group) * right + b, right - b, total)
        begin = end


@leaf
def contract_ahead(half: np.ndarray, ahead: np.ndarray, out: np.ndarray) -> None:
    """out[a', n', b'] = Σ half[a', n', v, b] ahead[v, b, b']."""
    left, n, right = out.shape
    matmul(half, ahead, out, (left * n, len(ahead) * right, right))


@kernel
def open_ahead(behind: Block, action: Action, tensor: np.ndarray) -> np.ndarray:
    """The first two contractions alone, which leave the channel ahead open: (a' n', v, b)."""
    left, n, right = tensor.shape
    stack = np.empty((len(behind.operators), left, n, right), np.complex128)
    half = np.empty((action.width, left, n, right), np.complex128)
    contract_behind(behind.operators, tensor, stack)
    elements, ends = grouped(action, n)
    contract_site(elements, ends, stack, half)
    return half.reshape(left * n, action.width, right)


@kernel
def extend(block: Block, action: Action, isometry: np.ndarray) -> Block:
    """The block with one more site in it."""
    right = isometry.shape[2]
    half = open_ahead(block, action, isometry)
    inside = in_basis(as_rows(isometry), half, action.width, right)  # (bra, channel, ket)
    longer = Block(empty(action.width, right, right), np.zeros((action.width, right)))
    for w in range(action.width):
        for bra in range(right):
            for ket in range(right):
                longer.operators[w, bra, ket] = inside[bra, w, ket]
    _leak_here(half, longer)
    _leak_before(block, action, isometry, longer)
    return longer


@leaf
def _leak_here(half: np.ndarray, longer: Block) -> None:
    """What leaves the basis at the new site: the whole of each image, less the part that the basis holds."""
    size, width, right = half.shape
    for w in range(OPEN, width):
        for ket in range(right):
            whole = kept = 0.0
            for m in range(size):
                whole += abs2(half.flat[(m * width + w) * right + ket])
            for bra in range(right):
                kept += abs2(longer.operators.flat[(w * right + bra) * right + ket])
            longer.leak[w, ket] = whole - kept if whole - kept > ROUNDING * whole else 0.0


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

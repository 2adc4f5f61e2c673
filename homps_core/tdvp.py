"""The generator as one tensor of the MPS sees it: MPO tensors, environments, and the contractions with them.

Everything is written as seen by the moving sweep. A tensor has legs (behind, level, ahead), and a sweep to the
left works on mirrored tensors with the same code. In an MPO bond, channel 0 has only identities behind it and
channel 1 only identities ahead. The channels from OPEN on carry terms that cross the bond.
"""

from typing import Any, NamedTuple

import numpy as np

from homps_core.jit import inlined, kernel, leaf
from homps_core.linalg import abs2, as_rows, clear, combine, empty, in_basis, norm2
from homps_core.mpo import ROUNDING, Mpo
from homps_core.simd import add_product, borrowed

OPEN = 2
signed: Any = np.int64  # indices are stored unsigned, and Numba compiles a function anew for each mixture of types

# Work is counted, not timed, so that all machines decide alike. An operation is one element of a sparse product, and
# takes under a nanosecond. These were fitted to the four benchmarks, and include the rest of the sweep.
PER_PASS = 2
SPARSE_OVERHEAD = 60
SWEEP_OVERHEAD = 1400

ELEMENT = np.dtype([("behind", "u4"), ("ahead", "u4"), ("row", "u4"), ("col", "u4"), ("value", "c16")], align=True)

MAX_ORDER = 40  # a series that needs more terms is quicker in two halves
MAX_GROWTH = 1e3  # of a term's squared norm; larger terms would cancel and lose digits
MAX_PIECES = 256  # a step that must be cut finer than this belongs to a diverging trajectory


class Block(NamedTuple):
    """All sites on one side of a bond, seen in the basis that the bond keeps for them."""

    operators: np.ndarray  # (channel, bra, ket): the environment; channel 0 is the identity
    leak: np.ndarray  # (channel, ket): the squared norm of what each operator takes out of the basis
    kets: np.ndarray  # (bra, channel, 1 + ket): how many elements of that row are not zero, and then where they stand


class Action(NamedTuple):
    """An MPO tensor at one moment, as its non-zero elements."""

    elements: np.ndarray
    width: int  # channels ahead


class Site(NamedTuple):
    """The non-zero elements of W[w, v, n', n], in groups of equal (n', v)."""

    values: np.ndarray
    sources: np.ndarray  # (w, n) of each, as one number
    starts: np.ndarray  # of each group, and the end of the last
    order: np.ndarray  # 0, 1, 2, ...
    used: np.ndarray  # whether any element takes from channel w


class Generator(NamedTuple):
    """G between the two environments of one tensor, with room to apply it.

    Conserved excitons leave most of each environment exactly zero, and only the rest is visited.
    """

    behind: Block
    site: Site
    ahead: np.ndarray  # (v, b, b')
    fed: np.ndarray  # (a', v): whether anything reaches that channel
    live: np.ndarray  # (a', 1 + index): how many pairs (v, b) can contribute, and then those
    alone: np.ndarray  # for a tensor without bonds, the elements of G in place of all these
    room: np.ndarray
    cost: int  # of one application


class Work(NamedTuple):
    """Buffers. The first three have the shape of the tensor."""

    term: np.ndarray
    image: np.ndarray
    total: np.ndarray
    stack: np.ndarray  # read as (w, n, b)
    half: np.ndarray  # read as (n', v, b)


@inlined
def buffers(generator: Generator) -> Work:
    room = generator.room
    end = 3 + (len(generator.behind.operators) - 1) // room.shape[1] + 1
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


@kernel
def grouped(elements: np.ndarray, dim: int, channels: int, first: int, width: int) -> Site:
    """The elements that lead from any of the `channels` to those from `first` up to `width`."""
    count, groups = len(elements), dim * width
    indices = np.zeros(2 * count + groups + 2 + channels, np.uint32)  # one array is quicker to make than four
    sources, order, starts = indices[:count], indices[count : 2 * count], indices[2 * count : -channels]
    site = Site(
        np.empty(count, np.complex128), borrowed(sources), borrowed(starts), borrowed(order), indices[-channels:]
    )
    _group(elements, dim, first, width, site)
    return site


@leaf
def _group(elements: np.ndarray, dim: int, first: int, width: int, site: Site) -> None:
    starts = site.starts
    for e in elements:
        if first <= e["ahead"] < width:
            starts.flat[e["row"] * width + e["ahead"] + 2] += 1
            site.used[e["behind"]] = 1
    for group in range(2, len(starts)):
        starts.flat[group] += starts.flat[group - 1]
    for e in elements:  # meanwhile starts[group + 1] moves from the group's start to its end
        if first <= e["ahead"] < width:
            group = e["row"] * width + e["ahead"] + 1
            at = starts.flat[group]
            site.values[at], site.sources[at], site.order[at] = e["value"], e["behind"] * dim + e["col"], at
            starts.flat[group] += 1


@inlined
def _fold(behind: np.ndarray, elements: np.ndarray, ahead: np.ndarray, out: np.ndarray) -> None:
    """Multiply environments that are numbers into the elements."""
    for i in range(len(elements)):
        out[i] = elements[i]
        out[i]["value"] *= behind.flat[elements[i]["behind"]] * ahead.flat[elements[i]["ahead"]]


@kernel
def local_generator(tensor: np.ndarray, behind: Block, action: Action, ahead: Block) -> Generator:
    left, n, right = tensor.shape
    width, lone = action.width, stands_alone(tensor)
    turned = empty(width, right, right)
    for v in range(width):
        for ket in range(right):
            for bra in range(right):
                turned[v, ket, bra] = ahead.operators[opposite(v), bra, ket]
    alone = np.empty(len(action.elements) * lone, ELEMENT)
    site = grouped(action.elements[len(alone) :], n, len(behind.operators), 0, width)
    fed = np.zeros((left, width), np.uint8)
    live = np.empty((left, 2 + width * right), np.uint32)
    if lone:
        _fold(behind.operators, action.elements, turned, alone)
        cost = SPARSE_OVERHEAD + len(alone) + n
    else:
        cost = _find_live(behind.kets, action.elements, turned, n, fed, live)
    room = np.empty((5 + (len(behind.operators) + width) // left, left, n, right), np.complex128)
    return Generator(borrowed(behind), site, turned, fed, live, alone, room, cost)


@leaf
def _find_live(
    kets: np.ndarray, elements: np.ndarray, ahead: np.ndarray, n: int, fed: np.ndarray, live: np.ndarray
) -> int:
    """Fill in `fed` and `live` of a Generator, and return its cost."""
    width, right, _ = ahead.shape
    for a in range(len(fed)):
        live[a, 0] = 0
        for e in elements:
            fed[a, e["ahead"]] |= kets[a, e["behind"], 0] > 0
    for v in range(width):
        for b in range(right):
            if norm2(ahead[v, b]) > 0:
                for a in range(len(fed)):
                    live[a, 1 + live[a, 0]] = v * right + b
                    live[a, 0] += fed[a, v]
    passes = 0  # through two registers
    for a in range(len(fed)):
        passes += n * (live[a, 0] + 3 * width) * ((right + 15) // 8)
        for w in range(kets.shape[1]):
            passes += kets[a, w, 0] * ((n * right + 15) // 8)
    return SWEEP_OVERHEAD + PER_PASS * passes


@inlined
def contract_sparse(site: np.ndarray, tensor: np.ndarray, out: np.ndarray) -> None:
    """out[n'] = Σ W[n', n] tensor[n]."""
    clear(out)
    for i in range(len(site)):
        e = site[i]
        add_product(out, signed(e["row"]), e["value"], tensor, signed(e["col"]))


@inlined
def contract_behind(behind: Block, a: int, used: np.ndarray, tensor: np.ndarray, stack: np.ndarray) -> None:
    """stack[w, n, b] = Σ behind[w, a', a] tensor[a, n, b], for one a' and the channels that are used."""
    left, n, right = tensor.shape
    kets = behind.kets
    for w in range(len(used)):
        if used.flat[w]:
            start = (a * len(used) + w) * kets.shape[2] + 1
            terms = start, start + kets.flat[start - 1]
            combine(behind.operators, (w * left + a) * left, kets, kets, terms, tensor, n * right, stack, w * n * right)


@inlined
def contract_site(site: Site, fed: np.ndarray, stack: np.ndarray, half: np.ndarray) -> None:
    """half[n', v, b] = Σ W[w, v, n', n] stack[w, n, b], for the channels v that are fed."""
    n, right = stack.shape[-2:]
    for v in range(len(fed)):
        for row in range(n * fed.flat[v]):
            group = row * len(fed) + v
            terms = site.starts.flat[group], site.starts.flat[group + 1]
            combine(site.values, 0, site.order, site.sources, terms, stack, right, half, group * right)


@inlined
def contract_ahead(half: np.ndarray, live: np.ndarray, ahead: np.ndarray, out: np.ndarray) -> None:
    """out[n', b'] = Σ half[n', v, b] ahead[v, b, b']."""
    n, right = out.shape
    for row in range(n):
        combine(half, row * len(ahead) * right, live, live, (1, 1 + live.flat[0]), ahead, right, out, row * right)


@kernel
def open_ahead(behind: Block, action: Action, tensor: np.ndarray, first: int, width: int) -> np.ndarray:
    """The first two contractions alone, which leave the channel ahead open: (a' n', v, b), with zeros below `first`."""
    left, n, right = tensor.shape
    half = empty(left * n, width, right)
    stack = empty(len(behind.operators), n, right)
    _open_ahead(
        behind, grouped(action.elements, n, len(stack), first, width), np.ones(width, np.uint8), tensor, stack, half
    )
    return half


@leaf
def _open_ahead(
    behind: Block, site: Site, fed: np.ndarray, tensor: np.ndarray, stack: np.ndarray, half: np.ndarray
) -> None:
    for a in range(len(tensor)):
        contract_behind(behind, a, site.used, tensor, stack)
        contract_site(site, fed, stack, half[a * tensor.shape[1] :])


@kernel
def new_block(width: int, size: int) -> Block:
    return Block(empty(width, size, size), np.zeros((width, size)), np.zeros((size, width, 2 + size), np.uint32))


@kernel
def extend(block: Block, action: Action, isometry: np.ndarray) -> Block:
    """The block with one more site in it."""
    right = isometry.shape[2]
    half = open_ahead(block, action, isometry, 1, action.width)
    inside = in_basis(as_rows(isometry), half, action.width, right)  # (bra, channel, ket)
    longer = new_block(action.width, right)
    fill(longer, inside)
    _leak_here(half, inside, longer.leak)
    _leak_before(block, action, isometry, longer)
    return longer


@kernel
def renew(longer: Block, block: Block, action: Action, isometry: np.ndarray) -> None:
    """Make only the channel of the finished terms anew, in what `extend` made of the same tensors before."""
    half = open_ahead(block, action, isometry, 1, OPEN)
    fill(longer, in_basis(as_rows(isometry), half, OPEN, isometry.shape[2]))


@leaf
def fill(block: Block, elements: np.ndarray) -> None:
    """Set the first operators from (bra, channel, ket). Channel 0 is always the identity."""
    size, width, _ = elements.shape
    for bra in range(size):
        for w in range(width):
            kets = block.kets[bra, w]
            count = 0
            for ket in range(size):
                z = elements.flat[(bra * width + w) * size + ket] if w else (bra == ket) + 0j
                block.operators.flat[(w * size + bra) * size + ket] = z
                kets[np.uint64(1 + count)] = ket
                count += (z.real != 0) | (z.imag != 0)
            kets[0] = count


@leaf
def _leak_here(half: np.ndarray, inside: np.ndarray, leak: np.ndarray) -> None:
    """What leaves the basis at the new site: the whole of each image, less the part that the basis holds."""
    size, first = leak.size, OPEN * leak.shape[1]
    for m in range(len(half)):
        for i in range(first, size):
            leak.flat[i] += abs2(half.flat[m * size + i])
    for i in range(first, size):
        whole = leak.flat[i]
        for bra in range(len(inside)):
            leak.flat[i] -= abs2(inside.flat[bra * size + i])
        if leak.flat[i] <= ROUNDING * whole:
            leak.flat[i] = 0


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

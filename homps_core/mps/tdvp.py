"""The generator as one tensor of the MPS sees it: MPO tensors, environments, and the contractions with them.

Everything is written as seen by the moving sweep. A tensor has legs (behind, level, ahead), and a sweep to the
left works on mirrored tensors with the same code. In an MPO bond, channel 0 has only identities behind it and
channel 1 only identities ahead. The channels from OPEN on carry terms that cross the bond.
"""

from typing import Any, NamedTuple

import numpy as np

from homps_core.compiled.jit import inlined, kernel, leaf
from homps_core.compiled.linalg import abs2, as_rows, clear, column_norms, combine, empty, find_nonzero, matmul, norm2
from homps_core.compiled.simd import LANES, add_product, add_scaled, flat, load, store
from homps_core.mps.mpo import DONE, ROUNDING, Mpo

OPEN = 2
signed: Any = np.int64  # indices are stored unsigned, and Numba compiles a function anew for each mixture of types

# Work is counted, not timed, so that all machines decide alike. An operation is one element of a sparse product, and
# takes about a nanosecond. These were fitted to the four benchmarks, and include the rest of the sweep.
PER_DENSE, PER_SPARSE = 0.12, 1.3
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
    """The non-zero elements of W[w, v, n', n], in groups of equal (v, n'), and the rows of the stack that they use.

    The stack has the channels ahead, and then those behind. Most terms merely pass a site, so a channel behind that
    becomes one ahead as it is goes straight to that one's place, and needs no elements.
    """

    values: np.ndarray
    sources: np.ndarray  # the row of each one's (w, n)
    starts: np.ndarray  # of each group, and the end of the last
    order: np.ndarray  # 0, 1, 2, ...
    places: np.ndarray  # of each channel behind: 1 + its first row, or 0 if nothing takes from it
    passed: np.ndarray  # of each channel ahead: whether it needs no elements


class Generator(NamedTuple):
    """G between the two environments of one tensor, with room to apply it.

    Conserved excitons leave most of each environment exactly zero, and only the rest is visited.
    """

    behind: Block
    site: Site
    ahead: np.ndarray  # (v, b, b')
    fed: np.ndarray  # (a', v): whether anything reaches that channel
    live: np.ndarray  # (a', 2, 1 + index): how many pairs (v, b) can contribute, then those in `ahead` and in the stack
    alone: np.ndarray  # for a tensor without bonds, the elements of G in place of all these
    room: np.ndarray
    cost: float  # of one application


class Work(NamedTuple):
    """Buffers. The first three have the shape of the tensor."""

    term: np.ndarray
    image: np.ndarray
    total: np.ndarray
    stack: np.ndarray  # read as (v or w, n, b)


@inlined
def buffers(generator: Generator) -> Work:
    room = generator.room
    return Work(room[0], room[1], room[2], room[3:])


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
def grouped(elements: np.ndarray, dim: int, channels: int, first: int, width: int, pitch: int) -> Site:
    """The elements that lead from any of the `channels` to those from `first` up to `width`, `pitch` rows apart."""
    count = len(elements)
    indices = np.zeros(2 * count + dim * width + 2 + channels + width, np.uint32)  # one array is quicker than five
    sources, order, starts = indices[:count], indices[count : 2 * count], indices[2 * count : -channels - width]
    places, passed = indices[-channels - width : -width], indices[-width:]
    site = Site(np.empty(count, np.complex128), sources, starts, order, places, passed)
    _group(elements, dim, first, pitch, site)
    return site


@leaf
def _group(elements: np.ndarray, dim: int, first: int, pitch: int, site: Site) -> None:
    starts, places, passed = site.starts, site.places, site.passed
    width, mixed = len(passed), len(places) + 1
    for e in elements:  # meanwhile `passed` is 1 + the only channel behind, or else `mixed`
        if first <= e["ahead"] < width:
            starts.flat[e["ahead"] * dim + e["row"] + 2] += 1
            alike = passed[e["ahead"]] == 0 or passed[e["ahead"]] == 1 + e["behind"]
            passed[e["ahead"]] = 1 + e["behind"] if alike and e["row"] == e["col"] and e["value"] == 1 else mixed
    for v in range(width):
        passes = 0 < passed.flat[v] < mixed and places.flat[passed.flat[v] - 1] == 0
        for group in range(v * dim + 2, (v + 1) * dim + 2):
            passes &= starts.flat[group] == 1
            starts.flat[group] += starts.flat[group - 1]
        if passes:
            places.flat[passed.flat[v] - 1] = 1 + v * pitch
        passed.flat[v] = passes or v < first
    for e in elements:  # meanwhile starts[group + 1] moves from the group's start to its end
        if first <= e["ahead"] < width:
            if not places[e["behind"]]:
                places[e["behind"]] = 1 + (width + e["behind"]) * pitch
            group = e["ahead"] * dim + e["row"] + 1
            at = starts.flat[group]
            site.values[at], site.sources[at], site.order[at] = e["value"], places[e["behind"]] - 1 + e["col"], at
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
    site = grouped(action.elements[len(alone) :], n, len(behind.operators), 0, width, n)
    fed = np.zeros((left, width), np.uint8)
    live = np.empty((left, 2, 2 + width * right), np.uint32)
    if lone:
        _fold(behind.operators, action.elements, turned, alone)
        cost = float(SPARSE_OVERHEAD + len(alone) + n)
    else:
        _find_live(behind.kets, action.elements, turned, n, fed, live)
        dense = tensor.size * (len(behind.operators) * left + width * right)
        cost = SWEEP_OVERHEAD + PER_DENSE * dense + PER_SPARSE * len(action.elements) * left * right
    room = np.empty((4 + (len(behind.operators) + width) // left, left, n, right), np.complex128)
    return Generator(behind, site, turned, fed, live, alone, room, cost)


@leaf
def _find_live(
    kets: np.ndarray, elements: np.ndarray, ahead: np.ndarray, n: int, fed: np.ndarray, live: np.ndarray
) -> None:
    """Fill in `fed` and `live` of a Generator."""
    width, right, _ = ahead.shape
    for a in range(len(fed)):
        live[a, 0, 0] = 0
        for e in elements:
            fed[a, e["ahead"]] |= kets[a, e["behind"], 0] > 0
    for v in range(width):
        for b in range(right):
            if v != DONE and norm2(ahead[v, b]) > 0:
                for a in range(len(fed)):
                    at = live[a, 0, 0] + np.uint32(1)
                    live[a, 0, at], live[a, 1, at] = v * right + b, v * n * right + b
                    live[a, 0, 0] += fed[a, v]


@inlined
def contract_sparse(site: np.ndarray, tensor: np.ndarray, out: np.ndarray) -> None:
    """out[n'] = Σ W[n', n] tensor[n]."""
    clear(out)
    for i in range(len(site)):
        e = site[i]
        add_product(out, signed(e["row"]), e["value"], tensor, signed(e["col"]))


@inlined
def contract_behind(behind: Block, a: int, places: np.ndarray, tensor: np.ndarray, stack: np.ndarray) -> None:
    """stack[w, n, b] = Σ behind[w, a', a] tensor[a, n, b], for one a' and the channels that have a place."""
    left, n, right = tensor.shape
    operators, kets = flat(behind.operators), flat(behind.kets)
    for w in range(len(places)):
        if places.flat[w]:
            start = (a * len(places) + w) * behind.kets.shape[2] + 1
            terms, at = (start, start + kets.flat[start - 1]), (places.flat[w] - 1) * right
            combine(operators, (w * left + a) * left, kets, kets, terms, flat(tensor), n * right, flat(stack), at)


@inlined
def contract_site(site: Site, fed: np.ndarray, stack: np.ndarray, pitch: int) -> None:
    """stack[v, n', b] = Σ W[w, v, n', n] stack[w, n, b], for the channels v that are fed."""
    n, right = stack.shape[-2:]
    rows = flat(stack)
    for v in range(len(fed)):
        for row in range(n if fed.flat[v] and not site.passed.flat[v] else 0):
            terms = signed(site.starts.flat[v * n + row]), signed(site.starts.flat[v * n + row + 1])
            combine(site.values, 0, site.order, site.sources, terms, rows, right, rows, (v * pitch + row) * right)


@inlined
def contract_ahead(stack: np.ndarray, fed: np.ndarray, live: np.ndarray, ahead: np.ndarray, out: np.ndarray) -> None:
    """out[n', b'] = Σ stack[v, n', b] ahead[v, b, b']. Ahead of the finished terms stands the identity."""
    n, right = out.shape
    terms = 1, 1 + live.flat[0]
    for row in range(n):
        combine(flat(stack), row * right, live[1], live[0], terms, flat(ahead), right, flat(out), row * right)
    for i in range(0, out.size * fed.flat[DONE], LANES):
        finished = load(stack, DONE * out.size + i, out.size - i)
        store(out, i, out.size - i, add_scaled(load(out, i, out.size - i), 1.0, finished))


@kernel
def open_ahead(behind: Block, action: Action, tensor: np.ndarray, first: int, width: int) -> np.ndarray:
    """The first two contractions alone, which leave the channel ahead open: (v a', n', b), for v from `first` on."""
    left, n, right = tensor.shape
    half = empty((width + len(behind.operators)) * left, n, right)
    site = grouped(action.elements, n, len(behind.operators), first, width, left * n)
    _open_ahead(behind, site, np.ones(width, np.uint8), tensor, half)
    return half


@leaf
def _open_ahead(behind: Block, site: Site, fed: np.ndarray, tensor: np.ndarray, half: np.ndarray) -> None:
    left, n, _ = tensor.shape
    for a in range(left):
        contract_behind(behind, a, site.places, tensor, half[a:])
        contract_site(site, fed, half[a:], left * n)


@kernel
def new_block(width: int, size: int) -> Block:
    """With the identity in channel 0, and nothing yet in the others."""
    block = Block(empty(width, size, size), np.zeros((width, size)), np.zeros((size, width, 2 + size), np.uint32))
    clear(block.operators[0])
    for i in range(size):
        block.operators[0, i, i] = 1
        block.kets[i, 0, 0], block.kets[i, 0, 1] = 1, i
    return block


@kernel
def extend(block: Block, action: Action, isometry: np.ndarray) -> Block:
    """The block with one more site in it."""
    longer = new_block(action.width, isometry.shape[2])
    half = open_ahead(block, action, isometry, 1, action.width)
    _close(longer, as_rows(isometry), half, action.width)
    _leak_here(half, len(isometry), longer, empty(2, 1, isometry.shape[2]))
    _leak_before(block, action, isometry, longer)
    return longer


@kernel
def renew(longer: Block, block: Block, action: Action, isometry: np.ndarray) -> None:
    """Make only the channel of the finished terms anew, in what `extend` made of the same tensors before."""
    _close(longer, as_rows(isometry), open_ahead(block, action, isometry, 1, OPEN), OPEN)


@kernel
def _close(block: Block, bras: np.ndarray, half: np.ndarray, width: int) -> None:
    """Set the operators up to `width` from what `open_ahead` gave, and note where they are not zero."""
    size, left, n = bras.shape
    for w in range(1, width):
        matmul(bras, half[w * left :], block.operators[w], (size, left * n, size))
    _note_kets(block, width)


@leaf
def _note_kets(block: Block, width: int) -> None:
    size = len(block.kets)
    for w in range(1, width):
        for bra in range(size):
            kets = block.kets[bra, w]
            kets[0] = find_nonzero(block.operators, (w * size + bra) * size, size, kets[1:])


@leaf
def _leak_here(half: np.ndarray, left: int, block: Block, room: np.ndarray) -> None:
    """What leaves the basis at the new site: the whole of each image, less the part that the basis holds."""
    for w in range(OPEN, len(block.leak)):
        column_norms(half[w * left : (w + 1) * left], half.shape[-1], room[0])
        column_norms(block.operators[w], block.operators.shape[-1], room[1])
        for ket in range(room.shape[2]):
            whole, rest = room[0, 0, ket], room[0, 0, ket] - room[1, 0, ket]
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

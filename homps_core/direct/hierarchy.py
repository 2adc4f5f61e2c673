"""The arrays of one trajectory on the direct hierarchy, and how it begins, is measured and ends.

A step begins and ends with exp(hA/2). Only ψ⁰ is needed in between, so Ψ is stored without the closing factor, and
the next step applies both at once.
"""

from typing import Any, NamedTuple

import numpy as np

from homps_core.compiled.jit import inlined, kernel, leaf
from homps_core.compiled.linalg import clear, copy_into, norm2, scale
from homps_core.compiled.simd import LANES
from homps_core.direct.step import CHUNK, turn
from homps_core.direct.terms import ELEMENT, HALF_TURN, LOWERING, MEANS, OBSERVABLES, RAISING, SPREADING, Series, Table

# A member's key is the sum of a random integer for each of its quanta, so that a neighbour is one look-up away.
# Its decay is Re Σ n ν, its frequency Σ n |ν|, and quanta[first:last] are the modes that it occupies.
MEMBER = np.dtype(
    [
        ("key", "u8"),
        ("decay", "f8"),
        ("frequency", "f8"),
        ("first", "u4"),
        ("last", "u4"),
        ("tier", "u4"),
        ("kept", "u4"),
    ]
)
QUANTA = np.dtype([("mode", "u4"), ("count", "u4")])
# The displacement of a mode that rings is the most that a constant L gives it, squared; of other modes it is 0.
MODE = np.dtype([("key", "u8"), ("decay", "f8"), ("frequency", "f8"), ("displacement", "f8"), ("damping", "c16")])
LINK = np.dtype([("lower", "i8"), ("upper", "i8"), ("mode", "u8"), ("root", "f8")])  # where the two rows of Ψ begin
SIZES = np.dtype([(name, "i8") for name in ("members", "states", "width", "links", "steps", "until_choice", "waits")])
ROOM = np.dtype([(name, "i8") for name in ("members", "quanta", "amplitudes")])


class Rule(NamedTuple):
    """What decides which members and states are kept."""

    cutoff: float
    least_amplitude: float  # of a state
    duration: float  # of the whole trajectory
    horizon: float  # the longest time for which a member is taken to be fed
    depth: int
    n_max: int


class DirectPlan(NamedTuple):
    """All that the trajectories of a run share."""

    table: Table
    half_turn: Series
    whole_turn: Series
    modes: np.ndarray
    shifts: np.ndarray
    feeds: np.ndarray  # (state, [largest, sum]) of the weights that a full state would give to the first tier
    columns: np.ndarray  # where each state goes when ψ⁰ is recorded
    rule: Rule
    h: float
    tolerance: float  # the last term of the series for exp(hB)


class Stored(NamedTuple):
    """Ψ outside the compiled code."""

    psi: np.ndarray  # (member, state)
    states: np.ndarray
    members: np.ndarray
    quanta: np.ndarray
    sizes: np.ndarray  # one record
    room: np.ndarray  # one record: how large the arrays are to be made


class Hierarchy(NamedTuple):
    """Each array is made with room to spare, and `sizes` says how much of it is in use.

    Ψ is flat, with rows of a `width` that fills whole registers.
    """

    plan: DirectPlan
    sizes: np.ndarray
    room: np.ndarray
    log: np.ndarray
    psi: np.ndarray
    lowest: np.ndarray  # ψ⁰
    # The states that are kept, and the matrices among them:
    states: np.ndarray
    places: np.ndarray  # of each state of the system among those that are kept, or −1
    table: Table
    by_mode: Table  # U_k and V_k, with a column for each mode; the label is 1 in U_k and 0 in V_k
    # The members that are kept:
    members: np.ndarray
    quanta: np.ndarray
    slots: np.ndarray  # a hash table from a key to the member's number plus 1
    links: np.ndarray
    damping: np.ndarray  # exp(hD/2)
    # The numbers of the present step:
    diagonal: np.ndarray  # exp(hF/2) of each state
    shifts: np.ndarray  # of each mode
    values: np.ndarray  # of the elements `by_mode`
    # Room for work:
    buffers: np.ndarray  # two arrays like Ψ
    chunks: np.ndarray
    weights: np.ndarray  # like Ψ, but real
    amplitudes: np.ndarray  # (state of the system, [amplitude, moves that it took to get there])
    feeds: np.ndarray  # of each mode
    occupations: np.ndarray  # of each mode; see `selection.drop_members`
    queue: np.ndarray


@kernel
def _aligned(size: Any) -> np.ndarray:
    """A register that straddles two lines of the cache takes twice as long to load."""
    array = np.empty(size + LANES, np.complex128)
    skip = -(array.ctypes.data // 16) % LANES
    return array[skip : skip + size]


@leaf
def padded(count: int) -> int:
    return count + -count % LANES


@kernel
def begin(plan: DirectPlan, start: Stored, fields: np.ndarray, log: np.ndarray) -> Hierarchy:
    room, total, modes = start.room[0], len(plan.feeds), len(plan.modes)
    members, amplitudes = room["members"], padded(room["amplitudes"])
    linking = np.int64(plan.table.starts[(LOWERING + 1) * total] - plan.table.starts[RAISING * total])
    state = Hierarchy(
        plan=plan,
        sizes=start.sizes.copy(),
        room=start.room.copy(),
        log=log,
        psi=_aligned(amplitudes),
        lowest=_aligned(padded(total)),
        states=np.empty(total, np.int64),
        places=np.empty(total, np.int64),
        table=Table(np.empty(len(plan.table.starts), np.uint32), np.empty(len(plan.table.elements), ELEMENT)),
        by_mode=Table(np.empty(modes + 2, np.uint32), np.empty(linking, ELEMENT)),
        members=np.empty(members, MEMBER),
        quanta=np.empty(room["quanta"], QUANTA),
        slots=np.empty(4 * members, np.uint32),
        links=np.empty(room["quanta"], LINK),
        damping=_aligned(members),
        diagonal=_aligned(padded(total)),
        shifts=_aligned(modes),
        values=_aligned(linking),
        buffers=_aligned(2 * amplitudes),
        chunks=_aligned(3 * total * CHUNK),
        weights=np.empty(amplitudes),
        amplitudes=np.empty(2 * total).reshape(total, 2),
        feeds=np.empty(modes),
        occupations=np.empty(modes),
        queue=np.empty(max(members + modes, total), np.int64),
    )
    _fill(state, start)
    return state


@leaf
def _fill(state: Hierarchy, start: Stored) -> None:
    sizes = state.sizes[0]
    count, n = start.psi.shape
    sizes["members"], sizes["states"], sizes["width"], sizes["waits"] = count, n, padded(n), 0
    clear(state.psi[: count * padded(n)])
    for m in range(count):
        copy_into(start.psi[m], state.psi[m * padded(n) :])
        state.members[m] = start.members[m]
    for q in range(len(start.quanta)):
        state.quanta[q] = start.quanta[q]
    copy_into(start.states, state.states)
    restrict(state)
    index(state)
    link(state)


@leaf
def restrict(state: Hierarchy) -> None:
    """Copy the elements among the states that are kept, with their rows and columns renumbered."""
    full, own, places, n = state.plan.table, state.table, state.places, state.sizes[0]["states"]
    for j in range(len(places)):
        places[j] = -1
    for i in range(n):
        places[state.states[i]] = i
    count = 0
    for matrix in range(SPREADING):
        for i in range(n):
            own.starts[matrix * n + i] = count
            column = matrix * len(places) + state.states[i]
            for e in range(full.starts[column], full.starts[column + 1]):
                element = full.elements[e]
                if places[element["row"]] >= 0:
                    own.elements[count] = element
                    copy = own.elements[count]
                    copy["row"], copy["col"] = places[element["row"]], i
                    count += 1
    own.starts[SPREADING * n] = count

    starts, by_mode = state.by_mode  # a counting sort
    clear(starts)
    first, last = own.starts[RAISING * n], own.starts[(LOWERING + 1) * n]
    for e in range(first, last):
        starts[own.elements[e]["label"] + 2] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    for e in range(first, last):
        following = own.elements[e]["label"] + 1
        by_mode[starts[following]] = own.elements[e]
        by_mode[starts[following]]["label"] = e < own.starts[LOWERING * n]
        starts[following] += 1


@inlined
def slot(slots: np.ndarray, members: np.ndarray, key: np.uint64) -> np.uint64:
    """Where the member with this key is entered, or else would be. The length of `slots` is a power of 2."""
    mask = np.uint64(len(slots) - 1)
    place = key & mask
    while slots[place] and members[slots[place] - np.uint32(1)]["key"] != key:
        place = (place + np.uint64(1)) & mask
    return place


@leaf
def index(state: Hierarchy) -> None:
    clear(state.slots)
    for m in range(state.sizes[0]["members"]):
        state.slots[slot(state.slots, state.members, state.members[m]["key"])] = m + 1


@leaf
def link(state: Hierarchy) -> None:
    """Join each member to those that have one quantum fewer, and work out its damping."""
    sizes, members, modes = state.sizes[0], state.members, state.plan.modes
    count = 0
    for m in range(sizes["members"]):
        damping = 1 + 0j
        for quanta in state.quanta[members[m]["first"] : members[m]["last"]]:
            mode = modes[quanta["mode"]]
            for _ in range(quanta["count"]):
                damping *= mode["damping"]
            found = state.slots[slot(state.slots, members, members[m]["key"] - mode["key"])]
            if found:
                new = state.links[count]
                new["lower"], new["upper"] = (found - 1) * sizes["width"], m * sizes["width"]
                new["mode"], new["root"] = quanta["mode"], np.sqrt(np.float64(quanta["count"]))
                count += 1
        state.damping[m] = damping
    sizes["links"] = count


@inlined
def normalise(state: Hierarchy) -> tuple[float, float]:
    """Scale Ψ so that ‖ψ⁰‖ = 1. Returns the former ‖ψ⁰‖ and the new ‖Ψ‖."""
    sizes = state.sizes[0]
    psi, lowest = state.psi[: sizes["members"] * sizes["width"]], state.lowest[: sizes["width"]]
    copy_into(psi[: sizes["width"]], lowest)
    if sizes["steps"]:
        turn(lowest, sizes["states"], state.table, HALF_TURN, state.plan.half_turn, state.chunks)
    norm = np.sqrt(norm2(lowest))
    scale(lowest, 1 / norm)
    scale(psi, 1 / norm)
    return norm, np.sqrt(norm2(psi))


@inlined
def observe(state: Hierarchy, means: np.ndarray, values: np.ndarray, bonds: np.ndarray, psi: np.ndarray) -> None:
    """Fill in the `means`, and the observables' `values` and ψ⁰ unless they are empty."""
    _expectations(state.lowest, state.table, MEANS, state.sizes[0]["states"], means)
    _expectations(state.lowest, state.table, OBSERVABLES, state.sizes[0]["states"], values)
    if len(psi):
        clear(psi)
        for i in range(state.sizes[0]["states"]):
            psi[state.plan.columns[state.states[i]]] = state.lowest[i]


@inlined
def _expectations(lowest: np.ndarray, table: Table, matrix: int, n: int, out: np.ndarray) -> None:
    if len(out):
        clear(out)
        for i in range(table.starts[matrix * n], table.starts[(matrix + 1) * n]):
            e = table.elements[i]
            out[e["label"]] += np.conj(lowest[e["row"]]) * e["value"] * lowest[e["col"]]


@kernel
def finish(state: Hierarchy) -> Stored:
    """The state as `begin` takes it. Unless the trajectory only waits to go on, the last step is completed."""
    sizes = state.sizes[0]
    count, n, width = sizes["members"], sizes["states"], sizes["width"]
    if not sizes["waits"]:
        if sizes["steps"]:
            turn(state.psi[: count * width], n, state.table, HALF_TURN, state.plan.half_turn, state.chunks)
        sizes["steps"] = sizes["until_choice"] = 0
    psi = np.empty((count, n), np.complex128)
    for m in range(count):
        copy_into(state.psi[m * width : m * width + n], psi[m])
    quanta = state.quanta[: state.members[count - 1]["last"]]
    return Stored(psi, state.states[:n], state.members[:count], quanta, state.sizes, state.room)

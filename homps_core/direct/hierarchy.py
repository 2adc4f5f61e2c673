"""The arrays of one trajectory on the direct hierarchy, and how it begins, is measured and ends.

A step begins and ends with exp(hA/2). Only ψ⁰ is needed in between, so Ψ is stored without the closing factor, and
the next step applies both at once.
"""

from typing import Any, NamedTuple

import numpy as np

from homps_core.compiled.jit import inlined, kernel, leaf
from homps_core.compiled.linalg import abs2, clear, copy_into, norm2, scale
from homps_core.compiled.simd import LANES
from homps_core.direct.step import CHUNK, turn
from homps_core.direct.terms import (
    ELEMENT,
    HALF_TURN,
    LOWERING,
    MANY,
    MEANS,
    OBSERVABLES,
    RAISING,
    SPREADING,
    Series,
    Table,
)

# A member's key is the sum of a random integer for each of its quanta, so that a neighbour is one look-up away.
# Its decay is Re Σ n ν, its frequency Σ n |ν|, its damping exp(hD/2), and it occupies quanta[first:last].
MEMBER = np.dtype(
    [("key", "u8"), ("decay", "f8"), ("frequency", "f8"), ("damping", "c16")]
    + [(name, "u4") for name in ("first", "last", "tier", "kept")]
)
QUANTA = np.dtype([("mode", "u4"), ("count", "u4")])
# The displacement of a mode that rings is the most that a constant L gives it, squared; of other modes it is 0.
MODE = np.dtype(
    [("key", "u8"), *((name, "f8") for name in ("decay", "frequency", "displacement", "crowding")), ("damping", "c16")]
)
LINK = np.dtype([("lower", "i8"), ("upper", "i8"), ("mode", "u8"), ("root", "f8")])  # where the two rows of Ψ begin
# The last three are the room for which the arrays are made.
SIZES = np.dtype(
    [(name, "i8") for name in ("members", "states", "width", "links", "steps", "until_choice", "waits")]
    + [("crowding", "f8")]
    + [(name, "i8") for name in ("most_members", "most_quanta", "most_amplitudes")]
)
ROOM = ["most_members", "most_quanta", "most_amplitudes"]


class Rule(NamedTuple):
    """What decides which members and states are kept."""

    cutoff: float
    state_share: float  # of the cutoff: the least amplitude of a state
    duration: float  # of the whole trajectory
    most_crowding: float  # for the members, which states that share a bath feed together
    depth: int
    n_max: int


class DirectPlan(NamedTuple):
    """All that the trajectories of a run share."""

    table: Table
    half_turn: Series
    whole_turn: Series
    modes: np.ndarray
    shifts: np.ndarray  # the numbers in the V_k, and then those in the U_k, whose labels count on
    lifted: np.ndarray  # the modes whose U_k has a number
    feeds: np.ndarray  # (state, [largest, sum]) of the weights that a full state would give to the first tier
    columns: np.ndarray  # where each state goes when ψ⁰ is recorded
    rule: Rule
    h: float
    tolerance: float  # the last term of the series for exp(hB)


class Stored(NamedTuple):
    """Ψ outside the compiled code."""

    psi: np.ndarray  # flat, with rows that may be wider than the states; how much wider depends on the processor
    states: np.ndarray
    members: np.ndarray
    quanta: np.ndarray
    sizes: np.ndarray  # one record, which the trajectory that starts from here goes on to change


class States(NamedTuple):
    """The system's states that are kept, and the matrices among them."""

    kept: np.ndarray
    places: np.ndarray  # of each state of the system among those that are kept, or −1
    table: Table
    # With a column for each mode, in which each element of U_k is followed by its partner in V_k. Its label counts the
    # pairs from there on that continue it along a diagonal, as the copies of a spectrum's wave function do.
    by_mode: Table


class Members(NamedTuple):
    """The members that are kept."""

    each: np.ndarray
    quanta: np.ndarray
    slots: np.ndarray  # a hash table from a key to the member's number plus 1
    links: np.ndarray


class Hierarchy(NamedTuple):
    """Each array is made with room to spare, and `sizes` says how much of it is in use.

    Ψ is flat, with rows of a `width` that fills whole registers.
    """

    plan: DirectPlan
    sizes: np.ndarray
    log: np.ndarray
    psi: np.ndarray
    states: States
    members: Members
    # Room for work, which a step and a choice use in their own ways:
    buffers: np.ndarray  # two arrays like Ψ
    chunks: np.ndarray
    numbers: np.ndarray  # ψ⁰, and then the numbers of the present step; see `step.insert_fields`
    weights: np.ndarray  # like Ψ, but real
    notes: np.ndarray  # two real numbers for each state of the system, and three for each mode
    queue: np.ndarray


@kernel
def _aligned(size: Any) -> np.ndarray:
    """A register that straddles two lines of the cache takes twice as long to load."""
    array = np.empty(size + LANES, np.complex128)
    skip = -(array.ctypes.data // 16) % LANES
    return array[skip : skip + size]


@leaf
def padded(count: Any) -> Any:
    return count + -count % LANES


@kernel
def begin(plan: DirectPlan, start: Stored, fields: np.ndarray, log: np.ndarray) -> Hierarchy:
    sizes, total, modes = start.sizes[0], len(plan.feeds), len(plan.modes)
    sizes["width"] = padded(sizes["states"])
    sizes["most_amplitudes"] = max(padded(sizes["most_amplitudes"]), sizes["members"] * sizes["width"])
    most, quanta, amplitudes = sizes["most_members"], sizes["most_quanta"], sizes["most_amplitudes"]
    linking = np.int64(plan.table.starts[(LOWERING + 1) * total] - plan.table.starts[RAISING * total])
    table = Table(np.empty(len(plan.table.starts), np.uint32), np.empty(len(plan.table.elements), ELEMENT))
    by_mode = Table(np.empty(modes + 2, np.uint32), np.empty(linking, ELEMENT))
    states = States(np.empty(total, np.int64), np.empty(total, np.int64), table, by_mode)
    slots, links = np.empty(4 * most, np.uint32), np.empty(quanta, LINK)
    members = Members(np.empty(most, MEMBER), np.empty(quanta, QUANTA), slots, links)
    psi = _aligned(amplitudes)
    _fill(psi, states, members, start)
    restrict(states, plan.table, sizes["states"])
    link(members, plan.modes, sizes)
    sizes["waits"] = False
    return Hierarchy(
        plan,
        start.sizes,
        log,
        psi,
        states,
        members,
        buffers=_aligned(2 * amplitudes),
        chunks=_aligned(3 * total * CHUNK),
        numbers=_aligned(2 * (padded(total) + modes) + linking),
        weights=np.empty(amplitudes, np.float64),
        notes=np.empty(2 * total + 3 * modes, np.float64),
        queue=np.empty(max(most + modes, total), np.int64),
    )


@leaf
def _fill(psi: np.ndarray, states: States, members: Members, start: Stored) -> None:
    n, given = len(start.states), len(start.psi) // len(start.members)
    for m in range(len(start.members)):
        members.each[m] = start.members[m]
        for j in range(padded(n)):
            psi[m * padded(n) + j] = start.psi[m * given + j] if j < n else 0j
    for q in range(len(start.quanta)):
        members.quanta[q] = start.quanta[q]
    for j in range(len(start.states)):
        states.kept[j] = start.states[j]


@leaf
def restrict(states: States, full: Table, n: int) -> None:
    """Copy the elements among the states that are kept, with their rows and columns renumbered."""
    own, places = states.table, states.places
    for j in range(len(places)):
        places[j] = -1
    for i in range(n):
        places[states.kept[i]] = i
    count = 0
    for matrix in range(SPREADING):
        for i in range(n):
            own.starts[matrix * n + i] = count
            column = matrix * len(places) + states.kept[i]
            for e in range(full.starts[column], full.starts[column + 1]):
                element = full.elements[e]
                if places[element["row"]] >= 0:
                    own.elements[count] = element
                    copy = own.elements[count]
                    copy["row"], copy["col"] = places[element["row"]], i
                    count += 1
    own.starts[SPREADING * n] = count

    starts, by_mode = states.by_mode  # a counting sort
    clear(starts)
    first, last = own.starts[RAISING * n], own.starts[LOWERING * n]
    for e in range(first, last):
        starts[own.elements[e]["label"] + 2] += 2
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    for e in range(first, last):
        following = own.elements[e]["label"] + 1
        by_mode[starts[following]] = own.elements[e]
        by_mode[starts[following] + 1] = own.elements[e + last - first]
        starts[following] += 2
    for k in range(len(starts) - 2):
        for e in range(np.int64(starts[k + 1]) - 2, np.int64(starts[k]) - 1, -2):
            goes_on = e + 2 < starts[k + 1] and _continues(by_mode, e) and _continues(by_mode, e + 1)
            by_mode[e]["label"] = by_mode[e + 2]["label"] + 1 if goes_on else 1


@inlined
def _continues(elements: np.ndarray, e: int) -> bool:
    this, later = elements[e], elements[e + 2]
    is_next = later["row"] == this["row"] + 1 and later["col"] == this["col"] + 1
    return is_next and later["field"] == this["field"] and later["value"] == this["value"]


@inlined
def slot(slots: np.ndarray, members: np.ndarray, key: np.uint64) -> np.uint64:
    """Where the member with this key is entered, or else would be. The length of `slots` is a power of 2."""
    mask = np.uint64(len(slots) - 1)
    place = key & mask
    while slots[place] and members[slots[place] - np.uint32(1)]["key"] != key:
        place = (place + np.uint64(1)) & mask
    return place


@leaf
def link(members: Members, modes: np.ndarray, sizes: np.void) -> None:
    """Enter each member in the hash table, join it to those that have one quantum fewer, and work out its damping."""
    each, slots = members.each, members.slots
    clear(slots)
    for m in range(sizes["members"]):
        slots[slot(slots, each, each[m]["key"])] = m + 1
    count = 0
    for m in range(sizes["members"]):
        member = each[m]
        member["damping"] = 1
        for q in range(member["first"], member["last"]):
            k, level = members.quanta[q]["mode"], members.quanta[q]["count"]
            for _ in range(level):
                member["damping"] *= modes[k]["damping"]
            found = slots[slot(slots, each, member["key"] - modes[k]["key"])]
            if found:
                new = members.links[count]
                new["lower"], new["upper"] = (found - 1) * sizes["width"], m * sizes["width"]
                new["mode"], new["root"] = k, np.sqrt(np.float64(level))
                count += 1
    sizes["links"] = count


@inlined
def normalise(state: Hierarchy) -> tuple[float, float]:
    """Scale Ψ so that ‖ψ⁰‖ = 1. Returns the former ‖ψ⁰‖ and the new ‖Ψ‖.

    Before a choice it also notes how widely ψ⁰ is spread. On N states alike, (Σ |ψ⁰_j|)² is N.
    """
    sizes = state.sizes[0]
    psi, lowest = state.psi[: sizes["members"] * sizes["width"]], state.numbers[: sizes["width"]]
    copy_into(psi[: sizes["width"]], lowest)
    if sizes["steps"]:
        turn(lowest, sizes["states"], state.states.table, HALF_TURN, state.plan.half_turn, state.chunks)
    norm = np.sqrt(norm2(lowest))
    scale(lowest, 1 / norm)
    scale(psi, 1 / norm)
    if sizes["until_choice"] == 0:
        total = 0.0
        for z in lowest:
            total += np.sqrt(abs2(z))
        sizes["crowding"] = max(total**2 / MANY, 1.0)
    return norm, np.sqrt(norm2(psi))


@inlined
def observe(state: Hierarchy, means: np.ndarray, values: np.ndarray, bonds: np.ndarray, psi: np.ndarray) -> None:
    """Fill in the `means`, and the observables' `values` and ψ⁰ unless they are empty."""
    _expectations(state.numbers, state.states.table, MEANS, state.sizes[0]["states"], means)
    _expectations(state.numbers, state.states.table, OBSERVABLES, state.sizes[0]["states"], values)
    if len(psi):
        clear(psi)
        for i in range(state.sizes[0]["states"]):
            psi[state.plan.columns[state.states.kept[i]]] = state.numbers[i]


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
    count, n = sizes["members"], sizes["states"]
    psi, each = state.psi[: count * sizes["width"]], state.members.each[:count]
    if not sizes["waits"]:
        if sizes["steps"]:
            turn(psi, n, state.states.table, HALF_TURN, state.plan.half_turn, state.chunks)
        sizes["steps"] = sizes["until_choice"] = 0
    return Stored(psi, state.states.kept[:n], each, state.members.quanta[: each[-1]["last"]], state.sizes)

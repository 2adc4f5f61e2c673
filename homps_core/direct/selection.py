"""Which of the system's states and which members of the hierarchy are kept. All sizes are relative to ‖ψ⁰‖ = 1.

Many small things can add up to a large one. So where more than MANY are alike, the cutoff applies to their sum over
MANY: see `terms.crowding` for the links and the modes that meet at a state, and `hierarchy.normalise` for the states
that ψ⁰ is spread over.

Each function returns False, and leaves Ψ as it was, if the arrays are too small. It then asks for larger ones.
"""

from typing import Any

import numpy as np

from homps_core.compiled.jit import inlined, leaf
from homps_core.compiled.linalg import abs2, clear, column_norms, copy_into
from homps_core.compiled.simd import LANES, load, store
from homps_core.direct.hierarchy import Hierarchy, Members, Rule, link, padded, restrict, slot
from homps_core.direct.step import insert_shifts
from homps_core.direct.terms import RAISING, SPREADING
from homps_core.path.equation import AT_A_CAP, KEPT, REFUSED, WORK

EVERY = 4  # steps between two choices
AHEAD = EVERY + 1  # steps that a choice must foresee, since Ψ is stored half a step behind
TURNOVER = 0.2  # see `importance`


@leaf
def importance(frequency: Any, duration: float) -> Any:
    """What a member's ‖ψⁿ‖² is multiplied by to give its weight.

    Over the run it shifts the phase of ψ⁰, or takes probability from it, by about ‖ψⁿ‖² Σ n |ν| times the duration.
    So slow transfer between weakly coupled molecules rests on members that are small at any one time.
    """
    return 1 + TURNOVER * frequency * duration


@leaf
def gain(coupling: Any, decay: Any, frequency: Any, duration: float) -> Any:
    """What the squared rate at which a member is fed is multiplied by to give the weight that it will have.

    On resonance its amplitude grows until it decays, the run ends, or it equals that of its source, after 1/coupling.
    The system's energies have no part in this, since a mode may be resonant with any of them or none.
    """
    return importance(frequency, duration) / (decay + 1 / duration + coupling) ** 2


@leaf
def choose_states(state: Hierarchy) -> bool:
    """Keep the states that hold the least amplitude, or may do so before the next choice."""
    sizes, queue, rule = state.sizes[0], state.queue, state.plan.rule
    least = rule.cutoff * rule.state_share / np.sqrt(sizes["crowding"])
    count, n, width = sizes["members"], sizes["states"], sizes["width"]
    states, total = state.states, len(state.states.places)
    amplitudes, moves = state.notes[:total], state.notes[total : 2 * total]  # −1 moves marks a state that is left out
    starts, elements = state.plan.table
    for j in range(total):
        amplitudes[j], moves[j] = 0, -1

    norms = state.buffers[:width]
    column_norms(state.psi[: count * width], width, norms)
    kept = 0
    for i in range(n):
        amplitude = np.sqrt(norms[i].real + norms[i].imag)
        if amplitude >= least:
            j = queue[kept] = states.kept[i]
            amplitudes[j], moves[j] = amplitude, 0
            kept += 1
    done = 0
    while done < kept:  # like the terms of an exponential series, the k-th move is k times less likely
        j = queue[done]
        for i in range(starts[SPREADING * total + j], starts[SPREADING * total + j + 1]):
            e = elements[i]
            target, amplitude = e["row"], min(amplitudes[j] * e["value"].real / (moves[j] + 1), 1.0)
            amplitudes[target] = max(amplitudes[target], amplitude)
            if amplitude >= least and moves[target] < 0:
                moves[target], queue[kept] = moves[j] + 1, target
                kept += 1
        done += 1

    same = kept == n
    for i in range(kept):
        same &= states.places[queue[i]] >= 0
    if same:
        return True
    if count * padded(kept) > len(state.psi):
        sizes["most_amplitudes"] = 2 * count * padded(kept)
        return False

    for i in range(n):
        if moves[states.kept[i]] < 0:
            state.log[REFUSED] += norms[i].real + norms[i].imag
    kept = 0
    for j in range(total):
        if moves[j] >= 0:
            states.kept[kept], queue[kept] = j, states.places[j]
            kept += 1
    new = state.buffers[: count * padded(kept)]
    clear(new)
    for m in range(count):
        for i in range(kept):
            if queue.flat[i] >= 0:
                new.flat[m * padded(kept) + i] = state.psi.flat[m * width + queue.flat[i]]
    copy_into(new, state.psi)
    sizes["states"], sizes["width"] = kept, padded(kept)
    restrict(states, state.plan.table, kept)
    return True


@inlined
def _least_weight(state: Hierarchy) -> float:
    rule = state.plan.rule
    return rule.cutoff**2 / min(state.sizes[0]["crowding"], rule.most_crowding)


@leaf
def drop_members(state: Hierarchy) -> int:
    """Mark the members whose weight is above the cutoff², and put them in the queue. Returns how many they are.

    It also notes each mode's occupation. In a coherent state that is both the mean n and the first tier's ‖ψ‖². The
    lesser of the two is fooled neither by false weight in high tiers, nor by a ψ⁰ that passes close to zero.
    """
    sizes, rule, weights, quanta = state.sizes[0], state.plan.rule, state.weights, state.members.quanta
    by_mode, modes = state.notes[2 * len(state.states.places) :], len(state.plan.modes)
    first_tier, means = by_mode[:modes], by_mode[modes : 2 * modes]
    clear(by_mode)
    width, kept, norm, least = sizes["width"], 0, 0.0, _least_weight(state)
    for m in range(sizes["members"]):
        total = 0.0
        for j in range(m * width, (m + 1) * width):
            weights.flat[j] = abs2(state.psi.flat[j])
            total += weights.flat[j]
        member = state.members.each[m]
        member["kept"] = m == 0 or total * importance(member["frequency"], rule.duration) >= least
        if member["kept"]:
            state.queue[kept] = m
            kept += 1

        norm += total
        for q in range(member["first"], member["last"]):
            means[quanta[q]["mode"]] += quanta[q]["count"] * total
            first_tier[quanta[q]["mode"]] += total * (member["tier"] == 1)

    for k in range(modes):
        by_mode[k] = min(first_tier[k], means[k] / norm)
    for i in range(sizes["states"]):  # ψ⁰ feeds the first tier from wherever it is about to be
        weights[i] = max(weights[i], min(state.notes[state.states.kept[i]], 1.0) ** 2)
    return kept


@leaf
def admit_members(state: Hierarchy, kept: int, fields: np.ndarray) -> bool:
    """Mark n + e_k too, and add it if it is new, if what n feeds it would give it a weight above the cutoff².

    A member that joins is looked at in its turn, with the weights that it will have by the next choice. Its mark
    counts the links from a member that has weight already, and as in an exponential series the k-th adds 1/k.
    A mode that rings comes to rest in each period, and its upper levels, kept or new, then hold far less than they
    soon will. So what they are fed always counts. That of its first level does not, which saves most of the work.
    """
    sizes, plan, weights, queue = state.sizes[0], state.plan, state.weights, state.queue
    rule, count, n, width = plan.rule, sizes["members"], sizes["states"], sizes["width"]
    members, quanta, slots, _ = state.members
    (starts, elements), by_mode = state.states.table, state.states.by_mode
    occupations = state.notes[2 * len(state.states.places) :]
    fed = queue[len(members) :]  # the modes that the present member feeds
    feeds, sources = occupations[len(plan.modes) :], occupations[2 * len(plan.modes) :]
    for k in range(len(plan.modes)):
        feeds[k] = -1
    numbers = state.numbers[2 * width : 2 * (width + len(plan.modes))]
    insert_shifts(plan.shifts, fields, numbers)
    lifts = numbers[len(plan.modes) :]  # the number in each U_k
    least = _least_weight(state)
    refused = at_a_cap = 0.0
    done = candidates = 0
    while done < kept:
        m = queue[done]
        member = members[m]
        done += 1
        if _is_at_a_cap(quanta, member, rule):
            for j in range(m * width, m * width + n):
                at_a_cap += abs2(state.psi.flat[j])
            if member["tier"] == rule.depth:
                continue

        # The feed ‖U_k ψⁿ‖² of each mode, and the part of ‖ψⁿ‖² that is its source, from the states that may matter
        modes, total = 0, 0.0
        for j in range(m * width, m * width + n * (len(plan.lifted) > 0)):
            total += weights.flat[j]
        for k in plan.lifted:
            if lifts[k] != 0:
                feeds[k], sources[k], fed[modes] = total * abs2(lifts[k]), total, k
                modes += 1
        for j in range(n):
            weight, full = weights.flat[m * width + j], 2 * state.states.kept.flat[j]
            if weight * plan.feeds.flat[full] * (member["tier"] + 1) < least:
                refused += weight * plan.feeds.flat[full + 1]
                continue
            for i in range(starts.flat[RAISING * n + j], starts.flat[RAISING * n + j + 1]):
                k = elements[i]["label"]
                if feeds[k] < 0:
                    feeds[k], sources[k], fed[modes] = 0, 0, k
                    modes += 1
                feeds[k] = max(feeds[k] + weight * _squared(elements[i], lifts[k]), 0.0)
                sources[k] += weight * (lifts[k] == 0)

        candidates += modes
        for turn in range(modes):
            k = fed[turn]
            mode, level = plan.modes[k], 1
            for q in range(member["first"], member["last"]):
                level += quanta[q]["count"] * (quanta[q]["mode"] == k)
            feed, decay = feeds[k], member["decay"] + mode["decay"]
            feeds[k] = -1
            if level > rule.n_max:
                continue
            coupling, frequency = np.sqrt(feed / sources[k]) if feed else 0.0, member["frequency"] + mode["frequency"]
            weight, most = feed * level * gain(coupling, decay, frequency, rule.duration), np.inf
            if weight * mode["crowding"] >= least and mode["displacement"]:
                most = _coherent_weight(quanta, member, plan.modes, occupations, k, level)
            if min(weight, most) * mode["crowding"] < least:
                as_a_first_quantum = feed * gain(coupling, mode["decay"], mode["frequency"], rule.duration)
                refused += min(as_a_first_quantum, most)  # which is how `plan.feeds` counts
                continue

            place = slot(slots, members, member["key"] + mode["key"])
            if not slots[place]:
                if not _append(state.members, sizes, count, m, mode, k):
                    return False
                for j in range(count * width, (count + 1) * width):
                    state.psi.flat[j], weights.flat[j] = 0j, 0.0
                count += 1
                slots[place] = count
            child = np.int64(slots[place]) - 1
            joins = not members[child]["kept"]
            if joins:
                members[child]["kept"], queue[kept] = member["kept"] + 1, child
                kept += 1
            if joins or (mode["displacement"] and level > 1):
                growth = level / max(decay, member["kept"] / (AHEAD * plan.h)) ** 2
                for j in range(n * (lifts[k] != 0)):
                    weights.flat[child * width + j] += growth * abs2(lifts[k]) * weights.flat[m * width + j]
                for i in range(by_mode.starts[k], by_mode.starts[k + 1], 2):
                    e = by_mode.elements[i]
                    from_parent = growth * _squared(e, lifts[k]) * weights.flat[m * width + e["col"]]
                    weights.flat[child * width + e["row"]] += from_parent

    sizes["members"] = _compact(state.members, state.psi, width, count)
    link(state.members, plan.modes, sizes)
    state.log[AT_A_CAP] = max(state.log[AT_A_CAP], at_a_cap)
    state.log[REFUSED] += (refused + _unreached(state) / rule.state_share**2) * EVERY * plan.h / rule.duration
    state.log[KEPT] += sizes["members"] * n
    state.log[WORK] += kept * (20 + 2 * n) + 15 * (candidates + sizes["links"])
    return True


@inlined
def _squared(element: np.void, lift: complex) -> float:
    """What an element of U_k adds to the squares of its column, beside the number `lift` on the diagonal."""
    return abs2(element["value"] + lift) - abs2(lift) if element["row"] == element["col"] else abs2(element["value"])


@inlined
def _unreached(state: Hierarchy) -> float:
    """The squared amplitudes that the states which `choose_states` left out would have had by the next choice."""
    places, total = state.states.places, 0.0
    for j in range(len(places)):
        total += state.notes[j] ** 2 * (places[j] < 0)
    return total


@inlined
def _coherent_weight(
    quanta: np.ndarray, member: np.void, modes: np.ndarray, occupations: np.ndarray, k: int, level: int
) -> float:
    """The weight of n + e_k if each mode that rings were displaced as far as a constant L can, or as it is now.

    Such a mode does not damp the errors of the truncation, and the non-linear equation amplifies them, the more the
    higher they are. Members that joined for their sake would follow them upwards without end. The first quantum is
    not held to this, since a resonance can bring it about however small the displacement is.
    """
    weight, rings = max(modes[k]["displacement"], occupations[k]) / level, False
    for q in range(member["first"], member["last"]):
        other = quanta[q]["mode"]
        for n in range(quanta[q]["count"] if modes[other]["displacement"] else 0):
            weight *= max(modes[other]["displacement"], occupations[other]) / (n + 1)
            rings = True
    return weight if rings else np.inf


@inlined
def _is_at_a_cap(quanta: np.ndarray, member: np.void, rule: Rule) -> bool:
    found = member["tier"] == rule.depth
    if member["tier"] >= rule.n_max:
        for q in range(member["first"], member["last"]):
            found |= quanta[q]["count"] == rule.n_max
    return found


@inlined
def _append(members: Members, sizes: np.void, count: int, parent: int, mode: np.void, k: int) -> bool:
    """Make member number `count`, which is `parent` with one more quantum in mode k."""
    old, quanta, end = members.each[parent], members.quanta, np.int64(members.each[count - 1]["last"])
    if count == sizes["most_members"]:
        sizes["most_members"] *= 2
        return False
    if end + old["last"] - old["first"] + 1 > sizes["most_quanta"]:
        sizes["most_quanta"] *= 2
        return False
    if (count + 1) * sizes["width"] > sizes["most_amplitudes"]:
        sizes["most_amplitudes"] *= 2
        return False

    new = members.each[count]
    new["key"], new["tier"], new["kept"], new["first"] = old["key"] + mode["key"], old["tier"] + 1, 0, end
    new["decay"], new["frequency"] = old["decay"] + mode["decay"], old["frequency"] + mode["frequency"]
    occupied = False
    for q in range(old["first"], old["last"]):
        quanta[end]["mode"], quanta[end]["count"] = quanta[q]["mode"], quanta[q]["count"] + (quanta[q]["mode"] == k)
        occupied |= quanta[q]["mode"] == k
        end += 1
    if not occupied:
        quanta[end]["mode"], quanta[end]["count"] = k, 1
        end += 1
    new["last"] = end
    return True


@leaf
def _compact(members: Members, psi: np.ndarray, width: int, count: int) -> int:
    """Close the gaps that the unmarked members leave. Returns how many stay."""
    each = members.each
    kept = 0
    end = np.int64(0)
    for m in range(count):
        if each[m]["kept"]:
            first, last = np.int64(each[m]["first"]), np.int64(each[m]["last"])
            if kept < m:
                for q in range(last - first):
                    members.quanta[end + q] = members.quanta[first + q]
                each[kept] = each[m]
                each[kept]["first"], each[kept]["last"] = end, end + last - first
                for j in range(0, width, LANES):
                    store(psi, kept * width + j, LANES, load(psi, m * width + j, LANES))
            end += last - first
            kept += 1
    return kept

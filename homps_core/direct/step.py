"""The factors of one step of the direct hierarchy. `state` is a Hierarchy, and `terms` says what A, F, D and B are."""

from typing import Any

import numpy as np

from homps_core.compiled.jit import inlined, leaf
from homps_core.compiled.linalg import clear, gain, plus_product, times
from homps_core.compiled.simd import LANES, add_product, add_scaled, load, product, store, times_i, zero
from homps_core.direct.terms import DIAGONAL, HALF_TURN, OFF_DIAGONAL, WHOLE_TURN, Series, Table
from homps_core.equation import WORK

CHUNK = 4 * LANES  # members that A acts on together
MOST_TERMS = 200  # A series for exp(hB) that has not ended by then has lost all its digits.


@leaf
def turn(psi: np.ndarray, n: int, table: Table, matrix: int, series: Series, chunks: np.ndarray) -> None:
    """Apply an exponential of A to each row of `psi`.

    A chunk of members is transposed, so that each element of the sparse matrix meets all of them at once.
    """
    width, size = n + -n % LANES, n * CHUNK
    for first in range(0, len(psi), CHUNK * width):
        taken = min(CHUNK, (len(psi) - first) // width)
        latest, start, spare = 0, size, 2 * size
        if taken < CHUNK:
            clear(chunks[:size])
        for m in range(taken):
            for j in range(n):
                chunks.flat[j * CHUNK + m] = psi.flat[first + m * width + j]
        for _ in range(series.pieces):
            start, latest = latest, start
            inner = start
            for k in range(series.order, 0, -1):  # Horner's rule: inner ← start + M inner / k
                for j in range(n):
                    low = high = (zero(), zero(), zero(), zero())
                    for i in range(table.starts.flat[matrix * n + j], table.starts.flat[matrix * n + j + 1]):
                        value, at = table.elements[i]["value"], inner + table.elements[i]["row"] * CHUNK
                        low = gain(low, value, chunks, at, 2 * LANES)
                        if taken > 2 * LANES:
                            high = gain(high, value, chunks, at + 2 * LANES, 2 * LANES)
                    _add(chunks, start + j * CHUNK, 1 / k, low, spare + j * CHUNK)
                    _add(chunks, start + j * CHUNK + 2 * LANES, 1 / k, high, spare + j * CHUNK + 2 * LANES)
                latest, spare = spare, latest
                inner = latest
        for j in range(latest, latest + size, LANES):
            store(chunks, j, LANES, plus_product(zero(), series.factor, load(chunks, j, LANES)))
        for m in range(taken):
            for j in range(n):
                psi.flat[first + m * width + j] = chunks.flat[latest + j * CHUNK + m]


@inlined
def _add(chunks: np.ndarray, source: int, factor: float, sums: Any, target: int) -> None:
    """Two registers at `target` become those at `source`, plus factor × what `gain` has summed."""
    first, second = add_scaled(sums[0], 1.0, times_i(sums[2])), add_scaled(sums[1], 1.0, times_i(sums[3]))
    store(chunks, target, LANES, add_scaled(load(chunks, source, LANES), factor, first))
    store(chunks, target + LANES, LANES, add_scaled(load(chunks, source + LANES, LANES), factor, second))


@inlined
def turn_all(state: Any) -> None:
    """Ψ ← exp(hA/2) Ψ, together with the same factor that the last step left out."""
    sizes, plan = state.sizes[0], state.plan
    matrix, series = (WHOLE_TURN, plan.whole_turn) if sizes["steps"] else (HALF_TURN, plan.half_turn)
    n, starts = sizes["states"], state.table.starts
    turn(state.psi[: sizes["members"] * sizes["width"]], n, state.table, matrix, series, state.chunks)
    elements = np.int64(starts[(matrix + 1) * n] - starts[matrix * n])
    chunks = sizes["members"] // CHUNK + 2  # one is for ψ⁰
    state.log[WORK] += chunks * (series.order * series.pieces * (1.3 * elements + 3 * n) + 16 * n)


@inlined
def insert_fields(state: Any, fields: np.ndarray) -> bool:
    """Work out the numbers of this step. False if a state that is kept needs a noise that is not drawn yet."""
    n, table, h = state.sizes[0]["states"], state.table, state.plan.h
    for i in range(table.starts[DIAGONAL * n], table.starts[(OFF_DIAGONAL + 1) * n]):
        if np.isnan(fields[table.elements[i]["field"]].real):
            return False
    clear(state.diagonal[: state.sizes[0]["width"]])
    for j in range(n):
        total = 0j
        for i in range(table.starts.flat[DIAGONAL * n + j], table.starts.flat[DIAGONAL * n + j + 1]):
            total += table.elements[i]["value"] * fields[table.elements[i]["field"]]
        size, phase = np.exp(h / 2 * total.real), h / 2 * total.imag
        state.diagonal[j] = complex(size * np.cos(phase), size * np.sin(phase))
    clear(state.shifts)
    for shift in state.plan.shifts:
        state.shifts[shift["label"]] += shift["value"] * fields[shift["field"]]
    for i in range(state.by_mode.starts[-1]):
        state.values[i] = state.by_mode.elements[i]["value"] * fields[state.by_mode.elements[i]["field"]]
    return True


@inlined
def damp(state: Any) -> None:
    """Ψ ← exp(h (D + the diagonal of F)/2) Ψ."""
    width = state.sizes[0]["width"]
    for m in range(state.sizes[0]["members"]):
        damping = state.damping.flat[m]
        for j in range(0, width, LANES):
            z = product(load(state.diagonal, j, LANES), load(state.psi, m * width + j, LANES))
            store(state.psi, m * width + j, LANES, plus_product(zero(), damping, z))


@inlined
def exchange(state: Any, fields: np.ndarray) -> None:
    """Ψ ← exp(h (B + the rest of F)) Ψ, by a Taylor series that goes on until a term is below the tolerance."""
    sizes = state.sizes[0]
    size = sizes["members"] * sizes["width"]
    psi, image, spare = state.psi[:size], state.buffers[:size], state.buffers[size : 2 * size]
    term = psi
    for order in range(1, MOST_TERMS):
        clear(image)
        _apply_links(state, fields, state.plan.h / order, term, image)
        latest = 0.0
        for j in range(size):
            z = image.flat[j]
            psi.flat[j] += z
            latest += z.real * z.real + z.imag * z.imag
        if order > 1 and not latest > state.plan.tolerance**2:
            return
        term, image, spare = image, spare, image
    psi[0] = np.nan


@inlined
def _apply_links(state: Any, fields: np.ndarray, h: float, term: np.ndarray, image: np.ndarray) -> None:
    """image += h (B + the rest of F) term."""
    n, width, table = state.sizes[0]["states"], state.sizes[0]["width"], state.table
    links, (starts, elements) = state.links[: state.sizes[0]["links"]], state.by_mode

    # ψ[n] += √(n_k + 1) ψ[n + e_k] times the number in V_k, for all states at once
    for link in links:
        lower, upper, weight = link["lower"], link["upper"], times(h * link["root"], state.shifts[link["mode"]])
        for j in range(0, width, LANES):
            z = plus_product(load(image, lower + j, LANES), weight, load(term, upper + j, LANES))
            store(image, lower + j, LANES, z)

    # ψ[n + e_k] += √(n_k + 1) U_k ψ[n], and ψ[n] += √(n_k + 1) V_k ψ[n + e_k]
    work = 0
    for link in links:
        lower, upper, root, mode = link["lower"], link["upper"], h * link["root"], link["mode"]
        for i in range(starts[mode], starts[mode + np.uint64(1)]):
            e = elements[i]
            to, at = (upper, lower) if e["label"] else (lower, upper)
            add_product(image, to + e["row"], times(root, state.values[i]), term, at + e["col"])
            work += 1

    for i in range(table.starts[OFF_DIAGONAL * n], table.starts[(OFF_DIAGONAL + 1) * n]):
        e = table.elements[i]
        weight = times(h, e["value"] * fields[e["field"]])
        for row in range(0, len(term), width):
            add_product(image, row + e["row"], weight, term, row + e["col"])
            work += 1
    state.log[WORK] += 1.2 * work + len(links) * (1 + 0.15 * width) + 0.4 * len(term)

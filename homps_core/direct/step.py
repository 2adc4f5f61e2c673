"""The factors of one step of the direct hierarchy. `state` is a Hierarchy, and `terms` says what A, F, D and B are.

The work is counted as for registers of two numbers, whatever the processor has, so that all machines decide alike.
"""

from typing import Any

import numpy as np

from homps_core.compiled.jit import inlined, leaf
from homps_core.compiled.linalg import clear, gain, plus_product, times
from homps_core.compiled.simd import (
    LANES,
    add_product,
    add_scaled,
    add_squares,
    lane_sum,
    load,
    product,
    store,
    times_i,
    zero,
)
from homps_core.direct.terms import DIAGONAL, HALF_TURN, OFF_DIAGONAL, WHOLE_TURN, Series, Table
from homps_core.path.equation import WORK

CHUNK = 4 * LANES  # members that A acts on together
BLOCK = 4  # elements that are applied together if they are alike; it is a multiple of any register's length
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
    sizes, plan, table = state.sizes[0], state.plan, state.states.table
    matrix, series = (WHOLE_TURN, plan.whole_turn) if sizes["steps"] else (HALF_TURN, plan.half_turn)
    n = sizes["states"]
    turn(state.psi[: sizes["members"] * sizes["width"]], n, table, matrix, series, state.chunks)
    elements = np.int64(table.starts[(matrix + 1) * n] - table.starts[matrix * n])
    chunks = sizes["members"] // 8 + 2  # one is for ψ⁰
    state.log[WORK] += chunks * (series.order * series.pieces * (1.3 * elements + 3 * n) + 16 * n)


@inlined
def insert_shifts(elements: np.ndarray, fields: np.ndarray, shifts: np.ndarray) -> None:
    clear(shifts)
    for each in elements:
        shifts[each["label"]] += each["value"] * fields[each["field"]]


@inlined
def insert_fields(state: Any, fields: np.ndarray) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """Whether all the noise that is needed has been drawn, and the numbers of this step.

    Those are exp(hF/2) of each state, the numbers in the V_k and the U_k, and the values of the elements `by_mode`.
    """
    n, width, h = state.sizes[0]["states"], state.sizes[0]["width"], state.plan.h
    (starts, elements), by_mode, end = state.states.table, state.states.by_mode, 2 * (width + len(state.plan.modes))
    diagonal, shifts, values = state.numbers[width : 2 * width], state.numbers[2 * width : end], state.numbers[end:]
    drawn = True
    for i in range(starts[DIAGONAL * n], starts[(OFF_DIAGONAL + 1) * n]):
        drawn &= not np.isnan(fields[elements[i]["field"]].real)

    clear(diagonal)
    before, factor = 0j, 1 + 0j
    for j in range(n):
        total = 0j
        for i in range(starts.flat[DIAGONAL * n + j], starts.flat[DIAGONAL * n + j + 1]):
            total += elements[i]["value"] * fields[elements[i]["field"]]
        if total != before:
            size, phase = np.exp(h / 2 * total.real), h / 2 * total.imag
            before, factor = total, complex(size * np.cos(phase), size * np.sin(phase))
        diagonal[j] = factor
    insert_shifts(state.plan.shifts, fields, shifts)
    for i in range(by_mode.starts[-1]):
        values[i] = by_mode.elements[i]["value"] * fields[by_mode.elements[i]["field"]]
    return drawn, diagonal, shifts, values


@inlined
def damp(psi: np.ndarray, members: np.ndarray, diagonal: np.ndarray) -> None:
    """Ψ ← exp(h (D + the diagonal of F)/2) Ψ."""
    width, row = len(diagonal), 0
    for member in members:
        damping = member["damping"]
        for j in range(0, width, LANES):
            z = product(load(diagonal, j, LANES), load(psi, row + j, LANES))
            store(psi, row + j, LANES, plus_product(zero(), damping, z))
        row += width


@inlined
def exchange(state: Any, fields: np.ndarray, shifts: np.ndarray, values: np.ndarray) -> None:
    """Ψ ← exp(h (B + the rest of F)) Ψ, by a Taylor series that goes on until a term is below the tolerance."""
    sizes, (starts, elements), by_mode = state.sizes[0], state.states.table, state.states.by_mode
    n, width, links = sizes["states"], sizes["width"], state.members.links[: sizes["links"]]
    size = sizes["members"] * width
    psi, image, spare = state.psi[:size], state.buffers[:size], state.buffers[size : 2 * size]
    counted = n + n % 2  # in place of the width
    term = psi
    clear(image)
    for order in range(1, MOST_TERMS):
        h = state.plan.h / order
        products = _apply_links(links, width, by_mode, shifts, values, h, term, image)
        for i in range(starts[OFF_DIAGONAL * n], starts[(OFF_DIAGONAL + 1) * n]):
            e = elements[i]
            weight = times(h, e["value"] * fields[e["field"]])
            for row in range(0, size, width):
                add_product(image, row + e["row"], weight, term, row + e["col"])
                products += 1
        state.log[WORK] += 2.2 * products + len(links) * (1.5 + 0.2 * counted) + 0.4 * sizes["members"] * counted

        squares = zero()
        for j in range(0, size, LANES):
            z = load(image, j, LANES)
            store(psi, j, LANES, add_scaled(load(psi, j, LANES), 1.0, z))
            store(spare, j, LANES, zero())
            squares = add_squares(squares, z)
        if order > 1 and not lane_sum(squares) > state.plan.tolerance**2:
            return
        term, image, spare = image, spare, image
    psi[0] = np.nan


@inlined
def _apply_links(
    links: np.ndarray,
    width: int,
    by_mode: Table,
    shifts: np.ndarray,
    values: np.ndarray,
    h: float,
    term: np.ndarray,
    image: np.ndarray,
) -> int:
    """image += h B term. Returns how many single products that took."""
    products, modes = 0, np.uint64(len(shifts) // 2)
    for link in links:
        lower, upper, root, mode = link["lower"], link["upper"], h * link["root"], link["mode"]

        # ψ[n] += √(n_k + 1) ψ[n + e_k] times the number in V_k, for all states at once
        _add_multiple(image, lower, times(root, shifts[mode]), term, upper, width)

        # ψ[n + e_k] += √(n_k + 1) ψ[n] times the number in U_k, which only a displaced mode has
        if shifts[modes + mode] != 0:
            _add_multiple(image, upper, times(root, shifts[modes + mode]), term, lower, width)
            products += 1

        # ψ[n + e_k] += √(n_k + 1) U_k ψ[n], and ψ[n] += √(n_k + 1) V_k ψ[n + e_k]
        i, end = np.int64(by_mode.starts[mode]), by_mode.starts[mode + np.uint64(1)]
        while i < end:
            e = by_mode.elements[np.uint64(i)]
            above, below = upper + e["row"], lower + e["col"]
            up, down = times(root, values.flat[i]), times(root, values.flat[i + 1])
            if e["label"] < BLOCK:
                add_product(image, above, up, term, below)
                add_product(image, below, down, term, above)
                i, products = i + 2, products + 2
            else:
                count: Any = np.int64(e["label"]) // BLOCK * BLOCK
                _add_multiple(image, above, up, term, below, count)
                _add_multiple(image, below, down, term, above, count)
                i, products = i + 2 * count, products + 2 + count
    return products


@inlined
def _add_multiple(out: np.ndarray, to: int, factor: complex, source: np.ndarray, at: int, count: int) -> None:
    """out[to : to + count] += factor × source[at : at + count], in whole registers."""
    for j in range(0, count, LANES):
        store(out, to + j, LANES, plus_product(load(out, to + j, LANES), factor, load(source, at + j, LANES)))

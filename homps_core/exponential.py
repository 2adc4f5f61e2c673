"""exp(hA) on many vectors, for the small sparse matrix A of the direct hierarchy.

The `vectors` are read as (member, state, copy). Row i of A holds the `values` from starts[i] to starts[i + 1], and
begins with its diagonal element.
"""

import numpy as np

from homps_core.jit import inlined, leaf
from homps_core.linalg import abs2, add_into, combination, times
from homps_core.simd import LANES, store, zero

CHUNK = 32  # vectors that are worked on together, which then stay in the processor's cache
SERIES_PHASE = 2.0  # A series is summed for ‖hA‖ up to this at a time.
MAX_PIECES = 10_000  # A trajectory whose series needs more pieces has diverged.


@leaf
def two_states(
    vectors: np.ndarray, copies: int, starts: np.ndarray, values: np.ndarray, h: float, tolerance: float
) -> bool:
    """The short cut for a spin or a dimer, whose step would be mostly series. False if hA is too large for it.

    With hA = m + [[z, x], [y, −z]] and s² = z² + xy, exp(hA) = e^m (cosh s + (hA − m) sinh(s)/s).
    """
    second = starts[1]
    m, z = times(h / 2, values[0] + values[second]), times(h / 2, values[0] - values[second])
    x = times(h, values[1]) if second == 2 else 0j
    y = times(h, values[second + 1]) if starts[2] - second == 2 else 0j
    square = z * z + x * y
    if not abs2(square) < SERIES_PHASE**4:
        return False

    even = odd = term = 1 + 0j
    order = 0
    while abs2(term) > tolerance**2:
        order += 2
        term *= times(1 / ((order - 1) * order), square)
        even += term
        odd += times(1 / (order + 1), term)
    factor = np.exp(m)
    for vector in range(vectors.size // 2):
        at = _beginning(vector, 2, copies)
        a, b = vectors.flat[at], vectors.flat[at + copies]
        vectors.flat[at] = factor * (even * a + odd * (z * a + x * b))
        vectors.flat[at + copies] = factor * (even * b + odd * (y * a - z * b))
    return True


@leaf
def series(
    vectors: np.ndarray,
    copies: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    h: float,
    tolerance: float,
    room: np.ndarray,
) -> float:
    """Apply exp(hA) by a Taylor series around the mean of A's diagonal. Returns the work.

    A is sparse, and the vectors are put side by side, so that each of its elements meets a whole chunk at once.
    """
    n = len(starts) - 1
    count = vectors.size // n
    mean = 0j
    for row in range(n):
        mean += values[np.uint64(starts[row])] * (1 / n)
    norm = 0.0
    for row in range(n):
        values[np.uint64(starts[row])] -= mean
        total = 0.0
        for value in values[starts[row] : starts[row + 1]]:
            total += abs(value.real) + abs(value.imag)
        norm = max(norm, h * total)

    pieces = int(norm / SERIES_PHASE) + 1 if norm < SERIES_PHASE * MAX_PIECES else 0
    factor = np.exp(h * mean) if pieces else complex(np.nan)
    order = 1
    term = (norm / max(pieces, 1)) ** 2 / 2  # the first that is left out
    while term * pieces > tolerance:
        order += 1
        term *= norm / (pieces * (order + 1))

    for first in range(0, count, CHUNK):
        taken = min(CHUNK, count - first)
        width = taken + -taken % (2 * LANES)  # whole registers are quicker to read back
        start, latest, spare = room[0], room[1], room[2]
        for j in range(n):
            for m in range(width - 2 * LANES, width, LANES):
                store(latest, j * width + m, LANES, zero())
        for m in range(taken):
            at = _beginning(first + m, n, copies)
            for j in range(n):
                latest.flat[j * width + m] = vectors.flat[at + j * copies]
        for _ in range(pieces):
            start, latest = latest, start
            inner = start
            for k in range(order, 0, -1):  # Horner's rule: inner ← start + (h/k) A inner
                for row in range(n):
                    group = slice(starts[row], starts[row + 1])
                    for m in range(0, width, 2 * LANES):
                        image = combination(values[group], columns[group], inner, width, m, 2 * LANES)
                        add_into(start, h / (pieces * k), image, spare, row * width + m, 2 * LANES)
                latest, spare = spare, latest
                inner = latest
        for m in range(taken):
            at = _beginning(first + m, n, copies)
            for j in range(n):
                vectors.flat[at + j * copies] = factor * latest.flat[j * width + m]

    for row in range(n):
        values[np.uint64(starts[row])] += mean
    return pieces * order * (starts[n] + 2 * n) * (count / LANES + 1) / 2 + 2 * count * n


@inlined
def _beginning(vector: int, n: int, copies: int) -> int:
    """Where a vector's first state stands."""
    return vector * n if copies == 1 else vector // copies * n * copies + vector % copies

"""Linear algebra for the kernels' small matrices. All arrays are contiguous and complex."""

from typing import Any

import numpy as np

from homps_core.compiled.jit import inlined, kernel, leaf
from homps_core.compiled.simd import LANES, add_product, add_scaled, add_squares, flat, load, store, times_i, zero


@leaf
def abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def times(x: float, z: complex) -> complex:
    return complex(x * z.real, x * z.imag)


@inlined
def norm2(tensor: np.ndarray) -> float:
    total = 0.0
    for i in range(tensor.size):
        total += abs2(tensor.flat[i])
    return total


@inlined
def column_norms(tensor: np.ndarray, width: int, out: np.ndarray) -> None:
    """Down each of `width` columns, the sum of the squared real parts, plus i times that of the imaginary parts."""
    for first in range(0, width, LANES):
        total = zero()
        for start in range(first, tensor.size, width):
            total = add_squares(total, load(tensor, start, width - first))
        store(out, first, width - first, total)


@leaf
def inner(bra: np.ndarray, ket: np.ndarray) -> complex:
    total = 0j
    for i in range(bra.size):
        total += np.conj(bra.flat[i]) * ket.flat[i]
    return total


@inlined
def scale(tensor: np.ndarray, factor: float) -> None:
    whole = tensor.size - tensor.size % LANES
    for i in range(0, whole, LANES):
        store(tensor, i, LANES, add_scaled(zero(), factor, load(tensor, i, LANES)))
    for i in range(whole, tensor.size):
        tensor.flat[i] = times(factor, tensor.flat[i])


@inlined
def clear(tensor: np.ndarray) -> None:
    for i in range(tensor.size):
        tensor.flat[i] = 0


@inlined
def copy_into(source: np.ndarray, out: np.ndarray) -> None:
    """Overwrite the beginning of `out` with `source`."""
    for i in range(source.size):
        out.flat[i] = source.flat[i]


@inlined
def gain(sums: Any, factor: complex, source: np.ndarray, start: int, count: int) -> Any:
    """Add factor × up to two registers of `source` to their sums, which keep Re factor and Im factor apart."""
    z0, z1 = load(source, start, count), load(source, start + LANES, count - LANES)
    real0, real1 = add_scaled(sums[0], factor.real, z0), add_scaled(sums[1], factor.real, z1)
    return real0, real1, add_scaled(sums[2], factor.imag, z0), add_scaled(sums[3], factor.imag, z1)


@inlined
def plus_product(total: Any, factor: complex, z: Any) -> Any:
    """total + factor × z, in a register."""
    return add_scaled(add_scaled(total, factor.real, z), factor.imag, times_i(z))


@inlined
def _put(sums: Any, out: np.ndarray, at: int, count: int) -> None:
    """Store the two registers that `gain` has summed."""
    store(out, at, count, add_scaled(sums[0], 1.0, times_i(sums[2])))
    if count > LANES:
        store(out, at + LANES, count - LANES, add_scaled(sums[1], 1.0, times_i(sums[3])))


@inlined
def combine(
    weights: np.ndarray,
    offset: int,
    picks: np.ndarray,
    rows: np.ndarray,
    terms: tuple[int, int],
    source: np.ndarray,
    width: int,
    out: np.ndarray,
    at: int,
) -> None:
    """out[at : at + width] = Σ weights[offset + picks[i]] source[rows[i]], for i in the range of the `terms`.

    `source` has rows of this width. Pass all arrays `flat`, since each mixture of types takes long to compile.
    """
    first = 0
    while first < width:
        count = width - first
        low = middle = high = (zero(), zero(), zero(), zero())
        if count > 4 * LANES:
            for i in range(terms[0], terms[1]):
                factor, start = weights.flat[offset + picks.flat[i]], rows.flat[i] * width + first
                low = gain(low, factor, source, start, 2 * LANES)
                middle = gain(middle, factor, source, start + 2 * LANES, 2 * LANES)
                high = gain(high, factor, source, start + 4 * LANES, count - 4 * LANES)
            _put(high, out, at + first + 4 * LANES, count - 4 * LANES)
        elif count > 2 * LANES:
            for i in range(terms[0], terms[1]):
                factor, start = weights.flat[offset + picks.flat[i]], rows.flat[i] * width + first
                low = gain(low, factor, source, start, 2 * LANES)
                middle = gain(middle, factor, source, start + 2 * LANES, count - 2 * LANES)
        else:
            for i in range(terms[0], terms[1]):
                low = gain(low, weights.flat[offset + picks.flat[i]], source, rows.flat[i] * width + first, count)
        _put(low, out, at + first, count)
        if count > 2 * LANES:
            _put(middle, out, at + first + 2 * LANES, count - 2 * LANES)
        first += 6 * LANES


@inlined
def find_nonzero(array: np.ndarray, start: int, length: int, picks: np.ndarray) -> int:
    """Write into `picks` which of the `length` elements from `start` on are not zero, and return how many they are."""
    count = 0
    for k in range(length):
        z = array.flat[start + k]
        picks.flat[count] = k
        count += (z.real != 0) | (z.imag != 0)  # a zero is overwritten, which needs no branch
    return count


@kernel
def matmul(a: np.ndarray, b: np.ndarray, out: np.ndarray, shape: tuple[int, int, int]) -> None:
    """out = a @ b, for shape = (rows of a, columns of a, columns of b), from the beginnings of arrays of any shape.

    Conserved excitons leave most of `a` exactly zero. Skipping that part beats BLAS; see docs/performance.md.
    """
    _product(flat(a), flat(b), flat(out), shape, np.empty(shape[1], np.uint32))


@leaf
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray, shape: tuple[int, int, int], picks: np.ndarray) -> None:
    rows, depth, columns = shape
    for i in range(rows):
        count = find_nonzero(a, i * depth, depth, picks)
        combine(a, i * depth, picks, picks, (0, count), b, columns, out, i * columns)


@kernel
def empty(left: int, n: int, right: int) -> np.ndarray:
    return np.empty((left, n, right), np.complex128)


@kernel
def merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(a, n, b) and (b, m, c) into (a, n m, c)."""
    left, n, bond = first.shape
    _, m, right = second.shape
    out = empty(left, n * m, right)
    matmul(first, second, out, (left * n, bond, m * right))
    return out


@kernel
def in_basis(rows: np.ndarray, tensor: np.ndarray, m: int, right: int) -> np.ndarray:
    """`rows` (k, a, n) times a tensor that is read as (a n, m, right), giving (k, m, right)."""
    count, left, n = rows.shape
    out = empty(count, m, right)
    matmul(rows, tensor, out, (count, left * n, m * right))
    return out


@leaf
def _adjoint(a: np.ndarray, out: np.ndarray, rows: int, columns: int) -> None:
    for j in range(columns):
        for i in range(rows):
            out.flat[j * rows + i] = np.conj(a.flat[i * columns + j])


@kernel
def as_rows(tensor: np.ndarray) -> np.ndarray:
    """The adjoint of (a, n, b), as (b, a, n)."""
    left, n, right = tensor.shape
    out = empty(right, left, n)
    _adjoint(tensor, out, left * n, right)
    return out


@kernel
def as_columns(rows: np.ndarray) -> np.ndarray:
    """The adjoint of (b, a, n), as (a, n, b)."""
    right, left, n = rows.shape
    out = empty(left, n, right)
    _adjoint(rows, out, right, left * n)
    return out


@kernel
def arrange(tensor: np.ndarray, dim: int, mirror: bool) -> np.ndarray:
    """A copy of (a, n, b), cut or padded to `dim` values of n, and turned into (b, n, a) if `mirror`."""
    left, present, right = tensor.shape
    out = empty(right, dim, left) if mirror else empty(left, dim, right)
    a_stride, b_stride = (1, dim * left) if mirror else (dim * right, 1)
    for a in range(left):
        for n in range(dim):
            to = a * a_stride + n * out.shape[2]
            for b in range(right):
                out.flat[to + b * b_stride] = tensor.flat[(a * present + n) * right + b] if n < present else 0j
    return out


@kernel
def mirrored(tensor: np.ndarray) -> np.ndarray:
    return arrange(tensor, tensor.shape[1], True)


@inlined
def _remove(vectors: np.ndarray, i: int, basis: np.ndarray, k: int) -> None:
    """Take the component along basis[k] out of vectors[i]."""
    size = basis[k].size
    overlap = inner(basis[k], vectors[i])
    if overlap == 0:
        return
    whole = size - size % LANES
    for m in range(0, whole, LANES):
        z = load(basis, k * size + m, LANES)
        store(vectors, i * size + m, LANES, plus_product(load(vectors, i * size + m, LANES), -overlap, z))
    for m in range(whole, size):
        add_product(vectors, i * size + m, -overlap, basis, k * size + m)


@kernel
def enlarge(basis: np.ndarray, rank: int, vectors: np.ndarray, threshold: float) -> tuple[int, float, float]:
    """Add rows to the orthonormal basis[:rank] until it is full, or spans each row of `vectors` to `threshold`.

    This is Gram-Schmidt with pivoting. Unlike an SVD it stops at the threshold, and it keeps exact zeros, and with
    them every conserved quantum number. Returns the new rank, and the longest remainder before and after.
    """
    return _enlarge(basis, rank, vectors, threshold**2, np.empty(len(vectors)))


@leaf
def _enlarge(
    basis: np.ndarray, rank: int, vectors: np.ndarray, floor: float, remainders: np.ndarray
) -> tuple[int, float, float]:
    for i in range(len(vectors)):
        remainders[i] = norm2(vectors[i])
    removed = 0  # how many rows of the basis have been taken out of the vectors
    at_first = -1.0
    while True:
        pivot = 0
        longest = 0.0
        for i in range(len(vectors)):
            if remainders[i] > floor and removed < rank:
                for k in range(removed, rank):
                    _remove(vectors, i, basis, k)
                remainders[i] = norm2(vectors[i])
            if remainders[i] > longest:
                pivot = i
                longest = remainders[i]
        if at_first < 0:
            at_first = longest
        if rank == len(basis) or (rank > 0 and longest <= floor):
            return rank, np.sqrt(at_first), np.sqrt(longest)

        for k in range(rank):  # once more, against rounding
            _remove(vectors, pivot, basis, k)
        copy_into(vectors[pivot], basis[rank])
        scale(basis[rank], 1 / np.sqrt(norm2(basis[rank])))
        remainders[pivot] = 0.0
        removed = rank
        rank += 1

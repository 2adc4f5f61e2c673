"""Small dense linear algebra for the kernels."""

import numpy as np

from homps_core.jit import kernel, leaf

BLAS_ABOVE = 128  # multiplications from which a call to ZGEMM beats a loop


@kernel
def _zgemm(a: np.ndarray, b: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int) -> None:
    np.dot(a.reshape(rows, inner), b.reshape(inner, columns), out.reshape(rows, columns))


@leaf
def matmul(a: np.ndarray, b: np.ndarray, out: np.ndarray, rows: int, inner: int, columns: int) -> None:
    """out = a @ b, with a read as (rows, inner) and b as (inner, columns). A reshape would cost more than a loop."""
    if rows * inner * columns > BLAS_ABOVE:
        _zgemm(a, b, out, rows, inner, columns)
        return
    for i in range(rows):
        for j in range(columns):
            total = 0j
            for k in range(inner):
                total += a.flat[i * inner + k] * b.flat[k * columns + j]
            out.flat[i * columns + j] = total


@kernel
def merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(a, n, b) and (b, m, c) into (a, n m, c)."""
    (left, n, bond), (_, m, right) = first.shape, second.shape
    out = np.empty((left, n * m, right), np.complex128)
    matmul(first, second, out, left * n, bond, m * right)
    return out


@kernel
def in_basis(rows: np.ndarray, tensor: np.ndarray, m: int, right: int) -> np.ndarray:
    """`rows` (k, a n) times a tensor that is read as (a n, m, right), giving (k, m, right)."""
    out = np.empty((len(rows), m, right), np.complex128)
    matmul(rows, tensor, out, len(rows), rows.shape[1], m * right)
    return out


@kernel
def as_rows(tensor: np.ndarray) -> np.ndarray:
    """The adjoint of (a, n, b), as (b, a n)."""
    out = np.empty((tensor.shape[2], tensor.shape[0] * tensor.shape[1]), np.complex128)
    _adjoint(tensor, out, out.shape[1], len(out))
    return out


@kernel
def as_tensor(rows: np.ndarray, left: int, n: int) -> np.ndarray:
    """The adjoint of (b, a n), as (a, n, b)."""
    out = np.empty((left, n, len(rows)), np.complex128)
    _adjoint(rows, out, len(rows), left * n)
    return out


@leaf
def _adjoint(a: np.ndarray, out: np.ndarray, rows: int, columns: int) -> None:
    for j in range(columns):
        for i in range(rows):
            out.flat[j * rows + i] = np.conj(a.flat[i * columns + j])


@leaf
def abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@leaf
def norm2(tensor: np.ndarray) -> float:
    total = 0.0
    for z in tensor.flat:
        total += abs2(z)
    return total


@leaf
def scale(tensor: np.ndarray, factor: complex) -> None:
    for i in range(tensor.size):
        tensor.flat[i] *= factor


@kernel
def arrange(tensor: np.ndarray, levels: int, mirror: bool) -> np.ndarray:
    """A copy of (a, n, b), cut or padded to `levels` values of n, and turned into (b, n, a) if `mirror`."""
    left, present, right = tensor.shape
    out = np.zeros((right, levels, left) if mirror else (left, levels, right), np.complex128)
    for a in range(left):
        for n in range(min(levels, present)):
            for b in range(right):
                if mirror:
                    out[b, n, a] = tensor[a, n, b]
                else:
                    out[a, n, b] = tensor[a, n, b]
    return out


@kernel
def mirrored(tensor: np.ndarray) -> np.ndarray:
    return arrange(tensor, tensor.shape[1], True)


@leaf
def next_term(term: np.ndarray, image: np.ndarray, total: np.ndarray, mean: complex, factor: float) -> float:
    """Add a term to the Taylor series of exp(h (G − mean)), given image = G term. Returns its squared norm."""
    size = 0.0
    for i in range(len(total)):
        z = image[i] - mean * term[i]
        term[i] = z = complex(factor * z.real, factor * z.imag)
        total[i] += z
        size += abs2(z)
    return size


@leaf
def conclude(x: np.ndarray, total: np.ndarray, shift: complex, converged: bool, pieces: int, done: int) -> tuple:
    """Accept a piece of a step into x, or halve all pieces, or give up with NaN. Returns (pieces, done)."""
    if not converged and pieces < 256 and np.isfinite(x[0]):
        return 2 * pieces, 2 * done
    factor = np.exp(shift) if converged else complex(np.nan)
    for i in range(len(x)):
        x[i] = factor * total[i]
    return pieces, done + 1 if converged else pieces


@leaf
def remove(vectors: np.ndarray, i: int, basis: np.ndarray, k: int) -> None:
    """Take the component along basis[k] out of vectors[i]."""
    overlap = 0j
    for m in range(vectors.shape[1]):
        overlap += np.conj(basis[k, m]) * vectors[i, m]
    if overlap != 0:
        for m in range(vectors.shape[1]):
            vectors[i, m] -= overlap * basis[k, m]


@kernel
def enlarge(basis: np.ndarray, rank: int, vectors: np.ndarray, threshold: float) -> tuple[int, float, float]:
    """Add rows to the orthonormal basis[:rank] until it is full, or spans each row of `vectors` to `threshold`.

    This is Gram-Schmidt with pivoting. Unlike an SVD it stops at the threshold, and it keeps exact zeros, and with
    them every conserved quantum number. Returns the new rank, and the longest remainder before and after.
    """
    floor, first = threshold**2, -1.0
    left_over = np.empty(len(vectors))
    for i in range(len(vectors)):
        left_over[i] = norm2(vectors[i])
    done = 0
    while True:
        pivot, longest = 0, 0.0
        for i in range(len(vectors)):
            if left_over[i] > floor and done < rank:
                for k in range(done, rank):
                    remove(vectors, i, basis, k)
                left_over[i] = norm2(vectors[i])
            if left_over[i] > longest:
                pivot, longest = i, left_over[i]
        first = longest if first < 0 else first
        if rank == len(basis) or (rank > 0 and longest <= floor):
            return rank, np.sqrt(first), np.sqrt(longest)
        for k in range(rank):  # once more, against rounding
            remove(vectors, pivot, basis, k)
        factor = 1 / np.sqrt(norm2(vectors[pivot]))
        for m in range(basis.shape[1]):
            basis[rank, m] = factor * vectors[pivot, m]
        left_over[pivot], done, rank = 0.0, rank, rank + 1

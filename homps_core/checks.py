"""Input checks that the public classes share. Each returns the clean value or raises ValueError."""

from numbers import Integral, Number, Real
from typing import Any

import numpy as np

from homps_core import from_qutip

EXACT = 1e-12  # the relative error that floating-point arithmetic accounts for
TYPED = 2e-5  # and the one that numbers typed to six digits do
FOR_LOSS = "; for loss or a lifetime, use homps.Decay"  # the advice for a Hamiltonian that is not Hermitian


class AccuracyWarning(UserWarning):
    """The result may be further from the truth than its tolerance and error bars say."""


def finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} is {brief(value)}; it must be a finite real number")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} is {brief(value)}; it must be zero or positive")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} is {brief(value)}; it must be positive")
    return float(value)


def integer(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())  # 1e4 is whole
    if not whole or int(value) < least:
        raise ValueError(f"{name} is {brief(value)}; it must be a whole number, {least} or more")
    return int(value)


def array(name: str, value: Any) -> np.ndarray:
    """A finite complex copy of `value`, which may be a QuTiP object or a sparse matrix."""
    given = value
    for densify in ("full", "toarray"):
        if hasattr(value, densify):
            value = getattr(value, densify)()
    try:
        result = np.array(value, dtype=complex, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of numbers ({error})") from None
    if not np.isfinite(result).all():
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    return from_qutip.tagged(result, given)


def real_array(name: str, value: Any) -> np.ndarray:
    result = array(name, value)
    if result.imag.any():
        raise ValueError(f"{name} has complex entries; it must be real")
    return result.real


def square(name: str, value: Any) -> np.ndarray:
    matrix = array(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} has shape {matrix.shape}; it must be a square matrix")
    return matrix


def is_hermitian(matrix: np.ndarray) -> bool:
    return bool(np.abs(matrix - matrix.conj().T).max() <= EXACT * np.abs(matrix).max())


def asymmetry(matrix: np.ndarray, scale: float | None = None) -> tuple[int, int] | None:
    """The worst entry that differs from its partner's conjugate by more than the rounding of typed numbers.

    That rounding is relative to the entry, or to `scale`. By default a common offset of the diagonal, such as an
    optical energy, is no part of the scale, lest it excuse a slip in a coupling or a decay rate.
    """
    if is_hermitian(matrix):
        return None
    if scale is None:
        scale = np.abs(matrix - matrix.diagonal().real.mean() * np.eye(len(matrix))).max()
    off_diagonal = np.abs(matrix - np.diag(matrix.diagonal()))
    excess = np.abs(matrix - matrix.conj().T) - TYPED * np.maximum(off_diagonal, scale / 2)
    return divmod(int(excess.argmax()), len(matrix)) if excess.max() > 0 else None


def hermitian(name: str, value: Any, advice: str = "", scale: float | None = None) -> np.ndarray:
    """The nearest Hermitian matrix, if only rounding is in the way."""
    matrix = square(name, value)
    if (entry := asymmetry(matrix, scale)) is None:
        return matrix if is_hermitian(matrix) else from_qutip.tagged((matrix + matrix.conj().T) / 2, matrix)
    i, j = entry
    if i == j:
        raise ValueError(f"{name} is not Hermitian: diagonal entry {i} is {matrix[i, i]:.6g}, but must be real{advice}")
    upper, lower = (z if z.imag else z.real for z in (matrix[i, j], matrix[j, i]))
    raise ValueError(
        f"{name} is not Hermitian: entry ({i}, {j}) is {upper:.12g} but ({j}, {i}) is {lower:.12g}; "
        f"make them complex conjugates, or take (M + M†)/2{advice}"
    )


def brief(value: Any) -> str:
    """A value as it can stand in a one-line message."""
    if isinstance(value, Number | str | None):
        return str(value)
    return f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else f"a {type(value).__name__}"

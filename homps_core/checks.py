"""Input checks that the public classes share. Each returns the clean value or raises ValueError."""

from numbers import Integral, Real
from typing import Any

import numpy as np


class AccuracyWarning(UserWarning):
    """The result may be further from the truth than its tolerance and error bars say."""


def finite(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} is {value}; it must be a finite real number")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} is {value}; it must be zero or positive")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} is {value}; it must be positive")
    return float(value)


def integer(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value}; it must be a whole number, {least} or more")
    return int(value)


def array(name: str, value: Any) -> np.ndarray:
    """A finite complex copy of `value`, which may be a QuTiP object or a sparse matrix."""
    for densify in ("full", "toarray"):
        if hasattr(value, densify):
            value = getattr(value, densify)()
    try:
        result = np.array(value, dtype=complex, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of numbers ({error})") from None
    if not np.isfinite(result).all():
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    return result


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
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-12 * np.abs(matrix).max())


def hermitian(name: str, value: Any) -> np.ndarray:
    matrix = square(name, value)
    if not is_hermitian(matrix):
        i, j = divmod(int(np.abs(matrix - matrix.conj().T).argmax()), len(matrix))
        upper, lower = np.real_if_close([matrix[i, j], matrix[j, i]])
        raise ValueError(
            f"{name} is not Hermitian: entry ({i}, {j}) is {upper:.12g} but ({j}, {i}) is {lower:.12g}; "
            "they must be complex conjugates"
        )
    return matrix

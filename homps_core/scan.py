"""Find the scale and the narrow peaks of a spectral density that is known only as a Python function."""

from collections.abc import Callable
from typing import Any

import numpy as np

DECADES = 30  # on either side of 1, which covers any unit
DENSE, SPARSE = 10_000, 1_000  # samples in a decade, for a function of arrays and for one of numbers
SHOULDER = 8  # samples; a peak is narrow if it has fallen noticeably this far from its top
NOTICEABLE = 1.001
FAINTEST = 1e-9  # of the highest peak
MAX_PEAKS = 200
FLANKS = np.array([-1e-2, -1e-3, -1e-4, -1e-5, 0, 1e-5, 1e-4, 1e-3, 1e-2])  # relative; one of them fits any width


def for_arrays(density: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`density` itself, or a loop over it if it is written for one number at a time."""

    def guarded(omega: float) -> complex:
        try:
            return density(omega)
        except ArithmeticError:  # math.exp overflows where np.exp gives infinity
            return np.nan

    try:
        with np.errstate(all="ignore"):
            np.broadcast_to(density(np.array([0.5, 1.0])), 2)
    except (TypeError, ValueError):
        return np.vectorize(guarded, otypes=[complex])
    return density


def features(density: Callable[[Any], Any], named: tuple[float, ...]) -> tuple[float, ...]:
    """The frequency of the highest value, and frequencies on and around each narrow or `named` peak."""
    per_decade = SPARSE if isinstance(density, np.vectorize) else DENSE
    omega = np.logspace(-DECADES, DECADES, 2 * DECADES * per_decade + 1)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(np.real(density(omega)), omega.shape)
    values = np.where(np.isfinite(values), values, 0)

    middle = values[SHOULDER:-SHOULDER]
    top = (middle > values[SHOULDER - 1 : -SHOULDER - 1]) & (middle >= values[SHOULDER + 1 : -SHOULDER + 1])
    narrow = middle > NOTICEABLE * np.maximum(values[: -2 * SHOULDER], values[2 * SHOULDER :])
    peaks = SHOULDER + np.flatnonzero(top & narrow & (middle > FAINTEST * values.max()))
    peaks = peaks[np.argsort(-values[peaks])[:MAX_PEAKS]]
    highest = [float(omega[values.argmax()])] if values.max() > 0 else []
    return (*highest, *np.outer([*named, *omega[peaks]], 1 + FLANKS).ravel().tolist())

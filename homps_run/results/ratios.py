"""Observables that are a ratio A/B of two means, such as the msd of the excitons that are left.

The sums hold A under the observable's name, and B and A + B in two more columns. All tables here are (row, column).
"""

import numpy as np

from homps_run.results import late
from homps_run.results.sums import Sums


def _columns(sums: Sums, name: str) -> list[int]:
    return [sums.columns.names.index(name + end) for end in ("", "/count", "/sum")]


def _over(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)


def divided(sums: Sums, means: np.ndarray) -> np.ndarray:
    """These means with A/B in place of each A."""
    means = means.copy()
    for name in sums.columns.ratios:
        a, b, _ = _columns(sums, name)
        curves = means[sums.curves].real
        means[:, [a]] = late.appended(_over(curves[:, [a]], curves[:, [b]]), sums.late_weights)
    return means


def variances(sums: Sums, of_means: np.ndarray) -> np.ndarray:
    """These variances with that of A/B in place of each A's.

    The average and the slope of a ratio are not linear in a trajectory. Its errors at different times are taken to
    cancel as far as those of A − rB do, where r is its average. That is exact if B is constant.
    """
    found, spans = of_means.copy(), np.abs(sums.late_weights)
    for name in sums.columns.ratios:
        at = _columns(sums, name)
        (a, b, _), of_each = sums.means()[sums.curves, at].real.T, of_means[:, at].real
        errors = _over(_error_of_the_difference(of_each[sums.curves], _over(a, b)), np.abs(b))
        found[sums.curves, at[0]] = errors**2
        if len(spans):
            alike = _error_of_the_difference(of_each, spans[late.AVERAGE] @ _over(a, b))
            left = _over(alike[len(sums.grid) :], spans @ alike[sums.curves])
            found[len(sums.grid) :, at[0]] = (left * (spans @ errors)) ** 2
    return found


def _error_of_the_difference(variances: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Of A − rB, from the variances of A, B and A + B."""
    of_a, of_b, of_sum = variances.T
    return np.sqrt((of_a - r * (of_sum - of_a - of_b) + r**2 * of_b).clip(0))

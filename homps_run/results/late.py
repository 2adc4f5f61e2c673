"""The average and the slope of each observable over the late times, from `after` on.

Both are linear in a trajectory's values. So they are further rows below those of the times, and share their statistics.
Two more rows tell whether the curve is flat and straight: the second half of the late times less the first.
"""

from typing import Any

import numpy as np

from homps_core import checks

AVERAGE, SLOPE, CHANGE_OF_AVERAGE, CHANGE_OF_SLOPE = range(4)
FEWEST_TIMES = 3  # Each half needs two, and they may share one.


def _first_late(times: np.ndarray, after: float) -> int:
    return int(np.searchsorted(times, after - 1e-9 * times[-1]))  # an output time may be a rounding error short


def checked_after(after: Any, times: np.ndarray) -> float | None:
    if after is None:
        return None
    after = checks.non_negative("after", after)
    if (count := len(times) - _first_late(times, after)) < FEWEST_TIMES:
        raise ValueError(
            f"after={after:g} leaves {count} of the output times up to {times[-1]:g}, and a slope with its check needs "
            f"{FEWEST_TIMES}; lower it, or raise t_max= or points="
        )
    return after


def _average_and_slope(times: np.ndarray, first: int, stop: int) -> np.ndarray:
    """The weights of the plain mean and of the least-squares slope over times[first:stop]."""
    found = np.zeros((2, len(times)))
    centred = times[first:stop] - times[first:stop].mean()
    found[AVERAGE, first:stop] = 1 / len(centred)
    found[SLOPE, first:stop] = centred / (centred @ centred)
    return found


def weights(times: np.ndarray, after: float | None) -> np.ndarray:
    """As (row, time). Without `after` there are no rows."""
    if after is None:
        return np.zeros((0, len(times)))
    first, stop = _first_late(times, after), len(times)
    half = (stop - first + 1) // 2
    earlier, later = _average_and_slope(times, first, first + half), _average_and_slope(times, stop - half, stop)
    return np.vstack([_average_and_slope(times, first, stop), later - earlier])


def appended(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From (..., time, column) to the same with the further rows."""
    return np.concatenate([values, weights @ values], axis=-2) if len(weights) else values

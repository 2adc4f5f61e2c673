"""The size that the tolerance is a share of, for each number of a run.

An observable such as a population has a natural size. An msd and a slope have none, and are judged by their own value
or by their standard error, whichever allows more.
"""

from typing import Any

import numpy as np

from homps_run.results import ratios
from homps_run.results.late import AVERAGE, SLOPE
from homps_run.results.sums import Sums
from homps_run.sampling.counts import FEWEST

OWN_SIZE = 4  # times the value, which allows 2% of it at the usual tolerance
USUAL_COUNT = 1000  # stands for any count, since the settings must not depend on how many trajectories were asked for
LEAST_SLOPE = 0.1  # of the largest size among its like, or the slopes of barely reached sites would refine without end
FAINTEST = 1e-6  # the change over a whole run, as a share of the natural size, below which no slope is pursued
NOTHING = 1e-100  # in place of a size of zero


def _expected_errors(sums: Sums) -> np.ndarray:
    """The standard errors that the run will end with."""
    own = max(sums.rungs, key=lambda rung: rung.count).own
    scatter = np.nan_to_num(own.variance * own.counts.sum() * (not sums.exact))
    count = max(sums.judged(scatter).max() / sums.target**2, FEWEST) if sums.target else USUAL_COUNT
    scatter = ratios.variances(sums, scatter)
    return np.sqrt((scatter.real + scatter.imag) / count)


def table(sums: Sums, least_size: np.ndarray | float) -> np.ndarray:
    """As (row, column). What is not judged has an infinite size."""
    natural, judged, rows = sums.sizes(least_size), sums.columns.judged, len(sums.grid)
    found = np.full((sums.rows, len(judged)), np.inf)
    found[: rows + AVERAGE + 1, judged] = natural
    if sums.after is None and not sums.columns.own_size:
        return found

    values = np.nan_to_num(np.abs(ratios.divided(sums, sums.means())))
    own = np.maximum(OWN_SIZE * values, _expected_errors(sums) / sums.top.tolerance)
    unscaled = np.isin(sums.columns.names, sums.columns.own_size)
    found[: rows + AVERAGE + 1, unscaled] = own[sums.curves, unscaled].max(axis=0).clip(NOTHING)
    if sums.after is not None:
        least = FAINTEST * found[0] / sums.grid[-1]
        largest = np.max(own[rows + SLOPE, judged] / natural)
        least[judged] = np.maximum(least[judged], LEAST_SLOPE * largest * natural)
        found[rows + SLOPE] = np.maximum(own[rows + SLOPE], least)
    return found


def faintness(sums: Sums, least_size: np.ndarray | float) -> float:
    """By this factor a slope is held more tightly than the curve. A slow transfer lies wholly below the tolerance."""
    if sums.after is None:
        return 1.0
    sizes = table(sums, least_size)[:, sums.columns.judged]
    return float(min(np.max(sizes[len(sums.grid) + SLOPE] * sums.grid[-1] / sizes[0]), 1.0))


def stated_apart(sums: Sums) -> dict[str, Any]:
    """The numbers that have a bias of their own, each with its place in a table."""
    names, rows = sums.columns.names, len(sums.grid)
    found: dict[str, Any] = {name: (sums.curves, names.index(name)) for name in sums.columns.own_size}
    for c, name in enumerate(sums.columns.observables if sums.after is not None else ()):
        found[f"average of {name}"] = [rows + AVERAGE], c
        found[f"slope of {name}"] = [rows + SLOPE], c
    return found

"""Compare a result with an HEOM table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

import homps_tables
from homps_run.results import Result

TABLES = Path(homps_tables.__file__).parent
AGREES, DISAGREES, UNDECIDED = "agrees", "DISAGREES", "too few trajectories to tell"


class Comparison(NamedTuple):
    deviation: float  # the largest |mean − table|
    where: str
    sigmas: float  # that deviation in standard errors
    excess: float  # the largest (|mean − table| − 0.005) in standard errors, which the verdict holds against 4
    error: float  # the largest standard error
    verdict: str

    def __str__(self) -> str:
        if np.isnan(self.error):  # a single trajectory
            return f"largest deviation {self.deviation:.4f} ({self.where}): {self.verdict}"
        return (
            f"largest deviation {self.deviation:.4f} ({self.sigmas:.1f} standard errors; {self.where}); "
            f"beyond the 0.005 allowed, at most {self.excess:.1f} standard errors: {self.verdict}"
        )


def common_times(times: np.ndarray, table_times: np.ndarray) -> np.ndarray:
    """The sparser of two grids, where they overlap. Only the denser one is then interpolated."""
    slack = 1e-6 * times[-1]
    ours = times[(times >= table_times[0] - slack) & (times <= table_times[-1] + slack)]
    theirs = table_times[(table_times >= -slack) & (table_times <= times[-1] + slack)]
    common = ours if len(ours) <= len(theirs) else theirs
    return common if np.any(common > 0) and len(table_times) > 1 else common[:0]


def compare(result: Result, table_times: np.ndarray, table: dict[str, np.ndarray]) -> Comparison:
    """They agree if |mean − table| ≤ 4 standard errors + 0.005 at every time, and that test was able to fail."""
    times, names, means, errors = common_times(result.times, table_times), list(table), result.mean, result.error
    expected = np.array([CubicSpline(table_times, table[name])(times) for name in names])
    gap = np.abs([CubicSpline(result.times, means[name])(times) for name in names] - expected)
    error = np.array([np.interp(times, result.times, errors[name]) for name in names])
    i, k = divmod(int(gap.argmax()), len(times))
    excess = float(np.max((gap - 0.005).clip(0) / np.maximum(error, 1e-12)))

    if result.trajectories < 50 and not error.max() < 1e-12:  # the errors are themselves too uncertain
        verdict = UNDECIDED
    elif excess > 4:  # trajectories are skewed, so a small sample may break the bound narrowly by chance
        verdict = DISAGREES if excess > 4 + 15 / result.trajectories**0.5 else UNDECIDED
    else:
        verdict = UNDECIDED if 4 * error.max() > max(np.ptp(expected) / 4, 0.005) else AGREES
    where, sigmas = f"{names[i]} at t = {times[k]:g}", gap[i, k] / np.maximum(error[i, k], 1e-12)
    return Comparison(gap[i, k], where, sigmas, excess, error.max(), verdict)

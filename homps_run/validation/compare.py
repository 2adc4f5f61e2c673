"""Compare a result with a reference, which is HEOM's curves or a table of them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from homps_core.path.readout import primary
from homps_run import readers
from homps_run.results.result import Result, sums_of
from homps_run.results.writing import PathLike
from homps_run.text import printable
from homps_run.validation.heom import Heom
from homps_run.validation.shipped import shipped_table

AGREES, DISAGREES, UNDECIDED = "agrees", "DISAGREES", "too few trajectories to tell"
UNCOVERED = "too few common times to tell"
ALLOWED = 0.005  # the default tolerance
SIGMAS = 4  # standard errors beyond that
FEWEST = 50  # trajectories; with fewer, the errors are themselves too uncertain
SKEW = 15  # trajectories are skewed, so N of them may break the bound by up to SKEW/√N errors by chance
COVERED = 0.5  # Agreement needs common times over this share of the window,
FEWEST_TIMES = 6  # and so many of them, unless the run or the table has no more.
DENSER = 1.9  # about twice


class Reference(NamedTuple):
    times: np.ndarray
    table: dict[str, np.ndarray]  # real curves, by the names of `real_parts`


class Comparison(NamedTuple):
    """How a result stands to a table. Print it for one line."""

    deviation: float  # the largest |mean − table|
    where: str
    sigmas: float  # that deviation in standard errors
    excess: float  # the largest (|mean − table| − ALLOWED) in standard errors, which the verdict holds against SIGMAS
    error: float  # the largest standard error
    verdict: str
    times: np.ndarray  # at which they were compared
    table: dict[str, np.ndarray]  # the columns that were compared, at these times
    gaps: dict[str, np.ndarray]  # mean − table
    errors: dict[str, np.ndarray]

    def __str__(self) -> str:
        span = f"at {len(self.times)} times from t = {self.times[0]:g} to {self.times[-1]:g}"
        compared = f"compared {', '.join(self.table)} {span}; largest deviation {self.deviation:.4f}"
        if np.isnan(self.error):  # a single trajectory
            return printable(f"{compared} ({self.where}): {self.verdict}")
        return printable(
            f"{compared} ({self.sigmas:.1f} standard errors; {self.where}); "
            f"beyond the {ALLOWED} allowed, at most {self.excess:.1f} standard errors: {self.verdict}"
        )


def common_times(times: np.ndarray, table_times: np.ndarray) -> np.ndarray:
    """The sparser of two grids, where they overlap. Only the denser one is then interpolated."""
    slack = 1e-6 * times[-1]  # tables are printed to six digits
    ours = times[(times >= table_times[0] - slack) & (times <= table_times[-1] + slack)]
    theirs = table_times[(table_times >= -slack) & (table_times <= times[-1] + slack)]
    common = ours if len(ours) <= len(theirs) else theirs
    return common if np.any(common > 0) and len(table_times) > 1 else common[:0]


def reference_for(given: PathLike | Heom, names: list[str], times: np.ndarray) -> Reference:
    """What HEOM or a file has to say about these observables at these times."""
    if isinstance(given, Heom):
        known, curves = given.resolved
        table = real_parts({name: curves[name] for name in names if name in curves})
        if not table:
            raise ValueError("the result and the HEOM curves have no observable in common; give both the same model")
        return Reference(known, table)
    known, table = readers.read_reference(given, names)
    if not len(common_times(times, known)):
        raise ValueError(f"{given} spans t = {known[0]:g} to {known[-1]:g}, and shares no time with this run")
    return Reference(known, table)


def compare(result: Result, table: PathLike | Heom | None = None, *, reference: Heom | None = None) -> Comparison:
    """Hold a result against what `heom` returns, or a file with the columns t and observables.

    By default that is the shipped table for its model. They agree if |mean − table| ≤ 4 standard errors + 0.005 at
    every time that both know, and that test was able to fail.
    """
    if not isinstance(result, Result):
        raise ValueError(f"the result is a {type(result).__name__}; tables are compared with the Result of `solve`")
    if (given := reference or table or shipped_table(sums_of(result).problem)) is None:
        raise ValueError("no shipped HEOM table has this physics; make one with homps.heom(model, t_max)")
    names = [name for name in primary(result.names) if isinstance(given, Heom) or np.isrealobj(result.mean[name])]
    return verdict(result, reference_for(given, names, result.times))


def real_parts(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The primary observables, with a complex one as name_re and name_im."""
    parts: dict[str, np.ndarray] = {}
    for name in primary(curves):
        curve = curves[name]
        parts |= {f"{name}_re": curve.real, f"{name}_im": curve.imag} if np.iscomplexobj(curve) else {name: curve}
    return parts


def _resolves(grid: np.ndarray, curves: list[np.ndarray], times: np.ndarray) -> np.ndarray:
    """Whether splines through every other point agree near the `times`. They err ten times more than the full one."""
    if len(grid) < FEWEST_TIMES:
        return np.zeros(len(times), bool)
    even, odd = (CubicSpline(grid[first::2], np.transpose(curves)[first::2])(grid) for first in (0, 1))
    rough = ndimage.maximum_filter1d(np.abs(even - odd)[1:-1].max(axis=1), 5)
    return np.interp(times, grid[1:-1], rough) < 2 * ALLOWED


def _is_known(
    grid: np.ndarray, curves: list[np.ndarray], other_grid: np.ndarray, others: list[np.ndarray], times: np.ndarray
) -> np.ndarray:
    """Whether each of the `times` is on the grid, or else where a spline can be trusted to follow the curves.

    A fast oscillation can look smooth on one grid. So unless that is far denser, the other must resolve it too.
    """
    on_grid = np.abs(times - grid[np.rint(np.interp(times, grid, range(len(grid)))).astype(int)]) <= 1e-6 * grid[-1]
    far_denser = DENSER * np.median(np.diff(grid)) <= np.median(np.diff(other_grid))
    return on_grid | (_resolves(grid, curves, times) & (far_denser | _resolves(other_grid, others, times)))


def verdict(result: Result, reference: Reference) -> Comparison:
    table_times, table = reference
    overlap, names = common_times(result.times, table_times), list(table)
    means, errors = real_parts(result.mean), real_parts(result.error)
    curves = [(table_times, [table[name] for name in names]), (result.times, [means[name] for name in names])]
    times = overlap[_is_known(*curves[0], *curves[1], overlap) & _is_known(*curves[1], *curves[0], overlap)]
    if not len(times):
        raise ValueError("the run and the table share no time, and neither resolves the curves; give both equal times")
    expected = np.array([CubicSpline(table_times, table[name])(times) for name in names])
    signed = np.array([CubicSpline(result.times, means[name])(times) for name in names]) - expected
    gap = np.abs(signed)
    error = np.array([np.interp(times, result.times, errors[name]) for name in names])
    floored = np.maximum(error, 1e-12)
    excess = float(np.max((gap - ALLOWED).clip(0) / floored))

    if result.trajectories < FEWEST and not error.max() < 1e-12:
        word = UNDECIDED
    elif excess > SIGMAS:
        word = DISAGREES if excess > SIGMAS + SKEW / result.trajectories**0.5 else UNDECIDED
    elif np.ptp(times) < COVERED * (1 - 1e-6) * result.times[-1] or len(times) < min(FEWEST_TIMES, len(overlap)):
        word = UNCOVERED
    else:
        word = UNDECIDED if SIGMAS * error.max() > max(np.ptp(expected) / 4, ALLOWED) else AGREES
    i, k = divmod(int(gap.argmax()), len(times))
    by_name = (dict(zip(names, rows, strict=True)) for rows in (expected, signed, error))
    where = f"{names[i]} at t = {times[k]:g}"
    return Comparison(gap[i, k], where, gap[i, k] / floored[i, k], excess, error.max(), word, times, *by_name)

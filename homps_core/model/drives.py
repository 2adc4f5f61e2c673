"""A drive's function of time, as its average over each time step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft
from scipy.interpolate import CubicHermiteSpline

from homps_core import checks
from homps_core.model import operators

CELLS = 2**15  # A drive is sampled five times in each of these cells, which misses nothing wider than t_max/131072.
ACCURACY = 1e-9  # the error allowed in one cell's area, relative to ∫|f|
MAX_HALVINGS = 36  # a cell is then as narrow as rounding allows
NOTICEABLE = 0.003  # radians
MAX_ROUGH = 2**16  # So many cells are halved at most, since a function that needs more is rough everywhere.


def evaluate(function: Callable[[float], Any], times: np.ndarray) -> np.ndarray:
    try:
        samples = [function(t) for t in times.ravel().tolist()]
    except TypeError as error:
        raise ValueError(f"a drive's function is called with the time alone, and failed ({error})") from error
    try:
        values = np.array(samples, complex).reshape(times.shape)
    except (TypeError, ValueError):
        raise ValueError("a drive's function must return one number for each time") from None
    if not np.isfinite(values).all():
        raise ValueError(f"a drive's function is NaN or infinite at t = {times[~np.isfinite(values)][0]:g}")
    return values


class Waveform:
    """Simpson's rule on cells that are halved where f is rough. Each of the `breaks` is the edge of a cell."""

    def __init__(self, function: Callable[[float], Any], t_max: float, breaks: Sequence[float]) -> None:
        edges = np.union1d(np.linspace(0, t_max, CELLS + 1), [t for t in breaks if 0 < t < t_max])
        at_edges = evaluate(function, edges)
        times = np.column_stack([edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]])
        values = np.column_stack([at_edges[:-1], evaluate(function, times[:, 1]), at_edges[1:]])

        cells = []  # of each finished cell: where it begins, f there, and its area
        self.peak = 0.0  # the largest |f|
        self.bulk = 0.0  # ∫|f|
        halved = 0
        for halvings in range(MAX_HALVINGS + 1):
            quarters = (times[:, :-1] + times[:, 1:]) / 2
            times = np.insert(times, [1, 2], quarters, axis=1)
            values = np.insert(values, [1, 2], evaluate(function, quarters), axis=1)
            width = times[:, -1] - times[:, 0]
            area = width * (values @ [1, 4, 2, 4, 1]) / 12
            self.peak = max(self.peak, np.abs(values).max())
            self.bulk = max(self.bulk, np.sum(width * np.abs(values).mean(axis=1)))
            rough = np.abs(area - width * (values @ [1, 0, 4, 0, 1]) / 6) > ACCURACY * self.bulk
            halved += int(rough.sum())
            if halvings == MAX_HALVINGS or halved > MAX_ROUGH:
                rough[:] = False
            cells.append(np.column_stack([times[:, 0], values[:, 0], area])[~rough])
            if not rough.any():
                break
            times = np.concatenate([times[rough, :3], times[rough, 2:]])
            values = np.concatenate([values[rough, :3], values[rough, 2:]])

        table = np.concatenate(cells)
        starts, first, which = np.unique(table[:, 0].real, return_index=True, return_inverse=True)
        areas = np.zeros(len(starts), complex)
        np.add.at(areas, which, table[:, 2])
        inside = starts < t_max
        self.times = np.r_[starts[inside], t_max]
        self.values = np.r_[table[first[inside], 1], at_edges[-1]]
        self.integral = CubicHermiteSpline(self.times, np.r_[0, np.cumsum(areas[inside])], self.values)

    def averages(self, start: float, dt: float, steps: int) -> np.ndarray:
        return np.diff(self.integral(start + dt * np.arange(steps + 1))) / dt

    def frequency(self, size: float) -> float:
        """That above which all tones together shift no phase noticeably, if they drive an element of this size.

        Off resonance, a tone A cos ωt does so by (size A)² t/4ω. A cosine series sees no jump at the window's ends.
        """
        t_max = self.times[-1]
        amplitudes = np.abs(fft.dct(self.averages(0, t_max / CELLS, CELLS))[1:]) / CELLS
        omega = np.pi / t_max * np.arange(1, CELLS)
        above = np.cumsum(((size * amplitudes) ** 2 * t_max / (4 * omega))[::-1])[::-1]
        return float(omega[above > NOTICEABLE].max(initial=0))


def waveforms(drives: Sequence[Any], duration: float) -> list[Waveform]:
    """Of each drive. Refuses drives that are not Hermitian together."""
    known: dict[tuple[int, Any], Waveform] = {}
    for drive in drives:
        if (id(drive.function), drive.breaks) not in known:
            known[id(drive.function), drive.breaks] = Waveform(drive.function, duration, drive.breaks)
    found = [known[id(drive.function), drive.breaks] for drive in drives]

    edges = np.unique(np.concatenate([np.zeros(1), *(waveform.times for waveform in known.values())]))
    imaginary = np.zeros((len(edges) - 1, 1))  # of H's area in each cell, in generic states
    size = 0.0
    for drive, waveform in zip(drives, found, strict=True):
        areas = np.outer(np.diff(waveform.integral(edges)), operators.generic_values(drive.placed).sum(axis=1))
        imaginary = imaginary + areas.imag
        size += np.abs(areas).sum()
    if np.abs(imaginary).sum() > checks.TYPED * size:
        t = edges[np.abs(imaginary).max(axis=1).argmax()]
        raise ValueError(f"the sum of the drives is not Hermitian at t = {t:.4g}; add the conjugate of each one")
    return found

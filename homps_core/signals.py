"""All that drives the equation from outside, as averages over each time step: Gaussian noise, and the drives.

The noise is drawn from the exact spectrum. That becomes sharp lines on bins that depend on the window alone, and each
line takes one complex normal, in order of frequency. A smaller dt adds fast lines to the same path and changes none
of the others.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse, special
from scipy.interpolate import CubicHermiteSpline

from homps_core import checks, operators, spectral_density
from homps_core.spectral_density import Spectrum, polarization

BIN_WIDTH = 8.0  # The spectrum is cut into bins of this width, in units of 1/t_max.
LINES_PER_BIN = 6  # So many lines reproduce a bin's part of α(t) on the window to 2e-5.
REACH = 4  # grid points on each side that a line is spread over; 4 makes the sum good to 1e-7

CELLS = 2**15  # A drive is sampled five times in each of these cells, which misses nothing wider than t_max/131072.
ACCURACY = 1e-9  # the error allowed in one cell's area, relative to ∫|f|
MAX_HALVINGS = 36  # a cell is then as narrow as rounding allows
MAX_ROUGH = 2**16  # So many cells are halved at most, since a function that needs more is rough everywhere.


def generator(seed: int, trajectory: int, *stream: int) -> np.random.Generator:
    """The random numbers of one trajectory, for one purpose. Distinct arguments give independent streams."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(trajectory, *stream))))


class Grid(NamedTuple):
    """Even steps in time."""

    start: float
    dt: float
    steps: int


def normals(generators: Sequence[np.random.Generator], count: int) -> np.ndarray:
    """√2 times `count` complex normals from each generator, as (number, path)."""
    z = np.empty((len(generators), 2 * count))
    for row, source in zip(z, generators, strict=True):
        source.standard_normal(out=row)
    return z.view(complex).T


class Process:
    """ξ(t) = Σ_j u_j z_j* e^{iω_j t} + v_j z_j e^{−iω_j t}, with independent complex normals z_j.

    The lines are not evenly spaced, so they are spread onto an even grid with a Kaiser-Bessel window,
    summed by an FFT, and the window is divided out again.
    """

    def __init__(self, omega: np.ndarray, u: np.ndarray, v: np.ndarray, grid: Grid) -> None:
        self.size = len(omega)  # of the random numbers in a path
        start, dt, steps = grid
        size = fft.next_fast_len(2 * max(steps, REACH))
        centre = steps // 2
        shape = 1.5 * np.pi * REACH  # the best window for a grid that is twice as long as needed
        spread = []
        for w, amplitude in ((omega, u), (-omega, v)):
            position = w * dt * size / (2 * np.pi)
            rows = np.floor(position).astype(int)[:, None] + np.arange(1 - REACH, REACH + 1)
            window = special.i0(shape * np.sqrt(np.maximum(1 - ((rows - position[:, None]) / REACH) ** 2, 0)))
            step_average = np.sinc(w * dt / (2 * np.pi))
            values = window * (amplitude * step_average)[:, None] / np.sqrt(2)
            columns = np.repeat(np.arange(len(w)), 2 * REACH)
            spread.append(sparse.csr_array((values.ravel(), (rows.ravel() % size, columns)), (size, len(w))))
            spread[-1].eliminate_zeros()
        self._up, self._down = spread  # which are real, and so twice as quick
        self._phases = np.exp(-1j * omega * (start + dt * (centre + 0.5)))[:, None]
        self._offsets = np.arange(steps) - centre
        root = np.sqrt(shape**2 - (2 * np.pi * REACH * self._offsets / size) ** 2)
        self._unwindow = root / (2 * REACH * np.sinh(root))

    def paths(self, z: np.ndarray) -> np.ndarray:
        """The step averages of the paths that these `normals` make, as (path, step)."""
        turned = np.multiply(z, self._phases, order="C").view(float)
        grid = (self._up @ turned).view(complex).conj() + (self._down @ turned).view(complex)
        return fft.ifft(grid.T, norm="forward")[:, self._offsets] * self._unwindow


class WhiteNoise:
    """The noise of a decay, with E[ξ(t) ξ*(s)] = rate × δ(t − s).

    Within each of the `intervals` between output times it is a cosine series, with as many terms as there are steps.
    So the step averages are exactly independent, and a smaller dt adds fast terms to the same path.
    """

    def __init__(self, rate: float, grid: Grid, intervals: int) -> None:
        self.size = grid.steps
        self._intervals = intervals
        self._amplitude = np.sqrt(rate / (2 * grid.dt))

    def paths(self, z: np.ndarray) -> np.ndarray:
        paths = fft.idct(z.reshape(-1, self._intervals, z.shape[1]), axis=0, norm="ortho")  # (step, interval, path)
        return self._amplitude * paths.T.reshape(z.shape[1], self.size)


def lines(
    spectrum: Spectrum, temperature: float, scheme: str, t_max: float, steps: float
) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """(ω, u, v) of a bath's independent processes: "density" and "terms" add up to ξ = Z*, and "thermal" is y*.

    Lines reach up to 2π/dt, the first frequency that a step's average removes altogether.
    """
    bins = int(np.ceil(2 * np.pi * steps / BIN_WIDTH))
    edges = BIN_WIDTH / t_max * np.r_[0, 1 / 16, 1 / 4, 1 : bins + 1]
    found = {}

    if spectrum.densities or spectrum.sharp:
        omega, weight = spectrum.lines(temperature, edges, LINES_PER_BIN)
        d, w = np.reshape(spectrum.sharp, (-1, 2)).T
        omega, weight = np.r_[w, omega], np.r_[d / polarization(w, temperature), weight]
        tilt = polarization(omega, temperature)
        emit, absorb = np.sqrt(weight * (1 + tilt) / 2), np.sqrt(weight * (1 - tilt) / 2)  # √(S(n+1)/π), √(Sn/π)
        if scheme == "minimal" or not temperature:
            found["density"] = omega, emit, -absorb
        elif scheme == "standard":
            both = _interleave(omega, -omega)
            found["density"] = both, _interleave(emit, absorb), 0 * both
        else:
            found["density"] = omega, np.sqrt(weight * tilt), 0 * omega
            found["thermal"] = omega, absorb, 0 * omega

    if spectrum.terms:
        peaks = [abs(nu.imag) for _, nu in spectrum.terms]
        up = spectral_density.gauss_lines(lambda w: spectrum.power(w).clip(0), edges, peaks, LINES_PER_BIN)
        down = spectral_density.gauss_lines(lambda w: spectrum.power(-w).clip(0), edges, peaks, LINES_PER_BIN)
        d, w = np.reshape([(d.real, nu.imag) for d, nu in spectrum.terms if nu.real == 0], (-1, 2)).T
        omega, weight = np.r_[w, _interleave(up[0], -down[0])], np.r_[d, _interleave(up[1], down[1])]
        found["terms"] = omega, np.sqrt(weight), 0 * omega
    return found


def clipping_error(spectrum: Spectrum, t_max: float, bandwidth: float) -> float:
    """The dephasing exponent that is lost because no noise can have the negative part of P(ω).

    Exponentials given outright need not have a positive spectrum; a truncated series often does not.
    """
    edges = np.r_[0, np.geomspace(0.1, 1e8, 200) / t_max]

    def lost(w: np.ndarray) -> np.ndarray:
        negative = np.minimum(spectrum.power(w), 0) + np.minimum(spectrum.power(-w), 0)
        return -negative * np.pi * t_max / bandwidth * (w < bandwidth) - negative / np.maximum(w, bandwidth) ** 2

    peaks = [bandwidth] + [abs(nu.imag) for _, nu in spectrum.terms]
    return float(spectral_density.resolve(lost, edges, peaks)[1].sum()) if spectrum.terms else 0.0


def _interleave(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.column_stack([a, b]).ravel()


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
        for level in range(MAX_HALVINGS + 1):
            quarters = (times[:, :-1] + times[:, 1:]) / 2
            times = np.insert(times, [1, 2], quarters, axis=1)
            values = np.insert(values, [1, 2], evaluate(function, quarters), axis=1)
            width = times[:, -1] - times[:, 0]
            area = width * (values @ [1, 4, 2, 4, 1]) / 12
            self.peak = max(self.peak, np.abs(values).max())
            self.bulk = max(self.bulk, np.sum(width * np.abs(values).mean(axis=1)))
            rough = np.abs(area - width * (values @ [1, 0, 4, 0, 1]) / 6) > ACCURACY * self.bulk
            halved += int(rough.sum())
            if level == MAX_HALVINGS or halved > MAX_ROUGH:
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

    def frequency(self, share: float) -> float:
        """The frequency below which f has this share of its power."""
        t_max = self.times[-1]
        f = self.averages(0, t_max / CELLS, CELLS)
        power = np.cumsum(np.abs(np.fft.rfft([f.real, f.imag])) ** 2, axis=1).sum(axis=0)
        return float(2 * np.pi / t_max * np.searchsorted(power, share * power[-1]))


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

"""From functions of time to their spectra."""

import numpy as np
from scipy import fft

PADDING = 8  # frequencies for each time; the spacing is then about a tenth of the narrowest line that can die away
MAP_PADDING = 2  # the same for a two-dimensional spectrum, which is the least that holds all of it


def frequencies(times: np.ndarray, centre: float, padding: int = PADDING) -> np.ndarray:
    return centre + 2 * np.pi * fft.fftshift(fft.fftfreq(padding * len(times), times[1]))


def transform(correlation: np.ndarray, times: np.ndarray, centre: float) -> np.ndarray:
    """(1/π) Re ∫ C e^{iωt} dt along the last axis, at the `frequencies`.

    As C(−t) = C(t)*, the trapezoid rule errs only by what lies beyond the grid, and by what is left at the end.
    """
    return _integral(correlation, times, PADDING, centre).real / np.pi


def _integral(function: np.ndarray, times: np.ndarray, padding: int, centre: float) -> np.ndarray:
    """∫ f e^{iωt} dt along the last axis, at `frequencies` around the centre."""
    lowest = frequencies(times, centre, padding)[0]
    weights = times[1] * np.exp(1j * lowest * times)
    weights[[0, -1]] /= 2
    return fft.ifft(function * weights, padding * len(times), norm="forward")


def absorptive(
    rephasing: np.ndarray, nonrephasing: np.ndarray, times: np.ndarray, centre: float, padding: int
) -> np.ndarray:
    """(1/2π²) Re ∫∫ (R e^{−iω₁t₁} + N e^{iω₁t₁}) e^{iω₃t₃} dt₁ dt₃, from (..., t₁, t₃) to (..., ω₁, ω₃)."""
    detected = _integral(rephasing, times, padding, centre).conj() + _integral(nonrephasing, times, padding, centre)
    return _integral(detected.swapaxes(-1, -2), times, padding, centre).real.swapaxes(-1, -2) / (2 * np.pi**2)

"""Exponentials from samples at even times, by ESPRIT (Roy and Kailath, IEEE Trans. ASSP 37, 984)."""

from collections.abc import Iterator

import numpy as np
from scipy import integrate, linalg

SHIFTS = 128  # A Hankel matrix gets so many neighbouring rows, and as many again that are spread over the samples.
MOST_TERMS = 40
SLOWEST = 1e-6  # No term decays by less than this over all the samples, so that none can grow.
IN_ALPHA = 2e-4  # A fit must follow α(t) to this share of its largest value,
IN_LINE_SHAPE = 1e-3  # and g(t) = ∫∫α to this share of 1 + Re g. The second shows a weak but slow part.


def _shifts(count: int) -> np.ndarray:
    """Neighbours tell the fast rates apart, and distant samples the slow ones."""
    spread_out = np.linspace(0, count - 1, SHIFTS).astype(int)
    return np.union1d(np.arange(min(count, SHIFTS)), spread_out)


def rates(samples: np.ndarray, step: float) -> Iterator[np.ndarray]:
    """The ν of 1, 2, 3, ... exponentials. One step in time multiplies each by e^{−ν step}."""
    rows = _shifts(len(samples) // 2 - 1)
    columns = _shifts(len(samples) - 1 - rows[-1])
    hankel = samples[np.r_[rows, rows + 1][:, None] + columns]
    now, later = np.split(linalg.svd(hankel, full_matrices=False)[0], 2)
    for count in range(1, min(len(rows), len(columns)) + 1):
        yield -np.log(linalg.eigvals(linalg.lstsq(now[:, :count], later[:, :count])[0]) + 1e-300) / step


def exponentials(alpha: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest (d, ν) that follow a correlation function, from its samples at 0, step, 2 step, ..."""
    times = step * np.arange(len(alpha))
    if not alpha.any():
        return alpha[:0], alpha[:0]

    def line_shape(function: np.ndarray) -> np.ndarray:
        once = integrate.cumulative_trapezoid(function, times, initial=0)
        return integrate.cumulative_trapezoid(once, times, initial=0)

    allowed = IN_LINE_SHAPE * (1 + np.abs(line_shape(alpha).real))
    best = np.inf
    for _, nu in zip(range(MOST_TERMS), rates(alpha, step), strict=False):
        nu = np.maximum(np.abs(nu.real), SLOWEST / times[-1]) + 1j * nu.imag
        basis = np.exp(-np.outer(times, nu))
        d = linalg.lstsq(basis, alpha)[0]
        misfit = basis @ d - alpha
        excess = max(np.abs(misfit).max() / (IN_ALPHA * np.abs(alpha).max()), np.max(abs(line_shape(misfit)) / allowed))
        if excess <= 1:
            return d, nu
        best = min(best, excess)
    raise ValueError(
        f"no sum of up to {MOST_TERMS} exponentials follows the correlation function, as the best errs {best:.2g} "
        "times too much; remove its noise, sample it more finely, or give its spectral density"
    )

"""A bath as the exponentials that HEOM takes, judged by the line shape g(t) = ∫∫α on the window.

HEOM treats Re α and Im α apart, so a complex rate costs two exponents and a real one only one. The rates therefore come
from vector fitting (Gustavsen and Semlyen, IEEE Trans. Power Deliv. 14, 1052), which gives real ones and conjugate
pairs. Of the fit that `solve` makes, only the quadrature of the spectral density is used.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

import fitting
from fitting import Decomposition, Target
from homps_core.baths.spectral_density import Spectrum

MOST_EXPONENTS = 24
RELOCATIONS = 12  # of the rates; they settle within a few
REAL = 1e-6  # A rate with a smaller relative imaginary part is real but for rounding.
RIDGE_PER_MISFIT = 0.2  # The size of each term is charged for in this proportion, against weights that cancel.
FINER = 4  # A finer expansion has an error that is smaller by this factor, so that comparing the two means something.


class Expansions:
    """Those of one bath, by their number of fitted exponents. `levels` are the eigenvalues of its L."""

    def __init__(self, spectrum: Spectrum, temperature: float, levels: np.ndarray, t_max: float, band: float) -> None:
        self.spectrum, self.temperature = spectrum, temperature
        self.spread = np.ptp(levels)
        self.size = self.spread * max(self.spread, abs(levels.min() + levels.max()))  # what multiplies g(t)
        self.target = fitting.bath_target(spectrum, temperature, t_max, band, "standard")
        self.most = MOST_EXPONENTS if self.size and self.target.values.any() else 0
        self._known = [Decomposition(np.zeros(0), np.zeros(0))] if not self.most else []
        self._more = _fits(self.target)

    def _fit(self, count: int) -> Decomposition:
        self._known += islice(self._more, max(0, count + 1 - len(self._known)))
        return self._known[count]

    def __getitem__(self, count: int) -> Decomposition:
        """With the undamped modes and the explicit exponentials."""
        return fitting.with_exact_terms(self._fit(count), self.spectrum, self.temperature, "standard")

    def error(self, count: int) -> float:
        """About the most that the expansion changes a dephasing coherence, exp(−g(t))."""
        gap = np.abs(self._fit(count).lineshape(self.target.times) - self.target.shape)
        return float(self.size * np.max(gap / (1 + self.spread**2 * self.target.shape.real)))

    def fewest(self, allowed: float) -> int:
        counts = range(self.most + 1)
        enough = next((count for count in counts if self.error(count) <= allowed), None)
        return min(counts, key=self.error) if enough is None else enough

    def finer(self, count: int) -> int:
        """The next that is plainly better, in time and in frequency. It is `count` itself if there is none."""
        better = (k for k in range(count + 1, self.most + 1) if FINER * self._fit(k).error < self._fit(count).error)
        return next(better, count)


def _fits(target: Target) -> Iterator[Decomposition]:
    """With 0, 1, 2, ... exponents. The conjugate of each rate is among the rates."""
    rates = np.zeros(0, complex)
    for count in range(MOST_EXPONENTS + 1):
        spread_out = np.geomspace(1 / target.t_max, target.fastest, count + 2)[1:-1] + 0j
        starts = [spread_out, np.r_[rates, target.bandwidth][:count]]
        best = min((_weights(target, _relocated(target, start)) for start in starts), key=lambda fit: fit.error)
        rates = best.nu
        yield best


def _basis(target: Target, s: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The weighted Laplace transform of each exponential, and then that of δ."""
    return target.weight[:, None] * np.c_[1 / (s[:, None] + rates), np.ones(len(s))]


def _least_squares(matrix: np.ndarray, wanted: np.ndarray, ridge: float = 1e-12) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    padded = np.r_[matrix / norms, ridge * np.eye(len(norms))], np.r_[wanted, np.zeros(len(norms))]
    return np.linalg.lstsq(*padded)[0] / norms


def _relocated(target: Target, rates: np.ndarray) -> np.ndarray:
    """Fit σF by the present poles, where σ = 1 + Σ r/(s + ν) has them too. The zeros of σ are better poles of F.

    α* is fitted together with α, which keeps the set of rates equal to its conjugate.
    """
    data = target.weight * target.values
    for _ in range(RELOCATIONS if len(rates) else 0):
        ours, mirrored = _basis(target, target.s, rates), _basis(target, target.s.conj(), rates)
        of_sigma = -target.values[:, None] * ours[:, :-1], -target.values.conj()[:, None] * mirrored[:, :-1]
        matrix = np.block([[ours, 0 * ours, of_sigma[0]], [0 * mirrored, mirrored, of_sigma[1]]])
        residues = _least_squares(matrix, np.r_[data, data.conj()])[-len(rates) :]
        zeros = np.linalg.eigvals(np.diag(rates) + residues[:, None])
        rates = _in_pairs(np.abs(zeros.real).clip(0, target.fastest) + 1j * zeros.imag.clip(-target.top, target.top))
    return rates


def _in_pairs(rates: np.ndarray) -> np.ndarray:
    """The same rates, as exact conjugates and exactly real ones."""
    rates = rates[np.argsort(-rates.imag)]
    pairs = min(np.sum(rates.imag > REAL * np.abs(rates)), np.sum(-rates.imag > REAL * np.abs(rates)))
    return np.r_[rates[:pairs], rates[:pairs].conj(), rates[pairs : len(rates) - pairs].real]


def _weights(target: Target, rates: np.ndarray) -> Decomposition:
    basis, data = _basis(target, target.s, rates), target.weight * target.values
    misfit = np.linalg.norm(basis @ _least_squares(basis, data) - data) / np.linalg.norm(data)
    weights = _least_squares(basis, data, RIDGE_PER_MISFIT * misfit)
    return target.judge(weights[:-1], rates, weights[-1])

"""What a bath looks like from the system: its spectral density S(ω), and the sharp lines that stand for it.

The lines are the Gauss rule of each frequency bin. n of them reproduce its first 2n moments, whatever peak, edge or
singularity lies inside it. Both the noise and the fit are built on them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks

Density = Callable[[np.ndarray], np.ndarray]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
ACCURACY = 1e-8  # of a panel, relative to its bin
MAX_HALVINGS = 44  # A panel that is still rough after so many halvings holds only rounding noise.
MAX_PANELS = 100_000  # So does a function that is rough in this many places.
QUARTERINGS = 70  # The first bin is quartered this often towards ω = 0, enough for a singularity like ω^−0.9.

STRENGTHS = ("eta", "reorganization", "weight", "density", "d")  # the parameters that S is proportional to
REACH = 1e12  # λ is summed over frequencies up to this factor from the highest feature.
STRAY = 1e-3  # It counts as divergent if more than this share of it lies at either far end.

# A Python function is scanned for narrow peaks.
DECADES = 30  # on either side of 1, which covers any unit
DENSE, SPARSE = 10_000, 1_000  # samples in a decade, for a function of arrays and for one of numbers
SHOULDER = 8  # A peak is narrow if, this many samples from its top,
NOTICEABLE = 1.001  # it has fallen by this factor.
FAINTEST = 1e-9  # Peaks below this share of the highest are left out.
MAX_PEAKS = 200
FLANKS = np.array([-1e-2, -1e-3, -1e-4, -1e-5, 0, 1e-5, 1e-4, 1e-3, 1e-2])  # relative; one of them fits any width


def panels(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights, one row for each interval."""
    half = (upper - lower)[:, None] / 2
    return lower[:, None] + half * (1 + NODES), half * WEIGHTS


def resolve(density: Density, edges: np.ndarray, features: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Points and masses that resolve `density` from edges[0] = 0 to edges[-1], by bisection."""
    towards_zero = edges[1] * 4.0 ** -np.arange(1, QUARTERINGS)
    cuts = np.unique(np.r_[edges, towards_zero, [w for w in features if 0 < w < edges[-1]]])
    lower, upper = cuts[:-1], cuts[1:]
    points, masses = [], []

    def integrate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, weight = panels(a, b)
        return x, weight * density(x.ravel()).reshape(x.shape)

    for halvings in range(MAX_HALVINGS + 1):
        middle, bins = (lower + upper) / 2, np.searchsorted(edges, lower, "right") - 1
        x, mass = integrate(lower, upper)
        finer = integrate(lower, middle)[1].sum(1) + integrate(middle, upper)[1].sum(1)
        if halvings == 0:
            allowed = ACCURACY * np.bincount(bins, np.abs(finer), len(edges)) + 1e-200
        rough = np.abs(mass.sum(1) - finer) > allowed[bins]
        if halvings == MAX_HALVINGS or rough.sum() > MAX_PANELS:
            rough[:] = False
        points.append(x[~rough].ravel())
        masses.append(mass[~rough].ravel())
        if not rough.any():
            break
        lower, upper = np.r_[lower[rough], middle[rough]], np.r_[middle[rough], upper[rough]]
    return np.concatenate(points), np.concatenate(masses)


def gauss_lines(
    density: Density, edges: np.ndarray, features: Sequence[float], n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights of the n-point Gauss rule of `density` ≥ 0 in each bin (Golub-Welsch)."""
    points, mass = resolve(density, edges, features)
    count = len(edges) - 1
    bins = np.clip(np.searchsorted(edges, points, "right") - 1, 0, count - 1)
    x = (points - edges[bins]) / np.diff(edges)[bins]
    total = np.bincount(bins, mass, count)

    # The Lanczos recursion, for all bins at once.
    jacobi = np.zeros((count, n + 1, n + 1))
    vector, behind = np.sqrt(mass / np.maximum(total, 1e-300)[bins]), np.zeros_like(x)
    for k in range(n):
        jacobi[:, k, k] = np.bincount(bins, x * vector**2, count)
        rest = (x - jacobi[bins, k, k]) * vector - behind
        norm = np.sqrt(np.bincount(bins, rest**2, count))
        norm[norm < 1e-10] = 0  # fewer than n lines describe this bin already
        jacobi[:, k + 1, k] = norm
        vector, behind = rest / np.where(norm > 0, norm, np.inf)[bins], norm[bins] * vector
    nodes, vectors = np.linalg.eigh(jacobi[:, :n, :n])
    frequencies = edges[:-1, None] + np.diff(edges)[:, None] * np.maximum(nodes, 1e-15)
    return frequencies.ravel(), (total[:, None] * vectors[:, 0] ** 2).ravel()


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectral density. Make one with `debye`, `from_table` and their like, and combine with + and *."""

    parts: tuple[dict[str, Any], ...]  # the family and parameters of each summand, as result files hold them
    densities: tuple[Density, ...] = ()
    features: tuple[float, ...] = ()  # frequencies of peaks, edges and kinks, for the quadrature
    sharp: tuple[tuple[float, float], ...] = ()  # (weight, frequency) of undamped modes
    terms: tuple[tuple[complex, complex], ...] = ()  # (d, ν) given outright, their temperature included
    warm: tuple[float | None, ...] = ()  # the T of each QuTiP environment among the `terms`, unless it is known to be 0

    __array_ufunc__ = None  # so that a NumPy number times a Spectrum comes to __rmul__

    def __add__(self, other: "Spectrum | int") -> "Spectrum":
        if isinstance(other, Spectrum):
            return Spectrum(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))
        return self if isinstance(other, int) and other == 0 else NotImplemented  # the 0 that sum() starts from

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Spectrum":
        factor = checks.non_negative("a spectrum's factor", factor)

        return Spectrum(
            tuple({key: factor * x if key in STRENGTHS else x for key, x in part.items()} for part in self.parts),
            tuple(partial(_scaled, factor, density) for density in self.densities),
            self.features,
            tuple((factor * d, w) for d, w in self.sharp),
            tuple((factor * d, nu) for d, nu in self.terms if factor),
            self.warm,
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Spectrum":
        return self * (1 / checks.positive("a spectrum's divisor", divisor))

    def __call__(self, omega: ArrayLike) -> np.ndarray:
        """S(ω) for ω > 0, without undamped modes and explicit exponentials."""
        w = np.asarray(omega, float)
        with np.errstate(all="ignore"):
            values = np.asarray(sum((density(w) for density in self.densities), np.zeros_like(w)))
        for wrong, fault in (
            (~np.isfinite(values), "not finite"),
            (values.imag != 0, "complex"),
            (values.real < 0, "negative"),
        ):
            if wrong.any():
                raise ValueError(f"spectral density is {fault} at ω = {w[wrong].flat[0]:.6g}; it must be 0 or more")
        return values.real

    @cached_property
    def _by_frequency(self) -> tuple[np.ndarray, np.ndarray]:
        """Ascending frequencies, and the part of the density's reorganisation energy below each."""
        edges = np.r_[0, np.geomspace(1 / REACH, REACH, 400) * max(self.features, default=1.0)]
        w, mass = resolve(lambda w: self(w) / (np.pi * w), edges, self.features)
        for end, share in (("infinity", mass[w > edges[-1] / 10]), ("0", mass[w < 1e-40 * edges[1]])):
            if share.sum() > STRAY * mass.sum():
                raise ValueError(f"the reorganisation energy diverges: S(ω) must fall to zero as ω → {end}")
        return np.sort(w), np.cumsum(mass[np.argsort(w)])

    @property
    def reorganization(self) -> float:
        """The reorganisation energy λ."""
        explicit = -sum((d / nu).imag for d, nu in self.terms if nu)
        return float(self._by_frequency[1][-1] + sum(d / w for d, w in self.sharp) + explicit)

    def quantile(self, share: float) -> float:
        """The frequency below which the continuous density has this share of its reorganisation energy."""
        w, below = self._by_frequency
        return float(w[np.searchsorted(below, share * below[-1])]) if below[-1] else 0.0

    def area_below(self, omega: float) -> float:
        """∫₀^ω S of the continuous density."""
        return float(resolve(self, np.array([0, omega]), self.features)[1].sum())

    def lines(self, temperature: float, edges: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """n lines (ω, w) a bin such that the density's α(t) is Σ w [cos ωt − i tanh(ω/2T) sin ωt]."""
        return gauss_lines(lambda w: self(w) / (np.pi * polarization(w, temperature)), edges, self.features, n)

    def correlation(self, times: ArrayLike, temperature: float, resolution: float) -> np.ndarray:
        """α(t) for t ≥ 0. A density's part is smoothed by a Gaussian of width `resolution`, as α(0) may be infinite."""
        t = np.asarray(times, float)
        highest = 5 / checks.positive("resolution", resolution)  # the Gaussian leaves e^{−12} there
        omega, weight = self.lines(temperature, np.linspace(0, highest, 2 + int(highest * t.max() / 4)), 5)
        d, w = np.reshape(self.sharp, (-1, 2)).T
        weight = np.r_[weight * np.exp(-((omega * resolution) ** 2) / 2), d / polarization(w, temperature)]
        omega = np.r_[omega, w]
        phase = np.multiply.outer(t, omega)
        waves = np.cos(phase) - 1j * polarization(omega, temperature) * np.sin(phase)
        return waves @ weight + sum(d * np.exp(-nu * t) for d, nu in self.terms)

    def power(self, omega: np.ndarray) -> np.ndarray:
        """P(ω), on both signs of ω, with α(t) = ∫ P e^{−iωt} dω for the damped explicit exponentials."""
        parts = ((d / (nu - 1j * omega)).real / np.pi for d, nu in self.terms if nu.real > 0)
        return np.asarray(sum(parts, np.zeros_like(omega)))


def _scaled(factor: float, density: Density, omega: np.ndarray) -> np.ndarray:
    return factor * density(omega)


def polarization(omega: np.ndarray, temperature: float) -> np.ndarray:
    """tanh(ω/2T) = 1/(2n + 1), for ω > 0."""
    return np.tanh(omega / (2 * temperature)) if temperature else np.ones_like(omega)


def _guarded(density: Callable[[float], complex], omega: float) -> complex:
    try:
        return density(omega)
    except ArithmeticError:  # math.exp overflows where np.exp gives infinity
        return np.nan


def for_arrays(density: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`density` itself, or a loop over it if it is written for one number at a time."""
    try:
        with np.errstate(all="ignore"):
            np.broadcast_to(density(np.array([0.5, 1.0])), 2)
    except (TypeError, ValueError):
        return np.vectorize(partial(_guarded, density), otypes=[complex])
    return density


def find_features(density: Callable[[Any], Any], named: tuple[float, ...]) -> tuple[float, ...]:
    """The frequency of the highest value, and frequencies on and around each narrow or `named` peak."""
    per_decade = SPARSE if isinstance(density, np.vectorize) else DENSE
    omega = np.logspace(-DECADES, DECADES, 2 * DECADES * per_decade + 1)
    with np.errstate(all="ignore"):
        values = np.broadcast_to(np.real(density(omega)), omega.shape)
    values = np.where(np.isfinite(values), values, 0)

    middle = values[SHOULDER:-SHOULDER]
    top = (middle > values[SHOULDER - 1 : -SHOULDER - 1]) & (middle >= values[SHOULDER + 1 : -SHOULDER + 1])
    narrow = middle > NOTICEABLE * np.maximum(values[: -2 * SHOULDER], values[2 * SHOULDER :])
    peaks = SHOULDER + np.flatnonzero(top & narrow & (middle > FAINTEST * values.max()))
    peaks = peaks[np.argsort(-values[peaks])[:MAX_PEAKS]]
    highest = [float(omega[values.argmax()])] if values.max() > 0 else []
    return (*highest, *np.outer([*named, *omega[peaks]], 1 + FLANKS).ravel().tolist())

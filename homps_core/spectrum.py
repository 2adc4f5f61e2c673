"""What a bath looks like from the system: its spectral density S(ω), and the sharp lines that stand for it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, quadrature

STRENGTHS = ("eta", "reorganization", "weight", "density", "d")  # the parameters that S is proportional to
REACH = 1e12  # λ is summed over frequencies up to this factor from the highest feature,
STRAY = 1e-3  # and diverges if more than this share of it lies at either far end


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectral density. Make one with `debye`, `from_table` and their like, and combine with + and *."""

    parts: tuple[dict[str, Any], ...]  # the family and parameters of each summand, as result files hold them
    densities: tuple[quadrature.Density, ...] = ()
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

        def scaled(density: quadrature.Density) -> quadrature.Density:
            return lambda w: factor * density(w)

        return Spectrum(
            tuple({key: factor * x if key in STRENGTHS else x for key, x in part.items()} for part in self.parts),
            tuple(map(scaled, self.densities)),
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
        w, mass = quadrature.sample(lambda w: self(w) / (np.pi * w), edges, self.features)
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

    def lines(self, temperature: float, edges: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """n lines (ω, w) a bin such that the density's α(t) is Σ w [cos ωt − i tanh(ω/2T) sin ωt]."""
        return quadrature.lines(lambda w: self(w) / (np.pi * polarization(w, temperature)), edges, self.features, n)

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


def polarization(omega: np.ndarray, temperature: float) -> np.ndarray:
    """tanh(ω/2T) = 1/(2n + 1), for ω > 0."""
    return np.tanh(omega / (2 * temperature)) if temperature else np.ones_like(omega)

"""Spectral densities S(ω), with α(t) = (1/π) ∫₀^∞ S(ω) [coth(ω/2T) cos ωt − i sin ωt] dω and ħ = k_B = 1.

Add spectra with `+`. The reorganisation energy is λ = (1/π) ∫₀^∞ S(ω)/ω dω.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, quadrature


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What a bath looks like from the system. Make one with the functions of this module."""

    parts: tuple[dict[str, Any], ...]  # the family and parameters of each summand, as result files hold them
    densities: tuple[quadrature.Density, ...] = ()
    features: tuple[float, ...] = ()  # frequencies of peaks, edges and kinks, for the quadrature
    sharp: tuple[tuple[float, float], ...] = ()  # (weight, frequency) of undamped modes
    terms: tuple[tuple[complex, complex], ...] = ()  # (d, ν) given outright, their temperature included

    def __add__(self, other: "Spectrum") -> "Spectrum":
        if not isinstance(other, Spectrum):
            return NotImplemented
        return Spectrum(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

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
        edges = np.r_[0, np.geomspace(1e-12, 1e12, 400) * max(self.features, default=1.0)]
        w, mass = quadrature.sample(lambda w: self(w) / (np.pi * w), edges, self.features)
        for end, share in (("infinity", mass[w > edges[-1] / 10]), ("0", mass[w < 1e-40 * edges[1]])):
            if share.sum() > 1e-3 * mass.sum():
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

    def power(self, omega: np.ndarray) -> np.ndarray:
        """P(ω), on both signs of ω, with α(t) = ∫ P e^{−iωt} dω for the damped explicit exponentials."""
        parts = ((d / (nu - 1j * omega)).real / np.pi for d, nu in self.terms if nu.real > 0)
        return np.asarray(sum(parts, np.zeros_like(omega)))


def polarization(omega: np.ndarray, temperature: float) -> np.ndarray:
    """tanh(ω/2T) = 1/(2n + 1), for ω > 0."""
    return np.tanh(omega / (2 * temperature)) if temperature else np.ones_like(omega)


def _family(name: str, density: quadrature.Density, feature: float, **parameters: float) -> Spectrum:
    """The first parameter is the strength, and may be zero; the others must be positive."""
    rules = [checks.non_negative] + [checks.positive] * (len(parameters) - 1)
    clean = {key: rule(key, value) for rule, (key, value) in zip(rules, parameters.items(), strict=True)}
    return Spectrum(({"family": name, **clean},), (density,), (feature,))


def debye(eta: float, gamma: float) -> Spectrum:
    """S = η ω γ / (ω² + γ²), with λ = η/2."""
    return _family("debye", lambda w: eta * w * gamma / (w**2 + gamma**2), gamma, eta=eta, gamma=gamma)


def brownian(reorganization: float, frequency: float, damping: float) -> Spectrum:
    """S = 2λ γ Ω² ω / ((Ω² − ω²)² + γ² ω²), for any damping γ; it is critical at γ = 2Ω."""

    def density(w: np.ndarray) -> np.ndarray:
        return 2 * reorganization * damping * frequency**2 * w / ((frequency**2 - w**2) ** 2 + (damping * w) ** 2)

    return _family("brownian", density, frequency, reorganization=reorganization, frequency=frequency, damping=damping)


def lorentzian(weight: float, frequency: float, width: float) -> Spectrum:
    """S = d γ [1/((ω − Ω)² + γ²) − 1/((ω + Ω)² + γ²)], with λ = d Ω / (Ω² + γ²).

    For γ ≪ Ω and T = 0, α(t) approaches d e^{−(γ + iΩ)t}.
    """

    def density(w: np.ndarray) -> np.ndarray:
        below, above = (w - frequency) ** 2 + width**2, (w + frequency) ** 2 + width**2
        return 4 * weight * width * frequency * w / (below * above)

    return _family("lorentzian", density, frequency, weight=weight, frequency=frequency, width=width)


def ohmic(eta: float, cutoff: float, s: float = 1.0) -> Spectrum:
    """S = η ω_c (ω/ω_c)^s e^{−ω/ω_c}, with λ = η ω_c Γ(s)/π."""

    def density(w: np.ndarray) -> np.ndarray:
        return eta * cutoff * np.exp(s * np.log(w / cutoff) - w / cutoff)

    return _family("ohmic", density, cutoff, eta=eta, cutoff=cutoff, s=s)


def undamped(weight: float, frequency: float) -> Spectrum:
    """One oscillator, at the bath's temperature: S = π d δ(ω − Ω), with λ = d/Ω and Huang-Rhys factor d/Ω²."""
    weight, frequency = checks.non_negative("weight", weight), checks.positive("frequency", frequency)
    return Spectrum(({"family": "undamped", "weight": weight, "frequency": frequency},), sharp=((weight, frequency),))


def from_function(density: Callable[[Any], Any], features: Sequence[float] = ()) -> Spectrum:
    """S = density(ω) for ω > 0. List any very narrow peak's frequency in `features`, lest it be missed."""
    marks = tuple(checks.positive("a feature's frequency", w) for w in features)
    try:
        np.broadcast_to(density(np.array([0.5, 1.0])), 2)
    except (TypeError, ValueError):  # written for one number at a time
        density = np.vectorize(density, otypes=[complex])
    probe = Spectrum((), (density,), marks)
    at = np.array([probe.quantile(share) or 1.0 for share in np.linspace(0.05, 0.95, 19)])
    record = {"family": "function", "reorganization": probe.reorganization, "omega": at, "density": probe(at)}
    return Spectrum((record,), (density,), marks)


def from_table(omega: ArrayLike, density: ArrayLike) -> Spectrum:
    """S on a grid in any order: straight lines between the points and from S(0) = 0, and zero beyond the last."""
    w, s = checks.real_array("omega", omega), checks.real_array("spectral density", density)
    if w.ndim != 1 or w.shape != s.shape or len(w) < 2:
        raise ValueError(f"omega and density have shapes {w.shape} and {s.shape}; give two equal lists of 2 or more")
    w, s = np.sort(w), s[np.argsort(w)]
    for wrong, message in (
        (w < 0, "the table has the negative frequency ω = {}; give S for ω ≥ 0 only"),
        (s < 0, "spectral density is negative at ω = {}; clip it, or check the column order"),
        ((w == 0) & (s > 0), "spectral density is not zero at ω = {}, so its reorganisation energy diverges"),
        (np.diff(w, append=np.inf) == 0, "ω = {} stands twice in the table; keep one"),
    ):
        if wrong.any():
            raise ValueError(message.format(f"{w[wrong][0]:g}"))
    w, s = np.r_[0, w[w > 0]], np.r_[0, s[w > 0]]
    record = {"family": "table", "omega": w, "density": s}
    return Spectrum((record,), (lambda x: np.interp(x, w, s, right=0),), tuple(w[1:]))


def exponentials(d: ArrayLike, nu: ArrayLike) -> Spectrum:
    """α(t) = Σ d_k e^{−ν_k t} for t ≥ 0, exactly as given, with λ = −Im Σ d_k/ν_k. Re ν = 0 is an undamped mode."""
    weights, rates = np.atleast_1d(checks.array("d", d), checks.array("nu", nu))
    if weights.ndim != 1 or weights.shape != rates.shape:
        raise ValueError(f"d and nu have shapes {weights.shape} and {rates.shape}; give two lists of equal length")
    for weight, rate in zip(weights, rates, strict=True):
        if rate.real < 0:
            raise ValueError(f"nu = {rate:g} has Re ν < 0, so α(t) would grow; every Re ν must be zero or positive")
        if rate.real == 0 and (weight.imag != 0 or weight.real < 0):
            raise ValueError(f"the undamped mode nu = {rate:g} has d = {weight:g}; its d must be real and positive")
    terms = tuple((complex(a), complex(b)) for a, b in zip(weights, rates, strict=True) if a)
    return Spectrum(({"family": "exponentials", "d": weights, "nu": rates},), terms=terms)

"""A Spectrum from what the user has: a function, a table, exponentials or a QuTiP environment."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, from_qutip
from homps_core.baths import spectral_density
from homps_core.baths.spectral_density import Spectrum


def _table(w: np.ndarray, omega: np.ndarray, density: np.ndarray) -> np.ndarray:
    return np.interp(w, omega, density, right=0)


def from_function(density: Callable[[Any], Any], features: Sequence[float] = ()) -> Spectrum:
    """S = density(ω) for ω > 0. List in `features` any peak narrower than a thousandth of its frequency."""
    if not callable(density):
        raise ValueError(f"density is {checks.brief(density)}; give a function of ω, or use from_table(omega, density)")
    named = tuple(checks.positive("a feature's frequency", w) for w in features)
    density = spectral_density.for_arrays(density)
    scanned = Spectrum((), (density,), spectral_density.find_features(density, named))

    # Result files know the function by samples. Format 1 places these without the scan, so do that if it works.
    probe = scanned
    with suppress(ValueError):
        unscanned = Spectrum((), (density,), named)
        if np.isclose(unscanned.reorganization, scanned.reorganization, rtol=1e-3, atol=0):
            probe = unscanned
    at = np.array([probe.quantile(share) or 1.0 for share in np.linspace(0.05, 0.95, 19)])
    record = {"family": "function", "reorganization": probe.reorganization, "omega": at, "density": probe(at)}
    return Spectrum((record,), (density,), scanned.features)


def check_table(omega: np.ndarray, density: np.ndarray, places: Sequence[str] = ()) -> None:
    """Refuse rows that no spectral density has. `places` says where each row stands in a file."""
    order = np.argsort(omega, kind="stable")
    repeated = np.zeros(len(omega), bool)
    repeated[order[1:]] = np.diff(omega[order]) == 0
    for wrong, fault, cure in (
        (omega < 0, "the frequency is negative", "give S for ω ≥ 0 only"),
        (density < 0, "spectral density is negative", "clip it, or check the column order"),
        ((omega == 0) & (density > 0), "spectral density is not zero", "S(0) > 0 makes λ infinite, so set it to 0"),
        (repeated, "the frequency is repeated", "keep one row, or check the column order"),
    ):
        if wrong.any():
            i = int(wrong.argmax())
            raise ValueError(f"{fault} at ω = {omega[i]:g}{f' ({places[i]})' if places else ''}; {cure}")


def from_table(omega: ArrayLike, density: ArrayLike) -> Spectrum:
    """S on a grid in any order: straight lines between the points and from S(0) = 0, and zero beyond the last."""
    w, s = checks.real_array("omega", omega), checks.real_array("spectral density", density)
    if w.ndim != 1 or w.shape != s.shape or len(w) < 2:
        raise ValueError(f"omega and density have shapes {w.shape} and {s.shape}; give two equal lists of 2 or more")
    check_table(w, s)
    w, s = np.sort(w), s[np.argsort(w)]
    w, s = np.r_[0, w[w > 0]], np.r_[0, s[w > 0]]
    record = {"family": "table", "omega": w, "density": s}
    return Spectrum((record,), (partial(_table, omega=w, density=s),), tuple(w[1:]))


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


def spectrum_and_temperature(given: Any, temperature: float | None) -> tuple[Spectrum, float]:
    """Check a bath's two properties. A QuTiP BosonicEnvironment, whose J is our S, brings its own temperature."""
    if temperature is not None:
        temperature = checks.non_negative("temperature", temperature)
    if isinstance(given, Spectrum):
        return given, temperature or 0.0
    if not from_qutip.is_environment(given):
        raise ValueError("a bath needs a Spectrum, such as debye(...), from_function(...) or exponentials(...)")

    if given.T is not None and temperature is not None and not np.isclose(given.T, temperature, atol=0):
        raise ValueError(f"temperature is {temperature:g}, but the environment has T = {given.T:g}; leave it out")
    own = temperature if given.T is None else float(given.T)
    if (terms := from_qutip.exponents(given)) is not None:  # the whole of α(t), with its temperature in it
        spectrum = exponentials(*terms)
        parts = (spectrum.parts[0] | {"derived": True, "last_time": from_qutip.last_time(given)},)
        spectrum = replace(spectrum, parts=parts, warm=() if own == 0 else (own,))
        return spectrum, (temperature or 0.0) if given.T is None else 0.0
    if own is None:
        raise ValueError("the environment has no T; give it one, or state the temperature here")
    if table := from_qutip.table(given, own):
        spectrum = from_table(*table)
    else:
        spectrum = from_function(
            partial(from_qutip.density, given, own), np.ravel(getattr(given, "wMax", None) or []).tolist()
        )
    from_qutip.check_balance(given, own, np.array([spectrum.quantile(share) for share in np.linspace(0.01, 0.99, 99)]))
    return spectrum, own

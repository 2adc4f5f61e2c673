"""What QuTiP's objects say besides their numbers. QuTiP itself is never imported."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

BALANCED = 0.01  # By this share of its top a spectrum may miss detailed balance, or a spline dip below zero.
SUBDIVISIONS = 8  # straight lines that stand for one piece of a spline


def is_environment(given: Any) -> bool:
    return any(kind.__name__ == "BosonicEnvironment" for kind in type(given).__mro__)


def density(environment: Any, temperature: float) -> Callable[[np.ndarray], np.ndarray]:
    """S(ω), which ends where the environment says that it does."""
    end = getattr(environment, "wMax", None) or np.inf

    def within(omega: np.ndarray) -> np.ndarray:
        inside = np.minimum(np.asarray(omega, float), end)
        if _from_power(environment):
            values = environment.power_spectrum(inside) / 2 * (-np.expm1(-inside / temperature) if temperature else 1)
            values = np.where(inside > 1e-12 * temperature, values, 0)  # where 1/(1 − e^{−ω/T}) is lost in rounding
        else:
            values = environment.spectral_density(inside)
        return np.where(omega <= end, values, 0)

    return within


def table(environment: Any, temperature: float) -> tuple[np.ndarray, np.ndarray] | None:
    """ω and S(ω), if the environment was made from a table. Its spline means nothing outside the table."""
    knots = next((part.x for part in vars(environment).values() if isinstance(part, CubicSpline)), None)
    if knots is None:
        return None
    omega = np.interp(np.arange(SUBDIVISIONS * (len(knots) - 1) + 1) / SUBDIVISIONS, np.arange(len(knots)), knots)
    omega = omega[omega > 0]
    values = density(environment, temperature)(omega)
    return omega, np.where(values > -BALANCED * values.max(), values.clip(0), values)


def check_balance(environment: Any, temperature: float, omega: np.ndarray) -> None:
    """A power spectrum is that of a bath in equilibrium only if P(−ω) = e^{−ω/T} P(ω)."""
    if not _from_power(environment):
        return
    knots = [part.x[0] for part in vars(environment).values() if isinstance(part, CubicSpline)]
    lowest = knots[0] if knots else -(environment.wMax or np.inf)
    emission = environment.power_spectrum(omega)
    absorption = np.where(-omega >= lowest, environment.power_spectrum(np.maximum(-omega, lowest)), 0)
    expected = emission * (np.exp(-omega / temperature) if temperature else 0)
    worst = np.abs(absorption - expected).argmax()
    if abs(absorption - expected)[worst] > BALANCED * emission.max():
        raise ValueError(
            f"the environment's power spectrum lacks detailed balance at T = {temperature:g}: P(−{omega[worst]:.3g}) "
            f"is {absorption[worst]:.3g}, not {expected[worst]:.3g}; correct T, or pass its approximate(...)"
        )


def _from_power(environment: Any) -> bool:
    return type(environment).__name__.endswith("fromPS")


class Factored(np.ndarray):
    """The numbers of a Qobj on a tensor product, with the dimensions of its factors."""

    factors: tuple[int, ...] = ()


def factors(given: Any) -> tuple[int, ...]:
    """Of a Qobj, or of the array that was made from one. Empty if it says nothing about a tensor product."""
    if getattr(given, "issuper", False) or getattr(given, "isoperket", False):
        raise ValueError("a superoperator has no place here; give H, and each Lindblad operator as a homps.Decay")
    found = tuple(given.dims[0]) if hasattr(given, "full") else getattr(given, "factors", ())
    return found if len(found) > 1 else ()


def tagged(array: np.ndarray, source: Any) -> np.ndarray:
    if found := factors(source):
        array = array.view(Factored)
        vars(array)["factors"] = found
    return array

"""What QuTiP's objects say besides their numbers. QuTiP itself is never imported."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

BALANCED = 0.01  # By this share of its top a spectrum may miss detailed balance, or a spline dip below zero.
FITTED = 2e-4  # A fit of α(t) must be right to this share of its largest value,
MOST_EXPONENTS = 20  # with at most so many terms.
SUBDIVISIONS = 8  # straight lines that stand for one piece of a spline


def is_environment(given: Any) -> bool:
    return any(kind.__name__ == "BosonicEnvironment" for kind in type(given).__mro__)


def density(environment: Any, temperature: float, omega: np.ndarray) -> np.ndarray:
    """S(ω), which ends where the environment says that it does."""
    end = getattr(environment, "wMax", None) or np.inf
    inside = np.minimum(np.asarray(omega, float), end)
    if _from_power(environment):
        values = environment.power_spectrum(inside) / 2 * (-np.expm1(-inside / temperature) if temperature else 1)
        values = np.where(inside > 1e-12 * temperature, values, 0)  # where 1/(1 − e^{−ω/T}) is lost in rounding
    else:
        values = environment.spectral_density(inside)
    return np.where(omega <= end, values, 0)


def with_exponents(environment: Any) -> Any:
    """An environment that is known by α(t), as the fewest exponents with which QuTiP reproduces that."""
    if environment.tMax is None:
        raise ValueError("the environment does not say where its correlation function ends; give it tMax")
    times = np.linspace(0, environment.tMax, 600)
    alpha = environment.correlation_function(times)
    for count in range(1, MOST_EXPONENTS + 1):
        fitted, _ = environment.approximate("esprit", times, Nr=count, combine=False)
        decays = all(exponent.exponent.real > 0 for exponent in fitted.exponents)
        if decays and np.abs(fitted.correlation_function(times) - alpha).max() < FITTED * np.abs(alpha).max():
            return fitted
    raise ValueError(
        f"no sum of up to {MOST_EXPONENTS} exponentials follows the environment's correlation function; smooth it, or "
        "give its spectral density"
    )


def table(environment: Any, temperature: float) -> tuple[np.ndarray, np.ndarray] | None:
    """ω and S(ω), if the environment was made from a table. Its spline means nothing outside the table."""
    knots = next((part.x for part in vars(environment).values() if isinstance(part, CubicSpline)), None)
    if knots is None:
        return None
    omega = np.interp(np.arange(SUBDIVISIONS * (len(knots) - 1) + 1) / SUBDIVISIONS, np.arange(len(knots)), knots)
    omega = omega[omega > 0]
    values = density(environment, temperature, omega)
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


def timed_terms(hamiltonian: Any) -> list[tuple[Any, Any]] | None:
    """The (operator, function or None) of a QobjEvo, or of a list [H0, [H1, f], ...]. None for anything else."""
    if hasattr(hamiltonian, "to_list"):
        hamiltonian = hamiltonian.to_list()
    if not isinstance(hamiltonian, list | tuple):
        return None

    def is_operator(item: Any) -> bool:
        return hasattr(item, "dims") or hasattr(item, "terms") or len(getattr(item, "shape", ())) == 2

    pairs = [tuple(item) if isinstance(item, list | tuple) and len(item) == 2 else (item, None) for item in hamiltonian]
    if not any(is_operator(operator) or callable(operator) or callable(f) for operator, f in pairs):
        return None  # the rows of a plain matrix
    for operator, function in pairs:
        if callable(operator) and not is_operator(operator):
            raise ValueError("H is a function that returns an operator; write it as [H0, [H1, f]], with numbers f(t)")
        if function is not None and not callable(function):
            raise ValueError("a coefficient of H is no function; pass qutip.QobjEvo(H, args=..., tlist=...) instead")
    return pairs


def of_time_alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function f(t, args), in QuTiP's older style, gets empty args."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return function
    if (
        len(parameters) == 2
        and parameters[1].default is inspect.Parameter.empty
        and parameters[1].name in ("args", "_")
    ):
        return partial(_without_args, function)
    return function


def _without_args(function: Callable[..., Any], t: float) -> Any:
    try:
        return function(t, {})
    except KeyError as key:
        raise ValueError(f"a drive's function needs args[{key}]; pass H as qutip.QobjEvo(H, args=...)") from None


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

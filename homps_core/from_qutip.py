"""What QuTiP's objects say besides their numbers. QuTiP itself is never imported."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from homps_core import esprit

BALANCED = 0.01  # By this share of its top a spectrum may miss detailed balance, or a spline dip below zero.
FOLLOWED = 1e-5  # Samples of a function α(t) resolve it once their spline errs by less than this share of its top.
FEWEST_SAMPLES, MOST_SAMPLES = 2**9, 2**18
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


def exponents(environment: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The (d, ν) of an environment that is known by its exponents or by α(t). None for one that has a density."""
    if hasattr(environment, "tMax"):
        return esprit.exponentials(*_samples(environment))
    if not hasattr(environment, "exponents"):
        return None
    weights: dict[complex, complex] = {}  # QuTiP keeps Re α and Im α apart, so that half of its terms may cancel
    for term in environment.exponents:
        weights[term.exponent] = weights.get(term.exponent, 0) + term.coefficient
    nu, d = np.array(list(weights), complex), np.array(list(weights.values()), complex)
    kept = np.abs(d) > 1e-12 * np.abs(d).max(initial=0)
    return d[kept], nu[kept]


def _knots(function: Any) -> np.ndarray | None:
    """Where a table that QuTiP has interpolated has its rows. A complex one hides its splines in a closure."""
    inside = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    return next((part.x for part in (function, *inside) if isinstance(part, CubicSpline)), None)


def _table_rows(environment: Any) -> np.ndarray | None:
    return next((knots for knots in map(_knots, vars(environment).values()) if knots is not None), None)


def last_time(environment: Any) -> float | None:
    """The last time at which its correlation function is known, if it was given by one."""
    if not hasattr(environment, "tMax"):
        return None
    rows = _table_rows(environment)
    return float(environment.tMax if rows is None else rows[-1])


def _samples(environment: Any) -> tuple[np.ndarray, float]:
    """α(t) at even times that resolve it, and their spacing. A table has its own rows; a function is probed."""
    if environment.tMax is None:
        raise ValueError("the environment does not say where its correlation function ends; give it tMax")
    end, alpha = environment.tMax, environment.correlation_function
    if (rows := _table_rows(environment)) is not None:
        if len(rows) < 6 or rows[0] > np.diff(rows).min():
            raise ValueError("the table of the correlation function must begin at t = 0, and have six rows or more")
        end = rows[-1]
        steps = min(round(end / np.diff(rows).min()), MOST_SAMPLES)
        return alpha(np.linspace(0, end, steps + 1)), end / steps

    probes = end * np.geomspace(1e-5, 0.99, 200)  # unevenly spaced, so that no oscillation hides between them
    steps, true = FEWEST_SAMPLES, alpha(probes)
    while steps <= MOST_SAMPLES:
        times = np.linspace(0, end, steps + 1)
        values = alpha(times)
        if np.abs(CubicSpline(times, values)(probes) - true).max() <= FOLLOWED * np.abs(values).max():
            return values, end / steps
        steps *= 2
    raise ValueError(f"{MOST_SAMPLES} times do not resolve the correlation function; lower tMax, or give its density")


def table(environment: Any, temperature: float) -> tuple[np.ndarray, np.ndarray] | None:
    """ω and S(ω), if the environment was made from a table. Its spline means nothing outside the table."""
    if (knots := _table_rows(environment)) is None:
        return None
    omega = np.interp(np.arange(SUBDIVISIONS * (len(knots) - 1) + 1) / SUBDIVISIONS, np.arange(len(knots)), knots)
    omega = omega[omega > 0]
    values = density(environment, temperature, omega)
    return omega, np.where(values > -BALANCED * values.max(), values.clip(0), values)


def check_balance(environment: Any, temperature: float, omega: np.ndarray) -> None:
    """A power spectrum is that of a bath in equilibrium only if P(−ω) = e^{−ω/T} P(ω)."""
    if not _from_power(environment):
        return
    knots = _table_rows(environment)
    lowest = -(environment.wMax or np.inf) if knots is None else knots[0]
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

    if len(hamiltonian) == 2 and is_operator(hamiltonian[0]) and not isinstance(hamiltonian[1], list | tuple):
        hamiltonian = hamiltonian if is_operator(hamiltonian[1]) else [hamiltonian]  # a bare [H1, f]
    hamiltonian = [part for item in hamiltonian for part in (item.to_list() if hasattr(item, "to_list") else [item])]
    pairs = [tuple(item) if isinstance(item, list | tuple) and len(item) == 2 else (item, None) for item in hamiltonian]
    if not any(is_operator(operator) or callable(operator) or callable(f) for operator, f in pairs):
        return None  # the rows of a plain matrix
    for operator, function in pairs:
        if hasattr(operator, "to_list"):
            raise ValueError("a term of H is a QobjEvo with a coefficient; pass their product as one qutip.QobjEvo")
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
    lacking = [each.name for each in parameters[1:] if each.default is each.empty and "VAR" not in each.kind.name]
    if lacking in (["args"], ["_"]) and len(parameters) == 2:
        return partial(_without_args, function)
    if lacking:
        raise ValueError(
            f"a drive's function is called with the time alone, but also needs {', '.join(lacking)}; give that a "
            "default value, or pass H as qutip.QobjEvo(H, args=...)"
        )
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

"""A problem in the types of JSON, as result files hold it, and the comparison of two such descriptions."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from homps_core.model import states
from homps_core.model.drives import Waveform, evaluate
from homps_core.model.drives import waveforms as waveforms_of
from homps_core.model.operators import Integral, Operator, distinct_matrices, generic_values
from homps_core.path.equation import CONSTANT, Equation
from homps_core.setup.problem import Problem, generic_equation
from models import NUMBER, SX, Bath, Drive, Model, chain, debye

RELEASED_EQUATION = -107.6816824553  # the sum of its fingerprint, for the model in `is_edited`
SAME = 1e-10  # a relative difference that rounding on another machine can explain
SAME_STATE = 1e-12  # Tr (ρ₁ − ρ₂)², which is found as a difference of numbers near 1
SAME_CORRELATION = 5e-4  # of α(0); two fits of one function may each miss it by 2e-4
SAMPLES = 4097  # of a drive's function
AREAS = 65  # of its integral, which shows a pulse that falls between the samples; format 1 has none
NEWER = ("areas", "equation")  # what older files lack, and is then not compared


def describe(model: Model, t_max: float, points: int, waveforms: list[Waveform] | None = None) -> dict[str, Any]:
    """Python functions appear as samples. The drives' `waveforms` are made if they are not given."""
    waveforms = waveforms_of(model.drives, t_max) if waveforms is None else waveforms

    def part(given: Any, **more: Any) -> dict[str, Any]:
        return {"site": given.site, "operator": given.operator, **more}

    spectra = list(dict.fromkeys(bath.spectrum for bath in model.baths))
    number = {spectrum: i for i, spectrum in enumerate(spectra)}
    drives = []
    for drive, waveform in zip(model.drives, waveforms, strict=True):
        samples = evaluate(drive.function, np.linspace(0, t_max, SAMPLES))
        drives.append(part(drive, samples=samples, areas=waveform.integral(np.linspace(0, waveform.times[-1], AREAS))))
    description = {
        "t_max": t_max,
        "points": points,
        "dims": model.dims,
        "hamiltonian": model.hamiltonian,
        "state": {"weights": model.state.weights, "components": model.state.components},
        "spectra": [spectrum.parts for spectrum in spectra],
        "baths": [part(bath, temperature=bath.temperature, spectrum=number[bath.spectrum]) for bath in model.baths],
        "drives": drives,
        "disorder": [part(static, sigma=static.sigma) for static in model.disorder],
        "decays": [part(decay, rate=decay.rate) for decay in model.decays],
        "observables": model.observables,
    }
    return dict(for_json(description))


def of_problem(problem: Problem) -> dict[str, Any]:
    described = describe(problem.given, problem.t_max, len(problem.times), problem.waveforms)
    described["equation"] = fingerprint(problem.generic, problem.t_max)
    if problem.readout.request is not None:
        described |= {"observables": {}, "two_time": problem.readout.request}
    if problem.own_fits is not None:
        described["fits"] = for_json([[fit.d + 0j, fit.nu + 0j, fit.delta + 0j] for fit in problem.own_fits])
    return described


def is_edited(equation_of_motion: Callable[..., Equation]) -> bool:
    """Whether the equation is another than that of formats 1 and 2, whose files do not say which they hold."""
    pair = chain(2, debye(1, 1), 1, disorder=1, start=0)
    probe = replace(pair, drives=[Drive(SX, np.cos)], baths=[*pair.baths, Bath(SX + 1j * NUMBER, debye(1, 1), 1)])
    try:
        found = fingerprint(generic_equation(equation_of_motion, probe, 1.0), 1.0)
    except (IndexError, ValueError):  # it was written for the user's own model
        return True
    return not np.isclose(np.sum(found), RELEASED_EQUATION, rtol=1e-9, atol=0)


def fingerprint(equation: Equation, t_max: float) -> list[float]:
    """Numbers that any change of a term alters, but no other way of writing the same terms."""
    values = generic_values(Operator(tuple(equation.terms))).reshape(3, -1)
    fields = np.array(equation.fields, int)
    sizes = np.where(fields == CONSTANT, t_max, 1 + 1 / np.maximum(fields, 1))  # with no unit, and unlike for each
    sizes[np.isin(fields, equation.field.mean)] *= t_max
    return (values @ sizes).view(float).tolist()


def for_json(value: Any) -> Any:
    """`value` in the types of JSON. A complex number becomes [real, imaginary]."""
    if isinstance(value, Operator):
        matrices = distinct_matrices(value)
        distinct = {m.tobytes(): m for m in matrices.values()}
        order = {key: i for i, key in enumerate(distinct)}
        number = {key: order[m.tobytes()] for key, m in matrices.items()}
        terms = [[float(c.real), float(c.imag), [[int(j), number[id(m)]] for j, m in f]] for c, f in value.terms]
        kind = {"integrated": True} if isinstance(value, Integral) else {}
        return {"matrices": [for_json(m + 0j) for m in distinct.values()], "terms": terms, **kind}
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    if np.iscomplexobj(value):
        return np.stack([value.real, value.imag], axis=-1).tolist()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def complex_array(pairs: list) -> np.ndarray:
    """What `for_json` made of a complex array."""
    return np.array(pairs, float) @ [1, 1j] if pairs else np.zeros(0, complex)


def operator_from(stored: dict[str, Any]) -> Operator:
    matrices = [complex_array(matrix) for matrix in stored["matrices"]]
    return Operator(tuple((complex(x, y), tuple((j, matrices[m]) for j, m in f)) for x, y, f in stored["terms"]))


def differences(a: Any, b: Any, name: str = "") -> list[str]:
    """Where two descriptions differ by more than rounding, with one entry for each field that does."""
    if a == b:
        return []
    if isinstance(a, dict) and isinstance(b, dict):
        if "components" in a and "components" in b:
            return [] if _same_state(a, b) else [name]
        if "nu" in a and "nu" in b and ("derived" in a or "derived" in b):
            return [] if _same_correlation(a, b) else [name]
        keys = [key for key in a | b if key not in NEWER or (key in a and key in b)]
        found = [d for key in keys for d in differences(a.get(key), b.get(key), f"{name}.{key}".lstrip("."))]
        return [name] if found and "terms" in a else found  # an operator is named as a whole
    if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
        if not isinstance(next(_leaves(a), None), dict):
            return [] if _same_numbers(list(_leaves(a)), list(_leaves(b))) else [name]
        found_in = (differences(x, y, f"{name}[{i}]") for i, (x, y) in enumerate(zip(a, b, strict=True)))
        return next(filter(None, found_in), [])
    if _same_numbers([a], [b]):
        return []
    return [name if isinstance(a, dict | list) or isinstance(b, dict | list) else f"{name} ({a} against {b})"]


def _leaves(nested: list) -> Iterator[Any]:
    for item in nested:
        yield from _leaves(item) if isinstance(item, list) else [item]


def _same_numbers(a: list, b: list) -> bool:
    """Floats may differ by rounding, relative to the largest of them, so that the unit does not matter."""
    allowed = SAME * max((abs(x) for x in a if isinstance(x, float)), default=0)
    return len(a) == len(b) and all(
        x == y or (isinstance(x, float) and isinstance(y, float) and abs(x - y) <= allowed)
        for x, y in zip(a, b, strict=True)
    )


def _same_state(a: dict[str, Any], b: dict[str, Any]) -> bool:
    """One ρ is many mixtures, and which one an eigensolver finds depends on the processor."""
    first, second = (
        states.State(np.array(s["weights"]), tuple([complex_array(t) for t in tensors] for tensors in s["components"]))
        for s in (a, b)
    )
    if first.dims != second.dims:
        return False
    purities = np.sum(first.weights**2) + np.sum(second.weights**2)
    return bool(purities - 2 * states.overlap(first, second) < SAME_STATE)


def _same_correlation(a: dict[str, Any], b: dict[str, Any]) -> bool:
    """Which exponentials are derived from a QuTiP environment depends on the release and on the processor."""
    terms = [(complex_array(part["d"]), complex_array(part["nu"])) for part in (a, b)]
    rates = np.abs(np.concatenate([nu for _, nu in terms]))
    times = np.r_[0, np.outer(1 / rates[rates > 0], np.geomspace(0.1, 3, 10)).ravel()]
    first, second = (np.exp(-np.outer(times, nu)) @ d for d, nu in terms)
    return bool(np.abs(first - second).max() <= SAME_CORRELATION * np.abs(first).max())

"""The spectra that users call. Each states what defines it, finds its grid of times, and goes to `solve`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import homps
from homps_core import checks
from homps_core.model import geometry, operators, states
from homps_core.path.readout import Reading
from homps_core.setup import defaults
from homps_core.setup.problem import Problem, checked_model
from homps_run.results import files
from homps_run.results.description import for_json
from homps_run.results.spectra import Correlation, PumpProbe, TwoDimensional
from homps_run.sampling.solve import checked_settings, solve
from homps_run.spectra import line_shapes, third_order, two_time
from homps_run.spectra.dipoles import checked_dipoles
from homps_run.spectra.two_time import Request
from models import Model

THIRD_ORDER_TAIL = 3e-3  # the share of such a spectrum that may lie beyond the grid, whose every point is costly
UNRELAXED_TIMES = 101


def correlation(
    model: Model,
    a: Any,
    b: Any,
    t_max: float,
    wait: float = 0.0,
    *,
    broadening: float = 0.0,
    points: int | None = None,
    **options: Any,
) -> Correlation:
    """C(t) = ⟨A(wait + t) B(wait)⟩ from the model's initial state, with the baths' memory kept across the wait.

    a, b: matrices or Operators.
    broadening: C is multiplied by e^{−broadening t}, which adds this half width to each line.
    points: the output times; by default as many as the spectrum needs.
    options: the other arguments of `solve`.
    """
    a, b = checked_model(model).place("a", a), model.place("b", b)
    request = {"kind": "correlation", "a": a, "b": b, "wait": checks.non_negative("wait", wait)}
    return _run(model, request, t_max, broadening, points, options)


def absorption(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    *,
    positions: Any = None,
    axis: Any = None,
    broadening: float = 0.0,
    points: int | None = None,
    **options: Any,
) -> Correlation:
    """C(t) = Σ μ_j·μ_k ⟨a_j(t) a_k†(0)⟩ from the ground state. Without static disorder it takes one trajectory.

    dipoles: of shape (n,) or (n, 3); by default all are 1.
    positions: adds the circular dichroism; by default the model's, if it has any and the dipoles are vectors.
    axis: three numbers; adds the linear dichroism.
    The other arguments are those of `correlation`.
    """
    request = _optical("absorption", model, dipoles, positions, axis, 0.0)
    return _run(model, request, t_max, broadening, points, options)


def fluorescence(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    wait: float | None = None,
    *,
    positions: Any = None,
    axis: Any = None,
    broadening: float = 0.0,
    points: int | None = None,
    **options: Any,
) -> Correlation:
    """C(t) = Σ μ_j·μ_k ⟨a_j†(wait) a_k(wait + t)⟩ from the model's excited start. By default, wait = t_max.

    It warns if the state is plainly still relaxing at `wait`. The other arguments are those of `absorption`.
    """
    request = _optical("fluorescence", model, dipoles, positions, axis, t_max if wait is None else wait)
    if states.overlap(model.state, _ground(model)) > 1 - checks.EXACT:
        raise ValueError("the model starts in the ground state, which cannot emit; give it an excited start")
    return _run(model, request, t_max, broadening, points, options)


def two_dimensional(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    waits: Any = (0,),
    *,
    points: int | None = None,
    broadening: float = 0.0,
    polarization: str = "parallel",
    **options: Any,
) -> TwoDimensional:
    """Bleach + stimulated emission − excited-state absorption of molecules that start in the ground state.

    One molecule without a bath gives 2μ⁴ e^{±iεt1 − iεt3}, with + for rephasing. Both t1 and t3 run up to `t_max`.

    dipoles: of shape (n,), or (n, 3) for the average over all orientations; by default all are 1.
    waits: the times between the second pulse and the third.
    points: of t1 and of t3; by default as many as the spectrum needs.
    broadening: the responses are multiplied by e^{−broadening (t1 + t3)}.
    polarization: of the last pulse and the signal against the first two: "parallel", "perpendicular" or "magic".
    options: the other arguments of `solve`.
    """
    request = _pulsed("2d", model, dipoles, waits, polarization)
    return _run(model, request, t_max, broadening, points, options)


def pump_probe(
    model: Model,
    t_max: float,
    dipoles: Any = None,
    waits: Any = (0,),
    *,
    points: int | None = None,
    broadening: float = 0.0,
    polarization: str = "parallel",
    **options: Any,
) -> PumpProbe:
    """The row t1 = 0 of `two_dimensional`, with the same arguments and at a small part of the cost."""
    request = _pulsed("pump-probe", model, dipoles, waits, polarization)
    return _run(model, request, t_max, broadening, points, options)


def _molecules(kind: str, model: Model, dipoles: Any) -> np.ndarray:
    """Check that the model consists of molecules, and return their dipoles."""
    if set(checked_model(model).dims[: model.molecules]) != {2}:
        raise ValueError(f"{kind} needs two-level molecules, as `chain` makes them; homps.correlation takes any system")
    if any((h[1, 1] - h[0, 0]).real < 0 and h[0, 0] for h in operators.one_site_parts(model.hamiltonian).values()):
        raise ValueError(f"{kind} takes level 0 as the ground state, but here it lies higher; use NUMBER, not SZ")
    return checked_dipoles(dipoles, model.molecules)


def _optical(kind: str, model: Model, dipoles: Any, positions: Any, axis: Any, wait: float) -> Request:
    mu = _molecules(kind, model, dipoles)
    if positions is None and mu.shape[1] == 3:
        positions = model.positions
    axis = None if axis is None else checks.real_array("axis", axis)
    request = {"kind": kind, "dipoles": mu, "positions": geometry.checked(positions, len(mu)), "axis": axis}
    return request | {"wait": checks.non_negative("wait", wait)}


def _pulsed(kind: str, model: Model, dipoles: Any, waits: Any, polarization: str) -> Request:
    mu = _molecules(kind, model, dipoles)
    return {"kind": kind, "dipoles": mu, "waits": checked_waits("waits", waits), "polarization": polarization}


def checked_waits(name: str, waits: Any) -> np.ndarray:
    times = np.atleast_1d(checks.real_array(name, waits))
    if times.ndim > 1 or not len(times) or times.min() < 0:
        raise ValueError(f"{name} is {times.tolist()}; it must be a list of one or more times, none negative")
    if len({f"{wait:g}" for wait in times}) < len(times):
        raise ValueError(f"{name} is {times.tolist()}, which holds one time twice; give each once")
    return times


def _ground(model: Model) -> states.State:
    return states.product_state([np.eye(levels)[0] for levels in model.dims])


class Kind(NamedTuple):
    """All that one kind of spectrum does differently from the others."""

    reading: Callable[..., Any]  # a Reading, once it has been given the request and the view
    from_ground: bool = True  # whether it starts there, and not in the model's own state
    points: int = 101  # at least, unless the user gives them
    tail: float = line_shapes.TAIL
    refines: bool = True  # whether the run may use a finer grid than the user wants to see
    view: Callable[[Problem], dict[str, Any]] = lambda problem: {}  # what its result needs for its warnings


def _two_time(function: Callable[[Request], two_time.Function]) -> Callable[..., Any]:
    return lambda request, *rest: two_time.reading(function(request), request, *rest)


def _relaxation(problem: Problem) -> dict[str, Any]:
    return {"unrelaxed": line_shapes.unrelaxed_phase(problem, np.linspace(0, problem.t_max, UNRELAXED_TIMES)).tolist()}


def _band(problem: Problem) -> dict[str, Any]:
    return {"fewest_points": 1 + int(np.ceil(problem.t_max * line_shapes.band(problem) / np.pi))}


KINDS = {
    "correlation": Kind(_two_time(two_time.general), from_ground=False),
    "absorption": Kind(_two_time(two_time.absorption)),
    "fluorescence": Kind(_two_time(two_time.fluorescence), from_ground=False, view=_relaxation),
    "pump-probe": Kind(third_order.pump_probe, points=33, tail=THIRD_ORDER_TAIL),
    "2d": Kind(third_order.maps, points=16, tail=THIRD_ORDER_TAIL, refines=False, view=_band),
}


def setup(model: Model, request: Request, view: dict[str, Any]) -> tuple[Model, Reading]:
    """The model with the start of this spectrum, and what is read from its trajectories."""
    kind = KINDS[request["kind"]]
    start = replace(model, state=_ground(model)) if kind.from_ground else model
    return start, partial(kind.reading, request, view)


def _run(
    model: Model, request: Request, t_max: float, broadening: float, points: int | None, options: dict[str, Any]
) -> Any:
    kind = KINDS[request["kind"]]
    request = for_json(request | {"broadening": checks.non_negative("broadening", broadening)})
    start, reading = setup(model, request, {})
    rough = Problem(homps.equation_of_motion, start, t_max, kind.points if points is None else points, reading)
    defaults.check_length(rough, checked_settings(options.get("settings")))

    # The grid must be fine enough for the spectrum. The points that the user wants to see are a part of it.
    view, shown = rough.readout.view | kind.view(rough), len(rough.times) - 1
    reach = line_shapes.reach(rough, broadening, kind.tail) + view.get("spread", 0)
    needed = max(shown, int(np.ceil(rough.t_max * reach / np.pi)))
    if points is None and kind.tail == THIRD_ORDER_TAIL:
        intervals = needed
    else:
        intervals = shown * -(-needed // shown) if kind.refines else shown

    if options.get("resume") and Path(str(options.get("checkpoint"))).exists():  # which keeps both of its grids
        stored = files.read(options["checkpoint"])
        if stored.view and (points is None or (kind.refines and (len(stored.grid) - 1) % shown == 0)):
            intervals, view["centre"] = len(stored.grid) - 1, stored.view["centre"]
    view["stride"] = 1 if points is None else intervals // shown
    return solve(start, t_max, points=intervals + 1, _reading=setup(model, request, view)[1], **options)

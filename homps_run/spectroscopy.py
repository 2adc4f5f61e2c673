"""What defines each kind of spectrum, the grid of times that it needs, and its run."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from homps_core import checks, geometry, operators, states
from homps_run import ensemble, line_shapes, loading, pulses, two_time
from homps_run.arguments import Request, check_length
from homps_run.fingerprints import plain
from homps_run.problem import Method, Problem, checked_model
from models import Model

FEWEST_POINTS = {"2d": 16, "pump-probe": 33}
USUAL_POINTS = 101
UNRELAXED_TIMES = 101
THIRD_ORDER_TAIL = 3e-3  # the share of such a spectrum that may lie beyond the grid, whose every point is dear
MOST_MAP_POINTS = 201  # the marker's operators then take a quarter of a gigabyte
MOST_MAP_VALUES = 500_000  # waits × t1 × t3; the running sums of a level then take half a gigabyte


def problem_for(method: Method, model: Model, asked: dict[str, Any], t_max: float, points: int) -> Problem:
    if asked["kind"] not in ("correlation", "fluorescence"):
        model = replace(model, state=_ground(model))
    if asked["kind"] not in pulses.KINDS:
        return Problem(method, model, t_max, points, partial(two_time.measure, asked))
    points = checks.integer("points", points, 2)
    if asked["kind"] == "2d" and (points > MOST_MAP_POINTS or len(asked["waits"]) * points**2 > MOST_MAP_VALUES):
        raise ValueError(
            f"the spectrum has {len(asked['waits'])} x {points} x {points} times, and the limits are {MOST_MAP_POINTS} "
            f"on an axis and {MOST_MAP_VALUES:,} in all; check the units, or give fewer waits, a shorter t_max= or "
            "fewer points="
        )
    times = np.linspace(0, checks.positive("t_max", t_max), points)
    return Problem(method, model, t_max, points, partial(pulses.measure, asked, times))


def _ground(model: Model) -> states.State:
    return states.product_state([[1, 0]] * len(model.dims))


def general(model: Model, a: Any, b: Any, wait: float) -> dict[str, Any]:
    """What defines `homps.correlation`, in the types of JSON."""
    a, b = checked_model(model).place("a", a), model.place("b", b)
    return plain({"kind": "correlation", "a": a, "b": b, "wait": checks.non_negative("wait", wait)})


def _molecules(kind: str, model: Model, dipoles: Any) -> np.ndarray:
    """Check that the model consists of molecules, and return their dipoles."""
    if set(checked_model(model).dims) != {2}:
        other = "" if kind in pulses.KINDS else "; for others use homps.correlation"
        raise ValueError(f"{kind} needs two-level molecules, as `chain` makes them{other}")
    if any((h[1, 1] - h[0, 0]).real < 0 and h[0, 0] for h in operators.one_site_parts(model.hamiltonian).values()):
        raise ValueError(f"{kind} takes level 0 as the ground state, but here it lies higher; use NUMBER, not SZ")
    return line_shapes.checked_dipoles(dipoles, len(model.dims))


def optical(kind: str, model: Model, dipoles: Any, positions: Any, axis: Any, wait: float) -> dict[str, Any]:
    """What defines `homps.absorption` or `homps.fluorescence`, in the types of JSON."""
    mu = _molecules(kind, model, dipoles)
    if kind == "fluorescence" and states.overlap(model.state, _ground(model)) > 1 - checks.EXACT:
        raise ValueError("the model starts in the ground state, which cannot emit; give it an excited start")
    if positions is None and mu.shape[1] == 3:
        positions = model.positions
    axis = None if axis is None else checks.real_array("axis", axis)
    asked = {"kind": kind, "dipoles": mu, "positions": geometry.checked(positions, len(mu)), "axis": axis}
    return plain(asked | {"wait": checks.non_negative("wait", wait)})


def third_order(kind: str, model: Model, dipoles: Any, waits: Any, polarization: str) -> dict[str, Any]:
    """What defines `homps.pump_probe` or `homps.two_dimensional`, in the types of JSON."""
    mu = _molecules(kind, model, dipoles)
    waits = pulses.checked_waits("waits", waits)
    return plain({"kind": kind, "dipoles": mu, "waits": waits, "polarization": polarization})


def _intervals_needed(problem: Problem, asked: dict[str, Any]) -> int:
    """For a grid of times that is fine enough for the spectrum."""
    readout: Any = problem.readout
    tail = THIRD_ORDER_TAIL if asked["kind"] in pulses.KINDS else line_shapes.TAIL
    reach = line_shapes.reach(problem, asked["broadening"], tail) + readout.spread
    return max(1, int(np.ceil(problem.t_max * reach / np.pi)))


def run(
    method: Method,
    model: Model,
    asked: dict[str, Any],
    t_max: float,
    broadening: float,
    points: int | None,
    request: Request,
) -> Any:
    kind = asked["kind"]
    asked |= {"broadening": checks.non_negative("broadening", broadening)}
    at_first = FEWEST_POINTS.get(kind, USUAL_POINTS) if points is None else points
    problem = problem_for(method, model, asked, t_max, at_first)
    check_length(problem, request.settings)
    readout: Any = problem.readout
    shown, centre = len(problem.times) - 1, readout.centre
    needed = _intervals_needed(problem, asked)
    if points is None and kind in pulses.KINDS:
        intervals = max(shown, needed)
    else:  # The points that are asked for are a part of the grid.
        intervals = shown * int(np.ceil(needed / shown))

    if request.resume and Path(str(request.checkpoint)).exists():  # which keeps its grid of times and of frequencies
        stored = loading.load(str(request.checkpoint))
        if stored.view and (points is None or (len(stored.grid) - 1) % shown == 0):
            intervals, centre = len(stored.grid) - 1, stored.view["centre"]
    if kind != "2d":
        problem.set_points(intervals + 1)
        problem.readout = replace(readout, centre=centre)
    elif points is None:
        problem = problem_for(method, model, asked, t_max, intervals + 1)
    else:  # A finer grid would cost a map too much.
        intervals = shown
        if intervals < (fewest := int(np.ceil(problem.t_max * line_shapes.band(problem) / np.pi))):
            problem.doubts.append(f"the band is wider than the grid, and is folded back; give points={fewest + 1}")

    problem.view = {"stride": 1 if points is None else intervals // shown, "centre": centre}
    if kind == "fluorescence":
        phase = line_shapes.unrelaxed_phase(problem, np.linspace(0, problem.t_max, UNRELAXED_TIMES))
        problem.view["unrelaxed"] = phase.tolist()
    return ensemble.run(problem, request)

"""C(t) = ⟨A(wait + t) B(wait)⟩ as a problem for the ordinary trajectory.

The system gains a last site with two levels, a marker. At `wait` the state becomes |0⟩Ψ + |1⟩BΨ, with B applied to the
whole hierarchy, so both parts keep the bath's memory and see the same noise. C is then the mean of A ⊗ |0⟩⟨1|.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from homps_core import checks, geometry, operators, states
from homps_core.equation import Equation
from homps_core.operators import Operator, on_site
from homps_run import ensemble, line_shapes, reduction, results
from homps_run.arguments import Request, check_length
from homps_run.fingerprints import operator_from, plain
from homps_run.line_shapes import PADDING
from homps_run.observables import Columns, Readout
from homps_run.problem import Method, Problem, checked_model
from homps_run.reduction import Frame
from homps_run.stages import Stage
from models import LOWER, NUMBER, RAISE, Model

FEWEST_POINTS = 101
UNRELAXED_TIMES = 101
NOTHING = 1e-9  # A C below this share of ‖A‖ ‖B‖ is taken to be zero, and is not judged by its own size.


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTime(Readout):
    """The columns are each signal's C(t), then each one's spectrum folded into PADDING columns, then populations."""

    signals: int
    factor: float  # the size that was divided out of B
    centre: float  # of the spectrum's grid
    spread: float  # how far the carrier frequencies of C lie from there
    conjugate: bool
    broadening: float

    def table(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        values = self.quantities(values, self.wait + times)
        count, kicks, points, _ = values.shape
        pairs = values[..., : self.signals * kicks].reshape(count, kicks, points, self.signals, kicks)
        c = self.factor * np.einsum("nktsk->nst", pairs) * np.exp(-self.broadening * times)
        c = c.conj() if self.conjugate else c
        folded = line_shapes.transform(np.nan_to_num(c) * np.exp(1j * self.centre * times), times)
        columns = np.concatenate([c, folded.reshape(count, self.signals * PADDING, points)], axis=1).transpose(0, 2, 1)
        return np.concatenate([columns, values[:, 0, :, self.signals * kicks :]], axis=2)


def _size(operator: Operator) -> float:
    return float(np.linalg.norm(operators.strengths(operator))) or 1.0


def _samples_anyway(model: Model) -> bool:
    """Disorder needs an average. A warm bath is then far cheaper as noise than as a deep hierarchy."""
    kinds = {(bath.spectrum, bath.temperature) for bath in model.baths}
    warm = any(2 * temperature > spectrum.quantile(0.5) > 0 for spectrum, temperature in kinds)
    return warm and any(static.sigma for static in model.disorder)


def _operators(asked: dict[str, Any]) -> tuple[dict[str, list[Operator]], list[Operator]]:
    """Each signal is Σ_r ⟨A_r B_r⟩. Returns the A of each signal, and the B."""
    if asked["kind"] == "correlation":
        return {"correlation": [operator_from(asked["a"])]}, [operator_from(asked["b"])]
    mu = np.array(asked["dipoles"])
    weights, basis = line_shapes.signal_weights(mu, geometry.checked(asked["positions"], len(mu)), asked["axis"])
    first, second = (RAISE, LOWER) if asked["kind"] == "absorption" else (LOWER, RAISE)
    probes = {name: [line_shapes.on_all_sites(a, second) for a in (w @ basis).T] for name, w in weights.items()}
    return probes, [line_shapes.on_all_sites(b, first) for b in basis.T]


def _watched(asked: dict[str, Any]) -> dict[str, Operator]:
    """What shows whether an emitter still relaxes: its brightness, which is C(0), and its populations."""
    if asked["kind"] != "fluorescence":
        return {}
    emitters = [line_shapes.on_all_sites(mu, LOWER) for mu in np.transpose(asked["dipoles"])]
    brightness = operators.collected(sum((a.dagger() * a for a in emitters), Operator()))
    return {"brightness": brightness} | {f"p{j}": on_site(j, NUMBER) for j in range(len(asked["dipoles"]))}


def _measure(asked: dict[str, Any], model: Model, equation: Equation) -> tuple[Model, Readout]:
    probes, kicks = _operators(asked)
    measured = [a for each in probes.values() for a in each]
    watched = _watched(asked)
    moves = equation.moves()
    frame = Frame(model, moves, [*measured, *kicks])
    at_rest = reduction.is_at_rest(model, equation.moves(from_vacuum=True)) and not _samples_anyway(model)

    marker, size = len(model.dims), _size(kicks[0])
    unmarked = np.array([1, 0j]).reshape(1, 2, 1)
    state = states.State(model.state.weights, tuple([*tensors, unmarked] for tensors in model.state.components))
    model = replace(frame.rotated(model), state=state, dims=None, positions=None, observables={"none": Operator()})
    turned = [sum(np.exp(1j * w * asked["wait"]) / size * part for w, part in frame.parts(b).items()) for b in kicks]
    kicks = [on_site(marker, np.eye(2)) + b * on_site(marker, RAISE) for b in turned]

    def marked(operator: Operator, matrix: np.ndarray) -> dict[float, Operator]:
        return {omega: part * on_site(marker, matrix) for omega, part in frame.parts(operator).items()}

    parts = [marked(a, LOWER) for a in measured]
    if any(len(each) > 1 for each in parts):  # a dipole both raises and lowers, but mostly only one of those shows
        sector, _ = reduction.searched(model, moves, kicks)
        parts = [{w: a for w, a in each.items() if sector is None or sector.matrix(a).nnz} for each in parts]
    carriers = [omega for each in parts for omega, a in each.items() if a.terms] or [0.0]
    emits = asked["kind"] == "fluorescence"  # whose function is the conjugate of ⟨a†(wait + t) a(wait)⟩
    model, sinks = reduction.plain_loss(model, moves, kicks)

    names = [*probes, *(f"{name}/{i}" for name in probes for i in range(PADDING)), *watched]
    return model, TwoTime(
        columns=Columns(names, [name not in probes for name in names], [name == "correlation" for name in names]),
        parts=[each or {0.0: Operator()} for each in parts] + [marked(o, LOWER @ RAISE) for o in watched.values()],
        loss=sum((sink.rate for sink in sinks), Operator()),
        least_size=NOTHING * size * _size(measured[0]),
        stages=[Stage(stops=[asked["wait"]]), Stage([[kick] for kick in kicks])],
        without_noise=at_rest,
        request=asked,
        signals=len(probes),
        factor=size,
        centre=(min(carriers) + max(carriers)) / (2 if emits else -2),
        spread=(max(carriers) - min(carriers)) / 2,
        conjugate=emits,
        broadening=asked["broadening"],
    )


def problem_for(method: Method, model: Model, asked: dict[str, Any], t_max: float, points: int) -> Problem:
    if asked["kind"] == "absorption":
        model = replace(model, state=_ground(model))
    return Problem(method, model, t_max, points, partial(_measure, asked))


def _ground(model: Model) -> states.State:
    return states.product_state([[1, 0]] * len(model.dims))


def general(model: Model, a: Any, b: Any) -> dict[str, Any]:
    """What defines `homps.correlation`, in the types of JSON."""
    return plain({"kind": "correlation", "a": checked_model(model).place("a", a), "b": model.place("b", b)})


def optical(kind: str, model: Model, dipoles: Any, positions: Any, axis: Any) -> dict[str, Any]:
    """What defines `homps.absorption` or `homps.fluorescence`, in the types of JSON."""
    n = len(checked_model(model).dims)
    if set(model.dims) != {2}:
        raise ValueError(f"{kind} needs two-level molecules, as `chain` makes them; for others use homps.correlation")
    if any((h[1, 1] - h[0, 0]).real < 0 and h[0, 0] for h in operators.one_site_parts(model.hamiltonian).values()):
        raise ValueError(f"{kind} takes level 0 as the ground state, but here it lies higher; use NUMBER, not SZ")
    if kind == "fluorescence" and states.overlap(model.state, _ground(model)) > 1 - checks.EXACT:
        raise ValueError("the model starts in the ground state, which cannot emit; give it an excited start")
    mu = line_shapes.checked_dipoles(dipoles, n)
    if positions is None and mu.shape[1] == 3:
        positions = model.positions
    axis = None if axis is None else checks.real_array("axis", axis)
    return plain({"kind": kind, "dipoles": mu, "positions": geometry.checked(positions, n), "axis": axis})


def run(
    method: Method,
    model: Model,
    asked: dict[str, Any],
    t_max: float,
    wait: float,
    broadening: float,
    points: int | None,
    request: Request,
) -> Any:
    """C is recorded on a grid that is fine enough for the whole spectrum, of which `points` may ask for a part."""
    asked |= {"wait": checks.non_negative("wait", wait), "broadening": checks.non_negative("broadening", broadening)}
    problem = problem_for(method, model, asked, t_max, FEWEST_POINTS if points is None else points)
    check_length(problem, request.settings)
    readout: Any = problem.readout
    reach = line_shapes.reach(problem, asked["broadening"]) + readout.spread
    intervals = len(problem.times) - 1
    stride = max(1, int(np.ceil(problem.times[1] * reach / np.pi)))
    problem.set_points(stride * intervals + 1)
    if request.resume and Path(str(request.checkpoint)).exists():  # which keeps its grid of times and of frequencies
        stored = results.load(str(request.checkpoint))
        if stored.view and (points is None or (len(stored.grid) - 1) % intervals == 0):
            stride = (len(stored.grid) - 1) // intervals
            problem.set_points(len(stored.grid))
            problem.readout = readout = replace(readout, centre=stored.view["centre"])

    problem.view = {"stride": 1 if points is None else stride, "centre": readout.centre}
    if asked["kind"] == "fluorescence":
        phase = line_shapes.unrelaxed_phase(problem, np.linspace(0, problem.t_max, UNRELAXED_TIMES))
        problem.view["unrelaxed"] = phase.tolist()
    return ensemble.run(problem, request)

"""C(t) = ⟨A(wait + t) B(wait)⟩ as a problem for the ordinary trajectory.

The system gains a last site with two levels, a marker. At `wait` the state becomes |0⟩Ψ + |1⟩BΨ, with B applied to the
whole hierarchy, so both parts keep the bath's memory and see the same noise. C is then the mean of A ⊗ |0⟩⟨1|.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from homps_core import checks, geometry, operators, states
from homps_core.operators import Operator, on_site
from homps_core.propagator import Method
from homps_run import ensemble, spectroscopy
from homps_run.description import operator_from, plain
from homps_run.problem import Problem
from homps_run.readout import Columns, Readout, rotating_frame
from homps_run.request import Request, check_length
from homps_run.spectroscopy import PADDING
from models import LOWER, NUMBER, RAISE, Model

FEWEST_POINTS = 101
UNRELAXED_TIMES = 101


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTime(Readout):
    """The columns are each signal's C(t), then each one's spectrum folded into PADDING columns, then populations."""

    signals: int
    factor: complex  # the size that was divided out of B, and the phase that the rotating frame took out of the wait
    centre: float  # the carrier frequency of C
    conjugate: bool
    broadening: float

    def table(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        count, kicks, points, _ = values.shape
        pairs = values[..., : self.signals * kicks].reshape(count, kicks, points, self.signals, kicks)
        slow = self.factor * np.einsum("nktsk->nst", pairs) * np.exp(-self.broadening * times)
        slow = slow.conj() if self.conjugate else slow
        folded = spectroscopy.transform(np.nan_to_num(slow), times).reshape(count, self.signals * PADDING, points)
        columns = np.concatenate([slow * np.exp(-1j * self.centre * times), folded], axis=1).transpose(0, 2, 1)
        return np.concatenate([columns, values[:, 0, :, self.signals * kicks :]], axis=2)


def _size(operator: Operator) -> float:
    return float(np.linalg.norm(operators.strengths(operator))) or 1.0


def _is_silent(model: Model) -> bool:
    """Whether the initial state is a product that stays as it is, and that no L acts on."""
    tensors = model.state.components[0]
    if len(model.state.weights) > 1 or any(len(tensor) > 1 for tensor in tensors):
        return False
    if any(bath.temperature and not operators.is_hermitian(bath.placed) for bath in model.baths):
        return False  # a warm bath acts through L† as well

    def kills(factors: operators.Factors) -> bool:
        return any(not np.any(m @ tensors[j].ravel()) for j, m in factors)

    def keeps(factors: operators.Factors) -> bool:
        images = [np.outer(m @ tensors[j].ravel(), tensors[j].ravel()) for j, m in factors]
        return kills(factors) or all(np.array_equal(image, image.T) for image in images)

    others = [model.hamiltonian, *(part.placed for part in (*model.drives, *model.disorder))]
    unmoved = all(keeps(factors) for operator in others for c, factors in operator.terms if c)
    return unmoved and all(kills(factors) for operator in model.couplings for c, factors in operator.terms if c)


def _samples_anyway(model: Model) -> bool:
    """Disorder needs an average. A warm bath is then far cheaper as noise than as a deep hierarchy."""
    kinds = {(bath.spectrum, bath.temperature) for bath in model.baths}
    warm = any(2 * temperature > spectrum.quantile(0.5) > 0 for spectrum, temperature in kinds)
    return warm and any(static.sigma for static in model.disorder)


def _operators(model: Model, asked: dict[str, Any]) -> tuple[dict[str, list[Operator]], list[Operator], float]:
    """Each signal is Σ_r ⟨A_r B_r⟩. Returns the A of each signal, the B, and the size that C is judged against."""
    if asked["kind"] == "correlation":
        a, b = operator_from(asked["a"]), operator_from(asked["b"])
        return {"correlation": [a]}, [b], _size(a) * _size(b)
    mu = np.array(asked["dipoles"])
    weights, basis = spectroscopy.signal_weights(mu, geometry.checked(asked["positions"], len(mu)), asked["axis"])
    first, second = (RAISE, LOWER) if asked["kind"] == "absorption" else (LOWER, RAISE)
    probes = {name: [spectroscopy.on_all_sites(a, second) for a in (w @ basis).T] for name, w in weights.items()}
    scale = np.sum(mu**2) / (1 if asked["kind"] == "absorption" else len(mu))
    return probes, [spectroscopy.on_all_sites(b, first) for b in basis.T], float(scale)


def _measure(asked: dict[str, Any], model: Model) -> tuple[Model, Readout]:
    probes, kicks, scale = _operators(model, asked)
    measured = [a for each in probes.values() for a in each]
    model, carrier = rotating_frame(model, [*measured, *kicks])
    of_a, of_b = (carrier * (operators.charge(operator) or 0) for operator in (measured[0], kicks[0]))
    emits = asked["kind"] == "fluorescence"  # whose function is the conjugate of ⟨a†(wait + t) a(wait)⟩

    marker, size = len(model.dims), _size(kicks[0])
    populations = [on_site(j, NUMBER) * on_site(marker, LOWER @ RAISE) for j in range(marker if emits else 0)]
    names = [*probes, *(f"{name}/{i}" for name in probes for i in range(PADDING))]
    names += [f"p{j}" for j in range(len(populations))]
    readout = TwoTime(
        columns=Columns(names, [name not in probes for name in names], [name == "correlation" for name in names]),
        operators=[a * on_site(marker, LOWER) for a in measured] + populations,
        frequencies=np.zeros(0),
        scale=scale,
        kicks=[on_site(marker, np.eye(2)) + b / size * on_site(marker, RAISE) for b in kicks],
        wait=asked["wait"],
        silent=_is_silent(model) and not _samples_anyway(model),
        request=asked,
        signals=len(probes),
        factor=size * np.exp(1j * (of_a + of_b) * asked["wait"]),
        centre=of_a if emits else -of_a,
        conjugate=emits,
        broadening=asked["broadening"],
    )
    unmarked = np.array([1, 0j]).reshape(1, 2, 1)
    state = states.State(model.state.weights, tuple([*tensors, unmarked] for tensors in model.state.components))
    return replace(model, state=state, dims=None, positions=None), readout


def problem_for(method: Method, model: Model, asked: dict[str, Any], t_max: float, points: int) -> Problem:
    if asked["kind"] == "absorption":
        model = replace(model, state=_ground(model))
    return Problem(method, model, t_max, points, partial(_measure, asked))


def _ground(model: Model) -> states.State:
    return states.product_state([[1, 0]] * len(model.dims))


def _checked(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; it must be a Model")
    return model


def general(model: Model, a: Any, b: Any) -> dict[str, Any]:
    """What defines `homps.correlation`, in the types of JSON."""
    return plain({"kind": "correlation", "a": _checked(model).place("a", a), "b": model.place("b", b)})


def optical(kind: str, model: Model, dipoles: Any, positions: Any, axis: Any) -> dict[str, Any]:
    """What defines `homps.absorption` or `homps.fluorescence`, in the types of JSON."""
    n = len(_checked(model).dims)
    if set(model.dims) != {2}:
        raise ValueError(f"{kind} needs two-level molecules, as `chain` makes them; for others use homps.correlation")
    if any((h[1, 1] - h[0, 0]).real < 0 and h[0, 0] for h in operators.one_site_parts(model.hamiltonian).values()):
        raise ValueError(f"{kind} takes level 0 as the ground state, but here it lies higher; use NUMBER, not SZ")
    if kind == "fluorescence" and states.overlap(model.state, _ground(model)) > 1 - checks.EXACT:
        raise ValueError("the model starts in the ground state, which cannot emit; give it an excited start")
    mu = spectroscopy.checked_dipoles(dipoles, n)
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
    stride = max(1, int(np.ceil(problem.times[1] * spectroscopy.reach(problem, asked["broadening"]) / np.pi)))
    problem.set_points(stride * (len(problem.times) - 1) + 1)

    view: dict[str, Any] = {"stride": 1 if points is None else stride, "centre": getattr(problem.readout, "centre", 0)}
    if asked["kind"] == "fluorescence":
        view["unrelaxed"] = spectroscopy.unrelaxed_phase(problem, np.linspace(0, problem.t_max, UNRELAXED_TIMES))
    return ensemble.run(problem, replace(request, notes=request.notes | {"view": view}))

"""C(t) = ⟨A(wait + t) B(wait)⟩ as two stages of the ordinary trajectory.

The system gains a last site with two levels, a marker. At `wait` the state becomes |0⟩Ψ + |1⟩BΨ, with B applied to the
whole hierarchy, so both parts keep the bath's memory and see the same noise. C is then the mean of A ⊗ |0⟩⟨1|.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from homps_core import geometry, operators, states
from homps_core.equation import Equation
from homps_core.operators import Operator, on_site
from homps_run import line_shapes, reduction
from homps_run.fingerprints import operator_from
from homps_run.line_shapes import PADDING
from homps_run.observables import Columns, Readout
from homps_run.reduction import Frame
from homps_run.stages import Stage
from models import LOWER, NUMBER, RAISE, Model

NOTHING = 1e-9  # A C below this share of ‖A‖ ‖B‖ is taken to be zero, and is not judged by its own size.


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectra(Readout):
    centre: float  # of the spectrum's grid
    spread: float = 0.0  # how far the carrier frequencies lie from there
    broadening: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Functions(Spectra):
    """The columns are some functions of time, and then each one's spectrum, folded into PADDING columns."""

    def functions(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        """From the arguments of `table` to (trajectory, function, time)."""
        raise NotImplementedError

    def table(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        c = self.functions(values, times, components) * np.exp(-self.broadening * times)
        folded = line_shapes.transform(np.nan_to_num(c), times, self.centre)
        return np.concatenate([c, folded.reshape(len(c), c.shape[1] * PADDING, len(times))], axis=1).swapaxes(1, 2)


def columns_for(judged: dict[str, bool], watched: Sequence[str] = ()) -> Columns:
    """Those of `Functions`, from the name of each and whether it is judged. The `watched` ones follow."""
    names = [*judged, *(f"{name}/{i}" for name in judged for i in range(PADDING)), *watched]
    return Columns(names, [name not in judged for name in names], [judged.get(name, False) for name in names])


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTime(Functions):
    """Each function is a sum over the kicks. Any populations follow the spectra."""

    signals: int
    factor: float  # the size that was divided out of B
    conjugate: bool

    def functions(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        count, kicks, points, _ = values.shape
        pairs = values[..., : self.signals * kicks].reshape(count, kicks, points, self.signals, kicks)
        c = self.factor * np.einsum("nktsk->nst", pairs)
        return c.conj() if self.conjugate else c

    def table(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        values = self.quantities(values, self.wait + times)
        watched = values[:, 0, :, self.signals * values.shape[1] :]
        return np.concatenate([super().table(values, times, components), watched], axis=2)


def with_marker(model: Model, levels: int = 2) -> Model:
    unmarked = np.eye(levels, dtype=complex)[0].reshape(1, levels, 1)
    state = states.State(model.state.weights, tuple([*tensors, unmarked] for tensors in model.state.components))
    return replace(model, state=state, dims=None, positions=None, observables={"none": Operator()})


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


def measure(asked: dict[str, Any], model: Model, equation: Equation) -> tuple[Model, Readout]:
    probes, kicks = _operators(asked)
    measured = [a for each in probes.values() for a in each]
    watched = _watched(asked)
    moves = equation.moves()
    frame = Frame(model, moves, [*measured, *kicks])
    at_rest = reduction.is_at_rest(model, equation.moves(from_vacuum=True)) and not _samples_anyway(model)

    marker, size = len(model.dims), _size(kicks[0])
    model = with_marker(frame.rotated(model))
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

    return model, TwoTime(
        columns=columns_for({name: name == "correlation" for name in probes}, list(watched)),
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

"""C(t) = ⟨A(wait + t) B(wait)⟩ as two stages of the ordinary trajectory.

The system gains a last site with two levels, a marker. At `wait` the state becomes |0⟩Ψ + |1⟩BΨ, with B applied to the
whole hierarchy, so both parts keep the bath's memory and see the same noise. C is then the mean of A ⊗ |0⟩⟨1|.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from homps_core.model import geometry, operators, states, vibrations
from homps_core.model.operators import Operator, on_site
from homps_core.path import reduction
from homps_core.path.equation import Equation
from homps_core.path.readout import Columns, Measured, Readout
from homps_core.path.reduction import Frame
from homps_core.path.stages import Stage
from homps_run.results import transforms
from homps_run.results.description import operator_from
from homps_run.results.transforms import PADDING
from homps_run.spectra.dipoles import on_all_sites, signal_weights
from models import LOWER, NUMBER, RAISE, Model

NOTHING = 1e-9  # A C below this share of ‖A‖ ‖B‖ is taken to be zero, and is not judged by its own size.

Request = dict[str, Any]  # the arguments that define a spectrum, in the types of JSON


class Function(NamedTuple):
    """Each signal is Σ_r ⟨A_r B_r⟩."""

    probes: dict[str, list[Operator]]  # the A of each signal
    kicks: list[Operator]  # the B
    watched: dict[str, Operator] = {}  # what is measured in Ψ itself
    conjugate: bool = False


def general(request: Request) -> Function:
    return Function({"correlation": [operator_from(request["a"])]}, [operator_from(request["b"])])


def absorption(request: Request, first: np.ndarray = RAISE, second: np.ndarray = LOWER) -> Function:
    mu = np.array(request["dipoles"])
    weights, basis = signal_weights(mu, geometry.checked(request["positions"], len(mu)), request["axis"])
    probes = {name: [on_all_sites(a, second) for a in (w @ basis).T] for name, w in weights.items()}
    return Function(probes, [on_all_sites(b, first) for b in basis.T])


def fluorescence(request: Request) -> Function:
    """The conjugate of ⟨a†(wait + t) a(wait)⟩. The brightness and the populations show whether it still relaxes."""
    emitters = [on_all_sites(mu, LOWER) for mu in np.transpose(request["dipoles"])]
    watched = {"brightness": operators.collected(sum((a.dagger() * a for a in emitters), Operator()))}
    watched |= {f"p{j}": on_site(j, NUMBER) for j in range(len(request["dipoles"]))}
    return absorption(request, LOWER, RAISE)._replace(watched=watched, conjugate=True)


def reading(
    function: Function, request: Request, view: dict[str, Any], model: Model, equation: Equation, times: np.ndarray
) -> tuple[Model, Readout]:
    probes = [vibrations.extended(a, model.dims) for each in function.probes.values() for a in each]
    function = function._replace(kicks=[vibrations.extended(b, model.dims) for b in function.kicks])
    moves = equation.moves()
    frame = Frame(model, moves, [*probes, *function.kicks])
    at_rest = reduction.is_at_rest(model, equation.moves(from_vacuum=True)) and not _samples_anyway(model)

    marker, size, wait = len(model.dims), _size(function.kicks[0]), request["wait"]
    model = with_marker(frame.rotated(model))
    turned = [sum(np.exp(1j * w * wait) / size * part for w, part in frame.parts(b).items()) for b in function.kicks]
    kicks = [on_site(marker, np.eye(2)) + b * on_site(marker, RAISE) for b in turned]
    measured = [a * on_site(marker, LOWER) for a in probes]

    parts = [part for a in measured for part in frame.parts(a).items() if part[1].terms]
    if len(parts) > len(measured):  # a dipole both raises and lowers, but mostly only one of those shows
        sector, _ = reduction.searched(model, moves, kicks)
        parts = [(omega, a) for omega, a in parts if sector is None or sector.matrix(a).nnz]
    carriers = [omega if function.conjugate else -omega for omega, _ in parts] or [0.0]
    view = {"centre": (min(carriers) + max(carriers)) / 2 + 0.0, "spread": (max(carriers) - min(carriers)) / 2} | view

    model, sinks = reduction.loss_without_noise(model, moves, kicks)
    spectra = partial(with_spectra, request["broadening"], view["centre"])
    return model, Readout(
        columns=columns_for({name: name == "correlation" for name in function.probes}, list(function.watched)),
        table=partial(_table, spectra, len(function.probes), size, function.conjugate),
        operators=measured + [each * on_site(marker, LOWER @ RAISE) for each in function.watched.values()],
        frame=frame,
        stages=[Stage(stops=[wait]), Stage([[kick] for kick in kicks])],
        loss=sum((sink.rate for sink in sinks), Operator()),
        without_noise=at_rest,
        least_size=NOTHING * size * _size(probes[0]),
        full_size=size * _size(probes[0]),
        request=request,
        view=view,
    )


def _table(spectra: Any, signals: int, size: float, conjugate: bool, measured: Measured) -> np.ndarray:
    """Each branch belongs to one kick. `size` was divided out of them."""
    count, kicks, points, _ = measured.values.shape
    pairs, watched = np.split(measured.values, [signals * kicks], axis=3)
    c = size * np.einsum("nktsk->nst", pairs.reshape(count, kicks, points, signals, kicks))
    return np.concatenate([spectra(c.conj() if conjugate else c, measured.times), watched[:, 0]], axis=2)


def with_spectra(broadening: float, centre: float, functions: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From (trajectory, function, time) to a table of the functions, and of each one's spectrum in PADDING columns."""
    c = functions * np.exp(-broadening * times)
    spectra = transforms.transform(np.nan_to_num(c), times, centre)
    return np.concatenate([c, spectra.reshape(len(c), c.shape[1] * PADDING, len(times))], axis=1).swapaxes(1, 2)


def columns_for(judged: dict[str, bool], watched: Sequence[str] = ()) -> Columns:
    """Those of `with_spectra`, from the name of each function and whether it is judged. The `watched` ones follow."""
    names = [*judged, *(f"{name}/{i}" for name in judged for i in range(PADDING)), *watched]
    return Columns(names, [name not in judged for name in names], [judged.get(name, False) for name in names])


def with_marker(model: Model, levels: int = 2) -> Model:
    state = states.with_empty_sites(model.state, [levels])
    return replace(model, state=state, dims=None, positions=None, vibrations=(), observables={"none": Operator()})


def _size(operator: Operator) -> float:
    return float(np.linalg.norm(operators.strengths(operator))) or 1.0


def _samples_anyway(model: Model) -> bool:
    """Disorder needs an average. A warm bath is then far cheaper as noise than as a deep hierarchy."""
    kinds = {(bath.spectrum, bath.temperature) for bath in model.baths}
    warm = any(2 * temperature > spectrum.quantile(0.5) > 0 for spectrum, temperature in kinds)
    return warm and any(static.sigma for static in model.disorder)

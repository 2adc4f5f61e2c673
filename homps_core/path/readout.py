"""What is read from a trajectory. The engine measures operators, and a Readout makes columns of numbers from that.

The columns are what a run averages. `observables` is the readout of `solve`, and each kind of spectrum has another.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

from homps_core.model.operators import Integral, Operator, Ratio, is_hermitian, on_site, strengths
from homps_core.path import reduction
from homps_core.path.equation import Equation
from homps_core.path.reduction import Frame
from homps_core.path.stages import Stage
from models import Model


@dataclass(frozen=True)
class Columns:
    """The names and kinds of the numbers that each trajectory gives at each time."""

    names: list[str]
    real: list[bool]
    judged: list[bool]  # whether the tolerance and the target error refer to it
    ratios: list[str] = field(default_factory=list)  # these are followed by "name/count" and by the sum of the two
    caveats: dict[str, str] = field(default_factory=dict)  # what whoever reads a column has to be told
    own_size: list[str] = field(default_factory=list)  # these have no natural scale, and only their bias is judged

    @property
    def observables(self) -> list[str]:
        """The names, without the two that each ratio adds at the end."""
        return self.names[: len(self.names) - 2 * len(self.ratios)]


class Measured(NamedTuple):
    """What the engine has measured on some trajectories, in the frame at rest."""

    times: np.ndarray  # since the last kick; an operator that turns in the frame is taken to follow the longest wait
    values: np.ndarray  # (trajectory, branch, time, operator)
    components: np.ndarray  # of the initial state: the one in which each trajectory started


@dataclass(frozen=True, eq=False, kw_only=True)
class Readout:
    """Workers get a copy, so it must pickle."""

    columns: Columns
    table: Callable[[Measured], np.ndarray]  # gives (trajectory, time, column)
    operators: Sequence[Operator]
    frame: Frame  # in which the model is propagated
    stages: Sequence[Stage] = (Stage(),)
    loss: Operator = Operator()  # Σ Γ L†L of the decays that need no noise
    without_noise: bool = False  # whether the average over the noise is the linear trajectory without noise
    every_step: bool = False  # whether the table needs every step, and not only the output times
    least_size: Any = 1.0  # of each judged column: the tolerance is relative to its largest value, or else to this
    full_size: float = 0.0  # what the signal would be if all of Ψ took part, where it may be far less
    request: dict[str, Any] | None = None  # the arguments that define a spectrum,
    view: dict[str, Any] = field(default_factory=dict)  # and what its result needs to show it

    @property
    def wait(self) -> float:
        """The longest time before the last stage."""
        return sum(stage.stops[-1] for stage in self.stages[:-1])

    @property
    def kicks(self) -> list[Operator]:
        return [kick for stage in self.stages for branch in stage.kicks for kick in branch]


# From a model, its equation and the output times to the model as it is propagated, and its readout.
Reading = Callable[[Model, Equation, np.ndarray], tuple[Model, Readout]]


def primary(names: Iterable[str]) -> list[str]:
    """The observables that a target error and tables refer to: all but a chain's msd, which the populations fix."""
    names = list(names)
    return [name for name in names if name != "msd" or "p0" not in names]


def observables(model: Model, equation: Equation, times: np.ndarray) -> tuple[Model, Readout]:
    """The Reading of a model's own observables."""
    operators = dict(model.observables)
    judged = primary(operators)
    ratios = [name for name, o in operators.items() if isinstance(o, Ratio) and o.varies]
    caveats = {name: o.caveat for name, o in operators.items() if isinstance(o, Ratio) and o.caveat}
    own_size = sorted(operators.keys() - judged - caveats.keys())
    for name in ratios:  # the sum's variance gives the covariance, which the error of the ratio needs
        ratio = operators[name]
        operators |= {f"{name}/count": ratio.count, f"{name}/sum": ratio + ratio.count}
    names = list(operators)
    real = [is_hermitian(operator) for operator in operators.values()]
    columns = Columns(names, real, np.isin(names, judged).tolist(), ratios, caveats, own_size)

    measured = list(operators.values())
    integrated = [i for i, operator in enumerate(measured) if isinstance(operator, Integral)]
    moves = equation.moves()
    frame = Frame(model, moves, measured)
    at_rest = reduction.is_at_rest(model, equation.moves(from_vacuum=True))
    model, sinks = reduction.loss_without_noise(frame.rotated(model), moves, ())
    in_sinks = np.array([[_value_in(sink.levels, operator) for operator in measured] for sink in sinks], complex)
    if sinks:  # then also the weight that is left, and the flux into each sink but the first
        measured += [on_site(0, np.eye(model.dims[0])), *(sink.rate for sink in sinks[1:])]
    return model, Readout(
        columns=columns,
        table=partial(_table, in_sinks, integrated, len(times)),
        operators=measured,
        frame=frame,
        loss=sum((sink.rate for sink in sinks), Operator()),
        without_noise=at_rest,
        every_step=bool(integrated) or len(sinks) > 1,
        least_size=np.array([_least_size(operators[name]) for name in judged]),
    )


def _table(in_sinks: np.ndarray, integrated: list[int], points: int, measured: Measured) -> np.ndarray:
    """`in_sinks` is the value of each observable in each sink, where the weight that a trajectory has lost sits."""
    table, times = measured.values[:, 0], measured.times
    if len(in_sinks):
        table, left, fluxes = np.split(table, in_sinks.shape[1] + np.array([0, 1]), axis=2)
        later = integrate.cumulative_trapezoid(fluxes, times, axis=1, initial=0)
        table = table + (1 - left) * in_sinks[0] + later @ (in_sinks[1:] - in_sinks[0])
    for i in integrated:
        table[:, :, i] = integrate.cumulative_trapezoid(table[:, :, i], times, initial=0)
    return table[:, :: (len(times) - 1) // (points - 1)]


def _value_in(levels: np.ndarray, operator: Operator) -> complex:
    return sum(c * prod(m[levels[j], levels[j]] for j, m in factors) for c, factors in operator.terms)


def _least_size(operator: Operator) -> float:
    """An operator that can never reach 1 is judged against its norm."""
    return 1.0 if isinstance(operator, Integral) else min(sum(strengths(operator)), 1.0) or 1.0

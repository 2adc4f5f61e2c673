"""What a run measures, and how the expectation values of a trajectory become the columns that are averaged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
from scipy import integrate

from homps_core.equation import Equation
from homps_core.operators import Integral, Operator, Ratio, is_hermitian, on_site, strengths
from homps_run import reduction
from homps_run.reduction import Frame
from homps_run.stages import Stage
from models import Model


def primary(names: Iterable[str]) -> list[str]:
    """The observables that tolerances and tables refer to: all but a chain's msd, which the populations fix."""
    names = list(names)
    return [name for name in names if name != "msd" or "p0" not in names]


@dataclass(frozen=True)
class Columns:
    """The names and kinds of the numbers that each trajectory gives at each time."""

    names: list[str]
    real: list[bool]
    judged: list[bool]  # whether the tolerance and the target error refer to it
    ratios: list[str] = field(default_factory=list)  # these are followed by "name/count" and by the sum of the two
    caveats: dict[str, str] = field(default_factory=dict)  # what whoever reads a column has to be told


@dataclass(frozen=True, eq=False, kw_only=True)
class Readout:
    """How to get the columns from a trajectory. Workers get a copy, so it holds no function of the user's."""

    columns: Columns
    parts: list[dict[float, Operator]]  # of each quantity: what the engine measures, by its frequency in the frame
    loss: Operator  # Σ Γ L†L of the decays that need no noise
    every_step: bool = False  # whether a quantity is summed over time
    least_size: Any = 1.0  # of each judged column: the tolerance is relative to its largest value, or else to this
    stages: Sequence[Stage] = (Stage(),)
    without_noise: bool = False  # whether the average over the noise is the linear trajectory without noise
    request: dict[str, Any] | None = None  # the arguments that define a spectrum

    @property
    def wait(self) -> float:
        """The longest time before the last stage."""
        return sum(stage.stops[-1] for stage in self.stages[:-1])

    @property
    def kicks(self) -> list[Operator]:
        return [kick for stage in self.stages for branch in stage.kicks for kick in branch]

    @property
    def operators(self) -> list[Operator]:
        return [operator for parts in self.parts for operator in parts.values()]

    def quantities(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """From (..., time, operator) in the rotating frame to (..., time, quantity) at rest."""
        frequencies = [omega for parts in self.parts for omega in parts]
        if not any(frequencies):
            return values
        starts = np.cumsum([0, *map(len, self.parts[:-1])])
        return np.add.reduceat(values * np.exp(1j * np.outer(times, frequencies)), starts, axis=-1)

    def table(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        """From (trajectory, last leg, output, operator) to (trajectory, time, column), given where each one started."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Observables(Readout):
    """The quantities are the columns, and with loss then the weight that is left and the flux into each later sink."""

    integrated: list[int]  # the columns that are summed over time
    in_sinks: np.ndarray  # (sink, column)

    def table(self, values: np.ndarray, times: np.ndarray, components: np.ndarray) -> np.ndarray:
        outputs = np.linspace(0, times[-1], values.shape[2])
        table = self.quantities(values[:, 0], outputs)
        if len(self.in_sinks):
            table, left, fluxes = np.split(table, len(self.columns.names) + np.array([0, 1]), axis=2)
            later = integrate.cumulative_trapezoid(fluxes, outputs, axis=1, initial=0)
            table = table + (1 - left) * self.in_sinks[0] + later @ (self.in_sinks[1:] - self.in_sinks[0])
        for i in self.integrated:
            table[:, :, i] = integrate.cumulative_trapezoid(table[:, :, i], outputs, initial=0)
        return table[:, :: (len(outputs) - 1) // (len(times) - 1)]


def observables(model: Model, equation: Equation) -> tuple[Model, Readout]:
    """The model as it is propagated, and the readout of its observables."""
    operators = dict(model.observables)
    ratios = [name for name, o in operators.items() if isinstance(o, Ratio) and o.varies]
    for name in ratios:  # the sum's variance gives the covariance, which the error of the ratio needs
        ratio = operators[name]
        operators |= {f"{name}/count": ratio.count, f"{name}/sum": ratio + ratio.count}
    judged = primary(model.observables)
    real = [is_hermitian(operator) for operator in operators.values()]
    caveats = {name: o.caveat for name, o in operators.items() if isinstance(o, Ratio) and o.caveat}
    columns = Columns(list(operators), real, np.isin(list(operators), judged).tolist(), ratios, caveats)

    measured = list(operators.values())
    integrated = [i for i, operator in enumerate(measured) if isinstance(operator, Integral)]
    moves = equation.moves()
    frame = Frame(model, moves, measured)
    at_rest = reduction.is_at_rest(model, equation.moves(from_vacuum=True))
    model, sinks = reduction.plain_loss(frame.rotated(model), moves, ())
    in_sinks = [[_value_in(sink.levels, operator) for operator in measured] for sink in sinks]
    if sinks:
        measured += [on_site(0, np.eye(model.dims[0])), *(sink.rate for sink in sinks[1:])]
    return model, Observables(
        columns=columns,
        parts=[frame.parts(operator) for operator in measured],
        loss=sum((sink.rate for sink in sinks), Operator()),
        every_step=bool(integrated) or len(sinks) > 1,
        least_size=np.array([_least_size(operators[name]) for name in judged]),
        without_noise=at_rest,
        integrated=integrated,
        in_sinks=np.array(in_sinks, complex),
    )


def _value_in(levels: np.ndarray, operator: Operator) -> complex:
    return sum(c * prod(m[levels[j], levels[j]] for j, m in factors) for c, factors in operator.terms)


def _least_size(operator: Operator) -> float:
    """An operator that can never reach 1 is judged against its norm."""
    return 1.0 if isinstance(operator, Integral) else min(sum(strengths(operator)), 1.0) or 1.0

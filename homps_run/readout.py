"""What a run measures, and how the expectation values of a trajectory become the columns that are averaged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import integrate

from homps_core.operators import Integral, Operator, Ratio, charge, is_hermitian, one_site_parts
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


@dataclass(frozen=True, eq=False, kw_only=True)
class Readout:
    """The observables of a model. Workers get a copy, so it holds no function of the user's."""

    columns: Columns
    operators: list[Operator]  # what the engine measures
    frequencies: np.ndarray  # of each operator: what the rotating frame has taken out
    integrated: Sequence[int] = ()  # the operators that are summed over time, and so measured on every step
    scale: float = 1.0  # the least size that the tolerance is relative to
    kicks: Sequence[Operator] = ()  # for a two-time function: each is applied to the state after `wait`
    wait: float = 0.0
    silent: bool = False  # whether the average over the noise is the linear trajectory without noise
    request: dict[str, Any] | None = None  # the arguments that define a two-time function

    def table(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """From (trajectory, kick, output, operator) to (trajectory, time, column)."""
        table = values[:, 0]
        outputs = np.linspace(0, times[-1], table.shape[1])
        if self.frequencies.any():
            table = table * np.exp(1j * np.outer(outputs, self.frequencies))
        for i in self.integrated:
            table[:, :, i] = integrate.cumulative_trapezoid(table[:, :, i], outputs, initial=0)
        return table[:, :: (len(outputs) - 1) // (len(times) - 1)]


def observables(model: Model) -> tuple[Model, Readout]:
    """The model as it is propagated, and the readout of its observables."""
    operators = dict(model.observables)
    ratios = [name for name, o in operators.items() if isinstance(o, Ratio) and (o.varies or model.decays)]
    for name in ratios:  # the sum's variance gives the covariance, which the error of the ratio needs
        ratio = operators[name]
        operators |= {f"{name}/count": ratio.count, f"{name}/sum": ratio + ratio.count}
    judged = set(primary(model.observables))
    real = [is_hermitian(operator) for operator in operators.values()]
    columns = Columns(list(operators), real, [name in judged for name in operators], ratios)

    # Only a decay makes a common site energy matter: its noise would have to resolve the optical frequency.
    measured = list(operators.values())
    frequencies = np.zeros(len(measured))
    if model.decays:
        model, carrier = rotating_frame(model, measured)
        frequencies = np.array([carrier * (charge(operator) or 0) for operator in measured])
    integrated = [i for i, operator in enumerate(measured) if isinstance(operator, Integral)]
    return model, Readout(columns=columns, operators=measured, frequencies=frequencies, integrated=integrated)


def rotating_frame(model: Model, measured: Sequence[Operator]) -> tuple[Model, float]:
    """The model with ω₀N taken out of H, and ω₀, the mean site energy. N is the sum of the sites' level numbers.

    That is exact if only the decays change N, and if each of them and of the `measured` operators changes it by one
    amount q. Such an operator then lacks a factor e^{iqω₀t}. For any other model, ω₀ is 0.
    """
    conserving = [model.hamiltonian, *(part.placed for part in (*model.baths, *model.drives, *model.disorder))]
    definite = [*measured, *(decay.placed for decay in model.decays)]
    if any(charge(o) != 0 for o in conserving) or any(charge(o) is None for o in definite):
        return model, 0.0
    local = one_site_parts(model.hamiltonian)
    carrier = sum((h[1, 1] - h[0, 0]).real for h in local.values() if len(h) > 1) / len(model.dims)
    if not carrier:
        return model, 0.0
    number = Operator(tuple((1.0, ((j, np.diag(np.arange(d)) + 0j),)) for j, d in enumerate(model.dims)))
    return replace(model, hamiltonian=model.hamiltonian - carrier * number), float(carrier)

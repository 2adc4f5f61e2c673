"""What comes back from trajectories: one for the user, or a batch of them for the statistics."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from homps_core.path.last_state import MatrixProduct, Members
from homps_core.path.readout import Columns


class Batch(NamedTuple):
    """Trajectories, each along the first axis."""

    indices: np.ndarray
    finite: np.ndarray  # False for one that diverged
    values: np.ndarray  # (trajectory, time, column)
    psi: np.ndarray  # (trajectory, time, state)
    bonds: np.ndarray  # (trajectory, time, bond)
    shifts: np.ndarray  # (trajectory, step, bath or decay)
    states: np.ndarray  # the last Ψ of each, or None
    logs: np.ndarray  # (trajectory, entry of the log)

    @property
    def or_zeros(self) -> np.ndarray:
        """The values, with zeros for the trajectories that diverged."""
        return self.values if self.finite.all() else np.where(self.finite[:, None, None], self.values, 0)

    def first(self, count: int) -> "Batch":
        return Batch._make(array[:count] for array in self)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One path of the noise, and what the system did on it."""

    index: int
    times: np.ndarray
    values: dict[str, np.ndarray]  # each observable at `times`
    # ψ⁰ as (time, state), or None for a system that can reach thousands of states. Its norm² is the weight of the
    # trajectory in the average: 1, unless there is loss or the equation is the linear one. Only means that are linear
    # in |ψ⁰⟩⟨ψ⁰| are properties of the system; others depend on the noise scheme.
    psi: np.ndarray | None
    # The states that the system can reach, as (state, site), with the level of each site. Site 0 counts fastest, so
    # state j of one exciton has it on molecule j.
    basis: np.ndarray | None
    state: MatrixProduct | Members  # the last Ψ, scaled so that its lowest member is the last ψ⁰
    noise_times: np.ndarray  # the middle of each step
    shift: np.ndarray  # (step, bath): the average of m = ∫α(t − s)⟨L⟩ ds. The non-linear equation sees ξ + m*.
    bond_dimensions: np.ndarray = field(repr=False)
    draw_noise: Callable[[], np.ndarray] = field(repr=False)

    @property
    def bonds(self) -> np.ndarray:
        """Of the MPS, as (time, bond)."""
        return of_an_mps(self.bond_dimensions, isinstance(self.state, MatrixProduct))

    @cached_property
    def noise(self) -> np.ndarray:
        """(step, column): the average of ξ = Z* for each bath and each decay, and then any thermal noise y.

        The ξ of a bath with thermal noise includes −iy*.
        """
        return self.draw_noise()


def of_an_mps(bonds: np.ndarray, is_mps: bool) -> np.ndarray:
    """The bonds, with a warning for the caller of a property if there are none."""
    if not is_mps:
        warnings.warn("the direct hierarchy has no bonds; for those of an MPS, run with method='mps'", stacklevel=3)
    return bonds


class Curves(dict[str, Any]):
    """Values by name. One that may mislead warns whoever asks for it, and nobody else."""

    caveats: dict[str, str] = {}
    category: type[Warning] = UserWarning

    def __getitem__(self, name: str) -> Any:
        if name in self.caveats:
            warnings.warn(self.caveats[name], self.category, stacklevel=2)
        return super().__getitem__(name)


def named(columns: Columns, table: np.ndarray, is_divided: bool = False) -> Curves:
    """From (..., column) to arrays by name, real where they can be, and with each ratio divided out."""
    arrays = np.moveaxis(table, -1, 0)
    found = {name: a.real if real else a for name, a, real in zip(columns.names, arrays, columns.real, strict=True)}
    for name in columns.ratios:
        count, _ = found.pop(f"{name}/count"), found.pop(f"{name}/sum")
        if not is_divided:
            found[name] = np.divide(found[name], count, out=np.zeros_like(count), where=count != 0)
    curves = Curves(found)
    curves.caveats = columns.caveats
    return curves

"""What `homps.trajectory` takes besides an engine and the signals: a stretch of time, a memory, and a record."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from homps_core.path.equation import rings, swing

SMOOTHED_OVER = 0.05  # the share of the whole duration that the running mean of ln ‖Ψ‖/‖ψ⁰‖ looks back
SIZE_MARGIN = 100  # ψ⁰ is a random projection of the state, and is that much smaller than usual for moments only
MODE = np.dtype(
    [("bath", "i8"), ("size", "f8"), ("displaced", "f8")]
    + [(name, "c16") for name in ("decay", "phi1", "d_phi1", "d_phi2", "d_phi3")]
)
# What the trajectory counts for in the average; a running mean of ln ‖Ψ‖/‖ψ⁰‖; and at how many times of the present
# stretch the state has been measured.
STATUS = np.dtype([("weight", "f8"), ("log_size", "f8"), ("measured", "i8")])


class Feedback(NamedTuple):
    """What the non-linear equation needs to turn the history of each ⟨L⟩ into fields. Empty for the linear one."""

    deltas: np.ndarray  # δ of each bath
    modes: np.ndarray  # of each mode: its bath, |d|, 1 if it is displaced, e^{−ν dt}, φ₁, and d dt times φ₁, φ₂ and φ₃


def _feedback(fits: Sequence[Any], dt: float) -> Feedback:
    """The φ_k(−ν dt) integrate e^{−νt} against 1, t and t² over a step. They are a row of a small exponential."""
    known: dict[complex, np.ndarray] = {}
    modes = []
    for j, fit in enumerate(fits):
        for k, (d, nu) in enumerate(zip(fit.d, fit.nu, strict=True)):
            if nu not in known:
                known[nu] = linalg.expm(np.eye(4, k=1) - np.diag([nu * dt, 0, 0, 0]))[0]
            modes.append((j, abs(d), k in fit.displaced, *known[nu][:2], *(d * dt * known[nu][1:])))
    return Feedback(np.array([fit.delta for fit in fits], complex), np.array(modes, MODE))


class Memory(NamedTuple):
    means: np.ndarray  # each ⟨L⟩ and then the rate of loss; empty for the linear equation
    history: np.ndarray  # ⟨L⟩ as (bath, [now, one step ago, two steps ago])
    modes: np.ndarray  # the m_k
    status: np.ndarray  # one record

    def continued(self) -> "Memory":
        """A copy for the next stretch. A kick may come between the two, so ⟨L⟩ has no history there."""
        status = self.status.copy()
        status["measured"] = 0
        return Memory(self.means.copy(), self.history.copy(), self.modes.copy(), status)


def new_memory(feedback: Feedback) -> Memory:
    baths = len(feedback.deltas)
    means, history = np.zeros(baths + 1 if baths else 0, complex), np.zeros((baths, 3), complex)
    return Memory(means, history, np.zeros(len(feedback.modes), complex), np.array([(1, 0, 0)], STATUS))


class Record(NamedTuple):
    values: np.ndarray  # (output time, observable)
    bonds: np.ndarray  # (output time, bond)
    psi: np.ndarray  # ψ⁰ as (output time, state), with no columns unless it is asked for
    shifts: np.ndarray  # m as (step, bath), with no rows unless it is asked for
    log: np.ndarray
    most_work: float  # the trajectory ends early once it has spent this many operations

    def without_outputs(self) -> "Record":
        """For a stage before the last."""
        empty = (np.zeros((2, 0), array.dtype) for array in (self.values, self.bonds, self.psi))
        return Record._make([*empty, self.shifts[:0], self.log, self.most_work])


class Stretch(NamedTuple):
    """What steps of one length need besides their engine."""

    dt: float
    feedback: Feedback
    largest_log_size: float  # see `homps.has_run_away`
    smoothing: float  # the share of the present step in the running mean of ln ‖Ψ‖/‖ψ⁰‖
    field_count: int = 0
    opening: np.ndarray = np.ones(1)  # the shares of dt in which the first step is taken


def new_stretch(fits: Sequence[Any], sizes: Sequence[float], dt: float, duration: float) -> Stretch:
    """For baths whose L have these `sizes`. The linear equation takes no `fits`.

    Only modes that ring make a hierarchy run away. A coherent state with displacement β has ‖Ψ‖/‖ψ⁰‖ = exp(|β|²/2).
    """
    largest = np.inf
    if any(rings(fit.nu).any() for fit in fits):
        squares = (
            size**2 * np.abs(fit.d) @ swing(fit.nu, duration) ** 2 for fit, size in zip(fits, sizes, strict=False)
        )
        largest = float(np.log(SIZE_MARGIN) + sum(squares) / 2)
    return Stretch(dt, _feedback(fits, dt), largest, min(dt / (SMOOTHED_OVER * duration), 1.0))

"""The equation of motion, ∂Ψ = G(t) Ψ, in the form that both the MPS and direct HOPS take.

    G = −iH + Σ_baths [ L (ξ + m* + 2 Re δ ⟨L†⟩) − δ L†L
                        + Σ_k ( −ν_k b_k†b_k + (d_k/√|d_k|) L b_k† − √|d_k| (L† − ⟨L†⟩) b_k ) ]
    ṁ_k = −ν_k m_k + d_k ⟨L⟩,  m = Σ m_k

This is −i times the paper's Eq. 11, with its non-linear replacements. The linear equation drops m and ⟨L†⟩.
All that depends on time is a number, called a field, times an operator on one site or mode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fitting import Decomposition
from homps_core.jit import leaf
from homps_core.operators import Term
from models import Model


class Equation(NamedTuple):
    """G = Σ terms + Σ_i fields[i] O_i, on a row in which each system site is followed by its baths' modes."""

    dims: list[int]
    sites: np.ndarray  # where each system site stands in the row
    terms: list[Term]
    operators: list[tuple[int, np.ndarray]]  # (position, O_i) for i = 1, 2, ...; fields[0] is always 1
    feedback: "Feedback"


class Feedback(NamedTuple):
    """What the non-linear equation needs to turn the history of each ⟨L⟩ into fields."""

    friction: np.ndarray  # 2 Re δ of each bath; empty for the linear equation
    bath: np.ndarray  # of each mode
    field: np.ndarray  # the field that multiplies each mode's √|d| b
    weights: np.ndarray  # of each mode: e^{−x}, φ₁, and d dt (φ₁, φ₂, φ₃), with x = ν dt and φ_k = φ_k(−x)


def assemble(
    model: Model,
    decompositions: Sequence[Decomposition],
    signals: Sequence[tuple[int, np.ndarray]],
    levels: int,
    dt: float,
    linear: bool,
) -> Equation:
    """Field j + 1 multiplies bath j's L. The (site, operator) of each of the `signals` follows, then the modes."""
    counts = np.bincount([b.site for b in model.baths], [len(f.d) for f in decompositions], len(model.dims))
    sites = np.r_[0, np.cumsum(1 + counts.astype(int))]
    dims = np.full(sites[-1], levels)
    dims[sites[:-1]] = model.dims
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    number = lower.T @ lower

    terms: list[Term] = [(-1j * c, tuple((sites[j], m) for j, m in f)) for c, f in model.hamiltonian.terms]
    operators = [(sites[j], matrix) for j, matrix in [(b.site, b.operator) for b in model.baths] + list(signals)]
    free, modes = sites[:-1] + 1, []
    for j, (bath, fit) in enumerate(zip(model.baths, decompositions, strict=True)):
        here, coupling, adjoint = sites[bath.site], bath.operator, bath.operator.conj().T
        terms.append((-fit.delta, ((here, adjoint @ coupling),)))
        for d, nu in zip(fit.d, fit.nu, strict=True):
            mode, root = free[bath.site], np.sqrt(abs(d))
            free[bath.site] += 1
            terms.append((-nu, ((mode, number),)))
            terms.append((d / root, ((here, coupling), (mode, lower.T))))
            terms.append((-root, ((here, adjoint), (mode, lower))))
            if not linear:
                operators.append((mode, root * lower))
                modes.append((j, len(operators), d, nu))

    bath_of, field_of, d, nu = np.reshape(modes, (-1, 4)).T
    rates, which = np.unique(nu, return_inverse=True)
    phi = np.array([linalg.expm(np.eye(4, k=1) - np.diag([x * dt, 0, 0, 0]))[0] for x in rates], complex)
    phi = phi.reshape(-1, 4)[which]
    friction = np.array([] if linear else [2 * fit.delta.real for fit in decompositions], float)
    weights = np.ascontiguousarray(np.c_[phi[:, :2], (d * dt)[:, None] * phi[:, 1:]])
    feedback = Feedback(friction, bath_of.real.astype(int), field_of.real.astype(int), weights)
    return Equation(dims.tolist(), sites[:-1], terms, operators, feedback)


@leaf
def update_fields(
    feedback: Feedback,
    step: int,
    signals: np.ndarray,
    means: np.ndarray,
    history: np.ndarray,
    memory: np.ndarray,
    fields: np.ndarray,
) -> None:
    """Set `fields` to their averages over the coming step, given each ⟨L⟩ at its start in `means`.

    Holding ⟨L⟩ fixed would be first order, so it is extrapolated from `history` (bath, [now, before, earlier]).
    `memory` holds the m_k, and is brought up to the start of the step.
    """
    fields[0] = 1
    for i in range(signals.shape[1]):
        fields[1 + i] = signals[step, i]
    for j in range(len(feedback.friction)):
        if step == 0:
            history[j, 0] = history[j, 1] = means[j]
        elif step == 1:  # continue the straight line backwards
            history[j, 1] = 2 * history[j, 0] - means[j]
        history[j, 0], history[j, 1], history[j, 2] = means[j], history[j, 0], history[j, 1]
        fields[1 + j] += feedback.friction[j] * np.conj(_step_average(history, j))
    for k in range(len(feedback.bath)):
        j, w = feedback.bath[k], feedback.weights
        now, before, coming = history[j, 0], history[j, 1], _step_average(history, j)
        if step > 0:
            memory[k] = w[k, 0] * memory[k] + w[k, 2] * before + w[k, 3] * (now - before)
        fields[1 + j] += np.conj(w[k, 1] * memory[k] + w[k, 3] * now + w[k, 4] * 2 * (coming - now))
        fields[feedback.field[k]] = np.conj(coming)


@leaf
def _step_average(history: np.ndarray, j: int) -> complex:
    return (23 * history[j, 0] - 16 * history[j, 1] + 5 * history[j, 2]) * (1 / 12)

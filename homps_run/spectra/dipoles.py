"""Transition dipoles: their operators, their weights in each signal, and their average over orientations."""

from typing import Any

import numpy as np

from homps_core import checks
from homps_core.model import states
from homps_core.model.operators import Operator

INDEPENDENT = 1e-9  # the relative remainder below which one pattern of dipoles follows from the others
# The probe's directions, in a frame whose first axis is the pump's. The magic angle is the mean of all three.
POLARIZATIONS = {"parallel": [0], "perpendicular": [1, 2], "magic": [0, 1, 2]}
GOLDEN = (1 + np.sqrt(5)) / 2


def checked_dipoles(dipoles: Any, n: int) -> np.ndarray:
    """As (site, 1) or (site, 3)."""
    if dipoles is None:
        return np.ones((n, 1))
    mu = checks.real_array("dipoles", dipoles)
    if mu.shape not in ((n,), (n, 1), (n, 3)):
        raise ValueError(f"dipoles has shape {mu.shape}; for {n} molecules it must be ({n},) or ({n}, 3)")
    if not mu.any():
        raise ValueError("all dipoles are zero, so there is no spectrum")
    return mu.reshape(n, -1)


def signal_weights(mu: np.ndarray, positions: np.ndarray | None, axis: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The W of each signal Σ W_jk ⟨a_j a_k†⟩, and orthonormal columns that span them all.

    Circular dichroism has W = (r_j − r_k)·(μ_j × μ_k), and linear dichroism is parallel less perpendicular.
    """
    weights = {"correlation": mu @ mu.T}
    patterns = mu / np.linalg.norm(mu)
    if (positions is not None or axis is not None) and mu.shape[1] != 3:
        raise ValueError("dichroism needs the directions of the dipoles; give them with shape (n, 3)")
    if positions is not None:
        if positions.shape[1] > 3:
            raise ValueError(f"positions has {positions.shape[1]} coordinates; circular dichroism takes up to 3")
        r = np.pad(positions - positions.mean(axis=0), ((0, 0), (0, 3 - positions.shape[1])))
        magnetic = np.cross(r, mu)
        weights["circular_dichroism"] = magnetic @ mu.T + mu @ magnetic.T
        patterns = np.c_[patterns, magnetic / (np.linalg.norm(magnetic) or 1)]
    if axis is not None:
        direction = checks.real_array("axis", axis)
        if direction.shape != (3,) or not direction.any():
            raise ValueError(f"axis has shape {direction.shape}; it must be three numbers, not all zero")
        along = mu @ direction / np.linalg.norm(direction)
        weights["linear_dichroism"] = 1.5 * np.outer(along, along) - 0.5 * mu @ mu.T
    return weights, states.orthonormal(patterns, INDEPENDENT)


def on_all_sites(amplitudes: np.ndarray, matrix: np.ndarray) -> Operator:
    return Operator(tuple((c, ((j, matrix),)) for j, c in enumerate(amplitudes)))


def orientations(dipoles: np.ndarray, polarization: str) -> tuple[np.ndarray, np.ndarray]:
    """Directions of the pump and of the probe, as rows. Their plain mean is the exact isotropic average.

    The pump lies along the six axes of an icosahedron, which average any product of four cosines exactly.
    """
    if not isinstance(polarization, str) or polarization not in POLARIZATIONS:
        raise ValueError(f"polarization is {polarization!r}; it must be one of {', '.join(POLARIZATIONS)}")
    if dipoles.shape[1] == 1:
        if polarization != "parallel":
            raise ValueError(f"{polarization} polarization needs the dipoles' directions; give them with shape (n, 3)")
        return np.ones((1, 1)), np.ones((1, 1))
    pairs = []
    for turn in range(3):
        for sign in (1, -1):
            axis, across = np.roll([0, sign, GOLDEN], turn) / np.hypot(1, GOLDEN), np.roll([1.0, 0, 0], turn)
            frame = axis, across, np.cross(axis, across)
            pairs += [(axis, frame[i]) for i in POLARIZATIONS[polarization]]
    pumps, probes = np.swapaxes(pairs, 0, 1)
    return pumps, probes

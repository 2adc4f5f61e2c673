"""Where the molecules of a chain stand: couplings, neighbours and displacements."""

from typing import Any

import numpy as np

from homps_core import checks

SHAPES = ("nearest", "dipole", "ring")
NOTICEABLE = 0.1  # of the strongest coupling; weaker ones say nothing about the shape
NO_WEAKER = 0.9  # on a line, coupling falls with distance by more than this factor
SAME_SHELL = 1.2  # neighbours lie within this many times the least distance; a square's diagonal does not


def checked(positions: Any, n: int) -> np.ndarray | None:
    """Positions as (site, coordinate), if any are given."""
    if positions is None:
        return None
    points = checks.real_array("positions", positions)
    if points.ndim not in (1, 2) or len(points) != n or not points.size:
        raise ValueError(f"positions has shape {points.shape}; for {n} sites it must be ({n},) or ({n}, d)")
    return points.reshape(n, -1)


def separations(n: int, ring: bool = False) -> np.ndarray:
    steps = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return np.minimum(steps, n - steps) if ring else steps


def couplings(shape: str, n: int) -> np.ndarray:
    """V_jk for one of the SHAPES, with 1 between neighbours."""
    steps = separations(n, shape == "ring")
    return (steps > 0 if shape == "dipole" else steps == 1) / np.maximum(steps, 1.0) ** 3


def is_line(matrix: np.ndarray) -> bool:
    """False if some distant sites are coupled about as strongly as nearer ones, or more."""
    strongest = np.array([np.abs(matrix.diagonal(k)).max() for k in range(1, len(matrix))])
    far, weakest_nearer = strongest[1:], np.minimum.accumulate(strongest)[:-1]
    return not np.any((far > NOTICEABLE * strongest.max(initial=0)) & (far >= NO_WEAKER * weakest_nearer))


def neighbours(matrix: np.ndarray, positions: np.ndarray | None, ring: bool) -> list[list[int]]:
    """The ordered pairs of neighbours: the nearest in space, else along the line or ring, else all coupled ones."""
    n = len(matrix)
    if positions is not None:
        distance = np.linalg.norm(positions[:, None] - positions, axis=2) + np.diag(np.full(n, np.inf))
        near = distance <= SAME_SHELL * distance.min(axis=1)
        near = near | near.T
    elif ring or is_line(matrix):
        near = separations(n, ring) == 1
    else:
        near = matrix != 0
    return np.argwhere(near & ~np.eye(n, dtype=bool)).tolist()


def squared_displacements(occupation: np.ndarray, positions: np.ndarray | None, ring: bool) -> np.ndarray:
    """|r_j − r₀|² around the mean position r₀ of `occupation`. On a ring it is taken the short way round."""
    n = len(occupation)
    if ring and positions is None:
        centre = np.angle(occupation @ np.exp(2j * np.pi * np.arange(n) / n)) * n / (2 * np.pi)
        return ((np.arange(n) - centre + n / 2) % n - n / 2) ** 2
    points = np.arange(n)[:, None] if positions is None else positions
    return np.sum((points - np.average(points, axis=0, weights=occupation)) ** 2, axis=1)

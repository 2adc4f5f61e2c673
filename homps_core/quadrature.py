"""Replace a continuous spectrum by a few sharp lines in each frequency bin (Gauss quadrature).

n lines reproduce a bin's first 2n moments, whatever peak, edge or singularity lies inside it.
Both the noise and the fit are built on these lines.
"""

from collections.abc import Callable, Sequence

import numpy as np

Density = Callable[[np.ndarray], np.ndarray]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
ACCURACY = 1e-8  # of a panel, relative to its bin
MAX_HALVINGS = 44  # only rounding noise is rough this deep,
MAX_PANELS = 100_000  # or in this many places
QUARTERINGS = 70  # of the first bin towards ω = 0, enough for a singularity as strong as ω^−0.9


def panels(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights, one row for each interval."""
    half = (upper - lower)[:, None] / 2
    return lower[:, None] + half * (1 + NODES), half * WEIGHTS


def sample(density: Density, edges: np.ndarray, features: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Points and masses that resolve `density` from edges[0] = 0 to edges[-1], by bisection."""
    towards_zero = edges[1] * 4.0 ** -np.arange(1, QUARTERINGS)
    cuts = np.unique(np.r_[edges, towards_zero, [w for w in features if 0 < w < edges[-1]]])
    lower, upper = cuts[:-1], cuts[1:]
    points, masses = [], []

    def integrate(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, weight = panels(a, b)
        return x, weight * density(x.ravel()).reshape(x.shape)

    for level in range(MAX_HALVINGS + 1):
        middle, bins = (lower + upper) / 2, np.searchsorted(edges, lower, "right") - 1
        x, mass = integrate(lower, upper)
        finer = integrate(lower, middle)[1].sum(1) + integrate(middle, upper)[1].sum(1)
        if level == 0:
            allowed = ACCURACY * np.bincount(bins, np.abs(finer), len(edges)) + 1e-200
        rough = np.abs(mass.sum(1) - finer) > allowed[bins]
        if level == MAX_HALVINGS or rough.sum() > MAX_PANELS:
            rough[:] = False
        points.append(x[~rough].ravel())
        masses.append(mass[~rough].ravel())
        if not rough.any():
            break
        lower, upper = np.r_[lower[rough], middle[rough]], np.r_[middle[rough], upper[rough]]
    return np.concatenate(points), np.concatenate(masses)


def lines(density: Density, edges: np.ndarray, features: Sequence[float], n: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights of the n-point Gauss rule of `density` ≥ 0 in each bin (Golub-Welsch)."""
    points, mass = sample(density, edges, features)
    count = len(edges) - 1
    bins = np.clip(np.searchsorted(edges, points, "right") - 1, 0, count - 1)
    x = (points - edges[bins]) / np.diff(edges)[bins]
    total = np.bincount(bins, mass, count)

    # The Lanczos recursion, for all bins at once.
    jacobi = np.zeros((count, n + 1, n + 1))
    vector, behind = np.sqrt(mass / np.maximum(total, 1e-300)[bins]), np.zeros_like(x)
    for k in range(n):
        jacobi[:, k, k] = np.bincount(bins, x * vector**2, count)
        rest = (x - jacobi[bins, k, k]) * vector - behind
        norm = np.sqrt(np.bincount(bins, rest**2, count))
        norm[norm < 1e-10] = 0  # fewer than n lines describe this bin already
        jacobi[:, k + 1, k] = norm
        vector, behind = rest / np.where(norm > 0, norm, np.inf)[bins], norm[bins] * vector
    nodes, vectors = np.linalg.eigh(jacobi[:, :n, :n])
    frequencies = edges[:-1, None] + np.diff(edges)[:, None] * np.maximum(nodes, 1e-15)
    return frequencies.ravel(), (total[:, None] * vectors[:, 0] ** 2).ravel()

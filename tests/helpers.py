"""Right answers that owe nothing to the code under test, and a few shortcuts."""

import os
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
from scipy.linalg import expm

import homps

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
QUICK = "--t-max 2 --dt 0.1 --modes 1 --n-max 8 --cutoff 1e-3"
HOT = homps.debye(0.5, 0.25)
TWO_PEAK = homps.exponentials([0.5, 0.5], [0.2 + 1j, 0.2 + 2j])


def solve(model, t_max, trajectories, points=21, seed=1, **settings):
    return homps.solve(
        model, t_max, trajectories, points=points, seed=seed, settings=homps.Settings(**settings), progress=False
    )


def propagator(model, t_max, points, seed=0, fits=None, **settings):
    return homps.propagator(model, t_max, points, homps.Settings(**settings), fits, seed=seed)


def python(*arguments, cwd=None, **environment):
    """Another interpreter, which finds this checkout after the working folder."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, errors="replace", timeout=240
    )


def lindblad(h, jumps, rho, times):
    """ρ(t) from the dense master equation."""
    one = np.eye(len(h))
    effective = -1j * h - sum(jump.conj().T @ jump for jump in jumps) / 2
    generator = np.kron(effective, one) + np.kron(one, effective.conj()) + sum(np.kron(j, j.conj()) for j in jumps)
    return np.array([expm(generator * t) @ np.ravel(rho) for t in times]).reshape(-1, *one.shape)


def populations(result, part="mean"):
    return np.column_stack([values for name, values in getattr(result, part).items() if name[0] == "p"])


def table(name):
    return np.loadtxt(homps.TABLES / f"{name}.csv", delimiter=",", skiprows=2)


def assert_agrees(mean, error, exact, most_error):
    """Within 4 standard errors + 0.005, where the errors are small enough for that to mean something."""
    assert np.abs(error).max() <= most_error
    assert np.max(np.abs(mean - exact) - 4 * np.abs(error)) <= 0.005


def random_matrix(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_hermitian(rng, n):
    matrix = random_matrix(rng, n, n)
    return (matrix + matrix.conj().T) / 4


def embed(factors, dims):
    return reduce(np.kron, [dict(factors).get(site, np.eye(d)) for site, d in enumerate(dims)])


def dense(terms, dims):
    return sum((c * embed(factors, dims) for c, factors in terms), np.zeros((np.prod(dims),) * 2))


def lineshape(density, temperature, t):
    """g(t) = ∫∫α by the midpoint rule in x = √ω, which tames sub-Ohmic densities."""

    def integrand(x):
        w = x * x
        coth = 1 / np.tanh(w / (2 * temperature)) if temperature else 1
        return 2 * x * density(w) / (np.pi * w**2) * (2 * coth * np.sin(w * t / 2) ** 2 + 1j * (np.sin(w * t) - w * t))

    near = 20 / 100_000 * integrand((np.arange(100_000) + 0.5) * 20 / 100_000).sum()
    u = (np.arange(1000) + 0.5) / 1000  # 400/ω, for the tail, where the oscillating terms have died out
    return near + np.mean(density(400 / u) * (1 / 400 - 1j * t / u)) / np.pi

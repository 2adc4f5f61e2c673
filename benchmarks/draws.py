"""Small random problems with exact answers, at settings of which some are stated too coarsely.

A run is honest if it is as right as it says, or warns of the setting that was stated, or stops and names a way out.
With no stated setting it must be right, and must neither warn of a bias nor state a large one.
"""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import homps
from benchmarks.problems import dephasing, lineshape

POINTS, LEVELS, SIGMAS = 9, 14, 4
TIERS = 300  # of HEOM
LARGE_BIAS = 0.05
SETTING = re.compile(r"\b(dt|modes|cutoff|n_max|depth|max_bond|method|vibration)=")
COARSE: list[dict[str, Any]] = [{}, {}, {"dt": 10}, {"modes": 1}, {"cutoff": 0.2}, {"n_max": 1}, {"n_max": 3}]


class Draw(NamedTuple):
    label: str
    run: Callable[..., Any]  # takes the options of `solve`
    read: Callable[[Any], tuple[np.ndarray, np.ndarray]]  # the curve of a result, and its standard error
    exact: np.ndarray


def _bath(rng: np.random.Generator) -> tuple[homps.Spectrum, float]:
    if rng.random() < 0.2:
        reorganization, gamma, temperature = _strong_and_slow(rng)
        return homps.debye(2 * reorganization, gamma), temperature
    strength, frequency = rng.uniform(0.05, 0.6), rng.uniform(0.5, 3)
    spectra = [
        homps.debye(2 * strength, frequency / 2),
        homps.ohmic(strength, frequency, rng.choice([0.5, 1, 3])),
        homps.brownian(strength * frequency, frequency, rng.choice([0.03, 0.3]) * frequency),
        homps.undamped(strength * frequency**2, frequency),
    ]
    return spectra[rng.integers(len(spectra))], float(rng.choice([0, 0.3, 1]))


def _strong_and_slow(rng: np.random.Generator) -> tuple[float, float, float]:
    """λ, γ and T of a Debye bath with λ/γ from 3 to 100, which is warm enough to need no Matsubara mode."""
    reorganization = rng.uniform(1, 3)
    gamma = reorganization / 10 ** rng.uniform(0.5, 2)
    return reorganization, gamma, max(reorganization / 4, 10 * gamma)


def _monomer(rng: np.random.Generator, times: np.ndarray) -> Draw:
    spectrum, temperature = _bath(rng)
    run = partial(homps.absorption, homps.chain(1, spectrum, temperature), times[-1])
    return Draw("a monomer's absorption", run, _correlation, np.exp(-lineshape(spectrum, temperature, times)))


def _dephasing(rng: np.random.Generator, times: np.ndarray) -> Draw:
    spectrum, temperature = _bath(rng)
    run = partial(homps.solve, dephasing(spectrum, temperature), times[-1])
    return Draw("dephasing", run, partial(_mean, "coherence"), np.exp(-lineshape(spectrum, temperature, times)) / 2)


def _with_a_mode(rng: np.random.Generator) -> tuple[homps.Model, Any, Any]:
    """A dimer with one mode on its first molecule, and the H and the jump operator of both together."""
    gap, hopping, frequency = rng.normal(), rng.uniform(0.2, 1), rng.uniform(0.7, 3)
    d, width = rng.uniform(0.05, 0.7) * frequency**2, rng.choice([0, 0.05, 0.4]) * frequency
    bath = homps.exponentials(d, width + 1j * frequency)
    model = homps.chain(2, [bath, None], hopping=hopping, energies=[gap, 0], start=0)
    b = np.diag(np.sqrt(np.arange(1, LEVELS)), 1)
    h = np.kron([[gap, hopping], [hopping, 0]], np.eye(LEVELS)) + frequency * np.kron(np.eye(2), b.T @ b)
    return model, h + d**0.5 * np.kron(np.diag([1, 0]), b + b.T), (2 * width) ** 0.5 * np.kron(np.eye(2), b)


def _dimer_absorption(rng: np.random.Generator, times: np.ndarray) -> Draw:
    model, h, jump = _with_a_mode(rng)
    bright = np.kron([0.8, 0.6], np.eye(LEVELS)[0]) + 0j
    path = expm_multiply(-1j * h - jump.T @ jump / 2, bright, start=0, stop=times[-1], num=POINTS)
    run = partial(homps.absorption, model, times[-1], [0.8, 0.6])
    return Draw("a dimer's absorption", run, _correlation, path @ bright)


def _dimer(rng: np.random.Generator, times: np.ndarray) -> Draw:
    model, h, jump = _with_a_mode(rng)
    half, one = sparse.csr_array(-1j * h - jump.T @ jump / 2), sparse.eye_array(len(h))
    generator = sparse.kron(half, one) + sparse.kron(one, half.conj()) + sparse.kron(jump, jump)
    path = expm_multiply(generator.tocsr(), np.eye(1, len(h) ** 2)[0] + 0j, start=0, stop=times[-1], num=POINTS)
    exact = np.einsum("tii->ti", path.reshape(POINTS, *h.shape))[:, :LEVELS].sum(axis=1).real
    return Draw("a dimer's transfer", partial(homps.solve, model, times[-1]), partial(_mean, "p0"), exact)


def _transfer(rng: np.random.Generator, times: np.ndarray) -> Draw:
    """In a strong, slow bath. The answer is HEOM with the Drude mode and a terminator."""
    lam, gamma, temperature = _strong_and_slow(rng)
    coupling = rng.uniform(0.1, 0.5)
    h = np.array([[rng.uniform(0, 2) * lam, coupling], [coupling, lam]])
    model = homps.chain(2, [None, homps.debye(2 * lam, gamma)], temperature, coupling=h, start=0)

    d = lam * gamma * (1 / np.tan(gamma / (2 * temperature)) - 1j)
    left, right = np.kron(np.diag([0, 1]), np.eye(2)), np.kron(np.eye(2), np.diag([0, 1]))
    system = -1j * (np.kron(h, np.eye(2)) - np.kron(np.eye(2), h))
    system -= (2 * lam * temperature - d.real) / gamma * (left - right) ** 2
    b = sparse.diags_array(np.sqrt(np.arange(1, TIERS)), offsets=1)
    generator = sparse.kron(sparse.eye_array(TIERS), system) - gamma * sparse.kron(b.T @ b, np.eye(4))
    generator -= (
        1j * abs(d) ** 0.5 * (sparse.kron(b, left - right) + sparse.kron(b.T, (d * left - np.conj(d) * right) / abs(d)))
    )
    path = expm_multiply(generator.tocsr(), np.eye(1, 4 * TIERS)[0] + 0j, start=0, stop=times[-1], num=POINTS)
    run = partial(homps.solve, model, times[-1])
    return Draw(f"a transfer at λ/γ = {lam / gamma:.0f}", run, partial(_mean, "p0"), path[:, 0].real)


def _correlation(result: Any) -> tuple[np.ndarray, np.ndarray]:
    return result.correlation, result.error


def _mean(name: str, result: Any) -> tuple[np.ndarray, np.ndarray]:
    return result.mean[name], result.error[name]


def outcome(seed: int, target_error: float = 0.02) -> tuple[str, str]:
    """What was drawn; and "right", "warned", "stopped", or else what is wrong."""
    rng = np.random.default_rng(seed)
    times = np.linspace(0, rng.uniform(2, 8), POINTS)
    draw = [_monomer, _dephasing, _dimer_absorption, _dimer, _transfer][rng.integers(5)](rng, times)
    method = str(rng.choice(["hops", "mps", "auto"]))
    choices = COARSE + ([{"depth": 1}, {"depth": 3}] if method == "hops" else [{"max_bond": 1}])
    stated = choices[rng.integers(len(choices))]
    label = f"{draw.label}, {method}, {stated}"

    settings = homps.Settings(method=method, **stated)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", homps.AccuracyWarning)
        try:
            result = draw.run(points=POINTS, settings=settings, target_error=target_error, workers=1, progress=False)
        except homps.RunFailed as failure:
            return label, "stopped" if SETTING.search(str(failure)) else str(failure)
    curve, error = draw.read(result)
    gap = np.max(np.abs(curve - draw.exact) - SIGMAS * np.abs(error))
    named = {name for message in result.warnings for name in SETTING.findall(message)}
    if not stated and (named - {"vibration"} or not result.bias[0] < LARGE_BIAS):
        return label, f"nothing was stated, but its bias is {result.bias[0]:.3f}, and it warns of {result.warnings}"
    if gap <= 2 * result.bias[0] + result.settings.tolerance:
        return label, "right"
    if named & stated.keys():
        return label, "warned"
    return label, f"off by {gap:.3f} beyond the sampling error, at a stated bias of {result.bias[0]:.3f}"

"""Transition dipoles, and the way from a correlation function to its spectrum."""

from typing import Any

import numpy as np
from scipy import fft, special

from homps_core import checks, operators, states
from homps_core.equation import Kick
from homps_core.operators import Operator
from homps_core.sector import MAX_STATES, reached
from homps_core.spectral_density import Spectrum
from homps_run.problem import Problem

PADDING = 8  # frequencies for each time; the spacing is then about a tenth of the narrowest line that can die away
MAP_PADDING = 2  # the same for a two-dimensional spectrum, which is the least that holds all of it
TAIL = 1e-4  # the share of a spectrum that may lie beyond the grid
VISIBLE_SIDEBAND = 0.1  # A map warns if sidebands with more than this share of a line are folded back.
GAUSSIAN_REACH = 5  # standard deviations, within which a line safely falls to that share
INDEPENDENT = 1e-9  # the relative remainder below which one pattern of dipoles follows from the others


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


def frequencies(times: np.ndarray, centre: float, padding: int = PADDING) -> np.ndarray:
    return centre + 2 * np.pi * fft.fftshift(fft.fftfreq(padding * len(times), times[1]))


def transform(correlation: np.ndarray, times: np.ndarray, centre: float) -> np.ndarray:
    """(1/π) Re ∫ C e^{iωt} dt along the last axis, at the `frequencies`.

    As C(−t) = C(t)*, the trapezoid rule errs only by what lies beyond the grid, and by what is left at the end.
    """
    return _integral(correlation, times, PADDING, centre).real / np.pi


def _integral(function: np.ndarray, times: np.ndarray, padding: int, centre: float) -> np.ndarray:
    """∫ f e^{iωt} dt along the last axis, at `frequencies` around the centre."""
    lowest = frequencies(times, centre, padding)[0]
    weights = times[1] * np.exp(1j * lowest * times)
    weights[[0, -1]] /= 2
    return fft.ifft(function * weights, padding * len(times), norm="forward")


def absorptive(
    rephasing: np.ndarray, nonrephasing: np.ndarray, times: np.ndarray, centre: float, padding: int
) -> np.ndarray:
    """(1/2π²) Re ∫∫ (R e^{−iω₁t₁} + N e^{iω₁t₁}) e^{iω₃t₃} dt₁ dt₃, from (..., t₁, t₃) to (..., ω₁, ω₃)."""
    detected = _integral(rephasing, times, padding, centre).conj() + _integral(nonrephasing, times, padding, centre)
    return _integral(detected.swapaxes(-1, -2), times, padding, centre).real.swapaxes(-1, -2) / (2 * np.pi**2)


def _oscillators(spectrum: Spectrum, temperature: float, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights in α(0) of sharp lines that stand for the whole spectrum."""
    omega, weight = spectrum.lines(temperature, edges, 5)
    d, w = np.reshape(spectrum.sharp, (-1, 2)).T
    return np.r_[omega, w], np.r_[weight, d * (1 + 2 * temperature / w)]


def progression(problem: Problem, tail: float) -> float:
    """How far all but a `tail` of a line's vibronic progressions extends."""
    farthest = 0.0
    for (spectrum, temperature), size in problem.sizes.items():
        omega, weight = _oscillators(spectrum, temperature, np.r_[0, problem.bandwidth * np.geomspace(0.1, 1e6, 80)])
        omega = np.r_[omega, [abs(nu) for _, nu in spectrum.terms]]
        weight = np.r_[weight, [abs(d) for d, _ in spectrum.terms]]
        order = np.argsort(-omega)[: np.count_nonzero(omega > 0.1 * problem.bandwidth)]
        huang_rhys = np.cumsum(size**2 * weight[order] / omega[order] ** 2)  # of all modes from each ω up
        quanta = np.where(huang_rhys > tail, np.ceil(special.pdtrik(1 - tail, huang_rhys.clip(tail))).clip(1), 0)
        tails = [(size**2 * abs(d) * nu.real / tail) ** (1 / 3) for d, nu in spectrum.terms]
        farthest = max(farthest, np.max(quanta * omega[order], initial=0), *tails)
    return farthest


def reach(problem: Problem, broadening: float, tail: float) -> float:
    """How far from the carrier all but a `tail` of the spectrum can extend, with its vibronic progressions."""
    deviation = max(problem.widths, default=0) + problem.frequency / 2  # which counts two deviations of the disorder
    gaussian = GAUSSIAN_REACH * np.sqrt(np.log(tail) / np.log(TAIL)) * deviation
    lorentzian = (broadening + problem.decay_rate) / (2 * np.sqrt(tail))
    return gaussian + progression(problem, tail) + lorentzian


def band(problem: Problem) -> float:
    """How far from the carrier the body of the farthest line lies. In the frame, the carrier is at zero."""
    model = problem.model
    moves = [factors for c, factors in model.hamiltonian.terms if c]
    sector = reached(model.state, moves).kicked(
        Kick(problem.readout.stages[-1].kicks[0], False, True), moves, MAX_STATES
    )
    energies = np.linalg.eigvalsh(sector.matrix(model.hamiltonian).toarray())
    disorder = max((static.sigma * operators.spread(static.placed) for static in model.disorder), default=0)
    sidebands = progression(problem, VISIBLE_SIDEBAND)
    return float(np.abs(energies).max() + max(2 * np.hypot(disorder, max(problem.widths, default=0)), sidebands))


def unrelaxed_phase(problem: Problem, times: np.ndarray) -> np.ndarray:
    """How far the phase of one molecule's emission is from that of a bath in equilibrium with the excited state."""
    wait, worst = problem.readout.wait, np.zeros(len(times))
    for (spectrum, _), size in problem.sizes.items():
        highest = min(spectrum.quantile(0.95) + problem.bandwidth, 1e4 / problem.duration)
        omega, weight = _oscillators(spectrum, 0.0, np.linspace(0, highest, 2 + int(highest * problem.duration / 4)))
        terms = np.reshape([term for term in spectrum.terms if term[1]], (-1, 2))
        d, nu = np.r_[weight, terms[:, 0]], np.r_[1j * omega, terms[:, 1]]
        shift = np.expm1(-np.outer(times, nu)) @ (d / nu**2 * np.exp(-nu * wait))
        worst = np.maximum(worst, 2 * size**2 * np.abs(shift.imag))
    return worst

"""Estimates of where a spectrum lies, which say how fine its grid of times must be."""

import numpy as np
from scipy import special

from homps_core.baths.spectral_density import Spectrum
from homps_core.model import operators
from homps_core.path.sector import Sector, from_levels
from homps_core.setup.problem import Problem
from models import undamped

TAIL = 1e-4  # the share of a spectrum that may lie beyond the grid
VISIBLE_SIDEBAND = 0.1  # A map warns if sidebands with more than this share of a line are folded back.
GAUSSIAN_REACH = 5  # standard deviations, within which a line safely falls to that share


def _oscillators(spectrum: Spectrum, temperature: float, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and weights in α(0) of sharp lines that stand for the whole spectrum."""
    omega, weight = spectrum.lines(temperature, edges, 5)
    d, w = np.reshape(spectrum.sharp, (-1, 2)).T
    return np.r_[omega, w], np.r_[weight, d * (1 + 2 * temperature / w)]


def progression(problem: Problem, tail: float) -> float:
    """How far all but a `tail` of a line's vibronic progressions extends."""
    farthest = 0.0
    modes = {undamped(each.huang_rhys * each.frequency**2, abs(each.frequency)) for each in problem.given.vibrations}
    for (spectrum, temperature), size in [*problem.sizes.items(), *(((mode, 0.0), 1.0) for mode in modes)]:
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
    one_exciton = Sector(from_levels(np.eye(problem.given.molecules, dtype=int)), ())
    energies = np.linalg.eigvalsh(one_exciton.matrix(model.hamiltonian).toarray())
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

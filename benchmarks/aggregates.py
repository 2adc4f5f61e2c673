"""Problems of the kind that people bring once HEOM no longer fits. Each function returns a Model, in rad/fs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import homps
from homps import units

cm = units.cm
HERE = Path(__file__).parent


def protein(huang_rhys: float) -> homps.Spectrum:
    """The smooth density of Renger and Marcus, J. Chem. Phys. 116, 9997, with this Huang-Rhys factor."""

    def density(w: np.ndarray) -> np.ndarray:
        shapes = ((0.8, 0.069e-3 * units.eV), (0.5, 0.24e-3 * units.eV))
        j = sum(s / (2 * 5040 * w0**4) * w**3 * np.exp(-np.sqrt(w / w0)) for s, w0 in shapes) / 1.3
        return np.pi * huang_rhys * w**2 * j

    return homps.from_function(density)


def one_mode() -> homps.Spectrum:
    """The bath of Adolphs and Renger, Biophys. J. 91, 2778. The mode's damping is our choice."""
    return protein(0.5) + homps.brownian(0.22 * 180 * cm, 180 * cm, 10 * cm)


def all_modes() -> homps.Spectrum:
    """The protein and 62 measured vibrations, each with a lifetime of 1 ps."""
    width, total = 1 / units.ps, protein(0.29)
    for w, s in np.loadtxt(HERE / "fmo_modes.txt") * [cm, 1]:
        total = total + homps.lorentzian(s * (w**2 + width**2), w, width)
    return total


def fmo(bath: homps.Spectrum, kelvin: float = 77, start: int = 0, **more: Any) -> homps.Model:
    h = homps.read_matrix("fmo_hamiltonian.txt", cm)
    return homps.chain(7, bath, kelvin * units.K, coupling=h, start=start, **more)


def fmo_dipoles() -> np.ndarray:
    return np.loadtxt(homps.TABLES / "fmo_dipoles.txt")


def ring(
    sites: int = 18,
    neighbour: float = 300,
    reorganization: float = 200,
    gamma: float = 100,
    kelvin: float = 300,
    **more: Any,
) -> homps.Model:
    """A ring like LH2's B850, with couplings that fall as 1/r³ between all pairs. The numbers are ours, in cm⁻¹."""
    angle = 2 * np.pi * np.arange(sites) / sites
    at = np.c_[np.cos(angle), np.sin(angle)] / (2 * np.sin(np.pi / sites))
    distance = np.linalg.norm(at[:, None] - at, axis=2) + np.diag(np.full(sites, np.inf))
    bath = homps.debye(2 * reorganization * cm, gamma * cm)
    return homps.chain(
        sites, bath, kelvin * units.K, coupling=neighbour * cm / distance**3, start=0, positions=at, **more
    )


def polariton(molecules: int = 16) -> homps.Model:
    """Molecules in a cavity, which is site 0: Ying, Mondal and Huo, J. Chem. Phys. 161, 064105."""
    h = 2.03 * np.eye(molecules + 1)
    h[0, 1:] = h[1:, 0] = 0.0681
    baths = [None] + [homps.debye(0.06 * units.eV, 0.0248 * units.eV)] * molecules
    return homps.chain(molecules + 1, baths, 300 * units.K, coupling=h * units.eV, start=0)


CASES: dict[str, Callable[..., Any]] = {
    "fmo": lambda **how: homps.solve(fmo(one_mode()), 1000, target_error=0.01, **how),
    "ring": lambda **how: homps.solve(ring(), 300, target_error=0.005, **how),
    "polariton": lambda **how: homps.absorption(polariton(), 400, [0] + [1] * 16, broadening=0.01, **how),
    "fmo-62-absorption": lambda **how: homps.absorption(fmo(all_modes()), 500, fmo_dipoles(), **how),
    "fmo-62": lambda **how: homps.solve(fmo(all_modes()), 500, target_error=0.02, **how),
}

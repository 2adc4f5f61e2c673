"""Problems of the kind that people bring once HEOM no longer fits. Each function returns a Model, in rad/fs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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


def _with_modes(bath: homps.Spectrum, name: str) -> homps.Spectrum:
    width = 1 / units.ps
    for w, s in np.loadtxt(HERE / name) * [cm, 1]:
        bath = bath + homps.lorentzian(s * (w**2 + width**2), w, width)
    return bath


def all_modes() -> homps.Spectrum:
    """The protein and 62 measured vibrations, each with a lifetime of 1 ps."""
    return _with_modes(protein(0.29), "fmo_modes.txt")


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


def _from_file(path: Path, bath: homps.Spectrum, start: int) -> homps.Model:
    h = np.loadtxt(path) * cm
    return homps.chain(len(h), bath, 300 * units.K, coupling=h, start=start)


def lhcii() -> homps.Model:
    """LHCII's monomer with the Drude bath of Fay and Limmer, J. Chem. Phys. 157, 174104. A Chl b is excited."""
    return _from_file(homps.TABLES / "lhcii_hamiltonian.txt", homps.debye(440 * cm, 353.68 * cm), 5)


def lhcii_trimer() -> homps.Model:
    """42 chlorophylls in the smooth protein bath."""
    return _from_file(HERE / "lhcii_42_hamiltonian.txt", protein(0.5), 5)


def lh2() -> homps.Model:
    """24 pigments, each with an Ohmic bath and 50 measured vibrations. Their lifetime of 1 ps is our choice."""
    bath = _with_modes(homps.ohmic(2 * np.pi * 0.4, 200 * cm), "lh2_24_modes.txt")
    return _from_file(HERE / "lh2_24_hamiltonian.txt", bath, 16)


def line(sites: int = 1000) -> homps.Model:
    """The chain on which Varvelo, Lynd and Bennett, Chem. Sci. 12, 9704, show adaptive HOPS."""
    return homps.chain(sites, homps.debye(100 * cm, 50 * cm), 295 * units.K, hopping=50 * cm)


def sheet(side: int = 15) -> homps.Model:
    """The same molecules on a square lattice, with the one in the middle excited."""
    row = np.eye(side, k=1) + np.eye(side, k=-1)
    h, middle = 50 * cm * (np.kron(row, np.eye(side)) + np.kron(np.eye(side), row)), side // 2 * (side + 1)
    return homps.chain(side**2, homps.debye(100 * cm, 50 * cm), 295 * units.K, coupling=h, start=middle)


def transfer(force: float, coupling: float, reorganization: float, gamma: float) -> homps.Model:
    """A donor and an acceptor in a Debye solvent at 300 K, which starts in equilibrium with the donor. All in cm⁻¹."""
    bath = homps.Bath(homps.NUMBER, homps.debye(2 * reorganization * cm, gamma * cm), 300 * units.K)
    h = np.array([[force, coupling], [coupling, reorganization]]) * cm
    return homps.Model(h, [1, 0], [bath], observables={"donor": np.diag([1.0, 0])})


def strong_dimer() -> homps.Model:
    """The dimer of Ishizaki and Fleming, J. Chem. Phys. 130, 234111, at their largest λ."""
    h = np.array([[100, 100], [100, 0]]) * cm
    return homps.chain(2, homps.debye(1000 * cm, 53.088 * cm), 299.35 * units.K, coupling=h, start=0)


def polarons(sites: int = 31) -> homps.Model:
    """A charge that hops between molecules, each with λ = 0.1 eV. The numbers are ours."""
    return homps.chain(sites, homps.debye(1600 * cm, 100 * cm), 300 * units.K, hopping=150 * cm)


class Case(NamedTuple):
    model: Callable[[], homps.Model]
    run: Callable[..., Any]  # takes the model and the options of `solve`


def _populations(t_max: float, target_error: float) -> Callable[..., Any]:
    return partial(homps.solve, t_max=t_max, target_error=target_error)


CASES = {
    "fmo": Case(lambda: fmo(one_mode()), _populations(1000, 0.01)),
    "ring": Case(ring, _populations(300, 0.005)),
    "polariton": Case(polariton, partial(homps.absorption, t_max=400, dipoles=[0] + [1] * 16, broadening=0.01)),
    "fmo-62-absorption": Case(lambda: fmo(all_modes()), partial(homps.absorption, t_max=500, dipoles=fmo_dipoles())),
    "fmo-62": Case(lambda: fmo(all_modes()), _populations(500, 0.02)),
    "lhcii": Case(lhcii, _populations(2000, 0.01)),
    "lhcii-trimer": Case(lhcii_trimer, _populations(2000, 0.01)),
    "line": Case(line, _populations(1000, 0.01)),
    "sheet": Case(sheet, _populations(500, 0.01)),
    "lh2": Case(lh2, _populations(1000, 0.02)),
}

"""The problems that the benchmarks share. Only the public interface is used, so they run on earlier commits too."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import homps

CM = 1.883651567308853e-4  # rad/fs
ROOM = 300 * 0.6950348 * CM


class Workload(NamedTuple):
    model: homps.Model
    t_max: float
    points: int = 101


def dephasing(spectrum: homps.Spectrum, temperature: float) -> homps.Model:
    bath = homps.Bath(homps.NUMBER, spectrum, temperature)
    return homps.Model(0 * homps.NUMBER, [1, 1], [bath], observables={"coherence": homps.LOWER})


def vibronic(reorganization: float, frequency: float = 1500) -> homps.Spectrum:
    return homps.debye(70 * CM, 53 * CM) + homps.brownian(reorganization * CM, frequency * CM, 10 * CM)


def dimer(reorganization: float = 300, gap: float = 1450, frequency: float = 1500) -> homps.Model:
    return homps.chain(2, vibronic(reorganization, frequency), ROOM, hopping=100 * CM, energies=[gap * CM, 0], start=0)


def solvent(eta: float = 5, exponent: float = 0.5) -> homps.Spectrum:
    """The Cole-Davidson form."""
    return homps.from_function(lambda w: eta * np.sin(exponent * np.arctan(w)) / (1 + w**2) ** (exponent / 2))


def far_peak(height: float = 15, frequency: float = 200, width: float = 5) -> homps.Spectrum:
    def density(w: np.ndarray) -> np.ndarray:
        return 0.1 * w / ((w - 1) ** 2 + 0.04) / (1 + w**2) + height * w * np.exp(-(((w - frequency) / width) ** 2))

    return homps.from_function(density)


HOT = homps.debye(0.5, 0.25)
BENCHMARKS: dict[str, Callable[[], Workload]] = {
    "sbm hot": lambda: Workload(homps.spin_boson(1, 1, HOT, 2), 30, 301),
    "sbm cold": lambda: Workload(homps.spin_boson(1, 1, homps.debye(0.5, 5), 0.02), 30, 301),
    "chain debye": lambda: Workload(homps.chain(21, HOT, 2), 10),
    "chain two-peak": lambda: Workload(homps.chain(21, homps.exponentials([0.5, 0.5], [0.2 + 1j, 0.2 + 2j])), 10),
}
HARD: dict[str, Callable[[], Workload]] = {
    "sub-Ohmic": lambda: Workload(homps.spin_boson(0, 1, homps.ohmic(np.pi / 4, 10, 0.5)), 20),
    "slow solvent": lambda: Workload(homps.spin_boson(0, 1, solvent()), 20),
    "vibronic dimer": lambda: Workload(dimer(), 500),
    "far peak": lambda: Workload(dephasing(far_peak(), 0), 2),
    "vibronic dephasing": lambda: Workload(dephasing(vibronic(750), ROOM), 500),
}
NEIGHBOURS: dict[str, Callable[[], Workload]] = {
    "sub-Ohmic, s = 0.25": lambda: Workload(homps.spin_boson(0, 1, homps.ohmic(0.2, 20, 0.25)), 10),
    "sub-Ohmic, s = 0.75": lambda: Workload(homps.spin_boson(0, 1, homps.ohmic(0.6, 20, 0.75)), 10),
    "Ohmic, Toulouse point": lambda: Workload(homps.spin_boson(0, 1, homps.ohmic(np.pi / 4, 40)), 10),
    "solvent, exponent 0.8": lambda: Workload(homps.spin_boson(0, 1, solvent(2.5, 0.8)), 20),
    "dimer, mode at 1000": lambda: Workload(dimer(100, 950, 1000), 500),
    "far peak at 80": lambda: Workload(dephasing(far_peak(10, 80, 3), 0), 3),
    "dephasing, mode at 700": lambda: Workload(dephasing(vibronic(700, 700), ROOM), 500),
}


def lineshape(spectrum: homps.Spectrum, temperature: float, times: np.ndarray) -> np.ndarray:
    """g(t) by the midpoint rule in √ω, which tames a sub-Ohmic density. An undamped mode is one more line."""
    step = 0.002 / times[-1] ** 0.5
    x = np.arange(step / 2, 60 / times[-1] ** 0.5, step)
    d, sharp = np.reshape(spectrum.sharp, (-1, 2)).T
    omega = np.r_[x**2, sharp]
    weight = np.r_[2 * x * step * spectrum(x**2) / np.pi, d] / omega**2
    coth = 1 / np.tanh(omega / (2 * temperature)) if temperature else 1
    g = np.array([weight @ (2 * coth * np.sin(omega * t / 2) ** 2 + 1j * np.sin(omega * t)) for t in times])
    return g - 1j * spectrum.reorganization * times


def dephasing_coherence(model: homps.Model, times: np.ndarray) -> np.ndarray:
    """The closed form exp(−g(t))/2 for a model of `dephasing`."""
    return np.exp(-lineshape(model.baths[0].spectrum, model.baths[0].temperature, times)) / 2

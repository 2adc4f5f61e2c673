"""Estimates of how fast a model moves. The first guesses of the settings and the fit of the baths start from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from homps_core import operators
from homps_core.drives import CELLS, Waveform
from homps_core.operators import Factors, Operator
from homps_core.spectral_density import Spectrum
from models import Model

ALLOWED_JUMP = 0.01  # Transitions below this share of an operator's largest element do not set the pace.
DRIVE_POWER = 0.9  # the share of a drive's power that the step resolves; a jump has a tail without end


def couplings(model: Model, vibrations: range) -> list[tuple[float, Factors]]:
    """The strength and the factors of each term of H that spans several sites.

    A vibration counts with its two lowest levels, as the others are mostly empty.
    """
    spanning = [(c, factors) for c, factors in model.hamiltonian.terms if c and len(factors) > 1]
    lowest = spanning
    if vibrations:
        lowest = [(c, tuple((j, m[:2, :2] if j in vibrations else m) for j, m in factors)) for c, factors in spanning]
    return list(zip(operators.strengths(Operator(tuple(lowest))), (factors for _, factors in spanning), strict=True))


def frequency(
    model: Model,
    spanning: list[tuple[float, Factors]],
    others: Sequence[Operator],
    waveforms: Sequence[Waveform],
    duration: float,
) -> float:
    """The system's largest transition frequency.

    It counts only what the `spanning` terms, a bath, a drive or one of the `others` can bring about, so a common site
    energy does not enter.
    """
    local = operators.one_site_parts(model.hamiltonian)
    bases = [np.linalg.eigh(local.get(site, np.zeros((d, d)))) for site, d in enumerate(model.dims)]
    known: dict[tuple[int, int], tuple[float, float]] = {}

    def jumps(site: int, matrix: np.ndarray) -> tuple[float, float]:
        """The least and the greatest energy that `matrix` adds to its site."""
        if (site, id(matrix)) not in known:
            energies, vectors = bases[site]
            size = np.abs(vectors.conj().T @ matrix @ vectors)
            gaps = np.subtract.outer(energies, energies)[size >= ALLOWED_JUMP * size.max()] if size.any() else [0]
            known[site, id(matrix)] = float(min(gaps)), float(max(gaps))
        return known[site, id(matrix)]

    parts: list[Any] = [*model.baths, *model.drives, *model.disorder]
    acting = [*(part.placed for part in parts), *others]
    products = [factors for _, factors in spanning] + [factors for o in acting for _, factors in o.terms]
    ends = (zip(*[jumps(*factor) for factor in factors], strict=True) for factors in products)
    gap = max((abs(sum(end)) for both in ends for end in both), default=0.0)

    width = np.zeros(len(model.dims))  # of the band that each site's terms open
    for strength, factors in spanning:
        for site, _ in factors:
            width[site] += strength
    for static in model.disorder:
        width[static.placed.sites] += 2 * static.sigma * operators.spread(static.placed)
    for drive, waveform in zip(model.drives, waveforms, strict=True):
        size = operators.spread(drive.placed)
        resolved = max(2 * CELLS, waveform.bulk * size) / duration  # a shorter pulse acts by its area alone
        width[drive.placed.sites] += min(waveform.peak * size, resolved)
    fastest = max((waveform.frequency(DRIVE_POWER) for waveform in set(waveforms)), default=0.0)
    return float(np.hypot(gap, width.max()) + fastest)


def fluctuation(spectrum: Spectrum, temperature: float, system_frequency: float) -> float:
    """The width of the energy shifts that a bath with ‖L‖ = 1 causes, over the system's own time scale."""
    explicit = [(abs(d), abs(nu)) for d, nu in spectrum.terms]
    explicit += [(d * (1 + 2 * temperature / w), w) for d, w in spectrum.sharp]
    omega, weight = spectrum.lines(temperature, system_frequency * np.array([0, 0.1, 1, 10, 100]), 3)
    d, w = np.r_[np.reshape(explicit, (-1, 2)), np.c_[weight, omega]].T
    return float(np.sqrt(np.sum(d / (1 + (w / system_frequency) ** 2))))

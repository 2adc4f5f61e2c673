"""Estimates of how fast a model moves. The first guesses of the settings and the fit of the baths start from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from homps_core.baths.spectral_density import Spectrum
from homps_core.model import operators
from homps_core.model.drives import CELLS, Waveform
from homps_core.model.operators import Factors, Operator
from models import Model

ALLOWED_JUMP = 0.01  # A transition that cannot reach this amplitude, even on resonance, does not set the pace.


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
    baths: dict[tuple[Spectrum, float], float],
    others: Sequence[Operator],
    waveforms: Sequence[Waveform],
    duration: float,
) -> float:
    """The system's largest transition frequency.

    It counts only what the `spanning` terms, a bath, a drive or one of the `others` can bring about, so a common site
    energy does not enter. `baths` has the size of L for each spectrum and temperature.
    """
    width = np.zeros(len(model.dims))  # of the band that each site's terms open
    for strength, factors in spanning:
        for site, _ in factors:
            width[site] += strength
    for static in model.disorder:
        width[static.placed.sites] += 2 * static.sigma * operators.spread(static.placed)
    fastest = 0.0  # of the drives' tones
    for drive, waveform in zip(model.drives, waveforms, strict=True):
        size = operators.spread(drive.placed)
        resolved = max(2 * CELLS, waveform.bulk * size) / duration  # a shorter pulse acts by its area alone
        width[drive.placed.sites] += min(waveform.peak * size, resolved)
        fastest = max(fastest, waveform.frequency(size / 2))

    # An element that is a small share of its operator still matters if the operator has long enough to act.
    local = operators.one_site_parts(model.hamiltonian)
    bases = [np.linalg.eigh(local.get(site, np.zeros((d, d)))) for site, d in enumerate(model.dims)]
    span = max(1 / duration, *(np.ptp(energies) for energies, _ in bases))
    strongest = max([width.max(), *(size * fluctuation(*kind, span) for kind, size in baths.items())])
    parts: list[Any] = [*model.baths, *model.drives, *model.disorder]
    lasting = [factors for _, factors in spanning] + [factors for part in parts for _, factors in part.placed.terms]
    gap = max(
        _largest_gap(bases, lasting, ALLOWED_JUMP / max(strongest * duration, 1)),
        _largest_gap(bases, [factors for other in others for _, factors in other.terms], ALLOWED_JUMP),
    )
    return float(np.hypot(gap, width.max()) + fastest)


def _largest_gap(bases: list[Any], products: list[Factors], share: float) -> float:
    """The most energy that a product exchanges with its sites, by elements above this share of a factor's largest."""
    known: dict[tuple[int, int], tuple[float, float]] = {}

    def jumps(site: int, matrix: np.ndarray) -> tuple[float, float]:
        """The least and the greatest energy that `matrix` adds to its site."""
        if (site, id(matrix)) not in known:
            energies, vectors = bases[site]
            size = np.abs(vectors.conj().T @ matrix @ vectors)
            gaps = np.subtract.outer(energies, energies)[size >= share * size.max()] if size.any() else np.zeros(1)
            known[site, id(matrix)] = float(gaps.min()), float(gaps.max())
        return known[site, id(matrix)]

    ends = (zip(*[jumps(*factor) for factor in factors], strict=True) for factors in products)
    return max((abs(sum(end)) for both in ends for end in both), default=0.0)


def fluctuation(spectrum: Spectrum, temperature: float, system_frequency: float) -> float:
    """The width of the energy shifts that a bath with ‖L‖ = 1 causes, over the system's own time scale."""
    explicit = [(abs(d), abs(nu)) for d, nu in spectrum.terms]
    explicit += [(d * (1 + 2 * temperature / w), w) for d, w in spectrum.sharp]
    omega, weight = spectrum.lines(temperature, system_frequency * np.array([0, 0.1, 1, 10, 100]), 3)
    d, w = np.r_[np.reshape(explicit, (-1, 2)), np.c_[weight, omega]].T
    return float(np.sqrt(np.sum(d / (1 + (w / system_frequency) ** 2))))

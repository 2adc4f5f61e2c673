"""One strong vibration on each molecule, as sites of the system (the Holstein model).

H gains Ω b†b + √S Ω a†a (b + b†). A warm vibration is two such sites that start in their vacuum, one at Ω with the
Huang-Rhys factor S (n + 1) and one at −Ω with S n, where n is the thermal occupation. The molecules cannot tell that
from a thermal state (the thermofield picture; Borrelli, Gelin, JCP 145, 224101), and the start stays pure.

The levels of a model's vibrations are a first guess, and a nearly cold one lacks its second site. `grown` gives the
model with more, by which the ladder measures what that leaves out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from homps_core import checks
from homps_core.model import aggregates, states
from homps_core.model.operators import NUMBER, Operator, on_site

TAIL = 1e-4  # the weight that may lie beyond a vibration's last level
COLD = 1.5e-3  # Below this thermal occupation a vibration has no second site to begin with,
FROZEN = 1e-5  # and it never gets one if that could not take this much weight, even on resonance.
MOST_LEVELS = 200


class Vibration(NamedTuple):
    molecule: int
    huang_rhys: float
    frequency: float
    levels: int
    omitted: float = 0.0  # the Huang-Rhys factor of a second site that it lacks

    def terms(self, site: int) -> Operator:
        b = np.diag(np.sqrt(np.arange(1, self.levels)), 1)
        shift = self.huang_rhys**0.5 * abs(self.frequency) * on_site(self.molecule, NUMBER) * on_site(site, b + b.T)
        return self.frequency * on_site(site, np.diag(np.arange(self.levels))) + shift


def sites(given: Any, temperatures: Sequence[float], h: sparse.coo_array) -> tuple[Vibration, ...]:
    """That of each molecule, and then the second sites of the warm ones. `h` is the matrix of one exciton."""
    if given is None:
        return ()
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise ValueError(f"vibration is {checks.brief(given)}; give the pair (Huang-Rhys factor, frequency)")
    factors = aggregates.each("the vibration's Huang-Rhys factor", given[0], len(temperatures))
    frequencies = aggregates.each("the vibration's frequency", given[1], len(temperatures))
    # The energy that an exciton can give to the vibrations. Detuned molecules exchange it only if they are coupled.
    off_diagonal = abs(h - sparse.diags_array(h.diagonal())).sum(axis=1).max()
    band = 2 * off_diagonal + (np.ptp(h.diagonal().real) if off_diagonal else 0)

    own, partners = [], []
    for j, (s, omega, temperature) in enumerate(zip(factors, frequencies, temperatures, strict=True)):
        s = checks.non_negative("the vibration's Huang-Rhys factor", s)
        omega = checks.positive("the vibration's frequency", omega)
        n = 1 / np.expm1(min(omega / temperature, 100)) if temperature else 0.0
        own.append(Vibration(j, s * (n + 1), omega, _levels(s * (n + 1), band / omega), s * n * (n <= COLD)))
        partners += [Vibration(j, s * n, -omega, _levels(s * n, min(band / omega, 2 * n)))] if n > COLD else []
    return (*own, *partners)


def _levels(huang_rhys: float, quanta_in_band: float) -> int:
    """An exciton that stays swings the mode out to 4S quanta, with Poisson's distribution. One that moves adds more."""
    mean = 4 * huang_rhys + min(quanta_in_band, 4 * huang_rhys**0.5 * quanta_in_band)
    levels = next(n for n in range(2, MOST_LEVELS + 2) if special.pdtrc(n - 1, mean) < TAIL or n > MOST_LEVELS)
    if levels > MOST_LEVELS:
        raise ValueError(
            f"the vibration would need over {MOST_LEVELS} levels; check its units, or make so slow a mode a bath"
        )
    return levels


def grown(model: Any, extra: int, duration: float) -> Any:
    """The model with room for `extra` more quanta in each vibration, the second sites that it lacks among them."""
    lacking = [each for each in model.vibrations if each.omitted * (each.frequency * duration) ** 2 > FROZEN]
    added = [Vibration(each.molecule, each.omitted, -each.frequency, 1 + extra) for each in lacking]
    modes = [each._replace(levels=each.levels + extra, omitted=0.0) for each in model.vibrations]
    dims = [*model.dims[: model.molecules], *(each.levels for each in modes)]

    def padded(tensors: list[np.ndarray]) -> list[np.ndarray]:
        return [np.pad(each, ((0, 0), (0, d - each.shape[1]), (0, 0))) for each, d in zip(tensors, dims, strict=True)]

    state = replace(model.state, components=tuple(map(padded, model.state.components)))
    parts = {
        name: [replace(part, operator=extended(part.placed, dims), site=0) for part in getattr(model, name)]
        for name in ("baths", "drives", "disorder", "decays")
    }
    return replace(
        model,
        hamiltonian=sum(
            (each.terms(site) for site, each in enumerate(added, len(dims))), extended(model.hamiltonian, dims)
        ),
        state=states.with_empty_sites(state, [each.levels for each in added]),
        observables={name: extended(operator, dims) for name, operator in model.observables.items()},
        dims=None,
        vibrations=(*modes, *added),
        **parts,
    )


def extended(operator: Operator, dims: Sequence[int]) -> Operator:
    """On vibrations that now have these `dims`."""
    terms = [(c, tuple((site, _extended(m, dims[site])) for site, m in factors)) for c, factors in operator.terms]
    return replace(operator, terms=tuple(terms))


def _extended(matrix: np.ndarray, levels: int) -> np.ndarray:
    """A polynomial in b and b† of up to second order is continued. Any other matrix is zero on the new levels."""
    if len(matrix) == levels:
        return matrix
    b = np.diag(np.sqrt(np.arange(1, levels)), 1)
    powers = np.array([np.eye(levels), b, b.T, b.T @ b, b @ b, b.T @ b.T])
    known = powers[:, : len(matrix), : len(matrix)].reshape(len(powers), -1).T
    weights = np.linalg.lstsq(known, matrix.ravel())[0]
    weights[np.abs(weights) < checks.EXACT * np.abs(weights).max()] = 0  # which keeps the matrix sparse
    if np.abs(known @ weights - matrix.ravel()).max() <= checks.EXACT * np.abs(matrix).max():
        return np.tensordot(weights, powers, 1) + 0j
    return np.pad(matrix, (0, levels - len(matrix)))

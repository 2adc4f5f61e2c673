"""One strong vibration on each molecule, as sites of the system (the Holstein model).

H gains Ω b†b + √S Ω a†a (b + b†). A warm vibration is two such sites that start in their vacuum, one at Ω with the
Huang-Rhys factor S (n + 1) and one at −Ω with S n, where n is the thermal occupation. The molecules cannot tell that
from a thermal state (the thermofield picture; Borrelli, Gelin, JCP 145, 224101), and the start stays pure.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from homps_core import aggregates, checks
from homps_core.operators import NUMBER, Operator, on_site

TAIL = 1e-4  # the weight that may lie beyond a vibration's last level
COLD = 1.5e-3  # Below this thermal occupation a vibration gets no second site, which would change a curve by as much.
MOST_LEVELS = 200


class Vibration(NamedTuple):
    molecule: int
    huang_rhys: float
    frequency: float
    levels: int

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
        own.append(Vibration(j, s * (n + 1), omega, _levels(s * (n + 1), band / omega)))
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

"""What the equation is written with: its row of sites and modes, its fields and its terms."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from homps_core.model.operators import Factors, Operator, Term, distinct_matrices

CONSTANT = 0  # the field that is always 1
RINGING = 10  # the |Im ν|/Re ν above which a mode rings

Route = tuple[int, ...]  # the branch that a trajectory has taken at each stage of its run so far

# The entries of a log: operations; the largest weight at a cap; what the truncation refused, which is the largest
# norm that max_bond cut from an MPS, or the mean weight of the members and states that the direct hierarchy left out;
# and the amplitudes that the direct hierarchy kept, summed over its choices.
WORK, AT_A_CAP, REFUSED, KEPT = range(LOGGED := 4)


class Kick(NamedTuple):
    """What is applied to the whole hierarchy where a route's last stage begins."""

    operators: Sequence[Operator]  # none, one, or one for each component of the initial state
    repeated: bool  # whether it is applied again within the stage
    last: bool  # whether the stage is the one in which the observables are measured


class Row:
    """The order of the tensors. A bath's modes follow the system site in the middle of those that its L acts on."""

    def __init__(
        self,
        dims: Sequence[int],
        couplings: Sequence[Operator],
        counts: Sequence[int],
        n_max: int,
        order: Sequence[int] = (),
    ) -> None:
        self.order = list(order or range(len(dims)))  # of the system's sites
        rank = np.argsort(self.order)
        guests: list[list[int]] = [[] for _ in dims]
        supports = [sorted(coupling.sites, key=rank.__getitem__) or [0] for coupling in couplings]
        for j in sorted(range(len(supports)), key=lambda j: len(supports[j])):  # a site's own baths stand nearest
            guests[supports[j][(len(supports[j]) - 1) // 2]].append(j)

        self.dims: list[int] = []
        self.sites = [0] * len(dims)  # where each system site stands
        self.modes: list[range] = [range(0)] * len(couplings)  # where each bath's modes stand
        for site in self.order:
            self.sites[site] = len(self.dims)
            self.dims.append(dims[site])
            for j in guests[site]:
                self.modes[j] = range(len(self.dims), len(self.dims) + counts[j])
                self.dims += counts[j] * [n_max + 1]
        self.lower = np.diag(np.sqrt(np.arange(1.0, n_max + 1)), 1) + 0j
        self._site_at = {position: site for site, position in enumerate(self.sites)}
        self._mode_at = {position: k for k, position in enumerate(sorted(chain.from_iterable(self.modes)))}

    def place(self, operator: Operator) -> Operator:
        """A system operator, with its sites numbered as in the row."""
        return operator.renumbered(self.sites)

    def parted(self, factors: Factors) -> tuple[Factors, Factors]:
        """A product's factors on the system, by site, and those on the modes, which are counted along the row."""
        system = tuple([(self._site_at[at], matrix) for at, matrix in factors if at in self._site_at])
        if len(system) == len(factors):
            return system, ()
        return system, tuple((self._mode_at[at], matrix) for at, matrix in factors if at in self._mode_at)

    def lowering(self, bath: int) -> list[Operator]:
        """The operators b_k of one bath."""
        return [Operator(((1.0, ((position, self.lower),)),)) for position in self.modes[bath]]


class Fields(NamedTuple):
    """The numbers that change in time, as indices into one array. All but `mean` come from outside, as signals."""

    noise: range  # ξ of each bath; the non-linear equation adds its shift
    thermal: dict[int, int]  # y of each bath that has thermal noise
    drive: range
    disorder: range
    mean: range  # ⟨L†⟩ of each bath


def number_fields(baths: int, thermal: Sequence[int], drives: int, disorder: int) -> Fields:
    ends = np.cumsum([1, baths, len(thermal), drives, disorder, baths]).tolist()
    noise, adjoint, drive, static, mean = map(range, ends[:-1], ends[1:])
    return Fields(noise, dict(zip(thermal, adjoint, strict=True)), drive, static, mean)


class Equation:
    """The generator G = Σ field × term, where each term is a product of operators on the row."""

    def __init__(self, row: Row, field: Fields) -> None:
        self.row = row
        self.field = field
        self.terms: list[Term] = []
        self.fields: list[int] = []  # of each term
        self.parted: list[tuple[Factors, Factors]] = []  # each term's factors on the system, and those on the modes

    def add(self, operator: Operator, field: int = CONSTANT) -> None:
        zeros = {key for key, matrix in distinct_matrices(operator).items() if not np.count_nonzero(matrix)}
        terms = [(c, f) for c, f in operator.terms if c and not (zeros and any(id(m) in zeros for _, m in f))]
        self.terms += terms
        self.parted += [self.row.parted(factors) for _, factors in terms]
        self.fields += len(terms) * [field]

    def moves(self, from_vacuum: bool = False) -> list[Factors]:
        """The system's factors in each term, or only in those that can act while the modes are empty."""
        return [system for system, modes in self.parted if not from_vacuum or all(m[:, 0].any() for _, m in modes)]


def rings(nu: np.ndarray) -> np.ndarray:
    """Whether each mode is so weakly damped that an error grows on its way up the levels."""
    return np.abs(nu.imag) > RINGING * nu.real


def swing(nu: np.ndarray, duration: float) -> np.ndarray:
    """The largest |∫ e^{−νt} dt| or so. Times √|d| ‖L‖, it is how far a constant L displaces a mode."""
    return 2 / np.maximum(np.abs(nu), 2 / duration)

"""What the equation is written with and integrated with: its row of sites and modes, its fields and its terms."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from homps_core.operators import Factors, Operator, Term

CONSTANT = 0  # the field that is always 1
RINGING = 10  # the |Im ν|/Re ν above which a mode rings
SIZE_MARGIN = 100  # ψ⁰ is a random projection of the state, and is that much smaller than usual for moments only
MODE = np.dtype(
    [("bath", "i8"), ("size", "f8"), *((name, "c16") for name in ("decay", "phi1", "d_phi1", "d_phi2", "d_phi3"))]
)
# What the trajectory counts for in the average; a running mean of ln ‖Ψ‖/‖ψ⁰‖; and at how many times of the present
# stretch the state has been measured.
STATUS = np.dtype([("weight", "f8"), ("log_size", "f8"), ("measured", "i8")])

Route = tuple[int, ...]  # the branch that a trajectory has taken at each stage of its run so far

# The entries of a log: operations; the largest weight on a top level; and what the truncation refused, which is the
# largest norm that max_bond cut from an MPS, or the mean weight of the members that the direct hierarchy left out.
WORK, TOP_LEVEL, REFUSED = range(3)


class Kick(NamedTuple):
    """What is applied to the whole hierarchy where a route's last stage begins."""

    operators: Sequence[Operator]  # none, one, or one for each component of the initial state
    repeated: bool  # whether it is applied again within the stage
    last: bool  # whether the stage is the one in which the observables are measured


class Row:
    """The order of the tensors. A bath's modes follow the system site in the middle of those that its L acts on."""

    def __init__(self, dims: Sequence[int], couplings: Sequence[Operator], counts: Sequence[int], n_max: int) -> None:
        guests: list[list[int]] = [[] for _ in dims]
        supports = [coupling.sites or [0] for coupling in couplings]
        for j in sorted(range(len(supports)), key=lambda j: len(supports[j])):  # a site's own baths stand nearest
            guests[supports[j][(len(supports[j]) - 1) // 2]].append(j)

        self.dims: list[int] = []
        self.sites: list[int] = []  # where each system site stands
        self.modes: list[range] = [range(0)] * len(couplings)  # where each bath's modes stand
        for dim, baths in zip(dims, guests, strict=True):
            self.sites.append(len(self.dims))
            self.dims.append(dim)
            for j in baths:
                self.modes[j] = range(len(self.dims), len(self.dims) + counts[j])
                self.dims += counts[j] * [n_max + 1]
        self.lower = np.diag(np.sqrt(np.arange(1.0, n_max + 1)), 1) + 0j

    def place(self, operator: Operator) -> Operator:
        """A system operator, with its sites numbered as in the row."""
        return Operator(tuple((c, tuple((self.sites[j], m) for j, m in factors)) for c, factors in operator.terms))

    def parted(self, factors: Factors) -> tuple[Factors, Factors]:
        """A product's factors on the system, by site, and those on the modes, which are counted along the row."""
        system, modes = [], []
        for position, matrix in factors:
            site = bisect_right(self.sites, position) - 1
            if self.sites[site] == position:
                system.append((site, matrix))
            else:
                modes.append((position - site - 1, matrix))
        return tuple(system), tuple(modes)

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

    def add(self, operator: Operator, field: int = CONSTANT) -> None:
        terms = [(c, factors) for c, factors in operator.terms if c and all(m.any() for _, m in factors)]
        self.terms += terms
        self.fields += len(terms) * [field]

    def moves(self, from_vacuum: bool = False) -> list[Factors]:
        """The system's factors in each term, or only in those that can act while the modes are empty."""
        parted = (self.row.parted(factors) for _, factors in self.terms)
        return [system for system, modes in parted if not from_vacuum or all(m[:, 0].any() for _, m in modes)]


def rings(nu: np.ndarray) -> np.ndarray:
    """Whether each mode is so weakly damped that an error grows on its way up the levels."""
    return np.abs(nu.imag) > RINGING * nu.real


def swing(nu: np.ndarray, duration: float) -> np.ndarray:
    """The largest |∫ e^{−νt} dt| or so. Times √|d| ‖L‖, it is how far a constant L displaces a mode."""
    return 2 / np.maximum(np.abs(nu), 2 / duration)


class Feedback(NamedTuple):
    """What the non-linear equation needs to turn the history of each ⟨L⟩ into fields. Empty for the linear one."""

    friction: np.ndarray  # 2 Re δ of each bath
    modes: np.ndarray  # of each mode: its bath, |d|, e^{−ν dt}, φ₁, and d dt times φ₁, φ₂ and φ₃


def feedback(fits: Sequence[Any], dt: float) -> Feedback:
    """The φ_k(−ν dt) integrate e^{−νt} against 1, t and t² over a step. They are a row of a small exponential."""
    known: dict[complex, np.ndarray] = {}
    modes = []
    for j, fit in enumerate(fits):
        for d, nu in zip(fit.d, fit.nu, strict=True):
            if nu not in known:
                known[nu] = linalg.expm(np.eye(4, k=1) - np.diag([nu * dt, 0, 0, 0]))[0]
            modes.append((j, abs(d), *known[nu][:2], *(d * dt * known[nu][1:])))
    return Feedback(np.array([2 * fit.delta.real for fit in fits], float), np.array(modes, MODE))


class Memory(NamedTuple):
    means: np.ndarray  # each ⟨L⟩ and then the rate of loss; empty for the linear equation
    history: np.ndarray  # ⟨L⟩ as (bath, [now, one step ago, two steps ago])
    modes: np.ndarray  # the m_k
    status: np.ndarray  # one record


class Record(NamedTuple):
    values: np.ndarray  # (output time, observable)
    bonds: np.ndarray  # (output time, bond)
    psi: np.ndarray  # ψ⁰ as (output time, state), with no columns unless it is asked for
    log: np.ndarray
    most_work: float  # the trajectory ends early once it has spent this many operations


class Course(NamedTuple):
    """What one stretch of a trajectory needs besides its engine."""

    dt: float
    linear: bool
    feedback: Feedback
    field_count: int
    opening: np.ndarray  # the shares of dt in which the first step is taken
    largest_log_size: float  # see `homps.has_run_away`
    smoothing: float  # the share of the present step in the running mean of ln ‖Ψ‖/‖ψ⁰‖


def largest_log_size(fits: Sequence[Any], sizes: Sequence[float], duration: float) -> float:
    """The ln ‖Ψ‖/‖ψ⁰‖ that a sound hierarchy stays below, for baths whose L have these `sizes`.

    A coherent state with displacement β has ‖Ψ‖/‖ψ⁰‖ = exp(|β|²/2). Only modes that ring make a hierarchy run away.
    """
    if not any(rings(fit.nu).any() for fit in fits):
        return np.inf
    squares = [size**2 * np.abs(fit.d) @ swing(fit.nu, duration) ** 2 for fit, size in zip(fits, sizes, strict=True)]
    return float(np.log(SIZE_MARGIN) + sum(squares) / 2)

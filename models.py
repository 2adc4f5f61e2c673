"""The physical problem: spectral densities, baths, the system, and what to measure.

With ħ = k_B = 1, a bath has α(t) = (1/π) ∫₀^∞ S(ω) [coth(ω/2T) cos ωt − i sin ωt] dω, and the reorganisation energy
λ = (1/π) ∫₀^∞ S(ω)/ω dω.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, from_qutip
from homps_core.baths.given_spectra import exponentials as exponentials
from homps_core.baths.given_spectra import from_function as from_function
from homps_core.baths.given_spectra import from_table as from_table
from homps_core.baths.given_spectra import spectrum_and_temperature
from homps_core.baths.spectral_density import Spectrum
from homps_core.checks import FOR_LOSS
from homps_core.model import aggregates, geometry, operators, parts, states, vibrations
from homps_core.model.operators import LOWER, NUMBER, RAISE, Operator, on_site
from homps_core.model.parts import Part, store
from homps_core.model.states import State

__all__ = ["LOWER", "NUMBER", "RAISE", "SIGMA_MINUS", "SIGMA_PLUS", "SX", "SY", "SZ"]
__all__ += ["Bath", "Decay", "Disorder", "Drive", "Model", "chain", "spin_boson"]

# A spin has its upper level first, as in QuTiP. SIGMA_MINUS takes σz from +1 to −1.
SX = np.array([[0, 1], [1, 0]], complex)
SY = np.array([[0, -1j], [1j, 0]])
SZ = np.array([[1, 0], [0, -1]], complex)
SIGMA_PLUS = np.array([[0, 1], [0, 0]], complex)
SIGMA_MINUS = np.array([[0, 0], [1, 0]], complex)

# A molecule has its ground state first. LOWER, RAISE and NUMBER are its a, a† and a†a; on a spin, LOWER would raise σz.


def _family(name: str, density: Callable[..., np.ndarray], feature: float, **parameters: float) -> Spectrum:
    """The first parameter is the strength, and may be zero; the others must be positive."""
    rules = [checks.non_negative] + [checks.positive] * (len(parameters) - 1)
    clean = {key: rule(key, value) for rule, (key, value) in zip(rules, parameters.items(), strict=True)}
    return Spectrum(({"family": name, **clean},), (partial(density, **clean),), (feature,))


# The densities stand at the top of the module, so that a Model can be pickled.
def _debye(w: np.ndarray, eta: float, gamma: float) -> np.ndarray:
    return eta * w * gamma / (w**2 + gamma**2)


def _brownian(w: np.ndarray, reorganization: float, frequency: float, damping: float) -> np.ndarray:
    return 2 * reorganization * damping * frequency**2 * w / ((frequency**2 - w**2) ** 2 + (damping * w) ** 2)


def _lorentzian(w: np.ndarray, weight: float, frequency: float, width: float) -> np.ndarray:
    below, above = (w - frequency) ** 2 + width**2, (w + frequency) ** 2 + width**2
    return 4 * weight * width * frequency * w / (below * above)


def _ohmic(w: np.ndarray, eta: float, cutoff: float, s: float) -> np.ndarray:
    return eta * cutoff * np.exp(s * np.log(w / cutoff) - w / cutoff)


def debye(eta: float, gamma: float) -> Spectrum:
    """S = η ω γ / (ω² + γ²), with λ = η/2."""
    return _family("debye", _debye, gamma, eta=eta, gamma=gamma)


def brownian(reorganization: float, frequency: float, damping: float) -> Spectrum:
    """S = 2λ γ Ω² ω / ((Ω² − ω²)² + γ² ω²), for any damping γ; it is critical at γ = 2Ω."""
    return _family(
        "brownian", _brownian, frequency, reorganization=reorganization, frequency=frequency, damping=damping
    )


def lorentzian(weight: float, frequency: float, width: float) -> Spectrum:
    """S = d γ [1/((ω − Ω)² + γ²) − 1/((ω + Ω)² + γ²)], with λ = d Ω / (Ω² + γ²).

    For γ ≪ Ω and T = 0, α(t) approaches d e^{−(γ + iΩ)t}.
    """
    return _family("lorentzian", _lorentzian, frequency, weight=weight, frequency=frequency, width=width)


def ohmic(eta: float, cutoff: float, s: float = 1.0) -> Spectrum:
    """S = η ω_c (ω/ω_c)^s e^{−ω/ω_c}, with λ = η ω_c Γ(s)/π."""
    return _family("ohmic", _ohmic, cutoff, eta=eta, cutoff=cutoff, s=s)


def undamped(weight: float, frequency: float) -> Spectrum:
    """One oscillator, at the bath's temperature: S = π d δ(ω − Ω), with λ = d/Ω and Huang-Rhys factor d/Ω²."""
    weight, frequency = checks.non_negative("weight", weight), checks.positive("frequency", frequency)
    return Spectrum(({"family": "undamped", "weight": weight, "frequency": frequency},), sharp=((weight, frequency),))


@dataclass(frozen=True, eq=False)
class Bath(Part):
    """Oscillators in equilibrium, coupled as L B† + L† B. L = `operator` is a matrix on `site`, or an Operator.

    `spectrum` may be a QuTiP BosonicEnvironment. The temperature is by default that environment's, and otherwise 0.
    """

    operator: Any
    spectrum: Any
    temperature: Any = None
    site: int = 0

    def __post_init__(self) -> None:
        self._check_operator("a bath's operator L")
        spectrum, temperature = spectrum_and_temperature(self.spectrum, self.temperature)
        if temperature and not (spectrum.densities or spectrum.sharp):
            raise ValueError(
                f"temperature {temperature:g} would have no effect: explicit (d, ν) are the whole of α(t); "
                "put the temperature into them, or use lorentzian(...) or undamped(...)"
            )
        if spectrum.warm and not operators.is_hermitian(self.placed):
            raise ValueError(
                "L is not Hermitian, and needs a warm bath's emission and absorption apart, but the environment's "
                "exponents hold only their sum; pass the environment before approximate(...), or one with T = 0"
            )
        store(self, spectrum=spectrum, temperature=temperature)


@dataclass(frozen=True, eq=False)
class Decay(Part):
    """The Lindblad term rate × (L ρ L† − ½{L†L, ρ}). L = `operator` is a matrix on `site`, or an Operator."""

    operator: Any
    rate: float
    site: int = 0

    def __post_init__(self) -> None:
        self._check_operator("a decay's operator")
        store(self, rate=checks.non_negative("a decay's rate", self.rate))


@dataclass(frozen=True, eq=False)
class Drive(Part):
    """The term function(t) × operator of the Hamiltonian. All drives together must be Hermitian.

    Features down to t_max/131072 are found. For a narrower pulse, list the times of its edges or its top in `breaks`.
    """

    operator: Any
    function: Callable[[float], complex]
    site: int = 0
    breaks: Sequence[float] = ()

    def __post_init__(self) -> None:
        self._check_operator("a drive's operator")
        store(self, breaks=tuple(checks.real_array("a drive's breaks", self.breaks).ravel().tolist()))
        if not callable(self.function):
            raise ValueError(
                f"a drive's function is {checks.brief(self.function)}; it must be a function of time, such as "
                "lambda t: numpy.interp(t, times, values)"
            )
        store(self, function=from_qutip.of_time_alone(self.function))


@dataclass(frozen=True, eq=False)
class Disorder(Part):
    """The term x × operator of the Hamiltonian, with x drawn for each trajectory from a Gaussian of width `sigma`."""

    operator: Any
    sigma: float
    site: int = 0

    def __post_init__(self) -> None:
        self._check_operator("a disorder's operator", hermitian=True)
        store(self, sigma=checks.non_negative("the disorder's sigma", self.sigma))


@dataclass(frozen=True, eq=False)
class Model:
    """A system and its baths. Vary one with `dataclasses.replace`.

    hamiltonian: a matrix (one site) or an Operator (any number of sites). The terms of a QobjEvo, or of a list
        [H0, [H1, f], ...], that change in time become drives.
    state: a vector, a density matrix or a `product_state`. An array on several sites needs `dims`.
    observables: matrices or Operators by name; by default every element of ρ.
    positions: of the sites, for circular dichroism and a chain's msd.
    vibrations: as `chain` sets them, those of the last sites that are no molecules.
    """

    hamiltonian: Any
    state: Any
    baths: Sequence[Bath] = ()
    _: KW_ONLY
    observables: Any = None
    drives: Sequence[Drive] = ()
    disorder: Sequence[Disorder] = ()
    decays: Sequence[Decay] = ()
    dims: Any = None
    positions: Any = None
    vibrations: Sequence[Any] = ()

    def __post_init__(self) -> None:
        state = self.state if isinstance(self.state, State) else states.dense_state(self.state, self.dims)
        if self.dims is not None and tuple(self.dims) != state.dims:
            raise ValueError(f"dims = {tuple(self.dims)} does not match the initial state's {state.dims}")
        store(self, state=state, dims=state.dims)
        store(self, positions=geometry.checked(self.positions, self.molecules))

        h = self.hamiltonian
        if terms := from_qutip.timed_terms(h):
            placed = [(self.place("the Hamiltonian", operator), function) for operator, function in terms]
            h = sum((operator for operator, function in placed if function is None), Operator())
            others = (self.drives,) if isinstance(self.drives, Drive) else self.drives
            store(self, drives=[*(Drive(*term) for term in placed if term[1] is not None), *others])
        if not isinstance(h, Operator):
            h = checks.hermitian("the Hamiltonian", h, FOR_LOSS)
        store(self, hamiltonian=operators.hermitian("the Hamiltonian", self.place("the Hamiltonian", h), FOR_LOSS))

        for name, kind in (("baths", Bath), ("drives", Drive), ("disorder", Disorder), ("decays", Decay)):
            given = getattr(self, name)
            store(self, **{name: (given,) if isinstance(given, Part) else tuple(given)})
            for i, part in enumerate(getattr(self, name)):
                if not isinstance(part, kind):
                    raise ValueError(f"{name}[{i}] is a {type(part).__name__}; it must be a {kind.__name__}")
                self.place(f"{name}[{i}]", part.placed)

        wanted = parts.density_matrix(self.dims) if self.observables is None else self.observables
        if not isinstance(wanted, Mapping) or not wanted or not all(isinstance(name, str) for name in wanted):
            raise ValueError("observables must be a dict from names to operators, with at least one entry")
        wanted = {name: self.place(f"observable {name}", o) for name, o in wanted.items()}
        derived = (geometry.Displacement, geometry.Trapped)
        store(self, observables={name: o.of(self) if isinstance(o, derived) else o for name, o in wanted.items()})

    @property
    def molecules(self) -> int:
        """How many of the sites, from site 0 on, are no vibrations."""
        return len(self.dims) - len(self.vibrations)

    @cached_property
    def _factors(self) -> dict[int, tuple[int, ...]]:
        """The tensor factors within each site, as the first Qobj on it gave them."""
        return {site: factors for site, factors in self.state.factors if factors}

    @cached_property
    def couplings(self) -> list[Operator]:
        """The L of each bath, then that of each decay, which the method treats as a bath with no modes."""
        return [part.placed for part in (*self.baths, *self.decays)]

    def place(self, name: str, given: Any) -> Operator:
        """A matrix or an Operator, checked against this model's sites."""
        return parts.placed(name, given, self.dims, self._factors)


def spin_boson(epsilon: float, delta: float, spectrum: Any, temperature: float | None = None) -> Model:
    """H = ε σz + Δ σx and L = σz, starting with σz = +1. The observables are sx, sy and sz."""
    hamiltonian = checks.finite("epsilon", epsilon) * SZ + checks.finite("delta", delta) * SX
    return Model(hamiltonian, [1, 0], [Bath(SZ, spectrum, temperature)], observables={"sx": SX, "sy": SY, "sz": SZ})


def chain(
    sites: int,
    spectrum: Any,
    temperature: ArrayLike | None = None,
    *,
    coupling: str | ArrayLike = "nearest",
    hopping: float = 1.0,
    energies: ArrayLike = 0.0,
    start: int | Sequence[int] | None = None,
    state: ArrayLike | None = None,
    disorder: ArrayLike = 0.0,
    coherences: Sequence[tuple[int, int]] = (),
    positions: ArrayLike | None = None,
    decay: ArrayLike = 0.0,
    annihilation: float = 0.0,
    vibration: tuple[ArrayLike, ArrayLike] | None = None,
) -> Model:
    """Two-level molecules with H = Σ ε_j a_j†a_j + Σ V_jk a_j†a_k, each coupled by a_j†a_j to a bath of its own.

    spectrum, temperature, energies, disorder, decay: one value, or one for each site. A spectrum may be None.
    coupling: V is `hopping` times 1 between neighbours ("nearest", "ring"), 1/|j − k|³ ("dipole"), or a Hermitian
        matrix. Its diagonal adds to the energies, and `hopping` leaves that alone.
    start: the excited sites; by default the centre, and () for the ground state.
    state: one exciton's amplitudes or density matrix, in place of `start`.
    disorder: the Gaussian width of ε_j.
    positions: of shape (n,) or (n, d). By default the molecules stand on a line, or a ring, one unit apart.
    decay: the rate of the Lindblad operator a_j. What a site has beyond the least of these rates makes it a trap.
    annihilation: the rate of a_j†a_j a_k, for each ordered pair of neighbours.
    vibration: (S, Ω), each one value or one for each molecule, gives every molecule the undamped mode of
        `undamped(S Ω², Ω)` as a part of the system, at the molecule's temperature. That of molecule j is site n + j.

    The observables are the populations p0, p1, ...; msd, the mean squared displacement per exciton from the initial
    mean position; and c{j}_{k} = ⟨a_j†a_k⟩ for each pair in `coherences`. With loss, `excitons` counts those that are
    left, msd refers to them, and `trapped` is what the traps have taken.
    """
    n = checks.integer("sites", sites, 1)
    matrix = aggregates.coupling_matrix(coupling, n)
    h = aggregates.one_exciton_matrix(
        matrix, checks.finite("hopping", hopping), aggregates.each("energies", energies, n)
    )
    ring = isinstance(coupling, str) and coupling == "ring"
    points = geometry.checked(positions, n)
    environments = aggregates.environments(spectrum, temperature, n)
    initial = aggregates.initial_state(n, start, state)

    rates = aggregates.each("decay", decay, n)
    decays = [Decay(LOWER, rate, j) for j, rate in enumerate(rates) if rate]
    if checks.non_negative("annihilation", annihilation):
        for j, k in geometry.neighbours(matrix, points, ring):
            decays.append(Decay(on_site(j, NUMBER) * on_site(k, LOWER), annihilation))

    observables = {f"p{j}": on_site(j, NUMBER) for j in range(n)}
    observables["msd"] = geometry.Displacement(ring=ring)
    if decays or not states.occupations(initial).any():
        observables["excitons"] = geometry.numbers(np.ones(n))
    if np.ptp(rates):
        observables["trapped"] = geometry.Trapped()
    for pair in coherences:
        j, k = (aggregates.site("coherence site", site, n) for site in pair)
        observables[f"c{j}_{k}"] = Operator(((1.0, aggregates.hop(j, k)),))

    modes = vibrations.sites(vibration, [warmth for _, warmth in environments], h)
    hamiltonian = Operator(
        tuple(zip(h.data.tolist(), map(aggregates.hop, h.row.tolist(), h.col.tolist()), strict=True))
    )
    return Model(
        sum((mode.terms(site) for site, mode in enumerate(modes, n)), hamiltonian),
        states.with_empty_sites(initial, [mode.levels for mode in modes]),
        [Bath(NUMBER, *each, j) for j, each in enumerate(environments) if each[0] is not None],
        observables=observables,
        disorder=[
            Disorder(NUMBER, sigma, j) for j, sigma in enumerate(aggregates.each("disorder", disorder, n)) if sigma
        ],
        decays=decays,
        positions=points,
        vibrations=modes,
    )

"""The physical problem: spectral densities, baths, the system, and what to measure.

With ħ = k_B = 1, a bath has α(t) = (1/π) ∫₀^∞ S(ω) [coth(ω/2T) cos ωt − i sin ωt] dω, and the reorganisation energy
λ = (1/π) ∫₀^∞ S(ω)/ω dω.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from itertools import product
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, from_qutip, geometry, operators, spectral_density, states
from homps_core.operators import Operator, on_site
from homps_core.spectral_density import Spectrum
from homps_core.states import State

__all__ = ["LOWER", "NUMBER", "RAISE", "SIGMA_MINUS", "SIGMA_PLUS", "SX", "SY", "SZ"]
__all__ += ["Bath", "Decay", "Disorder", "Drive", "Model", "chain", "spin_boson"]

# A spin has its upper level first, as in QuTiP. SIGMA_MINUS takes σz from +1 to −1.
SX = np.array([[0, 1], [1, 0]], complex)
SY = np.array([[0, -1j], [1j, 0]])
SZ = np.array([[1, 0], [0, -1]], complex)
SIGMA_PLUS = np.array([[0, 1], [0, 0]], complex)
SIGMA_MINUS = np.array([[0, 0], [1, 0]], complex)

# A molecule has its ground state first. These are its a, a† and a†a; on a spin, LOWER would raise σz.
LOWER = np.array([[0, 1], [0, 0]], complex)
RAISE = np.array([[0, 0], [1, 0]], complex)
NUMBER = np.array([[0, 0], [0, 1]], complex)

MAX_DENSITY_MATRIX = 64  # levels; ρ has the square of this many observables
FOR_LOSS = "; for loss or a lifetime, use homps.Decay"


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


def _table(w: np.ndarray, omega: np.ndarray, density: np.ndarray) -> np.ndarray:
    return np.interp(w, omega, density, right=0)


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


def from_function(density: Callable[[Any], Any], features: Sequence[float] = ()) -> Spectrum:
    """S = density(ω) for ω > 0. List in `features` any peak narrower than a thousandth of its frequency."""
    if not callable(density):
        raise ValueError(f"density is {checks.brief(density)}; give a function of ω, or use from_table(omega, density)")
    named = tuple(checks.positive("a feature's frequency", w) for w in features)
    density = spectral_density.for_arrays(density)
    scanned = Spectrum((), (density,), spectral_density.find_features(density, named))

    # Result files know the function by samples. Format 1 places these without the scan, so do that if it works.
    probe = scanned
    with suppress(ValueError):
        plain = Spectrum((), (density,), named)
        if np.isclose(plain.reorganization, scanned.reorganization, rtol=1e-3, atol=0):
            probe = plain
    at = np.array([probe.quantile(share) or 1.0 for share in np.linspace(0.05, 0.95, 19)])
    record = {"family": "function", "reorganization": probe.reorganization, "omega": at, "density": probe(at)}
    return Spectrum((record,), (density,), scanned.features)


def from_table(omega: ArrayLike, density: ArrayLike) -> Spectrum:
    """S on a grid in any order: straight lines between the points and from S(0) = 0, and zero beyond the last."""
    w, s = checks.real_array("omega", omega), checks.real_array("spectral density", density)
    if w.ndim != 1 or w.shape != s.shape or len(w) < 2:
        raise ValueError(f"omega and density have shapes {w.shape} and {s.shape}; give two equal lists of 2 or more")
    w, s = np.sort(w), s[np.argsort(w)]
    for wrong, message in (
        (w < 0, "the table has the negative frequency ω = {}; give S for ω ≥ 0 only"),
        (s < 0, "spectral density is negative at ω = {}; clip it, or check the column order"),
        ((w == 0) & (s > 0), "spectral density is not zero at ω = {}, so its reorganisation energy diverges"),
        (np.diff(w, append=np.inf) == 0, "ω = {} stands twice in the table; keep one"),
    ):
        if wrong.any():
            raise ValueError(message.format(f"{w[wrong][0]:g}"))
    w, s = np.r_[0, w[w > 0]], np.r_[0, s[w > 0]]
    record = {"family": "table", "omega": w, "density": s}
    return Spectrum((record,), (partial(_table, omega=w, density=s),), tuple(w[1:]))


def exponentials(d: ArrayLike, nu: ArrayLike) -> Spectrum:
    """α(t) = Σ d_k e^{−ν_k t} for t ≥ 0, exactly as given, with λ = −Im Σ d_k/ν_k. Re ν = 0 is an undamped mode."""
    weights, rates = np.atleast_1d(checks.array("d", d), checks.array("nu", nu))
    if weights.ndim != 1 or weights.shape != rates.shape:
        raise ValueError(f"d and nu have shapes {weights.shape} and {rates.shape}; give two lists of equal length")
    for weight, rate in zip(weights, rates, strict=True):
        if rate.real < 0:
            raise ValueError(f"nu = {rate:g} has Re ν < 0, so α(t) would grow; every Re ν must be zero or positive")
        if rate.real == 0 and (weight.imag != 0 or weight.real < 0):
            raise ValueError(f"the undamped mode nu = {rate:g} has d = {weight:g}; its d must be real and positive")
    terms = tuple((complex(a), complex(b)) for a, b in zip(weights, rates, strict=True) if a)
    return Spectrum(({"family": "exponentials", "d": weights, "nu": rates},), terms=terms)


def spectrum_and_temperature(given: Any, temperature: float | None) -> tuple[Spectrum, float]:
    """Check a bath's two properties. A QuTiP BosonicEnvironment, whose J is our S, brings its own temperature."""
    if temperature is not None:
        temperature = checks.non_negative("temperature", temperature)
    if isinstance(given, Spectrum):
        return given, temperature or 0.0
    if not from_qutip.is_environment(given):
        raise ValueError("a bath needs a Spectrum, such as debye(...), from_function(...) or exponentials(...)")

    if given.T is not None and temperature is not None and not np.isclose(given.T, temperature, atol=0):
        raise ValueError(f"temperature is {temperature:g}, but the environment has T = {given.T:g}; leave it out")
    own = temperature if given.T is None else float(given.T)
    if (terms := from_qutip.exponents(given)) is not None:  # the whole of α(t), with its temperature in it
        spectrum = exponentials(*terms)
        parts = (spectrum.parts[0] | {"derived": True},)
        spectrum = replace(spectrum, parts=parts, warm=() if own == 0 else (own,))
        return spectrum, (temperature or 0.0) if given.T is None else 0.0
    if own is None:
        raise ValueError("the environment has no T; give it one, or state the temperature here")
    if table := from_qutip.table(given, own):
        spectrum = from_table(*table)
    else:
        spectrum = from_function(
            partial(from_qutip.density, given, own), np.ravel(getattr(given, "wMax", None) or []).tolist()
        )
    from_qutip.check_balance(given, own, np.array([spectrum.quantile(share) for share in np.linspace(0.01, 0.99, 99)]))
    return spectrum, own


def _store(instance: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


class _Part:
    """What acts through `operator`: an Operator on any sites, or a matrix on `site`."""

    operator: Any
    site: int

    def _check_operator(self, name: str, hermitian: bool = False) -> None:
        _store(self, site=checks.integer("site", self.site, 0))
        if not isinstance(self.operator, Operator):
            _store(self, operator=(checks.hermitian if hermitian else checks.square)(name, self.operator))
        elif self.site:
            raise ValueError(f"{name} is an Operator, which names its own sites; leave out site={self.site}")
        elif hermitian:
            _store(self, operator=operators.hermitian(name, self.operator))

    @cached_property
    def placed(self) -> Operator:
        """The operator with its sites."""
        return self.operator if isinstance(self.operator, Operator) else on_site(self.site, self.operator)


@dataclass(frozen=True, eq=False)
class Bath(_Part):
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
        _store(self, spectrum=spectrum, temperature=temperature)


@dataclass(frozen=True, eq=False)
class Decay(_Part):
    """The Lindblad term rate × (L ρ L† − ½{L†L, ρ}). L = `operator` is a matrix on `site`, or an Operator."""

    operator: Any
    rate: float
    site: int = 0

    def __post_init__(self) -> None:
        self._check_operator("a decay's operator")
        _store(self, rate=checks.non_negative("a decay's rate", self.rate))


@dataclass(frozen=True, eq=False)
class Drive(_Part):
    """The term function(t) × operator of the Hamiltonian. All drives together must be Hermitian.

    Features down to t_max/131072 are found. For a narrower pulse, list the times of its edges or its top in `breaks`.
    """

    operator: Any
    function: Callable[[float], complex]
    site: int = 0
    breaks: Sequence[float] = ()

    def __post_init__(self) -> None:
        self._check_operator("a drive's operator")
        _store(self, breaks=tuple(checks.real_array("a drive's breaks", self.breaks).ravel().tolist()))
        if not callable(self.function):
            raise ValueError(
                f"a drive's function is {checks.brief(self.function)}; it must be a function of time, such as "
                "lambda t: numpy.interp(t, times, values)"
            )
        _store(self, function=from_qutip.of_time_alone(self.function))


@dataclass(frozen=True, eq=False)
class Disorder(_Part):
    """The term x × operator of the Hamiltonian, with x drawn for each trajectory from a Gaussian of width `sigma`."""

    operator: Any
    sigma: float
    site: int = 0

    def __post_init__(self) -> None:
        self._check_operator("a disorder's operator", hermitian=True)
        _store(self, sigma=checks.non_negative("the disorder's sigma", self.sigma))


@dataclass(frozen=True, eq=False)
class Model:
    """A system and its baths. Vary one with `dataclasses.replace`.

    hamiltonian: a matrix (one site) or an Operator (any number of sites). The terms of a QobjEvo, or of a list
        [H0, [H1, f], ...], that change in time become drives.
    state: a vector, a density matrix or a `product_state`. An array on several sites needs `dims`.
    observables: matrices or Operators by name; by default every element of ρ.
    positions: of the sites, for circular dichroism and a chain's msd.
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

    def __post_init__(self) -> None:
        state = self.state if isinstance(self.state, State) else states.dense_state(self.state, self.dims)
        if self.dims is not None and tuple(self.dims) != state.dims:
            raise ValueError(f"dims = {tuple(self.dims)} does not match the initial state's {state.dims}")
        _store(self, state=state, dims=state.dims, positions=geometry.checked(self.positions, len(state.dims)))

        h = self.hamiltonian
        if terms := from_qutip.timed_terms(h):
            placed = [(self.place("the Hamiltonian", operator), function) for operator, function in terms]
            h = sum((operator for operator, function in placed if function is None), Operator())
            others = (self.drives,) if isinstance(self.drives, Drive) else self.drives
            _store(self, drives=[*(Drive(*term) for term in placed if term[1] is not None), *others])
        if not isinstance(h, Operator):
            h = checks.hermitian("the Hamiltonian", h, FOR_LOSS)
        _store(self, hamiltonian=operators.hermitian("the Hamiltonian", self.place("the Hamiltonian", h), FOR_LOSS))

        for name, kind in (("baths", Bath), ("drives", Drive), ("disorder", Disorder), ("decays", Decay)):
            given = getattr(self, name)
            _store(self, **{name: (given,) if isinstance(given, _Part) else tuple(given)})
            for i, part in enumerate(getattr(self, name)):
                if not isinstance(part, kind):
                    raise ValueError(f"{name}[{i}] is a {type(part).__name__}; it must be a {kind.__name__}")
                self.place(f"{name}[{i}]", part.placed)

        wanted = _density_matrix(self.dims) if self.observables is None else self.observables
        if not isinstance(wanted, Mapping) or not wanted or not all(isinstance(name, str) for name in wanted):
            raise ValueError("observables must be a dict from names to operators, with at least one entry")
        wanted = {name: self.place(f"observable {name}", o) for name, o in wanted.items()}
        derived = (geometry.Displacement, geometry.Trapped)
        _store(self, observables={name: o.of(self) if isinstance(o, derived) else o for name, o in wanted.items()})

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
        if not isinstance(given, Operator):
            if len(self.dims) > 1:
                raise ValueError(f"{name} is a plain matrix, but there are several sites; build it with on_site")
            given = on_site(0, checks.square(name, given))
        for _, factors in given.terms:
            for site, matrix in factors:
                if site >= len(self.dims):
                    raise ValueError(f"{name} acts on site {site}, but the state has sites 0 to {len(self.dims) - 1}")
                if len(matrix) != self.dims[site]:
                    raise ValueError(
                        f"{name} has shape {matrix.shape}, but the state has {self.dims[site]} levels on site {site}"
                    )
                if (theirs := from_qutip.factors(matrix)) and self._factors.setdefault(site, theirs) != theirs:
                    raise ValueError(
                        f"{name} is a Qobj with dims {list(theirs)}, but another has {list(self._factors[site])}; "
                        "put the factors of every tensor(...) in one order"
                    )
        return given


def _density_matrix(dims: Sequence[int]) -> dict[str, Operator]:
    """ρ[i, j] is the expectation value of |j⟩⟨i|."""
    if np.prod(dims, dtype=float) > MAX_DENSITY_MATRIX:
        raise ValueError(f"ρ is kept for up to {MAX_DENSITY_MATRIX} levels; for more, name the observables you want")
    basis = list(enumerate(np.ndindex(*dims)))
    elements = {}
    for (i, ket), (j, bra) in product(basis, basis):
        factors = tuple((s, np.outer(np.eye(d)[bra[s]], np.eye(d)[ket[s]]) + 0j) for s, d in enumerate(dims))
        elements[f"rho[{i},{j}]"] = Operator(((1.0, factors),))
    return elements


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

    The observables are the populations p0, p1, ...; msd, the mean squared displacement per exciton from the initial
    mean position; and c{j}_{k} = ⟨a_j†a_k⟩ for each pair in `coherences`. With loss, `excitons` counts those that are
    left, msd refers to them, and `trapped` is what the traps have taken.
    """
    n = checks.integer("sites", sites, 1)
    matrix = _coupling_matrix(coupling, n)
    h = checks.finite("hopping", hopping) * matrix
    np.fill_diagonal(h, matrix.diagonal() + _each("energies", energies, n))
    ring = isinstance(coupling, str) and coupling == "ring"
    points = geometry.checked(positions, n)
    initial = _initial_state(n, start, state)

    rates = _each("decay", decay, n)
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
        j, k = (_site("coherence site", site, n) for site in pair)
        observables[f"c{j}_{k}"] = Operator(((1.0, _hop(j, k)),))

    return Model(
        Operator(tuple((h[j, k], _hop(j, k)) for j, k in np.argwhere(h).tolist())),
        initial,
        _site_baths(spectrum, temperature, n),
        observables=observables,
        disorder=[Disorder(NUMBER, sigma, j) for j, sigma in enumerate(_each("disorder", disorder, n)) if sigma],
        decays=decays,
        positions=points,
    )


def _hop(j: int, k: int) -> operators.Factors:
    """a_j†a_k."""
    if j == k:
        return ((j, NUMBER),)
    return ((j, RAISE), (k, LOWER)) if j < k else ((k, LOWER), (j, RAISE))


def _initial_state(n: int, start: int | Sequence[int] | None, state: ArrayLike | None) -> State:
    if state is not None:
        initial = states.one_exciton_state(state)
        if start is not None or len(initial.dims) != n:
            raise ValueError(f"state must have one level for each of the {n} sites, and stands in place of start")
        return initial
    occupation = np.zeros(n, int)
    for given in [n // 2] if start is None else np.atleast_1d(start):
        j = _site("start site", given, n)
        if occupation[j]:
            raise ValueError(f"start site {j} is given twice; a molecule holds at most one exciton")
        occupation[j] = 1
    return states.product_state(np.eye(2)[occupation])


def _site_baths(spectrum: Any, temperature: ArrayLike | None, n: int) -> list[Bath]:
    spectra = list(spectrum) if isinstance(spectrum, Sequence) else [spectrum] * n
    if len(spectra) != n:
        raise ValueError(f"there are {len(spectra)} spectra for {n} sites; give one for all, or one for each")
    temperatures = [None] * n if temperature is None else _each("temperature", temperature, n).tolist()
    known: dict[tuple[int, float | None], tuple[Spectrum, float]] = {}  # equal baths share a Spectrum, and so a fit
    baths = []
    for j, (given, warmth) in enumerate(zip(spectra, temperatures, strict=True)):
        if given is not None:
            if (id(given), warmth) not in known:
                known[id(given), warmth] = spectrum_and_temperature(given, warmth)
            baths.append(Bath(NUMBER, *known[id(given), warmth], j))
    return baths


def _coupling_matrix(coupling: str | ArrayLike, n: int) -> np.ndarray:
    if isinstance(coupling, str):
        if coupling not in geometry.SHAPES:
            raise ValueError(f"coupling is {coupling!r}; it must be one of {', '.join(geometry.SHAPES)}, or a matrix")
        return geometry.couplings(coupling, n)
    if isinstance(coupling, Number):
        raise ValueError(
            f"coupling is {coupling}, but it is a shape or a matrix; for a strength, use hopping={coupling}"
        )
    matrix = checks.hermitian("the coupling matrix", coupling, FOR_LOSS + " or decay=")
    if len(matrix) != n:
        raise ValueError(f"the coupling matrix has shape {matrix.shape}, but there are {n} sites")
    return (matrix + matrix.conj().T) / 2


def _each(name: str, value: ArrayLike, n: int) -> np.ndarray:
    values = checks.real_array(name, value)
    if values.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {values.shape}; give one value, or one for each of the {n} sites")
    return np.broadcast_to(values, n)


def _site(name: str, j: Any, n: int) -> int:
    if checks.integer(name, j, 0) >= n:
        raise ValueError(f"{name} {j} is out of range; the sites count from 0 to {n - 1}")
    return int(j)

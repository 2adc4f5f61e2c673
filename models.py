"""The physical problem: system sites, their Hamiltonian, their baths, and what to measure."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, operators, quadrature
from homps_core.operators import Operator, State, on_site
from homps_core.spectrum import Spectrum

__all__ = ["LOWER", "NUMBER", "RAISE", "SX", "SY", "SZ", "Bath", "Disorder", "Drive", "Model", "chain", "spin_boson"]

SX, SY, SZ = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER, RAISE, NUMBER = np.array([[[0j, 1], [0, 0]], [[0, 0], [1, 0]], [[0, 0], [0, 1]]])  # a, a†, a†a of a molecule


def _family(name: str, density: quadrature.Density, feature: float, **parameters: float) -> Spectrum:
    """The first parameter is the strength, and may be zero; the others must be positive."""
    rules = [checks.non_negative] + [checks.positive] * (len(parameters) - 1)
    clean = {key: rule(key, value) for rule, (key, value) in zip(rules, parameters.items(), strict=True)}
    return Spectrum(({"family": name, **clean},), (density,), (feature,))


def debye(eta: float, gamma: float) -> Spectrum:
    """S = η ω γ / (ω² + γ²), with λ = η/2."""
    return _family("debye", lambda w: eta * w * gamma / (w**2 + gamma**2), gamma, eta=eta, gamma=gamma)


def brownian(reorganization: float, frequency: float, damping: float) -> Spectrum:
    """S = 2λ γ Ω² ω / ((Ω² − ω²)² + γ² ω²), for any damping γ; it is critical at γ = 2Ω."""

    def density(w: np.ndarray) -> np.ndarray:
        return 2 * reorganization * damping * frequency**2 * w / ((frequency**2 - w**2) ** 2 + (damping * w) ** 2)

    return _family("brownian", density, frequency, reorganization=reorganization, frequency=frequency, damping=damping)


def lorentzian(weight: float, frequency: float, width: float) -> Spectrum:
    """S = d γ [1/((ω − Ω)² + γ²) − 1/((ω + Ω)² + γ²)], with λ = d Ω / (Ω² + γ²).

    For γ ≪ Ω and T = 0, α(t) approaches d e^{−(γ + iΩ)t}.
    """

    def density(w: np.ndarray) -> np.ndarray:
        below, above = (w - frequency) ** 2 + width**2, (w + frequency) ** 2 + width**2
        return 4 * weight * width * frequency * w / (below * above)

    return _family("lorentzian", density, frequency, weight=weight, frequency=frequency, width=width)


def ohmic(eta: float, cutoff: float, s: float = 1.0) -> Spectrum:
    """S = η ω_c (ω/ω_c)^s e^{−ω/ω_c}, with λ = η ω_c Γ(s)/π."""

    def density(w: np.ndarray) -> np.ndarray:
        return eta * cutoff * np.exp(s * np.log(w / cutoff) - w / cutoff)

    return _family("ohmic", density, cutoff, eta=eta, cutoff=cutoff, s=s)


def undamped(weight: float, frequency: float) -> Spectrum:
    """One oscillator, at the bath's temperature: S = π d δ(ω − Ω), with λ = d/Ω and Huang-Rhys factor d/Ω²."""
    weight, frequency = checks.non_negative("weight", weight), checks.positive("frequency", frequency)
    return Spectrum(({"family": "undamped", "weight": weight, "frequency": frequency},), sharp=((weight, frequency),))


def from_function(density: Callable[[Any], Any], features: Sequence[float] = ()) -> Spectrum:
    """S = density(ω) for ω > 0. List any very narrow peak's frequency in `features`, lest it be missed."""
    marks = tuple(checks.positive("a feature's frequency", w) for w in features)
    try:
        np.broadcast_to(density(np.array([0.5, 1.0])), 2)
    except (TypeError, ValueError):  # written for one number at a time
        density = np.vectorize(density, otypes=[complex])
    probe = Spectrum((), (density,), marks)
    at = np.array([probe.quantile(share) or 1.0 for share in np.linspace(0.05, 0.95, 19)])
    record = {"family": "function", "reorganization": probe.reorganization, "omega": at, "density": probe(at)}
    return Spectrum((record,), (density,), marks)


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
    return Spectrum((record,), (lambda x: np.interp(x, w, s, right=0),), tuple(w[1:]))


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


def primary(names: Iterable[str]) -> list[str]:
    """The observables that tolerances and tables refer to: all but a chain's msd, which the populations fix."""
    names = list(names)
    return [name for name in names if name != "msd" or "p0" not in names]


def _store(instance: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


class _Placed:
    operator: Any
    site: int

    @property
    def placed(self) -> Operator:
        """The operator on its site."""
        return on_site(self.site, self.operator)


@dataclass(frozen=True, eq=False)
class Bath(_Placed):
    """Oscillators in equilibrium, coupled as L B† + L† B, where L = `operator` acts on `site`."""

    operator: Any
    spectrum: Spectrum
    temperature: float = 0.0
    site: int = 0

    def __post_init__(self) -> None:
        _store(self, operator=checks.square("a bath's operator L", self.operator))
        _store(self, temperature=checks.non_negative("temperature", self.temperature))
        if not isinstance(self.spectrum, Spectrum):
            raise ValueError("a bath needs a Spectrum, such as debye(...), from_function(...) or exponentials(...)")
        if self.temperature and not (self.spectrum.densities or self.spectrum.sharp):
            raise ValueError(
                f"temperature {self.temperature:g} would have no effect: explicit (d, ν) are the whole of α(t); "
                "put the temperature into them, or use lorentzian(...) or undamped(...)"
            )


@dataclass(frozen=True, eq=False)
class Drive(_Placed):
    """The term function(t) × operator of the Hamiltonian. The drives on a site must add up to a Hermitian one."""

    operator: Any
    function: Callable[[float], complex]
    site: int = 0

    def __post_init__(self) -> None:
        _store(self, operator=checks.square("a drive's operator", self.operator))
        if not callable(self.function):
            raise ValueError(f"a drive's function is {self.function!r}; it must be a function of time")


@dataclass(frozen=True, eq=False)
class Disorder(_Placed):
    """The term x × operator of the Hamiltonian, with x drawn for each trajectory from a Gaussian of width `sigma`."""

    operator: Any
    sigma: float
    site: int = 0

    def __post_init__(self) -> None:
        _store(self, operator=checks.hermitian("a disorder's operator", self.operator))
        _store(self, sigma=checks.non_negative("the disorder's sigma", self.sigma))


@dataclass(frozen=True, eq=False)
class Model:
    """A system and its baths. Vary one with `dataclasses.replace`.

    hamiltonian: a matrix (one site) or an Operator (any number of sites).
    state: a vector, a density matrix or a `product_state`. An array on several sites needs `dims`.
    observables: matrices or Operators by name; by default every element of ρ.
    """

    hamiltonian: Any
    state: Any
    baths: Sequence[Bath] = ()
    _: KW_ONLY
    observables: Any = None
    drives: Sequence[Drive] = ()
    disorder: Sequence[Disorder] = ()
    dims: Any = None

    def __post_init__(self) -> None:
        state = self.state if isinstance(self.state, State) else operators.dense_state(self.state, self.dims)
        if self.dims is not None and tuple(self.dims) != state.dims:
            raise ValueError(f"dims = {tuple(self.dims)} does not match the initial state's {state.dims}")
        _store(self, state=state, dims=state.dims)

        if not isinstance(self.hamiltonian, Operator):
            checks.hermitian("the Hamiltonian", self.hamiltonian)
        _store(self, hamiltonian=self._operator("the Hamiltonian", self.hamiltonian))
        if not operators.is_hermitian(self.hamiltonian):
            raise ValueError("the Hamiltonian is not Hermitian; add the conjugate of each term, as t + t.dagger()")

        for name, kind in (("baths", Bath), ("drives", Drive), ("disorder", Disorder)):
            given = getattr(self, name)
            _store(self, **{name: (given,) if isinstance(given, kind) else tuple(given)})
            for i, part in enumerate(getattr(self, name)):
                if not isinstance(part, kind):
                    raise ValueError(f"{name}[{i}] is a {type(part).__name__}; it must be a {kind.__name__}")
                self._operator(f"{name}[{i}]", on_site(part.site, part.operator))

        wanted = _density_matrix(self.dims) if self.observables is None else self.observables
        if not isinstance(wanted, Mapping) or not wanted or not all(isinstance(name, str) for name in wanted):
            raise ValueError("observables must be a dict from names to operators, with at least one entry")
        _store(self, observables={name: self._operator(f"observable {name}", o) for name, o in wanted.items()})

    @cached_property
    def couplings(self) -> list[Operator]:
        """The L of each bath."""
        return [bath.placed for bath in self.baths]

    def _operator(self, name: str, given: Any) -> Operator:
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
        return given


def _density_matrix(dims: Sequence[int]) -> dict[str, Operator]:
    """ρ[i, j] is the expectation value of |j⟩⟨i|."""
    if np.prod(dims, dtype=float) > 64:
        raise ValueError("ρ is kept for up to 64 levels; for a larger system, name the observables that you want")
    states = list(enumerate(np.ndindex(*dims)))
    elements = {}
    for (i, ket), (j, bra) in product(states, states):
        factors = tuple((s, np.outer(np.eye(d)[bra[s]], np.eye(d)[ket[s]]) + 0j) for s, d in enumerate(dims))
        elements[f"rho[{i},{j}]"] = Operator(((1.0, factors),))
    return elements


def spin_boson(epsilon: float, delta: float, spectrum: Spectrum, temperature: float = 0.0) -> Model:
    """H = ε σz + Δ σx and L = σz, starting with σz = +1. The observables are sx, sy and sz."""
    hamiltonian = checks.finite("epsilon", epsilon) * SZ + checks.finite("delta", delta) * SX
    return Model(hamiltonian, [1, 0], [Bath(SZ, spectrum, temperature)], observables={"sx": SX, "sy": SY, "sz": SZ})


def chain(
    sites: int,
    spectrum: Spectrum | Sequence[Spectrum | None] | None,
    temperature: ArrayLike = 0.0,
    *,
    coupling: str | ArrayLike = "nearest",
    hopping: float = 1.0,
    energies: ArrayLike = 0.0,
    start: int | Sequence[int] | None = None,
    state: ArrayLike | None = None,
    disorder: ArrayLike = 0.0,
    coherences: Sequence[tuple[int, int]] = (),
) -> Model:
    """Two-level molecules with H = Σ ε_j a_j†a_j + Σ V_jk a_j†a_k, each coupled by a_j†a_j to a bath of its own.

    V is `hopping` times 1 between neighbours ("nearest"), 1/|j − k|³ ("dipole"), or a Hermitian matrix, whose
    diagonal adds to the energies. `spectrum`, `temperature`, `energies` and `disorder` (the Gaussian width of ε_j)
    take one value or one for each site. The excitons begin on the sites `start`, by default one at the centre;
    or `state` gives one exciton's amplitudes or density matrix. The observables are the populations p0, p1, ...,
    msd = Σ (j − j₀)² p_j per exciton around the initial mean position j₀, and c{j}_{k} = ⟨a_j†a_k⟩ for each pair in
    `coherences`.
    """
    n = checks.integer("sites", sites, 1)
    h = checks.finite("hopping", hopping) * _coupling_matrix(coupling, n) + np.diag(_each("energies", energies, n))

    def hop(j: int, k: int) -> operators.Factors:
        return ((j, NUMBER),) if j == k else ((j, RAISE), (k, LOWER)) if j < k else ((k, LOWER), (j, RAISE))

    if state is None:
        occupation = np.zeros(n)
        for j in [n // 2] if start is None else np.atleast_1d(start):
            if occupation[_site("start site", j, n)]:
                raise ValueError(f"start site {j} is given twice; a molecule holds at most one exciton")
            occupation[j] = 1
        if not occupation.any():
            raise ValueError("start is empty; give at least one site")
        initial = operators.product_state(np.eye(2)[occupation.astype(int)])
    else:
        weights, vectors = operators.mixture("the initial state", state)
        if start is not None or vectors.shape[1] != n:
            raise ValueError(f"state must have one level for each of the {n} sites, and stands in place of start")
        initial, occupation = operators.one_exciton_state(state), weights @ np.abs(vectors) ** 2

    spectra = list(spectrum) if isinstance(spectrum, Sequence) else [spectrum] * n
    if len(spectra) != n:
        raise ValueError(f"there are {len(spectra)} spectra for {n} sites; give one for all, or one for each")
    temperatures, widths = _each("temperature", temperature, n), _each("disorder", disorder, n)

    squares = (np.arange(n) - np.average(np.arange(n), weights=occupation)) ** 2 / occupation.sum()
    observables = {f"p{j}": on_site(j, NUMBER) for j in range(n)}
    observables["msd"] = Operator(tuple((squares[j], hop(j, j)) for j in range(n)))
    for j, k in coherences:
        observables[f"c{j}_{k}"] = Operator(((1.0, hop(_site("coherence site", j, n), _site("coherence site", k, n))),))
    return Model(
        Operator(tuple((h[j, k], hop(j, k)) for j, k in np.argwhere(h).tolist())),
        initial,
        [Bath(NUMBER, s, temperatures[j], j) for j, s in enumerate(spectra) if s is not None],
        observables=observables,
        disorder=[Disorder(NUMBER, sigma, j) for j, sigma in enumerate(widths) if sigma],
    )


def _coupling_matrix(coupling: str | ArrayLike, n: int) -> np.ndarray:
    if not isinstance(coupling, str):
        matrix = checks.hermitian("the coupling matrix", coupling)
        if len(matrix) != n:
            raise ValueError(f"the coupling matrix has shape {matrix.shape}, but there are {n} sites")
        return (matrix + matrix.conj().T) / 2
    if coupling not in ("nearest", "dipole"):
        raise ValueError(f"coupling is {coupling!r}; it must be 'nearest', 'dipole' or a matrix")
    distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return (distance == 1 if coupling == "nearest" else distance > 0) / np.maximum(distance, 1.0) ** 3


def _each(name: str, value: ArrayLike, n: int) -> np.ndarray:
    values = checks.real_array(name, value)
    if values.shape not in ((), (n,)):
        raise ValueError(f"{name} has shape {values.shape}; give one value, or one for each of the {n} sites")
    return np.broadcast_to(values, n)


def _site(name: str, j: Any, n: int) -> int:
    if checks.integer(name, j, 0) >= n:
        raise ValueError(f"{name} {j} is out of range; the sites count from 0 to {n - 1}")
    return int(j)

"""The physical problem: system sites, their Hamiltonian, their baths, and what to measure."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from homps_core import checks, operators
from homps_core.operators import Operator, State, on_site
from homps_core.spectra import Spectrum

__all__ = ["LOWER", "NUMBER", "RAISE", "SX", "SY", "SZ", "Bath", "Disorder", "Drive", "Model", "chain", "spin_boson"]

SX, SY, SZ = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWER, RAISE, NUMBER = np.array([[[0j, 1], [0, 0]], [[0, 0], [1, 0]], [[0, 0], [0, 1]]])  # a, a†, a†a of a molecule


def primary(names: Iterable[str]) -> list[str]:
    """The observables that tolerances and tables refer to: all but a chain's msd, which the populations fix."""
    names = list(names)
    return [name for name in names if name != "msd" or "p0" not in names]


def _store(instance: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


@dataclass(frozen=True, eq=False)
class Bath:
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
class Drive:
    """The term function(t) × operator of the Hamiltonian. The drives on a site must add up to a Hermitian one."""

    operator: Any
    function: Callable[[float], complex]
    site: int = 0

    def __post_init__(self) -> None:
        _store(self, operator=checks.square("a drive's operator", self.operator))
        if not callable(self.function):
            raise ValueError(f"a drive's function is {self.function!r}; it must be a function of time")


@dataclass(frozen=True, eq=False)
class Disorder:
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

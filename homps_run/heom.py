"""QuTiP's HEOM for a Model. It is a check, so QuTiP expands the baths, and nothing here comes from `fitting`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from homps_core import checks, operators, signals
from homps_core.operators import Integral, Operator, Ratio
from homps_core.sector import Unfit, reached
from homps_core.spectral_density import Spectrum
from homps_run import figures, files
from homps_run.files import PathLike
from homps_run.observables import primary
from homps_run.problem import checked_model
from models import Model

MOST_EQUATIONS = 3_000_000  # QuTiP then takes gigabytes, and many minutes.
LEAST_DEPTH = 5  # Few problems converge sooner, so one that cannot get there is refused at once.
SCOUTED = 500_000  # The depth is raised first with the shortest expansions, up to so many equations.
MODEST = 20_000  # The expansions are compared on a hierarchy of at most so many, and of at most LEAST_DEPTH.
MOST_ORDER = 14  # of an expansion
PADE_REACH = 20  # The Padé series is short while the frequencies that matter are below this many T.
FIT_REACH = 30  # A fit covers this many times those frequencies. Anything faster is Markovian.
SHORTEST_REACH = 1.5  # The shortest expansion counts all as Markovian beyond so many times those frequencies.
REAL = 1e-3  # A rate is real if its imaginary part is below this share. It then needs one exponent, and not two.
WAY_OUT = "check a few of its sites instead, or refine the run's own settings with homps.check"


@dataclass(frozen=True, eq=False)
class Heom:
    """The observables from HEOM, and by how much they changed when the depth and the expansions were last raised."""

    times: np.ndarray
    mean: dict[str, np.ndarray]
    change: float
    depth: int
    modes: int  # exponents, of all baths together

    def __str__(self) -> str:
        return f"HEOM at depth {self.depth} with {self.modes} exponents; the last change was {self.change:.1g}"

    def plot(self, axes: Any = None, names: Any = None) -> Any:
        """Draw the curves, by default in a new pyplot figure. Returns the figure."""
        names = primary(self.mean)[: figures.COLOURS] if names is None else np.ravel(names).tolist()
        return figures.curves(axes, self.times, {name: (self.mean[name], 0 * self.mean[name]) for name in names}, "t")

    def to_csv(self, path: PathLike) -> None:
        """Write a table that `compare` and the drivers' --reference read."""
        files.write_csv(path, "t", self.times, {name: (self.mean[name],) for name in primary(self.mean)})


class Hierarchy:
    """A model as QuTiP's matrices, on the states that it can reach."""

    def __init__(self, qutip: Any, model: Model, times: np.ndarray) -> None:
        self.qutip, self.model, self.times = qutip, model, times
        jumps = [decay.rate**0.5 * decay.placed for decay in model.decays]
        acting = [model.hamiltonian, *(part.placed for part in (*model.baths, *model.drives)), *jumps]
        moves = [f for operator in [*acting, *(j.dagger() * j for j in jumps)] for c, f in operator.terms if c]
        try:
            self.sector = reached(model.state, moves, MOST_EQUATIONS**0.5)
        except Unfit:
            raise ValueError(
                f"the system has over {MOST_EQUATIONS**0.5:.0f} states, too many for HEOM; {WAY_OUT}"
            ) from None
        self.hamiltonian = self.matrix(model.hamiltonian)
        self.couplings = [self.matrix(bath.placed) for bath in model.baths]
        self.jumps = [self.matrix(jump) for jump in jumps]
        vectors = np.array([self.sector.vector(tensors) for tensors in model.state.components])
        self.start = qutip.Qobj(vectors.T * model.state.weights @ vectors.conj())

        # The frequencies that matter are those of the transitions that a bath or a drive brings about.
        waveforms = signals.waveforms(model.drives, times[-1])
        self.driving = sum(
            each.peak * operators.spread(drive.placed) + each.frequency(0.9)
            for each, drive in zip(waveforms, model.drives, strict=True)
        )
        energies, states = np.linalg.eigh(self.hamiltonian.full())
        linked = sum(
            (np.abs(states.conj().T @ c.full() @ states) for c in self.couplings), np.eye(len(energies)) * 1e-99
        )
        gaps = np.abs(np.subtract.outer(energies, energies))[linked >= 0.01 * linked.max()]
        self.frequency = max(gaps.max(), 4 / times[-1]) + self.driving
        self._expansions: dict[tuple[Spectrum, float, int], tuple[Any, complex]] = {}
        self._curves: dict[tuple[int, int], dict[str, np.ndarray]] = {}

    def matrix(self, operator: Operator) -> Any:
        return self.qutip.Qobj(self.sector.matrix(operator).tocsr())

    def expansions(self, order: int) -> list[tuple[Any, complex]]:
        """Of each bath: an environment of exponents, and the integral over t > 0 of what they leave out."""
        for bath in self.model.baths:
            if (bath.spectrum, bath.temperature, order) not in self._expansions:
                with np.errstate(over="ignore"):  # of e^{ω/T} in a cold bath
                    expansion = self._expand(bath.spectrum, bath.temperature, order)
                self._expansions[bath.spectrum, bath.temperature, order] = expansion
        return [self._expansions[bath.spectrum, bath.temperature, order] for bath in self.model.baths]

    def _expand(self, spectrum: Spectrum, temperature: float, order: int) -> tuple[Any, complex]:
        terms, rest = list(spectrum.terms), 0j
        for weight, omega in spectrum.sharp:
            occupation = self.qutip.n_thermal(omega, temperature)
            terms += [(weight * (occupation + 1), 1j * omega), (weight * occupation, -1j * omega)]
        if spectrum.densities and spectrum.quantile(0.5):
            fitted, rest = self._expand_density(
                Spectrum(spectrum.parts, spectrum.densities, spectrum.features), temperature, order
            )
            terms += fitted
        d, nu = np.reshape(np.array(terms, complex), (-1, 2)).T
        rates = [*nu, *nu.conj()]  # QuTiP takes the real and the imaginary part of α(t) apart
        real, imaginary = [*d / 2, *d.conj() / 2], [*d / 2j, *-d.conj() / 2j]
        combine = self.qutip.ExponentialBosonicEnvironment.combine
        environment = self.qutip.ExponentialBosonicEnvironment(real, rates, imaginary, rates, combine=False)
        environment.exponents = combine(environment.exponents, rtol=1e-9, atol=1e-9 / self.times[-1])
        return environment, rest

    def _expand_density(self, spectrum: Spectrum, temperature: float, order: int) -> tuple[list, complex]:
        reach = max(self.frequency, spectrum.quantile(0.5))
        if [part["family"] for part in spectrum.parts] == ["debye"] and reach < PADE_REACH * temperature:
            exact = self.qutip.DrudeLorentzEnvironment(
                temperature, spectrum.parts[0]["eta"] / 2, spectrum.parts[0]["gamma"]
            )
            series, rest = exact.approximate("pade", Nk=order, compute_delta=True)
            return [(e.coefficient, e.exponent) for e in series.exponents], rest

        exact = self.qutip.BosonicEnvironment.from_spectral_density(spectrum, T=temperature)
        omega = np.geomspace(0.05 / self.times[-1], FIT_REACH * reach, 400)
        omega = np.unique(np.r_[omega, [spectrum.quantile(share) for share in np.linspace(0.005, 0.9, 180)]])
        omega = omega[omega >= 0.05 / self.times[-1]]
        series, _ = exact.approximate("aaa", np.r_[-omega[::-1], omega], Nmax=order + 3, combine=False)
        fastest = (FIT_REACH if order else SHORTEST_REACH) * reach
        terms = [(e.coefficient, e.exponent) for e in series.exponents if abs(e.exponent) < fastest]
        terms = [(d, nu.real if abs(nu.imag) < REAL * nu.real else nu) for d, nu in terms]

        def power(w: np.ndarray) -> np.ndarray:
            return sum((2 * (d / (nu - 1j * w)).real for d, nu in terms), 0 * w)

        band = np.linspace(-1, 1, 200) * self.frequency
        shift = -spectrum.reorganization - sum((d / nu).imag for d, nu in terms)
        return terms, np.median(exact.power_spectrum(band) - power(band)) / 2 + 1j * shift

    def modes(self, order: int) -> int:
        return sum(len(environment.exponents) for environment, _ in self.expansions(order))

    def equations(self, order: int, depth: int) -> int:
        return comb(self.modes(order) + depth, depth) * len(self.sector) ** 2

    def curves(self, order: int, depth: int, say: Callable[[str], None]) -> dict[str, np.ndarray]:
        if (order, depth) not in self._curves:
            say(f"HEOM: depth {depth} with {self.modes(order)} exponents, {self.equations(order, depth):,} equations")
            self._curves[order, depth] = self._solve(order, depth)
        return self._curves[order, depth]

    def _solve(self, order: int, depth: int) -> dict[str, np.ndarray]:
        qutip, model = self.qutip, self.model
        generator, baths = qutip.liouvillian(self.hamiltonian, self.jumps), []
        for coupling, (environment, rest) in zip(self.couplings, self.expansions(order), strict=True):
            generator += qutip.system_terminator(coupling, np.real(rest)) + qutip.liouvillian(
                np.imag(rest) * coupling**2
            )
            baths += [(environment, coupling)] * bool(environment.exponents)
        for drive in model.drives:
            commutator = -1j * (qutip.spre(self.matrix(drive.placed)) - qutip.spost(self.matrix(drive.placed)))
            generator = generator + qutip.QobjEvo([commutator, _of_time(drive.function)])

        options = {"progress_bar": False, "nsteps": 10**8, "rtol": 1e-6, "atol": 1e-8, "method": "vern7"}
        options["max_step"] = 0.5 / self.driving if self.driving else 0  # so that no pulse is stepped over
        if baths:
            solver = qutip.solver.heom.HEOMSolver(generator, baths, depth, options=options)
        else:
            solver = qutip.MESolver(generator, options=options)
        finer = 8 if any(isinstance(each, Integral) for each in model.observables.values()) else 1
        times = np.linspace(0, self.times[-1], finer * (len(self.times) - 1) + 1)
        with threadpool_limits(1):  # more threads only get in each other's way here
            rho = np.array([state.full() for state in solver.run(self.start, times).states])

        def expectation(operator: Operator) -> np.ndarray:
            elements = self.sector.matrix(operator)
            values = rho[:, elements.col, elements.row] @ elements.data
            if isinstance(operator, Integral):
                values = CubicSpline(times, values).antiderivative()(times)
            if isinstance(operator, Ratio):
                count = expectation(operator.count)
                values = np.divide(values, count, out=np.zeros_like(values), where=count != 0)
            return values.real if operators.is_hermitian(operator) else values

        return {name: expectation(operator)[::finer] for name, operator in model.observables.items()}


def _of_time(function: Callable[[float], complex]) -> Callable[[float], complex]:
    """With the one argument that QuTiP looks for."""
    return lambda t: complex(function(t))


def _change(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> float:
    """Relative, for an observable that grows beyond 1."""
    gaps = [np.abs(first[name] - second[name]).max() / max(1, np.abs(second[name]).max()) for name in primary(first)]
    return float(np.nan_to_num(np.max(gaps), nan=np.inf))


def solve_by_heom(model: Model, t_max: float, points: int, tolerance: float, say: Callable[[str], None]) -> Heom:
    """Find the depth with the shortest expansions, raise their order as far as that depth allows, and deepen again."""
    times = np.linspace(0, checks.positive("t_max", t_max), checks.integer("points", points, 2))
    tolerance = checks.positive("tolerance", tolerance)
    if any(static.sigma for static in checked_model(model).disorder):
        raise ValueError("HEOM cannot average over static disorder; check one realisation, with its shifts put into H")
    if not all(operators.is_hermitian(bath.placed) for bath in model.baths):
        raise ValueError("QuTiP's HEOM takes only baths on a Hermitian L; refine the run's settings with homps.check")
    try:
        import qutip.solver.heom
    except ImportError:
        raise ValueError("homps.heom needs QuTiP; install it with: pip install qutip") from None

    hierarchy = Hierarchy(qutip, model, times)
    if (size := hierarchy.equations(0, LEAST_DEPTH)) > MOST_EQUATIONS:
        raise ValueError(f"HEOM needs {size:.2g} equations at depth {LEAST_DEPTH}, too many to solve; {WAY_OUT}")
    parts = f"{len(hierarchy.sector)} states and {hierarchy.modes(0)} exponents"
    say(f"HEOM: {parts} make {size:,} equations at depth {LEAST_DEPTH}")

    def deepen(order: int, depth: int, most: int) -> tuple[int, int, float]:
        """The last two depths, and the change between them. Few modes can afford larger strides."""
        before, change = depth, np.inf if hierarchy.modes(order) else 0.0
        while change > tolerance:
            deeper = depth + 1 + depth // (4 + hierarchy.modes(order))
            if hierarchy.equations(order, deeper) > most:
                break
            change = _change(hierarchy.curves(order, depth, say), hierarchy.curves(order, deeper, say))
            before, depth = depth, deeper
        return before, depth, change

    order, of_order = 0, 0.0
    before, depth, _ = deepen(0, 2, SCOUTED)
    while any(bath.spectrum.densities for bath in model.baths) and order < MOST_ORDER:
        modest = [d for d in range(3, min(depth, LEAST_DEPTH) + 1) if hierarchy.equations(order + 1, d) <= MODEST]
        shallow = max(modest, default=2)
        of_order = _change(hierarchy.curves(order, shallow, say), hierarchy.curves(order + 1, shallow, say))
        if of_order <= tolerance / 2 or hierarchy.equations(order + 1, depth) > MOST_EQUATIONS:
            break
        order += 1
    _, depth, of_depth = deepen(order, before, MOST_EQUATIONS)

    result = Heom(times, hierarchy.curves(order, depth, say), max(of_order, of_depth), depth, hierarchy.modes(order))
    say(str(result))
    if result.change > tolerance:
        message = f"HEOM has not converged to {tolerance:g}, as a larger hierarchy is out of reach: {result}"
        warnings.warn(message, checks.AccuracyWarning, stacklevel=3)
    return result

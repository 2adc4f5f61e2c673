"""QuTiP's HEOM for a Model, converged in its depth and in the expansion of each bath."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from math import comb
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from threadpoolctl import threadpool_limits

from homps_core import checks
from homps_core.model import drives, operators
from homps_core.model.operators import Integral, Operator, Ratio
from homps_core.path.readout import primary
from homps_core.path.sector import Unfit, reached
from homps_core.setup.problem import checked_model
from homps_run.results import figures, writing
from homps_run.results.writing import PathLike
from homps_run.sampling.console import Console
from homps_run.validation.expansions import FINER, Expansions
from models import Model

OLDEST_QUTIP = (5, 3)
MOST_EQUATIONS = 3_000_000  # QuTiP then takes gigabytes, and many minutes.
LEAST_DEPTH = 5  # Few problems converge sooner, so one that cannot get there is refused at once.
MOST_DEPTH = 150  # A hierarchy that has not converged by then is unstable, and QuTiP's members overflow soon after.
MODEST = 30_000  # Two expansions are compared on a hierarchy of at most so many equations.
COARSEST = 0.02  # With a larger error in g(t), the curves could judge nothing.
UNSTABLE = 1e3  # No hierarchy that has an element of ρ above this recovers.
OUTPUT_PHASE = 0.5  # radians of the fastest oscillation between two recorded times, which a spline then follows
MOST_OUTPUTS = 2_000_000  # recorded times × observables
WAY_OUT = "check a few of its sites instead, or refine the run's own settings with homps.check"

Curves = dict[str, np.ndarray]
Counts = tuple[int, ...]  # of the exponents that are fitted to each bath


@dataclass(frozen=True, eq=False)
class Heom:
    """The observables from HEOM. `change` is the most that the last refinement, or an error in g(t), amounts to."""

    times: np.ndarray
    mean: dict[str, np.ndarray]
    change: float
    depth: int
    modes: int  # exponents, of all baths together
    resolved: tuple[np.ndarray, Curves] = field(repr=False)  # the same curves, on times that resolve them

    def __str__(self) -> str:
        return f"HEOM at depth {self.depth} with {self.modes} exponents; the last change was {self.change:.1g}"

    def plot(self, axes: Any = None, names: Any = None) -> Any:
        """Draw the curves, by default in a new pyplot figure. Returns the figure."""
        names = primary(self.mean)[: figures.COLOURS] if names is None else np.ravel(names).tolist()
        return figures.curves(axes, self.times, {name: (self.mean[name], 0 * self.mean[name]) for name in names}, "t")

    def to_csv(self, path: PathLike) -> None:
        """Write a table that `compare` and the drivers' --reference read."""
        writing.write_csv(path, "t", self.times, {name: (self.mean[name],) for name in primary(self.mean)})


class Hierarchy:
    """A model as QuTiP's matrices, on the states that it can reach.

    QuTiP drops small elements, and its integrator has absolute tolerances. So it is given energies in the `unit` of
    the system's own frequency, and operators whose largest element is 1.
    """

    def __init__(self, qutip: Any, model: Model, t_max: float, points: int) -> None:
        self.qutip, self.model = qutip, model
        self.jumps = [decay.rate**0.5 * decay.placed for decay in model.decays]
        acting = [model.hamiltonian, *(part.placed for part in (*model.baths, *model.drives)), *self.jumps]
        acting += [jump.dagger() * jump for jump in self.jumps]
        try:
            self.sector = reached(model.state, [f for o in acting for c, f in o.terms if c], MOST_EQUATIONS**0.5)
        except Unfit:
            raise ValueError(
                f"the system has over {MOST_EQUATIONS**0.5:.0f} states, too many for HEOM; {WAY_OUT}"
            ) from None
        self.states = max(len(self.sector), 2)  # QuTiP takes a 1 × 1 matrix for a number, so add an empty state

        # The frequencies that matter are those of the transitions that a bath or a drive brings about.
        driven = zip(
            drives.waveforms(model.drives, t_max), (operators.spread(d.placed) for d in model.drives), strict=True
        )
        self.driving = sum(each.peak * size + each.frequency(size / 2) for each, size in driven)
        energies, states = np.linalg.eigh(self.sector.matrix(model.hamiltonian).toarray())
        couplings = [self.sector.matrix(bath.placed).toarray() for bath in model.baths]
        linked = np.eye(len(energies), dtype=bool)
        for coupling in couplings:
            size = np.abs(states.conj().T @ coupling @ states)
            linked |= size > 0.01 * size.max()
        self.unit = max(np.abs(np.subtract.outer(energies, energies))[linked].max(), 4 / t_max) + self.driving

        known: dict[tuple[Any, ...], Expansions] = {}
        self.baths = []
        for bath, coupling in zip(model.baths, couplings, strict=True):
            levels = np.linalg.eigvalsh(coupling)[[0, -1]]
            if (key := (bath.spectrum, bath.temperature, *levels)) not in known:
                known[key] = Expansions(bath.spectrum, bath.temperature, levels, t_max, self.unit)
            self.baths.append(known[key])

        wanted = (np.ptp(energies) + self.driving) * t_max / OUTPUT_PHASE / (points - 1)
        self.stride = int(max(1, min(max(wanted + 1, 4), MOST_OUTPUTS / (points * len(model.observables)))))
        self.times = np.linspace(0, t_max, self.stride * (points - 1) + 1)
        self._curves: dict[tuple[Counts, int], Curves] = {}

    def _matrix(self, operator: Operator) -> sparse.coo_matrix:
        elements = self.sector.matrix(operator)
        return sparse.coo_matrix((elements.data, (elements.row, elements.col)), (self.states, self.states))

    def _scaled(self, operator: Operator) -> tuple[Any, float]:
        """As a Qobj whose largest element is 1, and the factor that was taken out."""
        matrix = self._matrix(operator).tocsr()
        size = np.abs(matrix.data).max(initial=0) or 1.0
        return self.qutip.Qobj(matrix / size), size

    def _environment(self, d: np.ndarray, nu: np.ndarray) -> Any:
        rates = [*nu, *nu.conj()]  # QuTiP takes the real and the imaginary part of α(t) apart
        real, imaginary = [*d / 2, *d.conj() / 2], [*d / 2j, *-d.conj() / 2j]
        environment = self.qutip.ExponentialBosonicEnvironment(real, rates, imaginary, rates, combine=False)
        environment.exponents = environment.combine(environment.exponents, rtol=1e-12, atol=0)
        return environment

    def modes(self, counts: Counts) -> int:
        rates = (bath[count].nu for bath, count in zip(self.baths, counts, strict=True) if bath.size)
        return sum(len({*nu, *nu.conj()}) for nu in rates)

    def equations(self, counts: Counts, depth: int) -> int:
        return comb(self.modes(counts) + depth, depth) * self.states**2

    def curves(self, counts: Counts, depth: int, say: Callable[[str], None]) -> Curves:
        if (counts, depth) not in self._curves:
            say(f"HEOM: depth {depth} with {self.modes(counts)} exponents, {self.equations(counts, depth):,} equations")
            with self.qutip.CoreOptions(auto_tidyup=False), threadpool_limits(1):  # more threads only get in the way
                self._curves[counts, depth] = self._measure(self._solver(counts, depth))
        return self._curves[counts, depth]

    def _solver(self, counts: Counts, depth: int) -> Any:
        qutip, model, unit = self.qutip, self.model, self.unit
        hamiltonian, size = self._scaled(model.hamiltonian)
        generator = size / unit * qutip.liouvillian(hamiltonian)
        for jump, size in map(self._scaled, self.jumps):
            generator += size**2 / unit * qutip.lindblad_dissipator(jump)

        baths = []
        for bath, expansions, count in zip(model.baths, self.baths, counts, strict=True):
            (coupling, size), fit = self._scaled(bath.placed), expansions[count]
            delta = fit.delta * size**2 / unit
            generator += qutip.system_terminator(coupling, delta.real) + qutip.liouvillian(delta.imag * coupling**2)
            if expansions.size and len(fit.d):
                baths.append((self._environment(fit.d * (size / unit) ** 2, fit.nu / unit + 0j), coupling))
        for drive in model.drives:
            operator, size = self._scaled(drive.placed)
            coefficient = _coefficient(drive.function, size / unit, unit, self.times[-1])
            commutator = -1j * (qutip.spre(operator) - qutip.spost(operator))
            generator = generator + qutip.QobjEvo([commutator, coefficient])

        options = {"progress_bar": False, "nsteps": 10**8, "rtol": 1e-6, "atol": 1e-8, "method": "vern7"}
        options["max_step"] = 0.5 * unit / self.driving if self.driving else 0  # so that no pulse is stepped over
        if baths:
            return qutip.solver.heom.HEOMSolver(generator, baths, depth, options=options)
        return qutip.MESolver(generator, options=options)

    def _measure(self, solver: Any) -> Curves:
        """Integrate, and give each observable. They are NaN from where an unstable hierarchy has left all bounds."""
        model, times = self.model, self.times
        vectors = np.zeros((len(model.state.weights), self.states), complex)
        vectors[:, : len(self.sector)] = [self.sector.vector(tensors) for tensors in model.state.components]
        rho = vectors.T * model.state.weights @ vectors.conj()

        measured = [*model.observables.values(), *(o.count for o in model.observables.values() if isinstance(o, Ratio))]
        rows = sparse.vstack([self._matrix(operator).T.reshape(1, -1) for operator in measured], "csr")
        values = np.full((len(times), len(measured)), np.nan, complex)
        values[0] = rows @ rho.ravel()
        solver.start(self.qutip.Qobj(rho), 0)
        for i in range(1, len(times)):
            state = solver.step(times[i] * self.unit)
            rho = getattr(state, "rho", state).full()
            if not np.abs(rho).max() < UNSTABLE:
                break
            values[i] = rows @ rho.ravel()

        curves = {}
        counts = iter(values.T[len(model.observables) :])
        for (name, operator), curve in zip(model.observables.items(), values.T, strict=False):
            if isinstance(operator, Integral) and np.isfinite(curve).all():
                curve = CubicSpline(times, curve).antiderivative()(times)
            if isinstance(operator, Ratio):
                count = next(counts)
                with np.errstate(invalid="ignore"):
                    curve = np.divide(curve, count, out=np.zeros_like(curve), where=count != 0)
            curves[name] = curve.real if operators.is_hermitian(operator) else curve
        return curves

    def change(self, first: Curves, second: Curves) -> float:
        """Relative, for an observable that grows beyond 1 or whose operator is smaller than that."""
        gaps = []
        for name in primary(first):
            least = min(sum(operators.strengths(self.model.observables[name])), 1) or 1
            gaps.append(np.abs(first[name] - second[name]).max() / max(least, np.abs(second[name]).max()))
        return float(np.nan_to_num(np.max(gaps), nan=np.inf))


def _coefficient(function: Callable[[float], complex], factor: float, unit: float, t_max: float) -> Any:
    """A drive in QuTiP's time. The integrator looks beyond the window, where the function need not be defined."""
    return lambda t: factor * complex(function(min(t / unit, t_max)))


def heom(
    model: Model,
    t_max: float,
    points: int = 101,
    tolerance: float = 0.001,
    *,
    progress: bool | Callable[[str], None] = True,
) -> Heom:
    """The model's observables from QuTiP's HEOM, for `compare` and `Result.plot`.

    Each bath is expanded until its g(t) is right. Then the depth and the expansions are raised until the curves change
    by less than `tolerance`.
    """
    say = Console(progress).say
    t_max, points = checks.positive("t_max", t_max), checks.integer("points", points, 2)
    tolerance = checks.positive("tolerance", tolerance)
    if any(static.sigma for static in checked_model(model).disorder):
        raise ValueError("HEOM cannot average over static disorder; check one realisation, with its shifts put into H")
    if not all(operators.is_hermitian(bath.placed) for bath in model.baths):
        raise ValueError("QuTiP's HEOM takes only baths on a Hermitian L; refine the run's settings with homps.check")
    try:
        import qutip

        if tuple(map(int, re.findall(r"\d+", qutip.__version__)[:2])) < OLDEST_QUTIP:
            needed = "{}.{}".format(*OLDEST_QUTIP)
            raise ValueError(f"QuTiP {qutip.__version__} is too old for homps.heom, which needs {needed}; upgrade it")
        import qutip.solver.heom
    except ImportError:
        raise ValueError("homps.heom needs QuTiP; install it with: pip install qutip") from None

    hierarchy = Hierarchy(qutip, model, t_max, points)
    counts = _affordable_counts(hierarchy, tolerance)
    parts = f"{len(hierarchy.sector)} states and {hierarchy.modes(counts)} exponents"
    say(f"HEOM: {parts} make {hierarchy.equations(counts, LEAST_DEPTH):,} equations at depth {LEAST_DEPTH}")

    def change(first: tuple[Counts, int], second: tuple[Counts, int]) -> float:
        return hierarchy.change(hierarchy.curves(*first, say), hierarchy.curves(*second, say))

    def deepen(depth: int) -> tuple[int, int, float]:
        """The last two depths, and the change between them. Few modes can afford larger strides."""
        before, found = depth, np.inf if hierarchy.modes(counts) else 0.0
        while found > tolerance:
            deeper = depth + 1 + depth // (4 + hierarchy.modes(counts))
            if deeper > MOST_DEPTH or hierarchy.equations(counts, deeper) > MOST_EQUATIONS:
                break
            found = change((counts, depth), (counts, deeper))
            before, depth = depth, deeper
        return before, depth, found

    before, depth, of_depth = deepen(2)
    while True:
        finer = tuple(map(Expansions.finer, hierarchy.baths, counts))
        if finer == counts:  # With nothing to compare with, the fits' own errors have to speak.
            of_expansion = max((b.size * b[k].error for b, k in zip(hierarchy.baths, counts, strict=True)), default=0)
            break
        shallow = max((d for d in range(3, depth + 1) if hierarchy.equations(finer, d) <= MODEST), default=2)
        of_expansion = change((counts, shallow), (finer, shallow))
        if of_expansion <= tolerance / 2 or hierarchy.equations(finer, depth) > MOST_EQUATIONS or of_depth > tolerance:
            break
        counts = finer
    _, depth, of_depth = deepen(before)

    curves = hierarchy.curves(counts, depth, say)
    if not all(np.isfinite(curve).all() for curve in curves.values()):
        raise ValueError(f"HEOM is unstable for this bath at every depth up to {depth}; {WAY_OUT}")
    worst = max(of_depth, of_expansion, *map(Expansions.error, hierarchy.baths, counts))
    mean = {name: curve[:: hierarchy.stride] for name, curve in curves.items()}
    times = np.linspace(0, t_max, points)
    result = Heom(times, mean, worst, depth, hierarchy.modes(counts), (hierarchy.times, curves))
    say(str(result))
    if result.change > tolerance:
        message = f"HEOM has not converged to {tolerance:g}, as a larger hierarchy is out of reach: {result}"
        warnings.warn(message, checks.AccuracyWarning, stacklevel=2)
    return result


def _affordable_counts(hierarchy: Hierarchy, tolerance: float) -> Counts:
    """The fewest exponents for which each g(t) is within the tolerance, or else as near as HEOM can afford."""
    allowed = tolerance
    while True:
        counts = tuple(bath.fewest(allowed) for bath in hierarchy.baths)
        if (size := hierarchy.equations(counts, LEAST_DEPTH)) <= MOST_EQUATIONS:
            return counts
        allowed *= FINER
        if allowed > COARSEST:
            raise ValueError(f"HEOM needs {size:.2g} equations at depth {LEAST_DEPTH}, too many to solve; {WAY_OUT}")

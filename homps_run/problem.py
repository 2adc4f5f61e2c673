"""A model on a time grid: its scales, its baths' exponentials, and its description for result files."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy import integrate

import fitting
from fitting import Decomposition
from homps_core import checks
from homps_core.operators import Operator, is_hermitian
from homps_core.propagator import Method
from homps_core.spectrum import Spectrum
from homps_run.settings import Settings
from models import Bath, Model

Kind = tuple[Spectrum, float, str]  # the spectrum, temperature and noise scheme of a bath
MAX_OUTPUTS = 20_000_000  # times × observables


def spread(matrix: np.ndarray) -> float:
    """The range of a Hermitian operator's eigenvalues, and the norm of any other."""
    return float(np.ptp(np.linalg.eigvalsh(matrix)) if checks.is_hermitian(matrix) else np.linalg.norm(matrix, 2))


class Problem:
    """Everything that follows from the physics alone, worked out once and shared by all trial settings."""

    def __init__(self, method: Method, model: Model, t_max: float, points: int) -> None:
        self.method = method
        if not isinstance(model, Model):
            raise ValueError(f"the model is a {type(model).__name__}; it must be a Model")
        self.model, self.t_max = model, checks.positive("t_max", t_max)
        if checks.integer("points", points, 2) * len(model.observables) > MAX_OUTPUTS:
            raise ValueError(f"points is {points}; keep points × observables below {MAX_OUTPUTS:,}")
        self.times = np.linspace(0, self.t_max, points)
        self._fits: dict[Kind, tuple[fitting.Target, Iterator[Decomposition], list[Decomposition]]] = {}
        self._drives: dict[int, np.ndarray] = {}

    def steps(self, dt: float) -> int:
        """The fewest steps no longer than dt that land on every output time."""
        return (len(self.times) - 1) * int(np.ceil(self.times[1] / dt * (1 - 1e-5)))

    @cached_property
    def real(self) -> np.ndarray:
        """Which observables are Hermitian."""
        return np.array([is_hermitian(o) for o in self.model.observables.values()])

    @cached_property
    def random(self) -> bool:
        """Whether trajectories differ from one another at all."""
        return any(self.broadening) or bool(self.model.disorder) or len(self.model.state.weights) > 1

    @cached_property
    def drive_samples(self) -> np.ndarray:
        """f_i(t) on a fine even grid, as (drive, time). Refuses drives that are not Hermitian."""
        grid, drives = np.linspace(0, self.t_max, 4097), self.model.drives
        f = checks.array("a drive's function", [[drive.function(t) for t in grid] for drive in drives])
        if f.size != len(drives) * len(grid):
            raise ValueError("a drive's function must return one number")
        for site in {drive.site for drive in drives}:
            here = [i for i, drive in enumerate(drives) if drive.site == site]
            for k in {*np.abs(f[here]).argmax(axis=1), *np.abs(f[here].imag).argmax(axis=1), *range(1, len(grid), 97)}:
                total = sum(f[i, k] * drives[i].operator for i in here)
                checks.hermitian(f"the drive on site {site} at t = {grid[k]:.4g}", total)
        return f.reshape(len(drives), len(grid))

    def drive_averages(self, steps: int) -> np.ndarray:
        """Each f_i averaged over each step, as (step, drive). Adaptive quadrature copes with jumps."""
        if steps not in self._drives:
            dt, self._drives[steps] = self.t_max / steps, np.zeros((steps, len(self.model.drives)), complex)
            for i, (drive, samples) in enumerate(zip(self.model.drives, self.drive_samples, strict=True)):
                options = {"epsabs": 1e-8 * dt * np.abs(samples).max(), "complex_func": True, "full_output": 1}
                areas = [integrate.quad(drive.function, k * dt, (k + 1) * dt, **options)[0] for k in range(steps)]
                self._drives[steps][:, i] = checks.array("a drive's function", areas) / dt
        return self._drives[steps]

    @cached_property
    def couplings(self) -> list[tuple[float, Any]]:
        """(strength, factors) of each term of H that spans several sites."""
        terms = [(c, factors) for c, factors in self.model.hamiltonian.terms if c and len(factors) > 1]
        norms = {key: np.linalg.norm(m, 2) for key, m in {id(m): m for _, f in terms for _, m in f}.items()}
        return [(abs(c) * np.prod([norms[id(m)] for _, m in factors]), factors) for c, factors in terms]

    @cached_property
    def frequency(self) -> float:
        """An estimate of the system's largest transition frequency.

        It counts only what a coupling, a bath or a drive can bring about, so a common site energy does not enter.
        """
        model = self.model
        local = [np.zeros((d, d), complex) for d in model.dims]
        for c, factors in model.hamiltonian.terms:
            if len(factors) == 1:
                local[factors[0][0]] += c * factors[0][1]
        bases, known = [np.linalg.eigh(h) for h in local], dict[tuple[int, int], np.ndarray]()

        def jumps(site: int, matrix: np.ndarray) -> np.ndarray:
            if (site, id(matrix)) not in known:
                energies, vectors = bases[site]
                size = np.abs(vectors.conj().T @ matrix @ vectors)
                gaps = np.subtract.outer(energies, energies)[size >= 0.01 * size.max()] if size.any() else [0]
                known[site, id(matrix)] = np.array([np.min(gaps), np.max(gaps)])
            return known[site, id(matrix)]

        width, gap, fastest = np.zeros(len(model.dims)), 0.0, 0.0
        for strength, factors in self.couplings:
            width[[site for site, _ in factors]] += strength
            gap = max(gap, np.abs(sum(jumps(*factor) for factor in factors)).max())
        parts: list[Any] = [*model.baths, *model.drives, *model.disorder]
        for part in parts:
            gap = max(gap, np.abs(jumps(part.site, part.operator)).max())
        for static in model.disorder:
            width[static.site] += 2 * static.sigma * spread(static.operator)
        for drive, f in zip(model.drives, self.drive_samples, strict=True):
            width[drive.site] += np.abs(f).max() * spread(drive.operator)
            power = np.cumsum(np.abs(np.fft.rfft([f.real, f.imag])) ** 2, axis=1).sum(axis=0)
            fastest = max(fastest, 2 * np.pi / self.t_max * np.searchsorted(power, 0.9 * power[-1]))
        return float(np.hypot(gap, width.max()) + fastest)

    def scheme(self, bath: Bath, requested: str) -> str:
        """The noise scheme of one bath. At T = 0 all three are the same."""
        if bath.temperature and not checks.is_hermitian(bath.operator):
            if requested not in ("auto", "thermal"):
                raise ValueError(f"{requested} noise is wrong for a non-Hermitian L at T > 0; use thermal noise")
            return "thermal"
        return "minimal" if requested == "auto" else requested

    def kind(self, bath: Bath, requested: str) -> Kind:
        """Baths of one kind share their fit and their noise spectrum."""
        return bath.spectrum, bath.temperature, self.scheme(bath, requested)

    @cached_property
    def spreads(self) -> list[float]:
        return [spread(bath.operator) for bath in self.model.baths]

    def fluctuation(self, bath: Bath) -> float:
        """The width of the energy shifts that a bath with ‖L‖ = 1 causes, over the system's own time scale."""
        spectrum, cut = bath.spectrum, max(self.frequency, 4 / self.t_max)
        explicit = [(abs(d), abs(nu)) for d, nu in spectrum.terms]
        explicit += [(d * (1 + 2 * bath.temperature / w), w) for d, w in spectrum.sharp]
        omega, weight = spectrum.lines(bath.temperature, cut * np.array([0, 0.1, 1, 10, 100]), 3)
        d, w = np.r_[np.reshape(explicit, (-1, 2)), np.c_[weight, omega]].T
        return float(np.sqrt(np.sum(d / (1 + (w / cut) ** 2))))

    @cached_property
    def broadening(self) -> list[float]:
        """`fluctuation` times the size of L, for each bath."""
        kinds = {(bath.spectrum, bath.temperature): bath for bath in self.model.baths}
        width = {kind: self.fluctuation(bath) for kind, bath in kinds.items()}
        return [width[b.spectrum, b.temperature] * s for b, s in zip(self.model.baths, self.spreads, strict=True)]

    @cached_property
    def bandwidth(self) -> float:
        """The frequencies at which the system, broadened by its baths, is resonant."""
        return max(self.frequency + max(self.broadening, default=0), 4 / self.t_max)

    @cached_property
    def horizon(self) -> float:
        """A time in which even the weakest coupling builds up a fair Schmidt value, or else a part of the window."""
        weakest = min(filter(None, [s for s, _ in self.couplings] + self.broadening), default=np.inf)
        return float(max(min(0.4 / weakest, self.t_max / 25), 1 / self.bandwidth))

    def _fit(self, bath: Bath, settings: Settings, modes: int) -> Decomposition:
        spectrum, temperature, scheme = kind = self.kind(bath, settings.noise)
        fit = Decomposition(np.zeros(0), np.zeros(0))
        if spectrum.densities and spectrum.quantile(0.5):
            if kind not in self._fits:
                target = fitting.bath_target(spectrum, temperature, self.t_max, self.bandwidth, scheme)
                self._fits[kind] = target, fitting.fits(target), []
            target, more, known = self._fits[kind]
            if settings.decomposition != "fit":
                fit = fitting.debye_series(settings.decomposition, spectrum, temperature, modes, scheme, target)
            else:
                known += islice(more, max(0, modes + 1 - len(known)))
                fit = known[min(modes, len(known) - 1)]
        return fitting.with_exact_terms(fit, spectrum, temperature, scheme)

    def decompose(self, settings: Settings, modes: int | None = None) -> list[Decomposition]:
        """Each bath's exponentials, for the settings' K or a trial one."""
        modes = modes or settings.modes or 1
        kinds = {self.kind(bath, settings.noise): bath for bath in self.model.baths}
        found = {kind: self._fit(bath, settings, modes) for kind, bath in kinds.items()}
        return [found[self.kind(bath, settings.noise)] for bath in self.model.baths]

    def fit_error(self, decompositions: list[Decomposition]) -> float:
        """The largest error of a fit, scaled by its L. It is pessimistic, as relaxation erases old errors."""
        return max((f.error * s**2 for f, s in zip(decompositions, self.spreads, strict=True)), default=0.0)

    @cached_property
    def description(self) -> dict[str, Any]:
        """The problem in numbers, strings, lists and dicts. Python functions appear as samples."""
        model = self.model
        spectra: dict[Any, int] = {}
        baths = [
            {
                "site": b.site,
                "operator": b.operator,
                "temperature": b.temperature,
                "spectrum": spectra.setdefault(b.spectrum, len(spectra)),
            }
            for b in model.baths
        ]
        return dict(
            plain(
                {
                    "t_max": self.t_max,
                    "points": len(self.times),
                    "dims": model.dims,
                    "hamiltonian": model.hamiltonian,
                    "state": {"weights": model.state.weights, "components": model.state.components},
                    "spectra": [spectrum.parts for spectrum in spectra],
                    "baths": baths,
                    "drives": [
                        {"site": d.site, "operator": d.operator, "samples": f}
                        for d, f in zip(model.drives, self.drive_samples, strict=True)
                    ],
                    "disorder": [{"site": d.site, "operator": d.operator, "sigma": d.sigma} for d in model.disorder],
                    "observables": model.observables,
                }
            )
        )


def plain(value: Any) -> Any:
    """`value` in the types of JSON. A complex number becomes [real, imaginary]."""
    if isinstance(value, Operator):
        matrices = {id(m): m for _, factors in value.terms for _, m in factors}
        distinct = {m.tobytes(): m for m in matrices.values()}
        order = {key: i for i, key in enumerate(distinct)}
        number = {key: order[m.tobytes()] for key, m in matrices.items()}
        terms = [[float(c.real), float(c.imag), [[int(j), number[id(m)]] for j, m in f]] for c, f in value.terms]
        return {"matrices": [plain(m + 0j) for m in distinct.values()], "terms": terms}
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if np.iscomplexobj(value):
        return np.stack([value.real, value.imag], axis=-1).tolist()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

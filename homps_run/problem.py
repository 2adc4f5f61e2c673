"""A model on a time grid: its scales, and its baths' exponentials."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

import fitting
from fitting import Decomposition
from homps_core import checks, operators, signals, states
from homps_core.equation import Equation, number_fields
from homps_core.operators import Operator
from homps_core.signals import CELLS, Waveform
from homps_core.spectral_density import Spectrum
from homps_run import fingerprints, observables
from homps_run.observables import Readout
from homps_run.settings import Settings
from models import NUMBER, SX, Bath, Drive, Model, chain, debye

Kind = tuple[Spectrum, float, str]  # the spectrum, temperature and noise scheme of a bath
MAX_OUTPUTS = 20_000_000  # times × observables
MAX_STRATIFIED = 2_000_000  # times × observables × strata; the lightest states of a mixture then share one
MAX_STEPS = 2_000_000  # the noise of one trajectory then takes gigabytes
RELEASED_EQUATION = -107.6816824553  # the sum of its fingerprint, for the model in `is_edited`
ALLOWED_JUMP = 0.01  # Transitions below this share of an operator's largest element do not set the pace.
DRIVE_POWER = 0.9  # the share of a drive's power that the step resolves; a jump has a tail without end
SLOWEST = 4  # The bandwidth is at least this over t_max, since the window cannot tell slower motions apart.


class Method(NamedTuple):
    """The two functions of `homps` that make a trajectory, as they are handed to those who run many."""

    equation: Callable[..., Equation]
    trajectory: Callable[..., Any]


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; it must be a Model")
    return model


def generic_equation(method: Method, model: Model, t_max: float) -> Equation:
    """The equation for made-up exponentials and without the decays, which is the same at any settings."""
    model = replace(model, decays=()) if model.decays else model
    fit = Decomposition(np.array([2 + 1j, 1 - 3j]) / t_max**2, np.array([1 + 2j, 3 - 1j]) / t_max, (1 + 1j) / t_max)
    warm = [j for j, bath in enumerate(model.baths) if bath.temperature]
    fields = number_fields(len(model.baths), warm, len(model.drives), len(model.disorder))
    return method.equation(model, len(model.baths) * [fit], Operator(), fields, 3, False)


class Problem:
    """Everything that follows from the physics alone, worked out once and shared by all trial settings.

    `measure` turns the model as given into the one that is propagated, and says what to read off it.
    """

    def __init__(
        self,
        method: Method,
        model: Model,
        t_max: float,
        points: int,
        measure: Callable[[Model, Equation], tuple[Model, Readout]] = observables.observables,
    ) -> None:
        self.method = method
        self.given = checked_model(model)
        self.t_max = checks.positive("t_max", t_max)
        self.generic = generic_equation(method, model, self.t_max)
        self.model, self.readout = measure(model, self.generic)
        self.view: dict[str, Any] = {}  # how the result is to be shown
        self.doubts: list[str] = []  # what can be said against it before the run
        self.duration = self.readout.wait + self.t_max
        self.set_points(points)
        self._fits: dict[Kind, tuple[fitting.Target, Iterator[Decomposition], list[Decomposition]]] = {}

    def set_points(self, points: int) -> None:
        points = checks.integer("points", points, 2)
        if points * len(self.readout.columns.names) > MAX_OUTPUTS:
            raise ValueError(f"points is {points}; keep points × observables below {MAX_OUTPUTS:,}")
        self.times = np.linspace(0, self.t_max, points)
        self.set_strata(MAX_STRATIFIED // (points * len(self.readout.columns.names)))

    def set_strata(self, most: int) -> None:
        weights = self.model.state.weights
        self.shares = states.shares(weights, max(1, min(len(weights), most)))

    def steps(self, dt: float) -> int:
        """The fewest steps no longer than dt that land on every output time. A printed dt may be a little short."""
        return (len(self.times) - 1) * int(np.ceil(self.times[1] / dt * (1 - 1e-5)))

    @cached_property
    def description(self) -> dict[str, Any]:
        described = fingerprints.describe(self.given, self.t_max, len(self.times), self.waveforms)
        described["equation"] = fingerprints.fingerprint(self.generic, self.t_max)
        if self.readout.request is not None:
            described |= {"observables": {}, "two_time": self.readout.request}
        return described

    @property
    def exact(self) -> bool:
        """Whether one trajectory for each stratum is the whole answer: there is no noise, and nothing is drawn."""
        noisy = not self.readout.without_noise and (any(self.widths) or any(each.rate for each in self.model.decays))
        drawn = any(static.sigma for static in self.model.disorder) or len(self.shares) < len(self.model.state.weights)
        return not (noisy or drawn)

    @cached_property
    def waveforms(self) -> list[Waveform]:
        return signals.waveforms(self.model.drives, self.duration)

    @cached_property
    def hopping(self) -> list[tuple[float, Any]]:
        """(strength, factors) of each term of H that spans several sites."""
        spanning = Operator(
            tuple((c, factors) for c, factors in self.model.hamiltonian.terms if c and len(factors) > 1)
        )
        return list(zip(operators.strengths(spanning), (factors for _, factors in spanning.terms), strict=True))

    @cached_property
    def frequency(self) -> float:
        """An estimate of the system's largest transition frequency.

        It counts only what a coupling, a bath or a drive can bring about, so a common site energy does not enter.
        """
        model = self.model
        local = operators.one_site_parts(model.hamiltonian)
        bases = [np.linalg.eigh(local.get(site, np.zeros((d, d)))) for site, d in enumerate(model.dims)]
        known: dict[tuple[int, int], np.ndarray] = {}

        def jumps(site: int, matrix: np.ndarray) -> np.ndarray:
            """The least and the greatest energy that `matrix` adds to its site."""
            if (site, id(matrix)) not in known:
                energies, vectors = bases[site]
                size = np.abs(vectors.conj().T @ matrix @ vectors)
                gaps = np.subtract.outer(energies, energies)[size >= ALLOWED_JUMP * size.max()] if size.any() else [0]
                known[site, id(matrix)] = np.array([np.min(gaps), np.max(gaps)])
            return known[site, id(matrix)]

        parts: list[Any] = [*model.baths, *self.given.decays, *model.drives, *model.disorder]
        acting = [part.placed for part in parts] + self.readout.kicks
        if self.readout.kicks:  # a spectrum shows the frequencies of what is measured, too
            acting += self.readout.operators
        products = [factors for _, factors in self.hopping] + [factors for o in acting for _, factors in o.terms]
        gap = max((np.abs(sum(jumps(*factor) for factor in factors)).max() for factors in products), default=0.0)

        width = np.zeros(len(model.dims))  # of the band that each site's terms open
        for strength, factors in self.hopping:
            width[[site for site, _ in factors]] += strength
        for static in model.disorder:
            width[static.placed.sites] += 2 * static.sigma * operators.spread(static.placed)
        for drive, waveform in zip(model.drives, self.waveforms, strict=True):
            size = operators.spread(drive.placed)
            resolved = max(2 * CELLS, waveform.bulk * size) / self.duration  # a shorter pulse acts by its area alone
            width[drive.placed.sites] += min(waveform.peak * size, resolved)
        fastest = max((waveform.frequency(DRIVE_POWER) for waveform in set(self.waveforms)), default=0.0)
        return float(np.hypot(gap, width.max()) + fastest)

    @cached_property
    def spreads(self) -> list[float]:
        """The size of each bath's L."""
        return [operators.spread(bath.placed) for bath in self.model.baths]

    @cached_property
    def sizes(self) -> dict[tuple[Spectrum, float], float]:
        """The largest of the `spreads` for each spectrum and temperature."""
        sizes: dict[tuple[Spectrum, float], float] = {}
        for bath, spread in zip(self.model.baths, self.spreads, strict=True):
            sizes[bath.spectrum, bath.temperature] = max(sizes.get((bath.spectrum, bath.temperature), 0), spread)
        return sizes

    @cached_property
    def decay_rate(self) -> float:
        """That of the quickest decay."""
        return max((decay.rate * operators.spread(decay.placed) ** 2 for decay in self.given.decays), default=0.0)

    def _fluctuation(self, spectrum: Spectrum, temperature: float) -> float:
        """The width of the energy shifts that a bath with ‖L‖ = 1 causes, over the system's own time scale."""
        cut = max(self.frequency, SLOWEST / self.t_max)
        explicit = [(abs(d), abs(nu)) for d, nu in spectrum.terms]
        explicit += [(d * (1 + 2 * temperature / w), w) for d, w in spectrum.sharp]
        omega, weight = spectrum.lines(temperature, cut * np.array([0, 0.1, 1, 10, 100]), 3)
        d, w = np.r_[np.reshape(explicit, (-1, 2)), np.c_[weight, omega]].T
        return float(np.sqrt(np.sum(d / (1 + (w / cut) ** 2))))

    @cached_property
    def widths(self) -> list[float]:
        """The width of the energy shifts that each bath causes."""
        kinds = [(bath.spectrum, bath.temperature) for bath in self.model.baths]
        width = {kind: self._fluctuation(*kind) for kind in self.sizes}
        return [width[kind] * spread for kind, spread in zip(kinds, self.spreads, strict=True)]

    @cached_property
    def bandwidth(self) -> float:
        """The frequencies at which the system, broadened by its baths, is resonant."""
        return max(self.frequency + max([*self.widths, self.decay_rate / 2]), SLOWEST / self.t_max)

    @cached_property
    def horizon(self) -> float:
        """A time in which even the weakest coupling builds up a fair Schmidt value, 0.4, or else 4% of the window."""
        weakest = min(filter(None, [strength for strength, _ in self.hopping] + self.widths), default=np.inf)
        return float(max(min(0.4 / weakest, self.duration / 25), 1 / self.bandwidth))

    @cached_property
    def hermitian(self) -> list[bool]:
        return [operators.is_hermitian(bath.placed) for bath in self.model.baths]

    def kinds(self, noise: str) -> list[Kind]:
        """Of each bath. Baths of one kind share their fit and their noise spectrum. At T = 0 all schemes are one."""
        found = []
        for bath, hermitian in zip(self.model.baths, self.hermitian, strict=True):
            if self.readout.without_noise:  # without noise, the hierarchy must carry the whole of α
                scheme = "standard"
            elif hermitian or not bath.temperature:
                scheme = "minimal" if noise == "auto" else noise
            elif noise in ("auto", "thermal"):
                scheme = "thermal"
            else:
                raise ValueError(f"{noise} noise is wrong for a non-Hermitian L at T > 0; use noise=thermal")
            found.append((bath.spectrum, bath.temperature, scheme))
        return found

    def _fit(self, kind: Kind, series: str, modes: int) -> Decomposition:
        spectrum, temperature, scheme = kind
        fit = Decomposition(np.zeros(0), np.zeros(0))
        if spectrum.densities and spectrum.quantile(0.5):
            if kind not in self._fits:
                target = fitting.bath_target(spectrum, temperature, self.duration, self.bandwidth, scheme)
                target.strength = self.sizes[spectrum, temperature] ** 2
                self._fits[kind] = target, fitting.fits(target), []
            target, more, known = self._fits[kind]
            if series != "fit":
                fit = fitting.debye_series(series, spectrum, temperature, modes, scheme, target)
            else:
                known += islice(more, max(0, modes + 1 - len(known)))
                fit = known[min(modes, len(known) - 1)]
        return fitting.with_exact_terms(fit, spectrum, temperature, scheme)

    def decompose(self, settings: Settings, modes: int | None = None) -> list[Decomposition]:
        """Each bath's exponentials, for the settings' K or a trial one."""
        kinds = self.kinds(settings.noise)
        found = {kind: self._fit(kind, settings.decomposition, modes or settings.modes or 1) for kind in set(kinds)}
        return [found[kind] for kind in kinds]

    def fit_error(self, settings: Settings, modes: int | None = None) -> float:
        """The largest error of a fit, scaled by its L. It is pessimistic, as relaxation erases old errors."""
        fits = self.decompose(settings, modes)
        return max((fit.error * spread**2 for fit, spread in zip(fits, self.spreads, strict=True)), default=0.0)


def is_edited(method: Method) -> bool:
    """Whether the equation is another than that of formats 1 and 2, whose files do not say which they hold."""
    pair = chain(2, debye(1, 1), 1, disorder=1, start=0)
    probe = replace(pair, drives=[Drive(SX, np.cos)], baths=[*pair.baths, Bath(SX + 1j * NUMBER, debye(1, 1), 1)])
    try:
        found = fingerprints.fingerprint(generic_equation(method, probe, 1.0), 1.0)
    except (IndexError, ValueError):  # it was written for the user's own model
        return True
    return not np.isclose(np.sum(found), RELEASED_EQUATION, rtol=1e-9, atol=0)

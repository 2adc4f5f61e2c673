"""A model on a grid of times: all that follows from the physics alone, and so is the same at any settings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import fitting
from fitting import Decomposition
from homps_core import checks
from homps_core.baths.noise import scheme_named, share_for
from homps_core.baths.spectral_density import Spectrum
from homps_core.model import drives, operators, states, vibrations
from homps_core.model.operators import Operator
from homps_core.mps import ordering
from homps_core.path.equation import Equation, number_fields
from homps_core.path.readout import Reading, observables
from homps_core.setup import scales
from homps_core.setup.settings import Settings
from models import Model

Kind = tuple[Spectrum, float, str | float]  # the spectrum, temperature and noise scheme of a bath
MAX_OUTPUTS = 20_000_000  # times × observables
MAX_STRATIFIED = 2_000_000  # times × observables × strata; the lightest states of a mixture then share one
MAX_STEPS = 2_000_000  # the noise of one trajectory then takes gigabytes
MAX_SIGNALS = 20_000_000  # steps × the noises, drives and disorders, each of which takes 16 bytes on each step
DISPLACED_ABOVE = 1  # |d| ‖L‖²/|ν|², the quanta that a constant L puts into a mode
SLOWEST = 4  # The bandwidth is at least this over t_max, since the window cannot tell slower motions apart.


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"the model is a {type(model).__name__}; it must be a Model")
    return model


def generic_equation(equation_of_motion: Callable[..., Equation], model: Model, t_max: float) -> Equation:
    """The equation for made-up exponentials and without the decays. It shows what the terms do to the system."""
    model = replace(model, decays=()) if model.decays else model
    fit = Decomposition(np.array([2 + 1j, 1 - 3j]) / t_max**2, np.array([1 + 2j, 3 - 1j]) / t_max, (1 + 1j) / t_max)
    warm = [j for j, bath in enumerate(model.baths) if bath.temperature]
    fields = number_fields(len(model.baths), warm, len(model.drives), len(model.disorder))
    return equation_of_motion(model, len(model.baths) * [fit], Operator(), fields, 3, False)


class Problem:
    """`given` is the user's model, and `model` the one that is propagated, as the `reading` has made it."""

    def __init__(
        self,
        equation_of_motion: Callable[..., Equation],
        model: Model,
        t_max: float,
        points: int,
        reading: Reading = observables,
    ) -> None:
        self.given, self._recipe = checked_model(model), (equation_of_motion, reading)
        self.t_max = checks.positive("t_max", t_max)
        points = checks.integer("points", points, 2)
        if points * len(model.observables) > MAX_OUTPUTS:
            raise ValueError(f"points is {points}; keep points × observables below {MAX_OUTPUTS:,}")
        self.times = np.linspace(0, self.t_max, points)
        self.generic = generic_equation(equation_of_motion, model, self.t_max)
        self.model, self.readout = reading(model, self.generic, self.times)
        self.duration = self.readout.wait + self.t_max
        if (outputs := points * len(self.readout.columns.names)) > MAX_OUTPUTS:
            raise ValueError(f"points is {points}; keep points × observables below {MAX_OUTPUTS:,}")
        self.set_strata(MAX_STRATIFIED // outputs)

        self.own_fits: Sequence[Decomposition] | None = None  # the user's, in place of those made here
        self.own_fits_warning = ""
        self.before_fitting: Callable[[int], None] = lambda modes: None  # for whoever shows progress
        self._fits: dict[Kind, tuple[fitting.Target, Iterator[Decomposition], list[Decomposition]]] = {}

    def set_strata(self, most: int) -> None:
        """Each pure state of a mixed start gets its share of the trajectories, and a mean of its own."""
        weights = self.model.state.weights
        self.shares = states.shares(weights, max(1, min(len(weights), most)))

    def with_extra_quanta(self, extra: int | None) -> "Problem":
        """With so many more levels on each vibration. The baths, the noise and the columns stay as they are."""
        if not extra:
            return self
        (equation_of_motion, reading), model = self._recipe, vibrations.grown(self.given, extra, self.duration)
        problem = Problem(equation_of_motion, model, self.t_max, len(self.times), reading)
        problem.shares = self.shares
        return problem

    def steps(self, dt: float) -> int:
        """The fewest steps no longer than dt that land on every output time. A printed dt may be a little short."""
        return (len(self.times) - 1) * int(np.ceil(self.times[1] / dt * (1 - 1e-5)))

    @property
    def most_steps(self) -> int:
        model = self.model
        return min(MAX_STEPS, MAX_SIGNALS // max(len(model.couplings) + len(model.drives) + len(model.disorder), 1))

    @property
    def exact(self) -> bool:
        """Whether one trajectory for each stratum is the whole answer: there is no noise, and nothing is drawn."""
        noisy = not self.readout.without_noise and (any(self.widths) or any(each.rate for each in self.model.decays))
        drawn = any(static.sigma for static in self.model.disorder) or len(self.shares) < len(self.model.state.weights)
        return not (noisy or drawn)

    @cached_property
    def waveforms(self) -> list[drives.Waveform]:
        return drives.waveforms(self.model.drives, self.duration)

    @cached_property
    def order(self) -> list[int]:
        """Of the system's sites in an MPS."""
        return ordering.order(self.model.hamiltonian, self.model.state)

    @cached_property
    def couplings(self) -> list[tuple[float, Any]]:
        return scales.couplings(self.model, range(self.given.molecules, len(self.given.dims)))

    @cached_property
    def frequency(self) -> float:
        """The system's largest transition frequency. A spectrum also shows those of its kicks and of its signal."""
        readout = self.readout
        others = [decay.placed for decay in self.given.decays]
        others += [*readout.kicks, *readout.operators] if readout.kicks else []
        return scales.frequency(self.model, self.couplings, self.sizes, others, self.waveforms, self.duration)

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

    @cached_property
    def widths(self) -> list[float]:
        """The width of the energy shifts that each bath causes."""
        width = {kind: scales.fluctuation(*kind, max(self.frequency, SLOWEST / self.t_max)) for kind in self.sizes}
        baths = zip(self.model.baths, self.spreads, strict=True)
        return [width[bath.spectrum, bath.temperature] * spread for bath, spread in baths]

    @cached_property
    def bandwidth(self) -> float:
        """The frequencies at which the system, broadened by its baths, is resonant."""
        return max(self.frequency + max([*self.widths, self.decay_rate / 2]), SLOWEST / self.t_max)

    @cached_property
    def _hermitian(self) -> list[bool]:
        return [operators.is_hermitian(bath.placed) for bath in self.model.baths]

    @cached_property
    def standard_shares(self) -> list[float]:
        """Of each bath, in mixed noise. Only those that are strong and slow have any."""
        baths = [
            (bath.spectrum, bath.temperature, size) for bath, size in zip(self.model.baths, self.spreads, strict=True)
        ]
        weakest = min((strength for strength, _ in self.couplings), default=0.0)
        shares = {bath: share_for(*bath, self.duration, weakest) for bath in set(baths)}
        allowed = (hermitian and not self.readout.without_noise for hermitian in self._hermitian)
        return [shares[bath] if mixes else 0.0 for bath, mixes in zip(baths, allowed, strict=True)]

    def kinds(self, noise: str | float) -> list[Kind]:
        """Of each bath. Baths of one kind share their fit and their noise spectrum.

        "auto" is minimal noise where that is valid, and thermal noise elsewhere. "mixed" is the same but for the baths
        that are strong and slow.
        """
        found: list[Kind] = []
        for j, (bath, hermitian) in enumerate(zip(self.model.baths, self._hermitian, strict=True)):
            takes_any_scheme = hermitian or not bath.temperature
            scheme: str | float
            if self.readout.without_noise:  # without noise, the hierarchy must carry the whole of α
                scheme = "standard"
            elif noise == "mixed" and self.standard_shares[j]:
                scheme = self.standard_shares[j]
            elif noise in ("auto", "mixed"):
                scheme = "minimal" if takes_any_scheme else "thermal"
            elif takes_any_scheme or scheme_named(noise).any_operator:
                scheme = noise
            else:
                raise ValueError(f"noise={noise} is wrong for a non-Hermitian L at T > 0; use noise=thermal")
            found.append((bath.spectrum, bath.temperature, scheme))
        return found

    def displaced(self, fits: Sequence[Decomposition], noise: str | float) -> list[Decomposition]:
        """With the strong, slow modes of the baths that have mixed noise marked. Under minimal noise that does harm."""
        found = []
        for fit, size, (_, temperature, scheme) in zip(fits, self.spreads, self.kinds(noise), strict=True):
            if temperature and not isinstance(scheme, str) and scheme > 0:
                strong = size**2 * np.abs(fit.d) > DISPLACED_ABOVE * np.abs(fit.nu) ** 2
                fit = replace(fit, displaced=tuple(np.flatnonzero(strong).tolist()))
            found.append(fit)
        return found

    @property
    def needs_fit(self) -> bool:
        """Whether K, the setting `modes`, has any effect."""
        return self.own_fits is None and any(bath.spectrum.densities for bath in self.model.baths)

    def target(self, kind: Kind) -> fitting.Target | None:
        """The α that the hierarchy must carry for the continuous part of such a bath, if it has one."""
        spectrum, temperature, scheme = kind
        if kind not in self._fits and spectrum.densities and spectrum.quantile(0.5):
            target = fitting.bath_target(spectrum, temperature, self.duration, self.bandwidth, scheme)
            target.strength = self.sizes[spectrum, temperature] ** 2
            self._fits[kind] = target, fitting.fits(target), []
        return self._fits[kind][0] if kind in self._fits else None

    def _fit(self, kind: Kind, series: str, modes: int) -> Decomposition:
        spectrum, temperature, scheme = kind
        if (target := self.target(kind)) is None:
            fit = Decomposition(np.zeros(0), np.zeros(0))
        elif series != "fit":
            fit = fitting.debye_series(series, spectrum, temperature, modes, scheme, target)
        else:
            _, more, known = self._fits[kind]
            while len(known) <= modes:
                self.before_fitting(len(known))
                known.append(next(more, None) or known[-1])
            fit = known[modes]
        return fitting.with_exact_terms(fit, spectrum, temperature, scheme)

    def decompose(self, settings: Settings) -> list[Decomposition]:
        """Each bath's exponentials."""
        if self.own_fits is not None:
            return list(self.own_fits)
        kinds = self.kinds(settings.noise)
        found = {kind: self._fit(kind, settings.decomposition, settings.modes or 1) for kind in set(kinds)}
        return [found[kind] for kind in kinds]

    def fit_error(self, settings: Settings) -> float:
        """The largest error of a fit, scaled by its L. It is pessimistic, as relaxation erases old errors."""
        fits = self.decompose(settings)
        return max((fit.error * spread**2 for fit, spread in zip(fits, self.spreads, strict=True)), default=0.0)

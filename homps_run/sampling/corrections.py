"""One refinement of one setting: the finer settings, and what pairs of trajectories on the same noise say about it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitting import MAX_MODES
from homps_core.path.equation import REFUSED
from homps_core.setup import defaults
from homps_core.setup.problem import Problem
from homps_core.setup.settings import COUNTS, USUAL_TOLERANCE, Settings
from homps_run.results import ratios
from homps_run.results.late import SLOPE
from homps_run.results.refinement import Refinement
from homps_run.results.rungs import Rung
from homps_run.results.sums import USUAL_SHARE, Sums
from homps_run.sampling import sizes

FINEST_CUTOFF = 1e-10
CUTOFF_UNDER_CAPS = 0.01  # times the first guess: the cutoff with which a hierarchy that has none is made deeper
FALSE_ALARM = 0.1  # the chance that noise passes for a bias of one sign anywhere, if all values were independent
FEW_VALUES = 300  # Fewer count as so many, since the differences have heavier tails than Student's t.
SMOOTH_VALUES = 10  # An msd is one smooth curve, which is tested on its own as so many.
FAINT = 0.5  # A signal's amplitude above this is as good as 1.
NOTHING = 1e-14  # a weight that is only rounding
MORE = 1.01  # A hierarchy has kept more than another if it has this many times the amplitudes.


def finer(problem: Problem, sums: Sums, settings: Settings, name: str) -> Settings | None:
    """`settings` with one of them tighter, and no coarser than its first guess. None if it cannot be improved."""
    given, value = sums.given, getattr(settings, name)
    if name == "dt":
        dt = problem.t_max / problem.steps(min(value / 2, defaults.longest_step(problem, settings)))
        # On the MPS the cutoff falls in proportion, which leaves the bias of the truncation as it was.
        follows = settings.method == "mps" and (given.dt or given.cutoff is None)
        cutoff = (settings.cutoff or 0) * dt / value if follows else settings.cutoff
        return replace(settings, dt=dt, cutoff=cutoff) if problem.duration <= problem.most_steps * dt else None
    if name == "modes":
        return _more_modes(problem, given, settings, sizes.faintness(sums, problem.readout.least_size))
    if name == "cutoff":
        cutoff = min(float(f"{value / 3:.2g}"), defaults.cutoff(problem, settings))
        return replace(settings, cutoff=cutoff) if cutoff >= FINEST_CUTOFF else None
    if name == "extra_quanta":  # Each multiplies the system's states, so the first step is small.
        return replace(settings, extra_quanta=max(2 * value, 1)) if 2 * value <= COUNTS[name][1] else None

    # A cap. Either n_max or depth can hide the effect of the other, so they rise together.
    names, most = ["max_bond"] if name == "max_bond" else ["n_max", "depth"], COUNTS[name][1]
    stated: dict[str, Any] = {each: getattr(settings, each) for each in names if getattr(settings, each)}
    raised: dict[str, Any] = {each: min(max(2 * cap, cap + 4), most) for each, cap in stated.items()}
    if settings.method == "hops" and not settings.cutoff:  # all members of such a hierarchy would be too many
        raised["cutoff"] = CUTOFF_UNDER_CAPS * signal_amplitude(problem, sums) * defaults.cutoff(problem, settings)
    return replace(settings, **raised) if raised[name] > value else None


def _more_modes(problem: Problem, given: Settings, settings: Settings, faintness: float) -> Settings | None:
    """The fewest for a third of the error or for a fit that is no longer poor, up to about twice as many."""
    error, best, tolerance = problem.fit_error(settings), settings, faintness * settings.tolerance
    if error < tolerance / 20:
        return None
    for modes in range((settings.modes or 0) + 1, min(2 * (settings.modes or 0) + 3, MAX_MODES) + 1):
        best = min(best, replace(settings, modes=modes), key=problem.fit_error)
        if problem.fit_error(best) <= error / 3 or is_poor(problem, best) < is_poor(problem, settings):
            break
    if best is not settings:
        return defaults.with_step(problem, best, given)
    # There is no better fit. One with twice the error shows as well how much that error matters.
    coarser = (replace(settings, modes=modes) for modes in range((settings.modes or 0) - 1, 0, -1))
    return next((each for each in coarser if problem.fit_error(each) > 2 * error > 2 * tolerance), None)


def leaves_out_the_same(coarse: Rung, fine: Rung) -> bool:
    """Whether a finer cutoff of the direct hierarchy has kept no more, although there was more to keep."""
    after, on_the_same_noise = fine.sums["kept"]
    before = on_the_same_noise or coarse.sums["kept"][0]  # a run without noise has no partners
    return coarse.settings.method == "hops" and after < MORE * before and fine.mean_log(REFUSED) > NOTHING


def coarsest_cutoff(problem: Problem, settings: Settings) -> float:
    """Above this a cutoff can keep the hierarchy from growing at all."""
    return defaults.cutoff(problem, settings) * (8 if settings.method == "mps" else 1)


def signal_amplitude(problem: Problem, sums: Sums) -> float:
    """A faint signal is the square of so small a part of Ψ, whose hierarchy only a cutoff as much smaller can see."""
    readout = problem.readout
    share = sums.sizes(readout.least_size).max() / readout.full_size if readout.full_size else 1.0
    amplitude = np.sqrt(share * sizes.faintness(sums, readout.least_size))
    return float(amplitude) if amplitude < FAINT else 1.0


def _hides_the_signal(problem: Problem, sums: Sums, settings: Settings) -> bool:
    amplitude = signal_amplitude(problem, sums)
    return amplitude < 1 and (settings.cutoff or 0) > amplitude * coarsest_cutoff(problem, settings)


def removed_share(problem: Problem, sums: Sums, name: str, coarse: Rung, fine: Rung) -> float:
    """How much of a setting's bias the refinement takes away. Next to nothing means that it has tested nothing.

    The error of a step falls as dt². That of a fit is taken to follow the fit's own error, and that of the direct
    hierarchy the weight of the members that were left out. A poor fit can lack a whole resonance, and so can the next.
    """
    before, after = 1.0, 0.0
    if name == "method":
        return 1.0
    if name == "dt":
        return 1 - ((fine.settings.dt or 0) / (coarse.settings.dt or 1)) ** 2
    if name == "modes":
        before, after = problem.fit_error(coarse.settings), problem.fit_error(fine.settings)
        if is_poor(problem, coarse.settings) and after < before:
            return 0.0
    if name == "cutoff" and _hides_the_signal(problem, sums, coarse.settings):
        return 0.0
    if name == "cutoff" and coarse.settings.method == "hops":
        on_the_same_noise = fine.sums["partner_logs"][REFUSED] / fine.count
        left_out = on_the_same_noise or coarse.mean_log(REFUSED)
        if left_out > coarse.settings.tolerance / 10:
            before, after = left_out, min(fine.mean_log(REFUSED), left_out)
    return min(abs(1 - after / before), USUAL_SHARE)


def is_poor(problem: Problem, settings: Settings) -> bool:
    """Whether the fit is."""
    return problem.fit_error(settings) > defaults.POOR_FIT * max(settings.tolerance / USUAL_TOLERANCE, 1)


class Correction(NamedTuple):
    """A difference between two settings, in each row and column."""

    gap: np.ndarray
    error: np.ndarray
    scale: np.ndarray  # what the tolerance is relative to
    pairs: int
    is_smooth: Any = False  # of each column

    @classmethod
    def between(cls, sums: Sums, coarse: Rung, fine: Rung, least_size: np.ndarray | float) -> "Correction":
        if sums.exact:  # the rung has no partners, as they would only repeat the coarse one
            change = np.nan_to_num(fine.own.mean - coarse.own.mean, nan=1.0)
            variances = 0 * change
        else:
            change, variances = fine.change.mean, ratios.variances(sums, fine.change.variance)
        if sums.columns.ratios:
            means = np.nan_to_num(sums.means())
            change = ratios.divided(sums, means + change) - ratios.divided(sums, means)
        errors, is_smooth = np.sqrt(variances.real + variances.imag), np.isin(sums.columns.names, sums.columns.own_size)
        return cls(change, errors, sizes.table(sums, least_size), fine.count, is_smooth)

    @classmethod
    def of_a_fit(cls, sums: Sums, error: float, least_size: np.ndarray | float) -> "Correction":
        """The most that a fit with this error can do: change each curve by that share of its size."""
        scale = sizes.table(sums, least_size)
        curves = np.abs(np.nan_to_num(ratios.divided(sums, sums.means()))[sums.curves]).max(axis=0)
        curves[sums.columns.judged] = sums.sizes(least_size)
        gap = error * np.tile(curves, (sums.rows, 1))
        gap[len(sums.grid) + SLOPE :] /= sums.grid[-1]
        return cls(gap, 0 * gap, scale, 0)

    def part(self, place: Any) -> "Correction":
        return Correction(self.gap[place], self.error[place], self.scale[place], self.pairs)

    def noted(self, sums: Sums, refinement: Refinement) -> Refinement:
        """The refinement with these biases."""
        bias, error, relative = self.part((sums.curves, sums.columns.judged)).worst()
        apart = {name: self.part(place).worst() for name, place in sizes.stated_apart(sums).items()}
        return refinement._replace(bias=bias, error=error, relative=relative, apart=apart)

    def _relative(self, errors: float | np.ndarray) -> np.ndarray:
        return (np.abs(self.gap) + errors * self.error) / self.scale

    @property
    def noise(self) -> float:
        """The largest standard error, as the tolerance sees it."""
        return float(np.max(self.error / self.scale))

    def is_within(self, limit: float) -> bool:
        return bool(np.all(self._relative(1) <= limit))

    def exceeds(self, limit: float, least: float = 0.0, margin: float = 0.0) -> bool:
        """Whether at some time the bias is certainly above `least`, and was measured `margin` errors above `limit`."""
        values = np.where(self.is_smooth, SMOOTH_VALUES, max(int(np.sum(self.scale < np.inf)), FEW_VALUES))
        errors = special.stdtrit(max(self.pairs - 1, 1), 1 - FALSE_ALARM / values)
        return bool(np.any((self._relative(-errors) > least) & (self._relative(-margin) > limit)))

    def times(self, factor: float) -> "Correction":
        return self._replace(gap=factor * self.gap, error=factor * self.error)

    def worst(self) -> tuple[float, float, float]:
        """Where it is largest for the tolerance: its size, the standard error of that, and its relative size."""
        relative = np.abs(self.gap) / self.scale
        at = np.unravel_index(relative.argmax(), relative.shape)
        return float(np.abs(self.gap)[at]), float(self.error[at]), float(relative[at])

"""What the user gets back from a run."""

import re
from collections.abc import Sequence
from math import isqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import checks
from homps_core.path.readout import primary
from homps_core.path.records import Curves, named, of_an_mps
from homps_core.setup.settings import REFINED, Settings
from homps_run.results import estimates, figures, files, ratios, unfinished, writing
from homps_run.results.estimates import Estimate
from homps_run.results.moments import roots
from homps_run.results.refinement import Refinement
from homps_run.results.rungs import HEADS, terms
from homps_run.results.sums import Sums
from homps_run.results.writing import PathLike
from homps_run.text import printable

PRINTED_TIMES = 6
PRINTED_OBSERVABLES = 5


class RungSummary(NamedTuple):
    settings: Settings
    trajectories: int


class Average:
    """What populations and spectra have in common: how they were made, how wrong they may be, and their files."""

    def __init__(self, stored: Sums) -> None:
        self._stored = stored  # all that the run has computed,
        self._sums = sums = unfinished.best(stored)  # and the part of it that the means are made of
        top = sums.rungs[-1]
        self.settings: Settings = top.settings  # as used on the top rung, with every choice filled in
        self.decompositions: list[Decomposition] = top.decompositions  # of each bath
        self.seed, self.versions, self.notes = sums.seed, sums.versions, sums.notes
        self.exact = sums.exact  # whether there is no sampling error
        self.trajectories = sums.trajectories  # on all rungs together
        self.levels = [RungSummary(rung.settings, rung.trajectories) for rung in sums.rungs]  # cheapest first
        self.history: list[Refinement] = stored.history  # all that the ladder has measured, in its order
        self.unmeasured = sums.unmeasured  # the settings whose bias is not known
        self.diverged = top.first + top.sums["diverged"]  # the indices of such trajectories on the top rung

    @property
    def bonds(self) -> np.ndarray:
        """The mean dimension of each MPS bond on the top rung, as (time, bond)."""
        top = self._sums.rungs[-1]
        return of_an_mps(top.sums["bonds"] / max(top.trajectories, 1), self.settings.method == "mps")

    @property
    def largest_bond(self) -> np.ndarray:
        """The mean of the largest one, at each time."""
        top = self._sums.rungs[-1]
        return of_an_mps(top.sums["largest_bond"] / max(top.trajectories, 1), self.settings.method == "mps")

    @property
    def bias(self) -> tuple[float, float]:
        """How far the settings may leave the means from the truth, and the standard error of that figure.

        It is NaN unless it covers every setting. A result of formats 1 to 3 keeps the figure that it had.
        """
        return (np.nan, np.nan) if self.unmeasured and self._sums.began > 3 else self._sums.measured_bias

    @property
    def largest_error(self) -> float:
        """The largest standard error."""
        return self._sums.largest_error

    @property
    def done(self) -> np.ndarray:
        """The indices of the finished trajectories, those that diverged included."""
        return self._sums.done

    @property
    def automatic(self) -> list[str]:
        """The settings that were left open and matter to this problem."""
        given = self._sums.given
        names = [name for name in (*REFINED, "noise") if getattr(given, name) in (None, "auto")]
        return [name for name in names if getattr(given, name) != getattr(self.settings, name)]

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result."""
        return self._sums.warnings

    def summary(self) -> str:
        """The trajectories, the error and the bias, in one line."""
        return self._sums.summary()

    def to_csv(self, path: PathLike) -> None:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write an .npz that `load` reads, or a table if the name ends in .csv. No file is ever left half written."""
        if Path(path).suffix.lower() == ".csv":
            self.to_csv(path)
        else:
            writing.refuse_foreign_suffix(path)
            write(self, path)

    def _outcome(self) -> dict[str, Any]:
        """The arrays of a file that are there for people who use only NumPy."""
        raise NotImplementedError

    def _report(self, rows: list[str]) -> str:
        """What `print` shows around a table."""
        warned = [f"warning: {message}" for message in self.warnings]
        return printable("\n".join([self.summary(), f"settings: {self.settings.arguments()}", *rows, *warned]))


def sums_of(result: Any) -> Sums:
    if not isinstance(result, Average):
        raise ValueError(f"the result is {checks.brief(result)}; give what solve or a spectrum returns")
    return result._sums


def write(result: Average, path: PathLike) -> None:
    files.write(result._stored, path, result._outcome() | {"bias": result.bias})


class Result(Average):
    """Means and standard errors of the observables. `levels` says how many trajectories each rung took."""

    def __repr__(self) -> str:
        return f"<Result: {len(self.names)} observables at {len(self.times)} times, {self.trajectories} trajectories>"

    def __str__(self) -> str:
        mean, error, shown = self.mean, self.error, self._shown
        rows = [f"{'t':>10}" + "".join(f"{name:>22}" for name in shown)]
        for i in np.unique(np.linspace(0, len(self.times) - 1, PRINTED_TIMES).astype(int)):
            cells = (f"{mean[name][i]:.3g} +- {abs(error[name][i]):.1g}" for name in shown)
            rows.append(f"{self.times[i]:>10.4g}" + "".join(f" {cell:>21}" for cell in cells))
        if len(shown) < len(mean):
            rows.append(f"and {len(mean) - len(shown)} more in .mean and .error")
        return self._report(rows + late_lines(self))

    @property
    def _shown(self) -> list[str]:
        """The observables that are printed. Among them is any msd that is a distance."""
        unscaled = [name for name in self.names if name not in {*primary(self.names), *self._sums.columns.caveats}]
        return self._prominent(PRINTED_OBSERVABLES - len(unscaled)) + unscaled

    @property
    def times(self) -> np.ndarray:
        return self._sums.grid

    @property
    def names(self) -> list[str]:
        return self._sums.columns.observables

    @property
    def mean(self) -> Curves:
        """Each observable at `times`; real if the observable is Hermitian."""
        return self._named(self._sums.means())

    @property
    def error(self) -> dict[str, np.ndarray]:
        """Standard errors; NaN below two trajectories. A complex one holds those of the real and imaginary part."""
        errors = roots(ratios.variances(self._sums, self._sums.variances()))
        return self._named(errors, is_divided=True)

    @property
    def after(self) -> float | None:
        """The time from which `average` and `slope` are taken."""
        return self._sums.after

    @property
    def average(self) -> dict[str, Estimate]:
        """Of each observable, over the output times from `after` on. It warns if the curve is not yet flat."""
        return estimates.by_name(self._sums, "average")

    @property
    def slope(self) -> dict[str, Estimate]:
        """The same by least squares. It warns if the slope is not resolved, or the curve not yet straight."""
        return estimates.by_name(self._sums, "slope")

    @property
    def msd_bias(self) -> float:
        """The largest bias of a chain's msd at any time, which `bias` leaves out; NaN if it is not measured."""
        return self._sums.bias_in("msd")

    @property
    def warnings(self) -> list[str]:
        numbers = estimates.late_numbers(self._sums)
        if not numbers or any(each.tells_something for each in numbers.values()):
            return super().warnings
        name = self._shown[-1 if self._sums.columns.own_size else 0]
        doubts = filter(None, (numbers[name].average_doubt, numbers[name].slope_doubt))
        return super().warnings + [estimates.message(name, doubt) for doubt in doubts]

    def _named(self, table: np.ndarray, is_divided: bool = False) -> Curves:
        return named(self._sums.columns, table[self._sums.curves], is_divided)

    @property
    def rho(self) -> np.ndarray:
        """ρ[time, i, j], for a model that has the default observables."""
        return _matrix(self.mean)

    @property
    def rho_error(self) -> np.ndarray:
        return _matrix(self.error)

    def first(self, count: int) -> dict[str, np.ndarray] | None:
        """The mean after 100, 1000 or 10000 trajectories on the lowest rung, or None if they are not all in."""
        if count not in HEADS:
            raise ValueError(f"count is {count}; sums are kept for the first {', '.join(map(str, HEADS))} trajectories")
        head = self._sums.rungs[0].head(count)
        if head is None:
            return None
        corrections = self._sums.means() - terms(self._sums.rungs)[0].mean
        return self._named(corrections + head / count)

    def trajectory(self, index: int) -> dict[str, np.ndarray] | None:
        """Trajectory 0, 1 or 2 of the top rung, or None if it is not in. `homps.sample` gives any, with its noise."""
        if index not in (0, 1, 2):
            raise ValueError(f"index is {index}; a result keeps trajectories 0, 1 and 2, and homps.sample gives any")
        before, through = self._sums.rungs[-1].head(index), self._sums.rungs[-1].head(index + 1)
        return None if before is None or through is None else self._named(through - before)

    def _prominent(self, count: int) -> list[str]:
        """Up to `count` observables, in their order: the real ones that reach the largest values."""
        mean = self.mean
        names = primary(mean)
        best = sorted(names, key=lambda name: (np.iscomplexobj(mean[name]), -np.nan_to_num(np.abs(mean[name]).max())))
        return [name for name in names if name in best[:count]]

    def plot(self, axes: Any = None, names: Sequence[str] | None = None, reference: Any = None) -> Any:
        """Draw the means with bands of two standard errors, by default in a new pyplot figure. Returns the figure.

        reference: what `homps.heom` returns, which is drawn as dots.
        """
        if reference is not None and not hasattr(reference, "mean"):
            raise ValueError(f"reference is {checks.brief(reference)}; give what homps.heom returns")
        mean, error = self.mean, self.error
        names = self._prominent(figures.COLOURS) if names is None else [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in mean]:
            raise ValueError(f"there is no observable {unknown[0]!r}; see result.names")
        dots = reference and (reference.times, [reference.mean[name] for name in names if name in reference.mean])
        return figures.curves(axes, self.times, {name: (mean[name], error[name]) for name in names}, "t", dots)

    def to_csv(self, path: PathLike) -> None:
        """Write the drivers' table: t, and each observable with its standard error.

        Any averages and slopes follow as comments.
        """
        mean, error = self.mean, self.error
        curves = {name: (mean[name], error[name]) for name in primary(mean)}
        writing.write_csv(path, "t", self.times, curves, estimates.table(self._sums))

    def _outcome(self) -> dict[str, Any]:
        mean, error = (np.column_stack(list(part.values())) for part in (self.mean, self.error))
        found: dict[str, Any] = {"times": self.times, "names": self.names, "mean": mean, "error": error}
        if numbers := estimates.late_numbers(self._sums).values():
            found |= {"average": [each.average for each in numbers], "slope": [each.slope for each in numbers]}
        return found


def late_lines(result: Average) -> list[str]:
    """Any averages and slopes of the observables that are printed."""
    if not isinstance(result, Result) or result.after is None:
        return []
    numbers = estimates.late_numbers(result._sums)
    return [line for name in result._shown for line in numbers[name].lines(name, result.after)]


def _matrix(columns: dict[str, np.ndarray]) -> np.ndarray:
    elements = {name for name in columns if re.fullmatch(r"rho\[\d+,\d+\]", name)}
    size = isqrt(len(elements))
    names = [f"rho[{i},{j}]" for i in range(size) for j in range(size)]
    if not names or elements != set(names):
        raise ValueError("this run did not measure the whole of ρ, but named observables; read `mean` and `error`")
    return np.array([columns[name] for name in names], complex).T.reshape(-1, size, size)

"""What the user gets back: the means of observables, and single trajectories."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from homps_core import checks
from homps_run import figures, files
from homps_run.averages import HEADS, Averages, roots, terms
from homps_run.console import printable
from homps_run.files import PathLike
from homps_run.observables import primary
from homps_run.settings import Settings

PRINTED_TIMES = 6
PRINTED_OBSERVABLES = 5


class Stored(Averages):
    """Averages that know their files."""

    def outcome(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_csv(self, path: PathLike) -> None:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write an .npz that `load` reads, or a table if the name ends in .csv. No file is ever left half written."""
        if Path(path).suffix.lower() == ".csv":
            self.to_csv(path)
        else:
            files.refuse_foreign_suffix(path)
            files.write(self, path, self.outcome())

    def report(self, rows: list[str]) -> str:
        """What `print` shows around a table."""
        warned = [f"warning: {message}" for message in self.warnings]
        return printable("\n".join([self.summary(), f"settings: {self.settings.arguments()}", *rows, *warned]))


class Curves(dict[str, np.ndarray]):
    """Arrays by name. One that may mislead warns whoever asks for it, and nobody else."""

    caveats: dict[str, str] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.caveats:
            warnings.warn(self.caveats[name], stacklevel=2)
        return super().__getitem__(name)


def named(columns: Any, table: np.ndarray) -> dict[str, np.ndarray]:
    """From (..., column) to arrays by name, real where they can be, and with each ratio divided out."""
    arrays = np.moveaxis(table, -1, 0).copy()
    found = {name: a.real if real else a for name, a, real in zip(columns.names, arrays, columns.real, strict=True)}
    for name in columns.ratios:
        count, _ = found.pop(f"{name}/count"), found.pop(f"{name}/sum")
        found[name] = np.divide(found[name], count, out=np.zeros_like(count), where=count != 0)
    curves = Curves(found)
    curves.caveats = columns.caveats
    return curves


class Result(Stored):
    """Means and standard errors of the observables. `levels` says how many trajectories each level took."""

    def __repr__(self) -> str:
        return f"<Result: {len(self.names)} observables at {len(self.times)} times, {self.trajectories} trajectories>"

    def __str__(self) -> str:
        mean, error, shown = self.mean, self.error, self.prominent(PRINTED_OBSERVABLES)
        rows = [f"{'t':>10}" + "".join(f"{name:>22}" for name in shown)]
        for i in np.unique(np.linspace(0, len(self.times) - 1, PRINTED_TIMES).astype(int)):
            cells = (f"{mean[name][i]:.3g} +- {abs(error[name][i]):.1g}" for name in shown)
            rows.append(f"{self.times[i]:>10.4g}" + "".join(f" {cell:>21}" for cell in cells))
        if len(shown) < len(mean):
            rows.append(f"and {len(mean) - len(shown)} more in .mean and .error")
        return self.report(rows)

    @property
    def times(self) -> np.ndarray:
        return self.grid

    @property
    def names(self) -> list[str]:
        return self.columns.names[: len(self.columns.names) - 2 * len(self.columns.ratios)]

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """Each observable at `times`; real if the observable is Hermitian."""
        return named(self.columns, self.means())

    @property
    def error(self) -> dict[str, np.ndarray]:
        """Standard errors; NaN below two trajectories. A complex one holds those of the real and imaginary part."""
        variances = self.variances()
        for name in self.columns.ratios:  # of A − rB, with the covariance from the variance of A + B
            at = [self.columns.names.index(name + end) for end in ("", "/count", "/sum")]
            (a, b, both), ratio = variances[:, at].real.T, dict(self.mean.items())[name]
            variances[:, at[0]] = (a - ratio * (both - a - b) + ratio**2 * b).clip(0)
            variances[:, at[1]] = self.means()[:, at[1]].real ** 2
        return named(self.columns, roots(variances))

    @property
    def rho(self) -> np.ndarray:
        """ρ[time, i, j], for a model that has the default observables."""
        return _matrix(self.mean)

    @property
    def rho_error(self) -> np.ndarray:
        return _matrix(self.error)

    def first(self, count: int) -> dict[str, np.ndarray] | None:
        """The mean after 100, 1000 or 10000 trajectories on the lowest level, or None if they are not all in."""
        if count not in HEADS:
            raise ValueError(f"count is {count}; sums are kept for the first {', '.join(map(str, HEADS))} trajectories")
        head = self.levels[0].head(count)
        return None if head is None else named(self.columns, self.means() - terms(self.levels)[0].mean + head / count)

    def trajectory(self, index: int) -> dict[str, np.ndarray] | None:
        """Trajectory 0, 1 or 2 of the top level, or None if it is not in. `homps.sample` gives any, with its noise."""
        if index not in (0, 1, 2):
            raise ValueError(f"index is {index}; a result keeps trajectories 0, 1 and 2, and homps.sample gives any")
        before, through = self.levels[-1].head(index), self.levels[-1].head(index + 1)
        return None if before is None or through is None else named(self.columns, through - before)

    def prominent(self, count: int) -> list[str]:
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
        names = self.prominent(figures.COLOURS) if names is None else [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in mean]:
            raise ValueError(f"there is no observable {unknown[0]!r}; see result.names")
        dots = reference and (reference.times, [reference.mean[name] for name in names if name in reference.mean])
        return figures.curves(axes, self.times, {name: (mean[name], error[name]) for name in names}, "t", dots)

    def to_csv(self, path: PathLike) -> None:
        """Write the drivers' table: t, and each observable with its standard error."""
        mean, error = self.mean, self.error
        files.write_csv(path, "t", self.times, {name: (mean[name], error[name]) for name in primary(mean)})

    def outcome(self) -> dict[str, Any]:
        mean, error = (np.column_stack(list(part.values())) for part in (self.mean, self.error))
        return {"times": self.times, "names": self.names, "mean": mean, "error": error}


def _matrix(columns: dict[str, np.ndarray]) -> np.ndarray:
    elements = {name for name in columns if re.fullmatch(r"rho\[\d+,\d+\]", name)}
    size = isqrt(len(elements))
    names = [f"rho[{i},{j}]" for i in range(size) for j in range(size)]
    if not names or elements != set(names):
        raise ValueError("this run did not measure the whole of ρ, but named observables; read `mean` and `error`")
    return np.array([columns[name] for name in names], complex).T.reshape(-1, size, size)


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Single trajectories, each along the first axis of every array."""

    indices: np.ndarray
    times: np.ndarray
    values: dict[str, np.ndarray]  # each observable, as (trajectory, time); NaN from where a trajectory diverged
    bonds: np.ndarray  # (trajectory, time, bond)
    noise_times: np.ndarray  # the middle of each step
    noise: np.ndarray  # (trajectory, step, bath or decay): the average of ξ = Z*, with −iy* added for thermal noise
    settings: Settings

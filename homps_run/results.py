"""What the user gets back: observables, two-time functions and single trajectories, and their files."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import isqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fitting import Decomposition
from homps_core import checks, units
from homps_run import figures, files, line_shapes
from homps_run.averages import HEADS, Averages, roots, terms
from homps_run.files import PathLike
from homps_run.fingerprints import differences
from homps_run.line_shapes import PADDING
from homps_run.observables import primary
from homps_run.settings import Settings

PRINTED_TIMES = 6
PRINTED_OBSERVABLES = 5

LEFT_OVER = 0.01  # C has not died away if it has more than this share of its largest value
END = 0.15  # anywhere in this last share of the window, which is long enough to catch a beat.
FOLDED = 0.01  # A spectrum with more than this share of its highest peak at the grid's ends has been folded back.
RELAXING = 0.03  # a change of a population or of the line's phase that plainly shows relaxation
CLEAR = 4  # standard errors by which a value must stand out from the noise
VISIBLE = 0.004  # the plot spans all that stands out from the noise by this share of the highest peak,
PROMINENT = 0.05  # and all that reaches this share, however noisy it is

SAME_FIT = 0.05  # fits made on different processors differ by rounding, which the optimiser amplifies
ROUNDING_FIT = 1e-9  # an error below this is all rounding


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
        return "\n".join([self.summary(), f"settings: {self.settings.arguments()}", *rows, *warned])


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


class Signal(NamedTuple):
    """A correlation function at `times` and its spectrum at `omega`, with their standard errors."""

    correlation: np.ndarray
    error: np.ndarray
    intensity: np.ndarray
    intensity_error: np.ndarray


class Correlation(Stored):
    """C(t), and intensity = (1/π) Re ∫₀^∞ C e^{iωt} dt. Both include any broadening that was asked for."""

    def __repr__(self) -> str:
        return f"<Correlation: {self.kind} at {len(self.times)} times, {self.trajectories} trajectories>"

    def __str__(self) -> str:
        peak = np.nan_to_num(self.intensity).argmax()
        height = f"{self.intensity[peak]:.4g} +- {self.intensity_error[peak]:.1g}"
        where = f"{self.omega[peak]:.6g}, which in rad/fs is {self.omega[peak] / units.cm:.0f} cm^-1"
        row = f"{self.kind}: C(0) = {self.correlation[0]:.4g}; the highest peak, {height}, is at {where}"
        return self.report([row])

    @property
    def kind(self) -> str:
        return str(self.problem["two_time"]["kind"])

    @property
    def times(self) -> np.ndarray:
        return self.grid[:: self.view["stride"]]

    @property
    def omega(self) -> np.ndarray:
        return line_shapes.frequencies(self.grid, self.view["centre"])

    @property
    def signals(self) -> dict[str, Signal]:
        """The function itself, under the name "correlation", and any dichroism."""
        names, stride = self.columns.names, self.view["stride"]
        means, errors = self.means().T, roots(self.variances()).T
        found = {}
        for i, name in enumerate(names):
            if f"{name}/0" in names:
                folded = slice(names.index(f"{name}/0"), names.index(f"{name}/0") + PADDING)
                spectrum = means[folded].real.ravel(), errors[folded].real.ravel()
                found[name] = Signal(means[i, ::stride], errors[i, ::stride], *spectrum)
        return found

    @property
    def correlation(self) -> np.ndarray:
        return self.signals["correlation"].correlation

    @property
    def error(self) -> np.ndarray:
        """Of `correlation`: the standard error of its real part, plus i times that of its imaginary part."""
        return self.signals["correlation"].error

    @property
    def intensity(self) -> np.ndarray:
        return self.signals["correlation"].intensity

    @property
    def intensity_error(self) -> np.ndarray:
        return self.signals["correlation"].intensity_error

    @property
    def circular_dichroism(self) -> Signal | None:
        """The same with the weights (r_j − r_k)·(μ_j × μ_k), if there were positions."""
        return self.signals.get("circular_dichroism")

    @property
    def linear_dichroism(self) -> Signal | None:
        """The same for light polarised along the axis, less that across it, if there was an axis."""
        return self.signals.get("linear_dichroism")

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result, the window's among them."""
        size, noise = np.abs(self.means()[:, 0]), np.abs(roots(self.variances())[:, 0])
        if not size.max() > 0:
            return super().warnings
        found = []
        left = np.max((size - CLEAR * np.nan_to_num(noise))[self.grid >= (1 - END) * self.grid[-1]]) / size.max()
        edge = np.max(np.abs(self.intensity[[0, -1]]) - CLEAR * self.intensity_error[[0, -1]])
        if left > LEFT_OVER:
            more = np.log(2 * left / LEFT_OVER) / ((1 - END) * self.grid[-1])
            offer = self.problem["two_time"]["broadening"] + more
            wavenumbers = (
                ""
                if "physics" in self.notes
                else f" ({float(f'{offer / units.cm:.2g}'):g} * units.cm, if times are in fs)"
            )
            found.append(
                f"C(t) has not died away: {left:.0%} is left near the end, so the spectrum has ripples; raise t_max= "
                f"or accept wider lines{wavenumbers} with broadening={offer / self.unit:.2g}"
            )
        elif edge > FOLDED * np.abs(self.intensity).max():
            found.append("the spectrum reaches the ends of its grid and is folded back there; give more points")
        if self.kind == "fluorescence" and (change := self._relaxation(size / size.max())) > RELAXING:
            found.append(
                f"the state is still relaxing when it emits (by {change:.2g}); raise wait= for the relaxed one"
            )
        return super().warnings + found

    def _relaxation(self, envelope: np.ndarray) -> float:
        """The most that still changes: the baths' phase, the share of a site, or the brightness of an exciton."""
        phase = self.view["unrelaxed"]
        in_baths = np.max(envelope * np.interp(self.grid, np.linspace(0, self.grid[-1], len(phase)), phase))
        names = self.columns.names
        watched = slice(names.index("brightness" if "brightness" in names else "p0"), None)
        values, error = self.means()[:, watched].real, np.nan_to_num(roots(self.variances())[:, watched].real)
        excitons = np.maximum(self.means()[:, names.index("p0") :].real.sum(axis=1, keepdims=True), 1e-300)
        shares, error = values / excitons, error / excitons
        change = np.abs(shares - shares[0]) - CLEAR * np.hypot(error, error[0])
        if "brightness" in names:
            change[:, 0] /= shares[:, 0].max() or 1
        return float(max(in_baths, change[excitons[:, 0] >= excitons[0] / 2].max()))

    def _spectra(self, unit: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        unit = checks.positive("unit", unit)
        spectra = {name: (unit * s.intensity, unit * s.intensity_error) for name, s in self.signals.items()}
        return {"intensity": spectra.pop("correlation"), **spectra}

    def plot(self, axes: Any = None, unit: float = 1.0) -> Any:
        """Draw the spectra against ω/unit, by default in a new pyplot figure. Returns the figure."""
        height, noise = np.nan_to_num(np.abs(self.intensity)), np.nan_to_num(self.intensity_error)
        visible = (height - CLEAR * noise >= VISIBLE * height.max()) | (height >= PROMINENT * height.max())
        first, last = np.flatnonzero(visible)[[0, -1]]
        margin = max(PADDING, (last - first) // 10)
        shown = slice(max(first - margin, 0), last + margin + 1)
        curves = {name: (mean[shown], error[shown]) for name, (mean, error) in self._spectra(unit).items()}
        return figures.curves(axes, self.omega[shown] / unit, curves, "ω")

    def to_csv(self, path: PathLike, unit: float = 1.0, in_time: bool = False) -> None:
        """Write the spectra against ω/unit, with their areas kept; or else C(t)."""
        if in_time:
            files.write_csv(path, "t", self.times, {name: s[:2] for name, s in self.signals.items()})
        else:
            files.write_csv(path, "omega", self.omega / unit, self._spectra(unit))

    def outcome(self) -> dict[str, Any]:
        signals = self.signals
        arrays = (np.column_stack(part) for part in zip(*signals.values(), strict=True))
        named = dict(zip(("mean", "error", "intensity", "intensity_error"), arrays, strict=True))
        return {"times": self.times, "omega": self.omega, "names": list(signals), **named}


def kind_of(problem: dict[str, Any]) -> type[Stored]:
    return Correlation if "two_time" in problem else Result


def load(path: PathLike) -> Any:
    """Read a Result or a Correlation from its .npz file."""
    fields = files.read(path)
    return kind_of(fields["problem"])(**fields)


def merge(paths: Sequence[PathLike]) -> Any:
    """Pool the result files of the shards of one run. Warns of shards that are missing."""
    paths = list(paths)
    if not paths:
        raise ValueError("there are no files to merge")
    total = load(paths[0])
    seen = {str(paths[0]): total.done}
    for path in paths[1:]:
        part = load(path)
        for unsettled in (name for name, run in ((paths[0], total), (path, part)) if not run.settled):
            raise ValueError(f"{unsettled} was stopped while it climbed the ladder; resume it, or leave it out")
        if found := _mismatches(total, part):
            raise ValueError(f"{paths[0]} and {path} are not parts of one run; they differ in {', '.join(found)}")
        for other, done in seen.items():
            if len(both := np.intersect1d(done, part.done)):
                raise ValueError(f"{other} and {path} overlap: both hold trajectory {both[0]}; give each part once")
        seen[str(path)] = part.done

        for ours, theirs in zip(total.levels, part.levels, strict=True):
            ours.merge(theirs)
        total.older |= part.older
        total.shards += part.shards
        for name in ("doubts", "versions"):
            getattr(total, name).extend([item for item in getattr(part, name) if item not in getattr(total, name)])
    _warn_of_gaps(total)
    return total


def _mismatches(first: Stored, second: Stored) -> list[str]:
    ours, theirs = ({"seed": run.seed, **run.problem, **asdict(run.settings)} for run in (first, second))
    our_levels, their_levels = (
        [asdict(level.settings) | {"first": level.first} for level in run.levels] for run in (first, second)
    )
    found = differences(ours, theirs)
    if not found and differences(our_levels, their_levels):
        found = ["their levels"]
    if not found and first.columns.names != second.columns.names:
        found = ["their columns, as different releases wrote them"]
    if not found and len(first.levels[0].own.shares) != len(second.levels[0].own.shares):
        found = ["how they share out the mixed initial state"]
    if not found and not all(map(_same_fit, first.decompositions, second.decompositions)):
        found = ["the exponentials fitted to the baths"]
    return found


def _same_fit(a: Decomposition, b: Decomposition) -> bool:
    return len(a.d) == len(b.d) and bool(np.isclose(a.error, b.error, rtol=SAME_FIT, atol=ROUNDING_FIT))


def _warn_of_gaps(total: Stored) -> None:
    shards = total.shards
    present = {(i, n) for i, n, _ in shards}
    missing = [f"{i}/{n}" for n in sorted({n for _, n in present}) for i in range(n) if (i, n) not in present]
    short = []
    for i, n, counts in shards:
        done = [np.count_nonzero(level.sums["done"][i:c:n]) for level, c in zip(total.levels, counts, strict=True)]
        if done != [len(range(i, count, n)) for count in counts]:
            short.append(f"{i}/{n}")
    for which, state in ((missing, "missing"), (short, "unfinished")):
        if which:
            warnings.warn(f"{state} shards: {', '.join(which)}; resume=True on the merged file fills in", stacklevel=3)

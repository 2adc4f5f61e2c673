"""What the user gets back from a spectroscopy: functions of time, their spectra, and the reasons to distrust them."""

from typing import Any, NamedTuple

import numpy as np

from homps_core import checks, units
from homps_run.results import figures, transforms, writing
from homps_run.results.moments import roots
from homps_run.results.result import Average
from homps_run.results.transforms import MAP_PADDING, PADDING
from homps_run.results.writing import PathLike

LEFT_OVER = 0.01  # C has not died away if it has more than this share of its largest value
END = 0.15  # anywhere in this last share of the window, which is long enough to catch a beat.
FOLDED = 0.01  # A spectrum with more than this share of its highest peak at the grid's ends has been folded back.
FOLDED_THIRD_ORDER = 0.05  # These grids are coarser by design, and this is the lowest contour of a map.
RELAXING = 0.03  # a change of a population or of the line's phase that plainly shows relaxation
CLEAR = 4  # standard errors by which a value must stand out from the noise
VISIBLE = 0.004  # the plot spans all that stands out from the noise by this share of the highest peak,
PROMINENT = 0.05  # and all that reaches this share, however noisy it is


class Signal(NamedTuple):
    """A correlation function at `times` and its spectrum at `omega`, with their standard errors."""

    correlation: np.ndarray
    error: np.ndarray
    intensity: np.ndarray
    intensity_error: np.ndarray


class Spectral(Average):
    """What all spectra share. The judged columns are their functions of time."""

    _folded = FOLDED

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.kind} at {len(self.times)} times, {self.trajectories} trajectories>"

    @property
    def kind(self) -> str:
        return str(self._sums.problem["two_time"]["kind"])

    @property
    def times(self) -> np.ndarray:
        return self._sums.grid[:: self._sums.view["stride"]]

    def _functions(self, table: np.ndarray) -> np.ndarray:
        """The judged columns of a (time, column) table, with the time last."""
        return table[:, self._sums.columns.judged].T

    def _edge(self) -> float:
        """The share of the highest peak that plainly stands at the ends of the grid of frequencies."""
        raise NotImplementedError

    @property
    def warnings(self) -> list[str]:
        """Every reason to distrust this result, the window's among them."""
        size = np.abs(self._functions(self._sums.means()))
        noise = np.abs(self._functions(roots(self._sums.variances())))
        if not size.max() > 0:
            return super().warnings
        found = []
        late = self._sums.grid >= (1 - END) * self._sums.grid[-1]
        left = np.max((size - CLEAR * np.nan_to_num(noise))[..., late]) / size.max()
        if left > LEFT_OVER:
            more = np.log(2 * left / LEFT_OVER) / ((1 - END) * self._sums.grid[-1])
            offer = self._sums.problem["two_time"]["broadening"] + more
            unit = self.notes["unit"] if {"kind", "physics", "unit"} <= self.notes.keys() else 1.0  # a driver's
            wavenumbers = f" ({float(f'{offer / units.cm:.2g}'):g} * units.cm, if times are in fs)"
            found.append(
                f"C(t) has not died away: {left:.0%} is left near the end, so the spectrum has ripples; raise t_max= "
                f"or accept wider lines{wavenumbers * ('physics' not in self.notes)} with "
                f"broadening={offer / unit:.2g}"
            )
        elif self._edge() > self._folded:
            found.append("the spectrum reaches the ends of its grid and is folded back there; give more points")
        return super().warnings + found


def _place(omega: float) -> str:
    return f"{omega:.6g}, which in rad/fs is {omega / units.cm:.0f} cm^-1"


def _shown(mean: np.ndarray, error: np.ndarray, margin: int) -> slice:
    """The frequencies, along the last axis, at which there is anything to see."""
    height, noise = np.nan_to_num(np.abs(mean)), np.nan_to_num(error)
    visible = (height - CLEAR * noise >= VISIBLE * height.max()) | (height >= PROMINENT * height.max())
    first, last = np.flatnonzero(visible.reshape(-1, mean.shape[-1]).any(axis=0))[[0, -1]]
    margin = max(margin, (last - first) // 10)
    return slice(max(first - margin, 0), last + margin + 1)


class Correlation(Spectral):
    """C(t), and intensity = (1/π) Re ∫₀^∞ C e^{iωt} dt. Both include any broadening that was asked for."""

    def __str__(self) -> str:
        return self._report([self._describe(self.kind, self._main)])

    def _describe(self, name: str, signal: Signal) -> str:
        peak = np.nan_to_num(np.abs(signal.intensity)).argmax()
        height = f"{signal.intensity[peak]:.4g} +- {signal.intensity_error[peak]:.1g}"
        start = f"C(0) = {signal.correlation[0]:.4g}"
        return f"{name}: {start}; the highest peak, {height}, is at {_place(self.omega[peak])}"

    @property
    def omega(self) -> np.ndarray:
        return transforms.frequencies(self._sums.grid, self._sums.view["centre"])

    @property
    def signals(self) -> dict[str, Signal]:
        """The function itself, under the name "correlation", and any dichroism."""
        names, stride = self._sums.columns.names, self._sums.view["stride"]
        means, errors = self._sums.means().T, roots(self._sums.variances()).T
        found = {}
        for i, name in enumerate(names):
            if f"{name}/0" in names:
                folded = slice(names.index(f"{name}/0"), names.index(f"{name}/0") + PADDING)
                spectrum = means[folded].real.ravel(), errors[folded].real.ravel()
                found[name] = Signal(means[i, ::stride], errors[i, ::stride], *spectrum)
        return found

    @property
    def _main(self) -> Signal:
        return self.signals["correlation"]

    @property
    def correlation(self) -> np.ndarray:
        return self._main.correlation

    @property
    def error(self) -> np.ndarray:
        """Of `correlation`: the standard error of its real part, plus i times that of its imaginary part."""
        return self._main.error

    @property
    def intensity(self) -> np.ndarray:
        return self._main.intensity

    @property
    def intensity_error(self) -> np.ndarray:
        return self._main.intensity_error

    @property
    def circular_dichroism(self) -> Signal | None:
        """The same with the weights (r_j − r_k)·(μ_j × μ_k), if there were positions."""
        return self.signals.get("circular_dichroism")

    @property
    def linear_dichroism(self) -> Signal | None:
        """The same for light polarised along the axis, less that across it, if there was an axis."""
        return self.signals.get("linear_dichroism")

    def _edge(self) -> float:
        height = np.abs(self.intensity)
        return float(np.max((height - CLEAR * self.intensity_error)[..., [0, -1]]) / height.max())

    def _spectra(self, unit: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        unit = checks.positive("unit", unit)
        return {
            name.replace("correlation", "intensity"): (unit * signal.intensity, unit * signal.intensity_error)
            for name, signal in self.signals.items()
        }

    def plot(self, axes: Any = None, unit: float = 1.0) -> Any:
        """Draw the spectra against ω/unit, by default in a new pyplot figure. Returns the figure."""
        shown = _shown(self.intensity, self.intensity_error, PADDING)
        curves = {name: (mean[shown], error[shown]) for name, (mean, error) in self._spectra(unit).items()}
        return figures.curves(axes, self.omega[shown] / unit, curves, "ω")

    def to_csv(self, path: PathLike, unit: float = 1.0, in_time: bool = False) -> None:
        """Write the spectra against ω/unit, with their areas kept; or else C(t)."""
        if in_time:
            writing.write_csv(path, "t", self.times, {name: s[:2] for name, s in self.signals.items()})
        else:
            writing.write_csv(path, "omega", self.omega / unit, self._spectra(unit))

    def _outcome(self) -> dict[str, Any]:
        signals = self.signals
        arrays = (np.column_stack(part) for part in zip(*signals.values(), strict=True))
        named = dict(zip(("mean", "error", "intensity", "intensity_error"), arrays, strict=True))
        return {"times": self.times, "omega": self.omega, "names": list(signals), **named}


class Fluorescence(Correlation):
    """Its run also watches the populations, to see whether the state still relaxes."""

    @property
    def warnings(self) -> list[str]:
        found, size = super().warnings, np.abs(self._sums.means()[:, 0])
        if size.max() > 0 and (change := self._relaxation(size / size.max())) > RELAXING:
            found.append(
                f"the state is still relaxing when it emits (by {change:.2g}); raise wait= for the relaxed one"
            )
        return found

    def _relaxation(self, envelope: np.ndarray) -> float:
        """The most that still changes: the baths' phase, the share of a site, or the brightness of an exciton."""
        phase = self._sums.view["unrelaxed"]
        in_baths = np.max(envelope * np.interp(self._sums.grid, np.linspace(0, self._sums.grid[-1], len(phase)), phase))
        names = self._sums.columns.names
        watched = slice(names.index("brightness" if "brightness" in names else "p0"), None)
        values = self._sums.means()[:, watched].real
        error = np.nan_to_num(roots(self._sums.variances())[:, watched].real)
        excitons = np.maximum(self._sums.means()[:, names.index("p0") :].real.sum(axis=1, keepdims=True), 1e-300)
        shares, error = values / excitons, error / excitons
        change = np.abs(shares - shares[0]) - CLEAR * np.hypot(error, error[0])
        if "brightness" in names:
            change[:, 0] /= shares[:, 0].max() or 1
        return float(max(in_baths, change[excitons[:, 0] >= excitons[0] / 2].max()))


class PumpProbe(Correlation):
    """Bleach + stimulated emission − excited-state absorption. The arrays have the wait as their first axis.

    `signals` has each wait's part, under a name such as "T=200".
    """

    _folded = FOLDED_THIRD_ORDER

    def __str__(self) -> str:
        return self._report([self._describe(name, signal) for name, signal in self.signals.items()])

    @property
    def waits(self) -> np.ndarray:
        return np.array(self._sums.problem["two_time"]["waits"])

    @property
    def _main(self) -> Signal:
        return Signal(*map(np.array, zip(*self.signals.values(), strict=True)))

    def _outcome(self) -> dict[str, Any]:
        return super()._outcome() | {"waits": self.waits}


class TwoDimensional(Spectral):
    """The responses as [wait, t1, t3], and the absorptive spectrum as [wait, ω1, ω3]. All include any broadening.

    A complex error holds the standard errors of the real and the imaginary part.
    """

    _folded = FOLDED_THIRD_ORDER

    @property
    def warnings(self) -> list[str]:
        fewest = self._sums.view.get("fewest_points", 0)
        folded = f"the band is wider than the grid, and is folded back; give points={fewest}"
        return [folded] * (len(self.times) < fewest) + super().warnings

    def __str__(self) -> str:
        rows = []
        for wait, spectrum, error in zip(self.waits, self.absorptive, self.absorptive_error, strict=True):
            i, j = np.unravel_index(np.nan_to_num(np.abs(spectrum)).argmax(), spectrum.shape)
            rows.append(f"T={wait:g}: the highest peak is {spectrum[i, j]:.4g} +- {error[i, j]:.1g}")
            rows += [f"  excited at {_place(self.omega[i])}", f"  detected at {_place(self.omega[j])}"]
        return self._report(rows)

    @property
    def waits(self) -> np.ndarray:
        return np.array(self._sums.problem["two_time"]["waits"])

    @property
    def omega(self) -> np.ndarray:
        """Of both axes."""
        return transforms.frequencies(self._sums.grid, self._sums.view["centre"], MAP_PADDING)

    def _responses(self, table: np.ndarray) -> np.ndarray:
        """As (rephasing or not, wait, t1, t3)."""
        return table[:, self._sums.columns.judged].T.reshape(2, -1, len(self._sums.grid), len(self._sums.grid))

    def _functions(self, table: np.ndarray) -> np.ndarray:
        responses = self._responses(table)
        return np.array([responses, responses.swapaxes(2, 3)])

    def _spectra(self, table: np.ndarray) -> np.ndarray:
        packed = np.ascontiguousarray(table[:, np.logical_not(self._sums.columns.judged)])
        return packed.view(float).reshape(-1, len(self.omega), len(self.omega))

    @property
    def rephasing(self) -> np.ndarray:
        return self._responses(self._sums.means())[0]

    @property
    def nonrephasing(self) -> np.ndarray:
        return self._responses(self._sums.means())[1]

    @property
    def rephasing_error(self) -> np.ndarray:
        return self._responses(roots(self._sums.variances()))[0]

    @property
    def nonrephasing_error(self) -> np.ndarray:
        return self._responses(roots(self._sums.variances()))[1]

    @property
    def absorptive(self) -> np.ndarray:
        """Its integral over ω1 is the pump-probe spectrum."""
        return self._spectra(self._sums.means())

    @property
    def absorptive_error(self) -> np.ndarray:
        return self._spectra(roots(self._sums.variances()))

    def _edge(self) -> float:
        height = np.abs(self.absorptive)
        certain = height - CLEAR * self.absorptive_error
        return float(max(certain[:, [0, -1]].max(), certain[:, :, [0, -1]].max()) / height.max())

    def plot(self, axes: Any = None, unit: float = 1.0) -> Any:
        """Draw a contour map against ω/unit for each wait, into as many `axes` or a new figure. Returns the figure."""
        unit = checks.positive("unit", unit)
        omega = transforms.frequencies(self._sums.grid, self._sums.view["centre"])
        rephasing, nonrephasing = np.nan_to_num(self._responses(self._sums.means()))
        smooth = transforms.absorptive(rephasing, nonrephasing, self._sums.grid, self._sums.view["centre"], PADDING)
        height = np.abs(smooth).max(axis=0)
        along_both = np.array([height, height.T])
        shown = _shown(along_both, along_both, PADDING // 2)  # all that is prominent
        maps = {f"T = {wait:g}": unit**2 * each[shown, shown] for wait, each in zip(self.waits, smooth, strict=True)}
        return figures.maps(axes, omega[shown] / unit, maps)

    def to_csv(self, path: PathLike, unit: float = 1.0, in_time: bool = False) -> None:
        """Write a row for each wait, ω1/unit and ω3/unit, with the spectrum's volume kept; or else for t1 and t3."""
        unit = checks.positive("unit", unit)
        if in_time:
            letter, axis = "t", self.times
            columns = {"rephasing": (self.rephasing, self.rephasing_error)}
            columns["nonrephasing"] = self.nonrephasing, self.nonrephasing_error
        else:
            letter, axis = "omega", self.omega / unit
            columns = {"absorptive": (unit**2 * self.absorptive, unit**2 * self.absorptive_error)}
        wait, first, third = np.meshgrid(self.waits, axis, axis, indexing="ij")
        parts = {f"{letter}1": [first], f"{letter}3": [third], **columns}
        writing.write_csv(
            path, "wait", wait.ravel(), {name: tuple(map(np.ravel, each)) for name, each in parts.items()}
        )

    def _outcome(self) -> dict[str, Any]:
        names = ["times", "waits", "omega", "rephasing", "nonrephasing", "absorptive"]
        return {name: getattr(self, name) for name in [*names, *(f"{each}_error" for each in names[3:])]}

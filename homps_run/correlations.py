"""The result of `homps.correlation`, `absorption` and `fluorescence`: a function of time, and its spectrum."""

from typing import Any, NamedTuple

import numpy as np

from homps_core import checks
from homps_run import disk, figures, spectroscopy
from homps_run.averages import roots
from homps_run.disk import PathLike
from homps_run.results import Stored
from homps_run.spectroscopy import PADDING

LEFT_OVER = 0.01  # of its largest value: C has not died away if it is still this large,
END = 0.15  # anywhere in this last share of the window, which is long enough to catch a beat
FOLDED = 0.01  # of the highest peak: more intensity than this at the grid's ends has been folded back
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


class Correlation(Stored):
    """C(t), and intensity = (1/π) Re ∫₀^∞ C e^{iωt} dt. Both include any broadening that was asked for."""

    def __repr__(self) -> str:
        return f"<Correlation: {self.kind} at {len(self.times)} times, {self.trajectories} trajectories>"

    def __str__(self) -> str:
        peak = np.nan_to_num(self.intensity).argmax()
        height = f"{self.intensity[peak]:.4g} +- {self.intensity_error[peak]:.1g}"
        row = f"{self.kind}: C(0) = {self.correlation[0]:.4g}; the highest peak, {height}, is at {self.omega[peak]:.6g}"
        return self.report([row])

    @property
    def kind(self) -> str:
        return str(self.problem["two_time"]["kind"])

    @property
    def times(self) -> np.ndarray:
        return self.grid[:: self.view["stride"]]

    @property
    def omega(self) -> np.ndarray:
        return spectroscopy.frequencies(self.grid, self.view["centre"])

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
            offer = (self.problem["two_time"]["broadening"] + more) / self.unit
            found.append(
                f"C(t) has not died away: {left:.0%} is left near the end, so the spectrum has ripples; raise t_max= "
                f"or accept wider lines with broadening={offer:.2g}"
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
            disk.write_csv(path, "t", self.times, {name: s[:2] for name, s in self.signals.items()})
        else:
            disk.write_csv(path, "omega", self.omega / unit, self._spectra(unit))

    def outcome(self) -> dict[str, Any]:
        signals = self.signals
        arrays = (np.column_stack(part) for part in zip(*signals.values(), strict=True))
        named = dict(zip(("mean", "error", "intensity", "intensity_error"), arrays, strict=True))
        return {"times": self.times, "omega": self.omega, "names": list(signals), **named}

"""What all figures share: loading Matplotlib whatever its set-up, curves with error bands, maps, and the plot of a fit.

Matplotlib takes a while to load and many runs do without it, so it is imported on first use.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from fitting import Decomposition

COLOURS = 10  # in Matplotlib's cycle; more curves than this cannot be told apart
DASHES = ("-", "--", "-.", ":")
CONTOURS = 20  # an even number, so that none lies at zero and traces the noise
MAPS_IN_A_ROW = 4
OVERLAP = 0.02  # of the plot's height; a curve that runs this close to an earlier one is dashed, so that both show


def _matplotlib() -> Any:
    """A notebook's MPLBACKEND is inherited by scripts that it starts, whose environment may lack that backend."""
    if "matplotlib" not in sys.modules and (backend := os.environ.pop("MPLBACKEND", None)):
        try:
            import matplotlib
        finally:
            os.environ["MPLBACKEND"] = backend
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend
    import matplotlib

    return matplotlib


@contextmanager
def plain_text() -> Iterator[None]:
    """Our labels are not LaTeX, and LaTeX may not be installed."""
    parameters = _matplotlib().rcParams
    before, parameters["text.usetex"] = parameters["text.usetex"], False
    try:
        yield
    finally:  # rc_context would also undo what a notebook sets up when its first figure is made
        parameters["text.usetex"] = before


def new_figure(shown: bool, **options: Any) -> Any:
    """A figure that can be `shown` belongs to pyplot, if that has a backend to work with."""
    _matplotlib()
    if shown:
        from matplotlib import pyplot

        with suppress(ImportError, RuntimeError, ValueError):
            return pyplot.figure(layout="constrained", **options)
    from matplotlib.figure import Figure

    return Figure(layout="constrained", **options)


def curves(
    axes: Any, x: np.ndarray, named: dict[str, tuple[np.ndarray, np.ndarray]], label: str, dots: Any = None
) -> Any:
    """Draw each (mean, error) with a band of two errors, and any `dots` (x, curves) from HEOM. Returns the figure."""
    parts = {}
    for name, (mean, error) in named.items():
        for prefix, part in (("Re ", np.real), ("Im ", np.imag)) if np.iscomplexobj(mean) else (("", np.real),):
            parts[prefix + name] = part(mean), np.nan_to_num(part(error))
    with plain_text():
        axes = new_figure(shown=True).subplots() if axes is None else axes
        drawn: list[np.ndarray] = []
        span = max(np.nan_to_num(np.ptp([mean for mean, _ in parts.values()])), 0)
        for name, (mean, error) in parts.items():
            covered = sum(np.mean(np.abs(mean - other)) < OVERLAP * span for other in drawn)
            (line,) = axes.plot(x, mean, DASHES[covered % len(DASHES)], label=name)
            axes.fill_between(x, mean - 2 * error, mean + 2 * error, color=line.get_color(), alpha=0.25, linewidth=0)
            drawn.append(mean)
        for i, curve in enumerate(dots[1] if dots else ()):
            for j, values in enumerate([curve.real, curve.imag] if np.iscomplexobj(curve) else [curve]):
                axes.plot(dots[0], values, "k.", markersize=2.5, label=None if i or j else "HEOM")
        axes.set(xlabel=label, xlim=(x[0], x[-1]))
        axes.legend(frameon=False, ncols=1 + (len(parts) - 1) // 5)
    return axes.get_figure()


def maps(axes: Any, omega: np.ndarray, named: dict[str, np.ndarray]) -> Any:
    """Draw each [ω1, ω3] as filled contours, on one scale that is white around zero. Returns the figure."""
    if axes is not None and np.size(axes) != len(named):
        raise ValueError(f"there are {np.size(axes)} axes for {len(named)} waits; give one for each, or none")
    levels = (np.abs(list(named.values())).max() or 1) * np.linspace(-1, 1, CONTOURS)
    with plain_text():
        panels = list(np.ravel(map_panels(new_figure(shown=True), len(named)) if axes is None else axes))
        for panel, (name, values) in zip(panels, named.items(), strict=True):
            filled = panel.contourf(omega, omega, values.T, levels, cmap="RdBu_r")
            panel.contour(filled, colors="k", linewidths=0.3)
            panel.plot(omega[[0, -1]], omega[[0, -1]], "k--", linewidth=0.7)
            panel.set(title=name, xlabel="excitation ω1", ylabel="detection ω3", aspect="equal")
            panel.locator_params(nbins=5)
        figure = panels[0].get_figure()
        ticks = levels[-1] * np.linspace(-1, 1, 5)
        figure.colorbar(
            filled, ax=panels, ticks=ticks, format="%.2g", shrink=0.8, label="bleach + emission − absorption"
        )
    return figure


def map_panels(figure: Any, count: int) -> list[Any]:
    """Size a figure for so many square panels, and add them."""
    rows = -(-count // MAPS_IN_A_ROW)
    columns = -(-count // rows)
    figure.set_size_inches(3.9 * columns + 1.2, 3.7 * rows + 0.4)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plot_fit(decomposition: Decomposition) -> Any:
    """A Matplotlib figure of a fit from the `fitting` module, with its errors in time and in frequency."""
    if (target := decomposition.target) is None:
        raise ValueError("nothing was fitted here, or the fit was read from a file; plot the result of fitting.fit")
    count = len(decomposition.d) - decomposition.exact
    fitted = Decomposition(decomposition.d[:count], decomposition.nu[:count], decomposition.delta)
    shape = fitted.lineshape(target.times)
    near = (np.abs(target.s.imag) < 3 * target.bandwidth) & np.isclose(
        target.s.real, target.blur(target.s.imag), atol=0
    )
    s, step = target.s[near], target.times[1]
    with plain_text():
        figure = new_figure(shown=True, figsize=(10, 6))
        (time, frequency), (time_error, frequency_error) = figure.subplots(2, 2, sharex="col")
        for axes, x, true, found in (
            (time, target.times[1:-1], np.diff(target.shape, 2) / step**2, np.diff(shape, 2) / step**2),
            (frequency, -s.imag, target.values[near], fitted.laplace(s)),
        ):
            axes.plot(x, np.c_[true.real, true.imag], label=["Re", "Im"])
            axes.plot(x, np.c_[found.real, found.imag], "k--", linewidth=1, label=[f"{len(fitted.d)} modes", None])
        time_error.plot(target.times, np.abs(shape - target.shape))
        frequency_error.plot(-s.imag, np.abs(fitted.laplace(s) - target.values[near]))
        time.set(ylabel=f"α(t), averaged over ±{step:.2g}")
        time.legend(frameon=False)
        frequency.set(ylabel="F(ω)")
        time_error.set(xlabel="t", ylabel="error of the line shape g(t)")
        frequency_error.set(xlabel="ω", ylabel="error of F(ω)")
    return figure

"""The figures. Each is drawn from a Result or a Decomposition alone, and needs no display."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fitting import Decomposition
from homps_run.results import Result
from models import primary

HEAD_COLOURS = {100: "#e8c21a", 1000: "#f08a24", 10000: "#c8202b"}


def _units(result: Result) -> tuple[str, str]:
    return (" (fs)", " (cm$^{-1}$)") if result._notes["physics"]["--units"] == "cm-1" else ("", "")


def _mean_with_band(axes: Any, result: Result, name: str, colour: str, label: str | None) -> None:
    mean, error = result.mean[name], np.nan_to_num(result.error[name])
    axes.fill_between(result.times, mean - 2 * error, mean + 2 * error, color=colour, alpha=0.25, linewidth=0)
    axes.plot(result.times, mean, color=colour, linewidth=1.6, label=label)


def _table(axes: Any, result: Result, name: str, label: str | None) -> None:
    if (stored := result._notes["reference"]) and name in stored["table"]:
        axes.plot(stored["times"], stored["table"][name], "k--", linewidth=1.1, label=label)


def sbm(result: Result) -> Figure:
    """The Bloch vector and the largest bond, as in the paper's Fig. 2."""
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).ravel()
    for axes, name in zip(panels, ("sz", "sx", "sy"), strict=False):
        for size, colour in HEAD_COLOURS.items():
            if size < result.trajectories and (head := result._head(size)):
                axes.plot(result.times, head[name] / size, color=colour, linewidth=1, label=f"first {size}")
        colour = HEAD_COLOURS[10000] if result.trajectories <= 10000 else "#5b1a6e"
        _mean_with_band(axes, result, name, colour, f"all {result.trajectories}, ± 2 standard errors")
        _table(axes, result, name, "HEOM")
        axes.set(ylabel=rf"$\langle\sigma_{name[1]}\rangle$", xlim=(0, result.times[-1]))
    panels[0].legend(frameon=False)
    if result.bonds.size:
        panels[3].plot(result.times, result.largest_bond)
        panels[3].set(ylabel="largest bond dimension (mean)", ylim=(0, 1.15 * result.largest_bond.max()))
    else:
        _blank(panels[3], "no MPS bonds")
    for axes in panels[2:]:
        axes.set_xlabel("t" + _units(result)[0])
    figure.suptitle(f"{result._notes['name']}\n{result.settings}", fontsize=9)
    return figure


def chain(result: Result) -> Figure:
    """The bath, the populations and the bonds, as in the paper's Fig. 3."""
    figure = Figure(figsize=(13, 6.4), layout="constrained")
    (density, correlation, lines, msd), maps = figure.subplots(2, 4)
    curves, (time, energy), mean = result._notes["curves"], _units(result), result.mean
    names = primary(result.names)
    density.plot(curves["omega"], curves["density"])
    density.set(title="spectral density", xlabel="ω" + energy, ylabel="S(ω)" + energy)
    correlation.plot(curves["t"], np.transpose(curves["alpha"]), label=["Re", "Im"])
    correlation.set(title="correlation function", xlabel="t" + time, ylabel="α(t)" + energy.replace("1", "2"))
    correlation.legend(frameon=False)

    shown = sorted(sorted(names, key=lambda name: -mean[name].max())[:7], key=names.index)
    for i, name in enumerate(shown):
        _mean_with_band(lines, result, name, f"C{i}", name)
        _table(lines, result, name, "HEOM" if name == shown[-1] else None)
    lines.set(title="populations, ± 2 standard errors", xlabel="t" + time, xlim=(0, result.times[-1]))
    lines.legend(frameon=False, ncols=2, fontsize=8)
    _mean_with_band(msd, result, "msd", "C0", None)
    msd.set(title="mean squared displacement", xlabel="t" + time, ylabel="sites²")

    def show(axes: Any, values: np.ndarray, title: str, label: str, **style: Any) -> Any:
        axes.set(title=title, xlabel=label, ylabel="t" + time)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        return axes.pcolormesh(np.arange(values.shape[1]), result.times, values, rasterized=True, **style)

    style = {"cmap": "magma", "norm": PowerNorm(0.5, 0, 1)}
    image = show(
        maps[0], np.column_stack([mean[n] for n in names]), f"average of {result.trajectories}", "site", **style
    )
    for i in (0, 1):
        if through := result._head(i + 1):
            before = result._head(i) if i else None
            single = np.column_stack([through[n] - (before[n] if before else 0) for n in names])
            show(maps[1 + i], single.clip(0), f"trajectory {i}", "site", **style)
        else:
            _blank(maps[1 + i], f"trajectory {i} is not\nin this result")
    figure.colorbar(image, ax=maps[2], label="population")
    if result.bonds.size:
        figure.colorbar(show(maps[3], result.bonds, "mean bond dimension", "bond"), ax=maps[3])
    else:
        _blank(maps[3], "no MPS bonds")
    figure.suptitle(f"{result._notes['name']}\n{result.settings}", fontsize=9)
    return figure


def fit(decomposition: Decomposition) -> Figure:
    """The fitted and the true function, and their difference, in time and in frequency."""
    if (target := decomposition.target) is None:
        raise ValueError("nothing was fitted here, or the fit was read from a file; plot the result of fitting.fit")
    figure = Figure(figsize=(10, 6), layout="constrained")
    (time, frequency), (time_error, frequency_error) = figure.subplots(2, 2, sharex="col")
    count = len(decomposition.d) - decomposition.exact
    fitted = Decomposition(decomposition.d[:count], decomposition.nu[:count], decomposition.delta)
    shape, near = fitted.lineshape(target.times), np.abs(target.s.imag) < 3 * target.bandwidth
    s, step = target.s[near], target.times[1]
    for axes, x, true, found in (
        (time, target.times[1:-1], np.diff(target.shape, 2) / step**2, np.diff(shape, 2) / step**2),
        (frequency, -s.imag, target.values[near], fitted.laplace(s)),
    ):
        axes.plot(x, np.c_[true.real, true.imag], label=["Re", "Im"])
        axes.plot(x, np.c_[found.real, found.imag], "k--", linewidth=1, label=[f"{len(fitted.d)} modes", None])
    time_error.plot(target.times, np.abs(shape - target.shape))
    frequency_error.plot(-s.imag, np.abs(fitted.laplace(s) - target.values[near]))
    time.set(ylabel="α(t)")
    time.legend(frameon=False)
    frequency.set(ylabel="F(ω)")
    time_error.set(xlabel="t", ylabel="error of the line shape g(t)")
    frequency_error.set(xlabel="ω", ylabel="error of F(ω)")
    return figure


def _blank(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_yticks([])

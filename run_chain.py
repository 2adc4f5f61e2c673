"""Excitons on a chain of molecules, each with a bath of its own (the paper's Fig. 3), and the chain's spectra."""

# For a study of your own, copy this file anywhere and edit its parameters, its model, its run and its plot.

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

import homps
from homps_run.cli import chain_flags, driver
from homps_run.cli.flags import Case, title, unit_labels
from homps_run.results import figures

__all__ = ["main"]

# 1. The parameters. A flag of the same name overrides each.
SHARED = {"sites": 21, "hopping": 1.0, "coupling": "nearest", "t_max": 10.0}
PEAKS = [[0.5, 0.2, 1.0], [0.5, 0.2, 2.0]]  # weight, width, frequency
CASES: dict[str, dict[str, Any]] = {
    "debye": SHARED | {"bath": "debye", "eta": 0.5, "gamma": 0.25, "beta": 0.5, "paper": {"modes": 1, "n_max": 40}},
    "two-peak": SHARED | {"bath": "exponentials", "peak": PEAKS, "beta": np.inf, "paper": {"modes": 2, "n_max": 20}},
}


# 2. The model
def model(case: Case) -> homps.Model:
    sites, coupling, hopping = chain_flags.couplings(case)
    chain = homps.chain(
        sites,
        case.spectrum(),
        case.temperature(),
        coupling=coupling,
        hopping=hopping,
        energies=case.optional("energy"),
        start=case.value("start", [sites // 2]),
        disorder=chain_flags.disorder(case),
        positions=chain_flags.positions(case, sites),
        decay=chain_flags.decay_rates(case, sites),
        annihilation=chain_flags.annihilation(case),
        vibration=chain_flags.vibration(case),
    )
    chain_flags.read_spectrum_flags(case, chain)
    return chain


# 3. The run
SPECTRA: dict[str, Any] = {
    "absorption": homps.absorption,
    "fluorescence": homps.fluorescence,
    "pump-probe": homps.pump_probe,
    "2d": homps.two_dimensional,
}


def solve(model: homps.Model, case: Case) -> Any:
    if case.args.spectrum:
        spectrum = SPECTRA[case.args.spectrum]
        return spectrum(model, case.t_max, settings=case.settings, **chain_flags.spectrum_options(case, model))
    case.notes["curves"] = bath_curves(model.baths[0], case.t_max, case.unit)
    return homps.solve(model, case.t_max, points=case.points, settings=case.settings, **case.options())


def bath_curves(bath: homps.Bath, t_max: float, unit: float) -> dict[str, Any]:
    """S(ω) and α(t) in the user's units. The result keeps them, so that its figure can be drawn again."""
    spectrum = bath.spectrum
    peaks = [w for _, w in spectrum.sharp] + [abs(nu) for _, nu in spectrum.terms]
    omega = np.linspace(0, 2 * max([spectrum.quantile(0.9), 1 / t_max, *peaks]), 401)[1:]
    density = spectrum(omega) + np.pi * spectrum.power(omega)
    t = np.linspace(0, t_max, 301)
    smoothing = t_max / 200 if spectrum.densities else 0  # α(0) of a density may be infinite
    alpha = spectrum.correlation(t, bath.temperature, t_max / 200) / unit**2
    curves = {"omega": omega / unit, "density": density / unit, "t": t, "alpha": [alpha.real, alpha.imag]}
    return curves | {"smoothing": smoothing}


# 4. The plot. `heom` is the comparison with a table, or None.
def plot(figure: Any, result: Any, heom: Any) -> None:
    figure.suptitle(title(result), fontsize=10, wrap=True)
    if isinstance(result, homps.TwoDimensional):
        plot_two_dimensional(figure, result)
        return
    if isinstance(result, homps.Correlation):
        plot_spectrum(figure, result)
        return
    has_msd = "msd" not in result.mean.caveats  # without positions, only a line has distances
    extra = int(has_msd) + int(heom is not None) + int("excitons" in result.names)
    figure.set_size_inches(11.5 + 2.5 * extra, 7)
    top, bottom = figure.subfigures(2)
    density, correlation, populations, *more = top.subplots(1, 3 + extra)
    plot_bath(density, correlation, result)
    time = "t" + unit_labels(result)[0]

    sites = [name for name in result.names if name[0] == "p" and name[1:].isdigit()]
    shown = sites
    if len(sites) > 7 and not has_msd:  # those that get the most
        shown = sorted(sorted(sites, key=lambda name: result.mean[name].max())[-7:], key=sites.index)
    elif len(sites) > 7:  # from the start outwards, on one side only, as mirror images would cover each other
        first = max(range(len(sites)), key=lambda j: result.mean[sites[j]][0])
        shown = (sites[first:] if 2 * first < len(sites) else sites[first::-1])[:8:2]
    result.plot(populations, shown)
    for name in shown if heom else ():
        if name in heom.table:
            populations.plot(heom.times[::4], heom.table[name][::4], "k.", markersize=2.5)
    populations.set(title="populations" + (" (dots: HEOM)" if heom else ""), xlabel=time)

    if has_msd:
        result.plot(more[0], ["msd"])
        more.pop(0).set(title="mean squared displacement", xlabel=time)
    if "excitons" in result.names:
        result.plot(more[0], [name for name in ("excitons", "trapped") if name in result.names])
        more[0].set(title="left, and trapped" if "trapped" in result.names else "excitons left", xlabel=time)
    if heom:
        band = 2 * np.max(list(heom.errors.values()), axis=0)
        more[-1].fill_between(heom.times, -band, band, color="0.88", label="± 2 standard errors")
        more[-1].plot(heom.times, np.transpose(list(heom.gaps.values())), linewidth=1)
        more[-1].set(title="deviation from HEOM", xlabel=time)
        more[-1].legend(frameon=False)
    plot_maps(bottom, result, sites)


def plot_bath(density: Any, correlation: Any, result: homps.Result) -> None:
    curves = result.notes["curves"]
    time, energy = unit_labels(result)
    density.plot(curves["omega"], curves["density"])
    density.set(title="spectral density", xlabel="ω" + energy, ylabel="S(ω)" + energy)
    smoothing = curves.get("smoothing", result.times[-1] / 200)
    correlation.plot(curves["t"], np.transpose(curves["alpha"]), label=["Re", "Im"])
    correlation.set(title="correlation function", xlabel="t" + time, ylabel="α(t)" + energy.replace("1", "2"))
    correlation.legend(frameon=False, title=f"smoothed over Δt = {smoothing:.2g}" if smoothing else None)


def plot_maps(figure: Any, result: homps.Result, sites: list[str]) -> None:
    """The average and two single trajectories, and the bond dimensions unless they are all alike."""
    maps = {"average": result.mean, "trajectory 0": result.trajectory(0), "trajectory 1": result.trajectory(1)}
    present = {name: values for name, values in maps.items() if values}
    has_bonds = bool(result.settings.method == "mps" and result.bonds.size and np.ptp(result.bonds[1:]) >= 1)
    panels = figure.subplots(1, len(present) + has_bonds, sharey=True, squeeze=False)[0]
    panels[0].set_ylabel("t" + unit_labels(result)[0])

    for axes, (name, values) in zip(panels, present.items(), strict=False):
        p = np.column_stack([values[site] for site in sites]).clip(0)
        image = axes.pcolormesh(range(len(sites)), result.times, np.sqrt(p), cmap="magma", vmin=0, vmax=1)
        axes.set(title=name, xlabel="site")
        axes.locator_params("x", integer=True)
    bar = figure.colorbar(image, ax=panels[len(present) - 1], label="population (square-root scale)")
    ticks = [0, 0.01, 0.1, 0.25, 0.5, 1]
    bar.set_ticks(np.sqrt(ticks), labels=ticks)

    if has_bonds:
        image = panels[-1].pcolormesh(range(result.bonds.shape[1]), result.times, result.bonds)
        panels[-1].set(title="the MPS", xlabel="bond")
        panels[-1].locator_params("x", integer=True)
        figure.colorbar(image, ax=panels[-1], label="mean bond dimension")


def plot_spectrum(figure: Any, result: homps.Correlation) -> None:
    figure.set_size_inches(11, 4.5)
    spectrum, function = figure.subplots(1, 2, width_ratios=(2, 1))
    time, energy = unit_labels(result)
    result.plot(spectrum, unit=result.notes["unit"])
    spectrum.set(title=result.kind, xlabel="ω" + energy, ylabel="intensity" + (" (per cm$^{-1}$)" if energy else ""))
    function.plot(result.times, np.abs(result.correlation).T)
    function.set(title="correlation function", xlabel="t" + time, ylabel="|C(t)|", xlim=(0, result.times[-1]))


def plot_two_dimensional(figure: Any, result: homps.TwoDimensional) -> None:
    time, energy = unit_labels(result)
    panels = figures.map_panels(figure, len(result.waits))
    figure.set_size_inches(np.maximum(figure.get_size_inches() + [0, 0.8], [6.5, 0]))  # for the title
    result.plot(panels, unit=result.notes["unit"])
    for axes, wait in zip(panels, result.waits, strict=True):
        axes.set(title=f"T = {wait:g}{' fs' if time else ''}", xlabel="ω1" + energy, ylabel="ω3" + energy)


DRIVER = driver.Driver(
    kind="chain",
    description=__doc__,
    cases=CASES,
    add_flags=chain_flags.add_flags,
    model=model,
    solve=solve,
    plot=plot,
    check=homps.check,
    tables=chain_flags.TABLES,
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run with these arguments, by default those of the command line, and return the exit status."""
    return driver.main(DRIVER, argv)


if __name__ == "__main__":
    sys.exit(main())

"""The spin-boson benchmarks (the paper's Fig. 2): H = ε σz + Δ σx, L = σz, compared with HEOM."""

# For a study of your own, copy this file anywhere and edit its parameters, its model, its run and its plot.

import sys
from collections.abc import Sequence
from typing import Any

import homps
from homps import SX, SY, SZ
from homps_run.cli import driver
from homps_run.cli.flags import Case, title, unit_labels

__all__ = ["main"]

# 1. The parameters. A flag of the same name overrides each.
SHARED = {"epsilon": 1.0, "delta": 1.0, "bath": "debye", "eta": 0.5, "t_max": 30.0}
CASES: dict[str, dict[str, Any]] = {
    "hot": SHARED | {"gamma": 0.25, "beta": 0.5, "paper": {"modes": 1, "n_max": 39}},
    "cold": SHARED | {"gamma": 5.0, "beta": 50.0, "paper": {"modes": 13, "n_max": 9}},
}


def add_flags(add: Any) -> None:
    add("--epsilon", type=float, help="the bias ε (default 1)")
    add("--delta", type=float, help="the tunnelling Δ (default 1)")


# 2. The model
def model(case: Case) -> homps.Model:
    hamiltonian = case.energy("epsilon") * SZ + case.energy("delta") * SX
    bath = homps.Bath(SZ, case.spectrum(), case.temperature())
    return homps.Model(hamiltonian, state=[1, 0], baths=[bath], observables={"sx": SX, "sy": SY, "sz": SZ})


# 3. The run
def solve(model: homps.Model, case: Case) -> homps.Result:
    return homps.solve(model, case.t_max, points=case.points, settings=case.settings, **case.options())


# 4. The plot. `heom` is the comparison with a table, or None.
def plot(figure: Any, result: homps.Result, heom: Any) -> None:
    figure.set_size_inches(10, 6.4)
    figure.suptitle(title(result), fontsize=10, wrap=True)
    *panels, last = figure.subplots(2, 2, sharex=True).ravel()
    t = result.times

    for axes, name in zip(panels, ("sz", "sx", "sy"), strict=True):
        for count, colour in ((100, "gold"), (1000, "darkorange"), (10000, "red")):
            if count < result.trajectories and (first := result.first(count)):
                axes.plot(t, first[name], color=colour, linewidth=0.9, label=f"first {count}")
        mean, error = result.mean[name], result.error[name]
        axes.fill_between(t, mean - 2 * error, mean + 2 * error, color="purple", alpha=0.25, linewidth=0)
        axes.plot(t, mean, color="purple", label="all, ± 2 standard errors")
        if heom and name in heom.table:
            axes.plot(heom.times, heom.table[name], "k--", linewidth=1, label="HEOM")
        axes.set(ylabel=rf"$\langle\sigma_{name[1]}\rangle$", xlim=(0, t[-1]))
    panels[0].legend(frameon=False, ncols=2)

    if heom:
        for name, gap in heom.gaps.items():
            (line,) = last.plot(heom.times, gap, linewidth=1, label=name)
            band = 2 * heom.errors[name]
            last.fill_between(heom.times, -band, band, color=line.get_color(), alpha=0.12, linewidth=0)
        last.set(ylabel="deviation from HEOM", ymargin=0.25)
    else:
        for name, error in result.error.items():
            last.plot(t, abs(error), label=name)
        last.set_ylabel("standard error")
    last.legend(frameon=False, ncols=3, title="bands: ± 2 standard errors" if heom else None, loc="lower right")
    for axes in (panels[2], last):
        axes.set_xlabel("t" + unit_labels(result)[0])


DRIVER = driver.Driver(
    kind="sbm",
    description=__doc__,
    cases=CASES,
    add_flags=add_flags,
    model=model,
    solve=solve,
    plot=plot,
    check=homps.check,
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run with these arguments, by default those of the command line, and return the exit status."""
    return driver.main(DRIVER, argv)


if __name__ == "__main__":
    sys.exit(main())

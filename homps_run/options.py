"""The flags that both drivers share, and their translation into a bath and Settings."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy import constants

import models
from fitting import SCHEMES
from homps_core import checks
from homps_core.spectrum import Spectrum
from homps_run import readers
from homps_run.settings import DECOMPOSITIONS, METHODS, Settings, flag

RAD_PER_FS = 2 * np.pi * constants.c * 100 * constants.femto  # of 1 cm⁻¹
BOLTZMANN = constants.k / (constants.h * constants.c * 100)  # in cm⁻¹ per K
BATH_FLAGS = ("bath", "spectral_density", "eta", "reorganization", "gamma", "frequency", "exponent", "peak")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _shard(text: str) -> tuple[int, int]:
    try:
        part, parts = map(int, text.split("/"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form I/N, such as 0/4") from None
    return part, parts


def add_shared(parser: Parser) -> None:
    add = parser.add_argument_group("bath and window (the case supplies what is left out)").add_argument
    add("--bath", choices=["debye", "brownian", "ohmic", "lorentzian", "exponentials"], help="the spectral density")
    add("--spectral-density", metavar="FILE", help="a table with the columns ω and S, in place of --bath")
    add("--eta", type=float, help="coupling strength η (debye and brownian: twice the reorganisation energy)")
    add("--reorganization", type=float, help="reorganisation energy λ, in place of --eta")
    add("--gamma", type=float, help="debye: inverse correlation time; brownian: damping")
    add("--frequency", type=float, help="brownian: the oscillator's frequency; ohmic: the cutoff frequency")
    add("--exponent", type=float, help="ohmic: the power s (default 1)")
    add(
        "--peak",
        type=float,
        nargs=3,
        action="append",
        metavar=("D", "WIDTH", "FREQUENCY"),
        help="lorentzian, exponentials: a peak with α ≈ D exp(−(WIDTH + i FREQUENCY) t); repeatable",
    )
    add("--beta", type=float, help="inverse temperature; inf for T = 0")
    add("--temperature", type=float, help="in place of --beta")
    add("--t-max", type=float, help="end of the time window")
    add(
        "--units",
        choices=["natural", "cm-1"],
        default="natural",
        help="natural: ħ = k_B = 1; cm-1: energies and rates in cm⁻¹, times in fs, --temperature in K",
    )

    add = parser.add_argument_group("run").add_argument
    add("--trajectories", type=int, help="how many; with --target-error, how many at most")
    add("--target-error", type=float, metavar="E", help="run until the largest standard error is below E")
    add("--seed", type=int, help="default 0")
    add("--workers", type=int, help="default: all cores that this process may use")
    add("--points", type=int, help="output times, ends included (default: one every 0.1; 101 with cm-1)")
    add("--out", type=Path, metavar="DIR", help="default results/")
    add("--reference", metavar="FILE", help="an HEOM table of your own to compare with")
    add("--check", action="store_true", help="afterwards, refine each setting in turn and print the error budget")
    add("--resume", action="store_true", help="continue or extend the run in DIR")
    add("--shard", type=_shard, metavar="I/N", help="run only the trajectories I, I + N, ..., for I = 0 to N − 1")
    add("--merge", nargs="+", type=Path, metavar="NPZ", help="run nothing, but pool these shards into DIR")
    add("--redraw", type=Path, metavar="NPZ", help="run nothing, but write this result's CSV and figure again")

    add = parser.add_argument_group("numerics (what is left out is chosen for the tolerance)").add_argument
    add("--method", choices=METHODS, help="the hierarchy as an MPS (default), or as one vector")
    add("--tolerance", type=float, help="the bias allowed in the observables (default 0.005)")
    add("--dt", type=float, help="time step")
    add("--modes", type=int, help="exponentials for each bath, K")
    add("--n-max", type=int, help="highest level of each mode")
    add("--depth", type=int, help="hops: largest total number of quanta")
    add("--cutoff", type=float, help="mps: smallest Schmidt value that a bond keeps")
    add("--max-bond", type=int, help="mps: largest bond dimension (default: no limit)")
    add("--noise", choices=["auto", *SCHEMES], help="default: minimal wherever it is valid")
    add("--decomposition", choices=DECOMPOSITIONS, help="default fit; the series are for Debye baths")
    add("--two-site", action="store_true", help="mps: make every update two-site, with no short cuts")
    add("--linear", action="store_true", help="the linear equation")
    add("--paper", action="store_true", help="the paper's K, n_max and standard noise")


class Physics:
    """The physical flags of one case, with its defaults and in the units of the code (rad/fs and fs for cm-1)."""

    def __init__(self, args: argparse.Namespace, case: dict[str, Any]) -> None:
        self.args, self.case = args, case
        self.unit = RAD_PER_FS if args.units == "cm-1" else 1.0
        self.used: dict[str, Any] = {"--units": args.units}  # each flag that counts, as typed or by default

    def given(self, name: str) -> bool:
        return getattr(self.args, name) is not None

    def value(self, name: str, default: Any = None, dimensionless: bool = False) -> Any:
        """A flag as typed. The cases are in natural units, so their dimensional defaults do not serve cm-1."""
        value = getattr(self.args, name)
        if value is None:
            value = self.case.get(name, default) if dimensionless or self.unit == 1 else default
        if value is None:
            raise ValueError(f"give {flag(name)}; it has no default for this {'bath' if self.unit == 1 else 'unit'}")
        self.used[flag(name)] = value
        return value

    def energy(self, name: str, rule: Any = checks.finite, default: float | None = None) -> float:
        return float(self.unit * rule(flag(name), self.value(name, default)))

    def either(self, first: str, second: str) -> bool:
        """Whether to read the second of two flags that stand for each other."""
        if self.given(first) and self.given(second):
            raise ValueError(f"{flag(first)} and {flag(second)} stand for each other; give only one")
        return self.given(second) or (self.unit != 1 and not self.given(first))

    def refuse_unused(self, names: tuple[str, ...], reason: str) -> None:
        for name in names:
            if self.given(name) and flag(name) not in self.used:
                raise ValueError(f"{flag(name)} has no effect with {reason}; leave it out")

    def temperature(self) -> float:
        if self.either("beta", "temperature"):
            default = 0.0 if self.used.get("--bath") == "exponentials" else None
            return self.energy("temperature", checks.non_negative, default) * (1 if self.unit == 1 else BOLTZMANN)
        if self.used.get("--bath") == "exponentials" and not self.given("beta"):
            return 0.0
        if not (beta := self.value("beta")) > 0:
            raise ValueError(f"--beta is {beta}, which is no finite, non-negative temperature; it must be positive")
        return float(self.unit / beta)

    def spectrum(self) -> Spectrum:
        if self.given("spectral_density"):
            spectrum = readers.read_spectral_density(self.value("spectral_density"), self.unit)
            self.refuse_unused(BATH_FLAGS, "--spectral-density")
            return spectrum
        family = self.value("bath", dimensionless=True)
        spectrum = self._peaks(family) if family in ("lorentzian", "exponentials") else self._smooth(family)
        self.refuse_unused(BATH_FLAGS, f"--bath {family}")
        return spectrum

    def _peaks(self, family: str) -> Spectrum:
        peaks = np.array(self.value("peak")) * [self.unit**2, self.unit, self.unit]
        if family == "exponentials":
            return models.exponentials(peaks[:, 0], peaks[:, 1] + 1j * peaks[:, 2])
        parts = [models.lorentzian(d, w, width) if width else models.undamped(d, w) for d, width, w in peaks]
        return sum(parts[1:], parts[0])

    def _smooth(self, family: str) -> Spectrum:
        by_energy = self.either("eta", "reorganization")
        strength = self.energy("reorganization" if by_energy else "eta", checks.non_negative)
        if family == "ohmic":  # its η has no dimension
            shape = self.energy("frequency", checks.positive), self.value("exponent", 1.0)
            return models.ohmic(strength / (models.ohmic(1, *shape).reorganization if by_energy else self.unit), *shape)
        reorganization, gamma = strength if by_energy else strength / 2, self.energy("gamma", checks.positive)
        if family == "debye":
            return models.debye(2 * reorganization, gamma)
        return models.brownian(reorganization, self.energy("frequency", checks.positive), gamma)

    def window(self) -> tuple[float, int]:
        t_max = checks.positive("--t-max", self.value("t_max"))
        return t_max, self.value("points", max(2, round(10 * t_max) + 1) if self.unit == 1 else 101)

    def settings(self) -> Settings:
        stated = {f.name: getattr(self.args, f.name) for f in fields(Settings) if self.given(f.name)}
        paper = {**self.case["paper"], "noise": "standard"} if self.args.paper else {}
        return Settings(**paper | stated)

"""The command line that both drivers share, as people type it, and its translation into a bath and Settings."""

import argparse
import difflib
import re
import textwrap
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

import models
from homps_core import checks, units
from homps_core.baths.spectral_density import Spectrum
from homps_core.setup.settings import DECOMPOSITIONS, METHODS, NOISES, Settings, flag
from homps_run import readers

NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
ARGUMENTS = [field.name for field in fields(Settings)]  # the arguments in Python that have a flag of the same name
ARGUMENTS += "trajectories target_error time_limit seed resume shard workers t_max after".split()
ARGUMENTS += "wait broadening positions vibration".split()

TARGET_ERROR = 0.005  # of a run that is given no aim
OUTPUTS_PER_TIME = 10
BATH_FLAGS = ("bath", "spectral_density", "eta", "reorganization", "gamma", "frequency", "exponent", "peak")
SYMBOLS = {"--epsilon": "ε", "--delta": "Δ", "--hopping": "V", "--temperature": "T", "--beta": "β"}
SYMBOLS |= {"--eta": "η", "--reorganization": "λ", "--gamma": "γ", "--frequency": "Ω", "--exponent": "s"}


def as_flags(message: str) -> str:
    """Messages name Python's arguments, as `n_max=` or `n_max=12`. This gives them the drivers' flags instead."""

    def spell(match: re.Match) -> str:
        value = match["value"].strip("'")
        return flag(match["name"]) + ("" if value in ("", "True") else f" {value}")

    argument = rf"(?<![^\s(])(?P<name>{'|'.join(ARGUMENTS)})=(?P<value>[\w.'+-]*+)(?!/)(,(?= \w+=))?"
    return re.sub(argument, spell, message).replace("homps.check", "--check").replace("levels=False", "--no-levels")


def whole(text: str) -> int:
    """An integer, which may be written as 1e4."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)

    def read(self, words: Sequence[str]) -> argparse.Namespace:
        known = {"--help", *re.findall(r"--[\w-]+", self.format_help())}
        for given in (word.split("=")[0] for word in words if word.startswith("--")):
            if given not in known | {"--"}:
                close = difflib.get_close_matches(given.lower(), sorted(known), 1, cutoff=0.7)
                self.error(f"there is no flag {given}; " + (f"did you mean {close[0]}?" if close else "see --help"))
        # argparse takes -1e-3 for a flag, unless it has a space in it.
        return self.parse_args([f" {word}" if word[:1] == "-" and NUMERAL.fullmatch(word) else word for word in words])


def _shard(text: str) -> tuple[int, int]:
    try:
        part, parts = map(int, text.split("/"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form I/N, such as 0/4") from None
    return part, parts


def _noise(text: str) -> str | float:
    return float(text) if NUMERAL.fullmatch(text.strip()) else text


def add_shared(parser: Parser) -> None:
    add = parser.add_argument_group("bath and window (the case supplies what is left out)").add_argument
    add("--bath", choices=["debye", "brownian", "ohmic", "lorentzian", "exponentials"], help="the spectral density")
    add("--spectral-density", metavar="FILE", help="a table with the columns ω and S, in place of --bath")
    add("--eta", type=float, help="coupling strength η (debye and brownian: twice the reorganisation energy)")
    add(
        "--reorganization",
        "--reorganisation",
        metavar="LAMBDA",
        type=float,
        help="reorganisation energy λ, in place of --eta",
    )
    add("--gamma", type=float, help="debye: inverse correlation time; brownian: damping")
    add("--frequency", type=float, help="brownian: the oscillator's frequency; ohmic: the cutoff frequency")
    add("--exponent", type=float, help="ohmic: the power s (default 1)")
    add(
        "--peak",
        type=float,
        nargs=3,
        action="append",
        metavar=("D", "WIDTH", "FREQUENCY"),
        help="lorentzian, exponentials: a peak with α ≈ D exp(−(WIDTH + i FREQUENCY) t); repeatable. "
        "Mind the order: in Python, lorentzian takes the frequency before the width",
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
    add("--trajectories", type=whole, help="how many; with --target-error, how many at most")
    add(
        "--target-error",
        type=float,
        metavar="E",
        help="run until the largest standard error is below E; with neither flag, E is 0.005",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="write what there is after this much wall time, for all cases",
    )
    add("--no-levels", action="store_true", help="reach the target with every trajectory at the full settings")
    add("--seed", type=whole, help="default 0")
    add("--workers", type=whole, help="default: all cores that this process may use")
    add("--points", type=whole, help="output times, ends included (default: one every 0.1; 101 with cm-1)")
    add("--after", type=float, metavar="TIME", help="also give each observable's average and slope from this time on")
    add("--out", type=Path, metavar="DIR", help="default results/")
    add("--reference", metavar="FILE", help="an HEOM table to compare with, or heom to have QuTiP make one")
    add("--check", action="store_true", help="afterwards, refine each setting in turn and print the error budget")
    add("--history", action="store_true", help="afterwards, print each refinement that the ladder has measured")
    add("--resume", action="store_true", help="continue or extend the run in DIR")
    add("--shard", type=_shard, metavar="I/N", help="run only the trajectories I, I + N, ..., for I = 0 to N − 1")
    add("--merge", nargs="+", type=Path, metavar="NPZ", help="run nothing, but pool these shards into DIR")
    add("--redraw", type=Path, metavar="NPZ", help="run nothing, but write this result's CSV and figure again")

    add = parser.add_argument_group("numerics (what is left out is chosen for the tolerance)").add_argument
    add(
        "--method",
        choices=METHODS,
        help="mps (default): the direct hierarchy, corrected to an MPS; mps-only; hops: direct only; auto: the cheaper",
    )
    add(
        "--tolerance",
        type=float,
        help="the bias allowed in the observables (default 0.005, or a smaller --target-error)",
    )
    add("--dt", type=float, help="time step")
    add("--modes", type=whole, help="exponentials for each bath, K")
    add("--n-max", type=whole, help="highest level of each mode")
    add("--depth", type=whole, help="hops: largest total number of quanta")
    add("--cutoff", type=float, help="largest amplitude that the truncation may drop")
    add("--max-bond", type=whole, help="mps: largest bond dimension (default: no limit)")
    add("--extra-quanta", type=whole, help="room for so many more quanta in each --vibration")
    add("--noise", type=_noise, help=f"{', '.join(NOISES)}, or the share of standard noise (default: the cheapest)")
    add("--decomposition", choices=DECOMPOSITIONS, help="default fit; the series are for Debye baths")
    add("--two-site", action="store_true", help="mps: make every update two-site, with no short cuts")
    add("--linear", action="store_true", help="the linear equation")
    add(
        "--paper", action="store_true", help="the paper's K, n_max and standard noise, with every trajectory on the MPS"
    )


class Case:
    """The flags of one case, with its defaults and in the units of the code (rad/fs and fs for cm-1)."""

    def __init__(self, args: argparse.Namespace, defaults: dict[str, Any]) -> None:
        self.args, self.defaults = args, defaults
        self.unit = units.cm if args.units == "cm-1" else 1.0
        self.used: dict[str, Any] = {"--units": args.units}  # each flag that counts, as typed or by default
        self.notes: dict[str, Any] = {}  # kept in the result file, for the figure
        self.suffix = ""  # of the files' names, if something other than populations is computed
        self.checkpoint = Path()
        self.made = time.monotonic()  # all cases are made before the first runs, and so share a time limit
        self.executor: Executor | None = None
        self.say: Callable[[str], None] = print

    def given(self, name: str) -> bool:
        return getattr(self.args, name) is not None

    def value(self, name: str, default: Any = None, dimensionless: bool = False) -> Any:
        """A flag as typed. The cases are in natural units, so their dimensional defaults do not serve cm-1."""
        value = getattr(self.args, name)
        if value is None:
            value = self.defaults.get(name, default) if dimensionless or self.unit == 1 else default
        if value is None:
            raise ValueError(f"give {flag(name)}; it has no default for this {'bath' if self.unit == 1 else 'unit'}")
        self.used[flag(name)] = value
        return value

    def energy(self, name: str, rule: Any = checks.finite, default: float | None = None) -> float:
        return float(self.unit * rule(flag(name), self.value(name, default)))

    def optional(self, name: str, rule: Any = checks.finite) -> float:
        """An energy or a rate that is zero unless it is given."""
        return self.energy(name, rule) if self.given(name) or name in self.defaults else 0.0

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
            return self.energy("temperature", checks.non_negative, default) * (
                1 if self.unit == 1 else units.K / units.cm
            )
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
        return sum(parts[1:], start=parts[0])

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

    @cached_property
    def t_max(self) -> float:
        return checks.positive("--t-max", self.value("t_max"))

    @cached_property
    def points(self) -> int:
        usual = max(2, round(OUTPUTS_PER_TIME * self.t_max) + 1) if self.unit == 1 else 101
        return checks.integer("--points", self.value("points", usual), 2)

    @cached_property
    def settings(self) -> Settings:
        stated = {f.name: getattr(self.args, f.name) for f in fields(Settings) if self.given(f.name)}
        if self.args.paper:
            stated = {**self.defaults["paper"], "noise": "standard"} | stated
            stated["method"] = "mps-only" if self.args.method in (None, "mps") else self.args.method
        return Settings(**stated)

    def options(self, target: float = TARGET_ERROR) -> dict[str, Any]:
        """The arguments of `homps.solve` that say which trajectories to run, by default to this `target`."""
        args = self.args
        has_aim = args.trajectories is not None or args.target_error is not None
        keeps_aim = args.resume and self.checkpoint.exists()
        return {
            "trajectories": args.trajectories,
            "target_error": args.target_error if has_aim or keeps_aim else target,
            "time_limit": args.time_limit
            and max(args.time_limit - (time.monotonic() - self.made), min(args.time_limit, 1e-3)),
            "after": args.after,
            "levels": not args.no_levels,
            "seed": args.seed,
            "workers": args.workers,
            "executor": self.executor,
            "shard": args.shard,
            "checkpoint": self.checkpoint,
            "resume": args.resume,
            "progress": self.say,
            "notes": self.notes,
        }


def echo(used: dict[str, Any]) -> str:
    """The flags that count, with each peak spelled out, since the order of its numbers is easy to mistake."""
    words = []
    for name, value in used.items():
        if name == "--peak":
            words += [f"--peak (weight {d:g}, width {width:g}, frequency {w:g})" for d, width, w in value]
        else:
            words.append(f"{name} {' '.join(map(shown, np.ravel(value).tolist()))}")
    return " ".join(words)


def shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def title(result: Any) -> str:
    """A figure's title: the physics that the flags state, and below it the numerics."""
    used = dict(result.notes["physics"])
    unit = " (energies in cm$^{-1}$, T in K)" if used["--units"] == "cm-1" else ""
    words = []
    for name, value in used.items():
        if name == "--peak":
            words += [f"peak d = {d:g}, γ = {width:g}, Ω = {w:g}" for d, width, w in value]
        elif name not in ("--units", "--t-max", "--points") and (value or name != "--disorder"):
            text = " ".join(map(shown, np.ravel(value).tolist())).replace("$", r"\$")
            words.append(f"{SYMBOLS[name]} = {text}" if name in SYMBOLS else f"{name[2:].replace('-', ' ')} {text}")
    physics = textwrap.fill(", ".join(word.replace(" ", "\xa0") for word in words) + unit, 130)
    return f"{physics}\n{result.summary()}"


def unit_labels(result: Any) -> tuple[str, str]:
    """What follows the name of a time and of an energy on an axis."""
    return (" (fs)", " (cm$^{-1}$)") if result.notes["physics"]["--units"] == "cm-1" else ("", "")

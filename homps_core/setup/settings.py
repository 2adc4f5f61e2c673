"""The numerical settings of a run. None means that the setting is chosen for the tolerance."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from fitting import MAX_MODES
from homps_core import checks
from homps_core.baths.noise import SCHEMES

METHODS = ("mps", "mps-only", "hops", "auto")
ENGINES = {"hops": "direct hierarchy", "mps": "MPS"}
NOISES = ("auto", "mixed", *SCHEMES)
DECOMPOSITIONS = ("fit", "pade", "matsubara")
CAPS = ("n_max", "depth", "max_bond")
REFINED = ("dt", "modes", "cutoff", *CAPS, "extra_quanta")  # the settings that leave a bias
MAX_LEVEL = 400
COUNTS = {  # the least and the most of each
    "modes": (1, MAX_MODES),
    "n_max": (1, MAX_LEVEL),
    "depth": (1, MAX_LEVEL),
    "max_bond": (1, 2**30),
    "extra_quanta": (0, 256),
}


class Unstated(float):
    """A default, which can be told from the same number when the user writes it."""


USUAL_TOLERANCE = Unstated(0.005)


def flag(name: str) -> str:
    """The drivers' flag for a setting."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """How to solve a Model. Each field is also a flag of the drivers."""

    # "mps" corrects the direct hierarchy to an MPS, "mps-only" and "hops" use one of them, and "auto" the cheaper one.
    method: str = "mps"
    tolerance: float = USUAL_TOLERANCE  # the bias in the observables that the automatic settings aim to stay below
    dt: float | None = None  # reduced, if need be, to divide the time between outputs
    modes: int | None = None  # K, the exponentials for each bath's continuous density
    n_max: int | None = None  # the highest level of each mode
    depth: int | None = None  # "hops" only: the largest Σ n_k; without a cutoff, all members up to there are kept
    cutoff: float | None = None  # the largest amplitude that is dropped: a member of the hierarchy, or in an MPS split
    max_bond: int | None = None  # "mps" only: None is no limit; with cutoff=0, bonds fill up to it
    extra_quanta: int | None = None  # that each `vibration` has room for, beyond its levels in the model
    noise: str | float = "auto"  # one of the NOISES, or the share of standard noise; "auto" takes the cheapest
    decomposition: str = "fit"  # or, for Debye baths, "pade" or "matsubara"
    two_site: bool = False  # "mps" only: no one-site short cuts
    linear: bool = False  # the linear equation, which needs far more trajectories

    def __post_init__(self) -> None:
        for name, allowed in (("method", METHODS), ("decomposition", DECOMPOSITIONS)):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} is {getattr(self, name)!r}; it must be one of {', '.join(allowed)}")
        if isinstance(self.noise, Real) and 0 <= float(self.noise) <= 1:
            object.__setattr__(self, "noise", float(self.noise))
        elif self.noise not in NOISES:
            raise ValueError(f"noise is {self.noise!r}; it must be one of {', '.join(NOISES)}, or a share from 0 to 1")
        for name in ("two_site", "linear"):
            object.__setattr__(self, name, bool(getattr(self, name)))
        if self.states_tolerance:
            object.__setattr__(self, "tolerance", checks.positive("tolerance", self.tolerance))
        for name, rule in (("dt", checks.positive), ("cutoff", checks.non_negative)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, rule(name, getattr(self, name)))
        for name, (least, most) in COUNTS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.integer(name, getattr(self, name), least))
                if getattr(self, name) > most:
                    raise ValueError(f"{name} is {getattr(self, name)}; it must be {most} or less")
        if (self.cutoff or 0) >= 1:
            raise ValueError(f"cutoff is {self.cutoff}; it must be below 1, the norm of the state")
        if self.method == "auto" and self.stated().keys() & {"depth", "cutoff", "max_bond", "two_site"}:
            object.__setattr__(self, "method", "hops" if self.depth else "mps")  # a truncation belongs to one engine
        for name in ("depth",) if self.method.startswith("mps") else ("max_bond", "two_site"):
            if name in self.stated():
                raise ValueError(f"{name} has no effect with method {self.method}; leave it out, or change the method")

    def __eq__(self, other: object) -> bool:
        """A stated tolerance is pursued at any cost, and so differs from the same one by default."""
        return isinstance(other, Settings) and self.plain() == other.plain()

    def __hash__(self) -> int:
        return hash(tuple(self.plain().values()))

    def plain(self) -> dict[str, Any]:
        """The fields, with None for a tolerance that is not stated."""
        return vars(self) | {"tolerance": self.tolerance if self.states_tolerance else None}

    @property
    def states_tolerance(self) -> bool:
        return not isinstance(self.tolerance, Unstated)

    @property
    def mixes(self) -> bool:
        """Whether the noise is mixed, which localises the trajectories."""
        return self.noise == "mixed" or (isinstance(self.noise, float) and self.noise > 0)

    def is_as_fine_as(self, other: "Settings", name: str) -> bool:
        """In one setting, and on the same engine. A step and a cutoff fall as they are refined, and the others rise."""
        ours, theirs = (getattr(each, name) or 0 for each in (self, other))
        return self.method == other.method and (ours <= theirs if name in ("dt", "cutoff") else ours >= theirs)

    def brief(self) -> str:
        """The engine, and the settings that a run refines."""
        shown = [name for name in REFINED if name in self.stated()]
        return " ".join([f"method={self.method}", *(f"{name}={getattr(self, name):.3g}" for name in shown)])

    def stated(self) -> dict[str, float | str]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}

    def arguments(self) -> str:
        """These settings as one writes them in Python."""
        words = {name: f"{x:.6g}" if isinstance(x, float) else repr(x) for name, x in self.stated().items()}
        return " ".join(f"{name}={word}," for name, word in words.items()).rstrip(",")

    def __str__(self) -> str:
        """The flags that repeat these settings."""
        values = {name: f"{x:.6g}" if isinstance(x, float) else x for name, x in self.stated().items()}
        return " ".join(flag(name) if value is True else f"{flag(name)} {value}" for name, value in values.items())

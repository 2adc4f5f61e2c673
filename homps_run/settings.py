"""The numerical settings of a run. None means that the setting is chosen for the tolerance."""

from dataclasses import dataclass

from fitting import MAX_MODES, SCHEMES
from homps_core import checks

METHODS = ("mps", "hops")
DECOMPOSITIONS = ("fit", "pade", "matsubara")
MAX_LEVEL = 400
FIRST_N_MAX = 12  # the MPS adds levels only as they fill, so a generous limit costs nothing


def flag(name: str) -> str:
    """The drivers' flag for a setting."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve a Model. Each field is also a flag of the drivers."""

    method: str = "mps"  # or "hops", for the hierarchy as one vector
    tolerance: float = 0.005  # the bias in the observables that the automatic settings aim to stay below
    dt: float | None = None  # reduced, if need be, to divide the time between outputs
    modes: int | None = None  # K, the exponentials for each bath's continuous density
    n_max: int | None = None  # the highest level of each mode
    depth: int | None = None  # "hops" only: the largest Σ n_k
    cutoff: float | None = None  # "mps" only: the smallest Schmidt value that a bond keeps
    max_bond: int | None = None  # "mps" only: None is no limit; with cutoff=0, bonds fill up to it
    noise: str = "auto"  # "standard", "minimal" or "thermal"; "auto" takes the cheapest that is valid for each bath
    decomposition: str = "fit"  # or, for Debye baths, "pade" or "matsubara"
    two_site: bool = False  # "mps" only: no one-site short cuts
    linear: bool = False  # the linear equation, which needs far more trajectories

    def __post_init__(self) -> None:
        for name, allowed in (("method", METHODS), ("noise", ("auto", *SCHEMES)), ("decomposition", DECOMPOSITIONS)):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} is {getattr(self, name)!r}; it must be one of {', '.join(allowed)}")
        object.__setattr__(self, "linear", bool(self.linear))
        object.__setattr__(self, "tolerance", checks.positive("tolerance", self.tolerance))
        for name, rule in (("dt", checks.positive), ("cutoff", checks.non_negative)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, rule(name, getattr(self, name)))
        for name, most in (("modes", MAX_MODES), ("n_max", MAX_LEVEL), ("depth", MAX_LEVEL), ("max_bond", 2**30)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.integer(name, getattr(self, name), 1))
                if getattr(self, name) > most:
                    raise ValueError(f"{name} is {getattr(self, name)}; it must be {most} or less")
        if (self.cutoff or 0) >= 1:
            raise ValueError(f"cutoff is {self.cutoff}; it must be below 1, the norm of the state")
        for name in ("depth",) if self.method == "mps" else ("cutoff", "max_bond"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} has no effect with method {self.method}; leave it out, or change the method")

    def __str__(self) -> str:
        """The flags that repeat these settings."""
        shown = {name: value for name, value in vars(self).items() if value is not None and value is not False}
        words = {name: f" {value:.6g}" if isinstance(value, float) else f" {value}" for name, value in shown.items()}
        return " ".join(flag(name) + ("" if shown[name] is True else word) for name, word in words.items())

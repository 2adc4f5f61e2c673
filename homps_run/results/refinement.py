"""An entry of the ladder's history: what refining one setting showed."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from homps_core.setup.settings import Settings

DIVERGES = "diverges; "  # how the warning of a refinement begins if its finer rung does


class Verdict(StrEnum):
    """On the bias that a setting leaves."""

    WITHIN = "within the tolerance"
    INHERITED = "taken from a cheaper level"
    UNRESOLVED = "not told apart from the noise"
    TOO_LARGE = "too large"
    INCONCLUSIVE = "needs a finer level to tell"
    FAILED = "not measured"


class Bias(NamedTuple):
    size: float
    error: float
    relative: float
    where: str = ""

    def __str__(self) -> str:
        return f"{self.size:.2g} +- {self.error:.1g}{self.where}"


class Refinement(NamedTuple):
    """What refining one setting showed, at the time and in the observable where it was largest."""

    setting: str
    coarse: Settings
    fine: Settings
    verdict: Verdict
    bias: float = 0.0
    error: float = 0.0  # its standard error
    relative: float = 0.0  # the bias as the tolerance sees it
    pairs: int = 0
    cost: float = 0.0  # the operations for one of the finer trajectories
    warning: str = ""
    apart: Mapping[str, Sequence[float]] = {}  # the bias, error and relative of an msd and of each average and slope

    @property
    def largest(self) -> Bias:
        """That of the curves, unless one that is stated apart is larger for the tolerance, and more surely so."""
        found = [Bias(self.bias, self.error, self.relative)]
        found += [
            Bias._make([*sizes, f" in the {name}"]) for name, sizes in self.apart.items() if sizes[2] > self.relative
        ]
        return max(found, key=lambda each: each.relative * max(1 - 2 * each.error / (each.size or 1), 0))

    def times(self, factor: float) -> "Refinement":
        apart = {name: [factor * size for size in sizes] for name, sizes in self.apart.items()}
        bias, error, relative = factor * self.bias, factor * self.error, factor * self.relative
        return self._replace(bias=bias, error=error, relative=relative, apart=apart)

    @property
    def diverged(self) -> bool:
        return self.warning.startswith(DIVERGES)

    @property
    def is_coarse(self) -> bool:
        """Whether the ladder should go on to the `fine` settings. For a fit at its limit those are coarser."""
        is_finer = (self.fine.modes or 0) >= (self.coarse.modes or 0)
        return is_finer and self.verdict in (Verdict.TOO_LARGE, Verdict.INCONCLUSIVE)

    def __str__(self) -> str:
        finer = getattr(self.fine, self.setting)
        tried = f"{self.setting}={finer}" if isinstance(finer, str) else f"{self.setting}={finer or 0:.3g}"
        if self.verdict == Verdict.FAILED:
            return f"{self.coarse.brief()}: {self.setting} is {self.verdict}"
        bias = f"{self.bias:.2g} +- {self.error:.1g}" + (f", and {self.largest}" if self.largest.where else "")
        source = f"{self.pairs} pairs with {tried} show" if self.pairs else f"{self.setting} has"
        return f"{self.coarse.brief()}: {source} a bias of {bias}; {self.verdict}"

"""An entry of the ladder's history: what refining one setting showed."""

from enum import StrEnum
from typing import NamedTuple

from homps_core.settings import Settings

DIVERGES = "diverges; "  # how the warning of a refinement begins if its finer level does


class Verdict(StrEnum):
    """On the bias that a setting leaves."""

    WITHIN = "within the tolerance"
    INHERITED = "taken from a cheaper level"
    UNRESOLVED = "not told apart from the noise"
    TOO_LARGE = "too large"
    INCONCLUSIVE = "needs a finer level to tell"
    FAILED = "not measured"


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
        shown = finer if isinstance(finer, str) else f"{finer or 0:.3g}"
        tried = f"{self.coarse.brief()}: {self.setting} -> {shown}"
        if self.verdict == Verdict.FAILED:
            return f"{tried}, {self.verdict}"
        tried = f"{tried}, {self.pairs} pairs" if self.pairs else f"{self.coarse.brief()}: {self.setting}"
        return f"{tried}, bias {self.bias:.2g} +- {self.error:.1g}, {self.verdict}"

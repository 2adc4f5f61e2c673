"""When the ladder leaves the direct hierarchy for the MPS, and with which settings it goes on."""

from dataclasses import replace

import numpy as np

from homps_run import rungs
from homps_run.averages import Averages, Level
from homps_run.sampling import SECOND, Sampler
from homps_run.settings import Settings

# These are counts and not seconds or bytes, so that every machine climbs the same ladder.
LARGEST = 30_000_000  # equations, in a direct rung that nobody asked for
DEAR = 0.03 * SECOND  # A direct rung that costs more is held against the cost of the MPS.


def _equations(sampler: Sampler, top: Level, direct: Settings) -> float:
    growth = rungs.members(sampler.problem, direct) / rungs.members(sampler.problem, top.settings)
    return sampler.propagation(top.settings, top.decompositions).equations * growth


def cost(sampler: Sampler, top: Level, direct: Settings) -> float:
    """Of a direct rung, as foreseen from the top one."""
    overhead = sampler.propagation(top.settings, top.decompositions).overhead
    now, then = _equations(sampler, top, top.settings), _equations(sampler, top, direct)
    growth = then / now
    return (overhead + (top.cost - overhead) * growth) * (top.settings.dt or 1) / (direct.dt or 1)


def _tiers_to_go(run: Averages) -> int:
    """A hopeful guess: each tier leaves a tenth of the correction before."""
    excess = run.truncation / run.settings.tolerance
    return int(np.ceil(np.log10(excess))) if 1 < excess < np.inf else 1


def is_due(sampler: Sampler, run: Averages, direct: Settings, stacks: bool) -> bool:
    """Whether the MPS takes the place of this direct rung, as that is too large or too dear.

    If the MPS is to be on top anyway, a direct rung must cost well less. Otherwise the MPS needs two rungs. Unless the
    run `stacks` its rungs as levels, only the last of them is of any use, and that is the one to compare with.
    """
    given, top, last = run.given, run.levels[-1], direct
    if given.method == "hops":
        return False
    if direct.depth != top.settings.depth and not stacks:
        last = replace(direct, depth=max(direct.depth or 0, (top.settings.depth or 0) + _tiers_to_go(run)))
    if _equations(sampler, top, last) > LARGEST:
        return True
    work, mps = cost(sampler, top, last), rungs.first_mps(sampler.problem, top.settings, given)
    if work > DEAR and sampler.costs_less(run, mps, work * (2 if given.method == "mps" else 0.5)):
        return True
    return not sampler.fits(direct, np.inf)


def first_rung(sampler: Sampler, run: Averages) -> Settings:
    """Above a hierarchy that is far off, it takes a second MPS to judge the first, which may then be coarse."""
    settings = rungs.first_mps(sampler.problem, run.settings, run.given)
    if "depth" in run.pending and _tiers_to_go(run) > 1 and run.is_open("cutoff"):
        return replace(settings, cutoff=float(f"{2 * (settings.cutoff or 0):.2g}"))
    return settings

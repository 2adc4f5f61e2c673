"""Results from their files: one alone, or the shards of a run pooled."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from fitting import Decomposition
from homps_core.checks import AccuracyWarning
from homps_run.results import files, provenance
from homps_run.results.description import differences
from homps_run.results.result import Average, Result
from homps_run.results.rungs import Rung
from homps_run.results.spectra import Correlation, Fluorescence, PumpProbe, TwoDimensional
from homps_run.results.sums import Sums
from homps_run.results.writing import PathLike

SPECTRA: dict[str, type[Average]] = {"fluorescence": Fluorescence, "pump-probe": PumpProbe, "2d": TwoDimensional}
SAME_FIT = 0.05  # fits made on different processors differ by rounding, which the optimiser amplifies
ROUNDING_FIT = 1e-9  # an error below this is all rounding


def result_of(sums: Sums) -> Any:
    request = sums.problem.get("two_time")
    return SPECTRA.get(request["kind"], Correlation)(sums) if request else Result(sums)


def load(path: PathLike) -> Any:
    """Read any result from its .npz file."""
    return result_of(files.read(path))


def merge(paths: Sequence[PathLike]) -> Any:
    """Pool the result files of the shards of one run. Warns of shards that are missing."""
    paths = list(paths)
    if not paths:
        raise ValueError("there are no files to merge")
    total = files.read(paths[0])
    seen = {str(paths[0]): total.done}
    for path in paths[1:]:
        part = files.read(path)
        for unsettled in (name for name, run in ((paths[0], total), (path, part)) if not run.settled):
            raise ValueError(f"{unsettled} was stopped while it climbed the ladder; resume it, or leave it out")
        if found := _mismatches(total, part):
            raise ValueError(f"{paths[0]} and {path} are not parts of one run; they differ in {', '.join(found)}")
        for other, done in seen.items():
            if len(both := np.intersect1d(done, part.done)):
                raise ValueError(f"{other} and {path} overlap: both hold trajectory {both[0]}; give each part once")
        seen[str(path)] = part.done

        for ours, theirs in zip(total.rungs, part.rungs, strict=True):
            ours.merge(theirs)
        total.frozen |= part.frozen
        total.began = min(total.began, part.began)
        total.shards += part.shards
        for name in ("remarks", "versions"):
            getattr(total, name).extend([item for item in getattr(part, name) if item not in getattr(total, name)])
    _warn_of_gaps(total)
    if provenance.is_edited(total.versions):
        total.remark(provenance.EDITED)
        warnings.warn(provenance.EDITED, AccuracyWarning, stacklevel=2)
    return result_of(total)


def _settings(rung: Rung) -> dict[str, Any]:
    return asdict(rung.settings) | {"extra_quanta": rung.settings.extra_quanta or 0}  # which earlier releases lack


def _mismatches(first: Sums, second: Sums) -> list[str]:
    ours, theirs = (
        {"seed": run.seed, "after": run.after, **run.problem, **_settings(run.rungs[-1])} for run in (first, second)
    )
    our_rungs, their_rungs = (
        [_settings(rung) | {"first": rung.first} for rung in run.rungs] for run in (first, second)
    )
    found = differences(ours, theirs)
    if not found and differences(our_rungs, their_rungs):
        found = ["their levels"]
    if not found and first.columns.names != second.columns.names:
        found = ["their columns, as different releases wrote them"]
    if not found and len(first.rungs[0].own.shares) != len(second.rungs[0].own.shares):
        found = ["how they share out the mixed initial state"]
    if not found and not all(map(_same_fit, first.rungs[-1].decompositions, second.rungs[-1].decompositions)):
        found = ["the exponentials fitted to the baths"]
    return found


def _same_fit(a: Decomposition, b: Decomposition) -> bool:
    return len(a.d) == len(b.d) and bool(np.isclose(a.error, b.error, rtol=SAME_FIT, atol=ROUNDING_FIT))


def _warn_of_gaps(total: Sums) -> None:
    shards = total.shards
    present = {(i, n) for i, n, _ in shards}
    missing = [f"{i}/{n}" for n in sorted({n for _, n in present}) for i in range(n) if (i, n) not in present]
    short = []
    for i, n, counts in shards:
        done = [np.count_nonzero(rung.sums["done"][i:c:n]) for rung, c in zip(total.rungs, counts, strict=True)]
        if done != [len(range(i, count, n)) for count in counts]:
            short.append(f"{i}/{n}")
    for which, state in ((missing, "missing"), (short, "unfinished")):
        if which:
            warnings.warn(f"{state} shards: {', '.join(which)}; resume=True on the merged file fills in", stacklevel=3)

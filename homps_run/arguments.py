"""What the user asks of a run, and the checks that come before any long work."""

import json
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from homps_core import checks, signals
from homps_run import files
from homps_run.files import PathLike
from homps_run.fingerprints import plain
from homps_run.problem import MAX_STEPS, Problem
from homps_run.propagation import MAX_TRAJECTORIES
from homps_run.settings import Settings

MANY_STEPS = 50_000  # a hundred times what most problems take
HOPELESS_CLIPPING = 0.5  # an error of this size in a decay exponent makes the curves meaningless


class Relative(float):
    """A target error that is a share of the largest value."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which trajectories to run and where to keep them; `homps.solve` explains each field."""

    trajectories: int | None = None
    settings: Any = None
    seed: int | None = None
    target_error: float | None = None
    time_limit: float | None = None
    levels: bool = True
    workers: int | None = None
    executor: Executor | None = None
    shard: tuple[int, int] | None = None
    checkpoint: PathLike | None = None
    resume: bool = False
    progress: bool | Callable[[str], None] = True
    notes: Any = None
    made: float = field(default_factory=time.monotonic)

    @property
    def deadline(self) -> float | None:
        """On the clock of `time.monotonic`."""
        return self.time_limit and self.made + self.time_limit

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {"settings": self.settings or Settings(), "notes": plain(dict(self.notes or {}))}
        if not isinstance(clean["settings"], Settings):
            raise ValueError(f"settings is a {type(self.settings).__name__}; it must be a Settings")
        try:
            json.dumps(clean["notes"])
        except TypeError as error:
            raise ValueError(f"notes must hold numbers, strings, arrays, lists and dicts ({error})") from None
        for name, least, most in (("trajectories", 1, MAX_TRAJECTORIES), ("seed", 0, 2**63 - 1)):
            if getattr(self, name) is not None:
                clean[name] = checks.integer(name, getattr(self, name), least)
                if clean[name] > most:
                    raise ValueError(f"{name} is {clean[name]}; the limit is {most:,}")
        if self.workers is not None:
            checks.integer("workers", self.workers, 1)
        if self.target_error is not None:
            checks.positive("target error", self.target_error)
        if self.time_limit is not None:
            checks.positive("time limit", self.time_limit)
        if self.shard is not None:
            part = checks.integer("the shard's index", self.shard[0], 0)
            parts = checks.integer("the number of shards", self.shard[1], 1)
            if part >= parts:
                raise ValueError(f"shard {part}/{parts} does not exist; they go from 0/{parts} to {parts - 1}/{parts}")
            clean["shard"] = part, parts
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if self.checkpoint is not None:
            _check_checkpoint(Path(self.checkpoint), self.resume)
        elif self.resume:
            raise ValueError("there is nothing to resume without a checkpoint")


def _check_checkpoint(path: Path, resume: bool) -> None:
    if not (resume and path.exists()):
        files.refuse_foreign_suffix(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"cannot write to {path.parent}: {error.strerror}") from None
    if path.is_dir():
        raise ValueError(f"the checkpoint {path} is a folder; give the name of a file")


def check_length(problem: Problem, given: Settings) -> str | None:
    """Refuse a window that needs too many steps. For one that only needs very many, return the reason."""
    if problem.readout.wait > MAX_STEPS * problem.times[1]:  # no step is longer than the time between outputs
        raise ValueError(
            f"a wait of {problem.readout.wait:g} takes more than the limit of {MAX_STEPS:,} steps; check its unit"
        )
    steps = problem.duration / (given.dt or 0.5 / problem.bandwidth)
    if given.dt and steps > MAX_STEPS:
        raise ValueError(
            f"dt={given.dt:g} makes {steps:.3g} steps, and the limit is {MAX_STEPS:,}; check dt= and t_max="
        )
    if given.dt or steps < MANY_STEPS:
        return None
    cycles = problem.bandwidth * problem.duration / (2 * np.pi)
    reason = (
        f"the window holds {cycles:.3g} oscillations of the fastest frequency, {problem.bandwidth:.3g}, and so needs "
        f"about {steps:,.0f} steps a trajectory"
    )
    advice = (
        "if energies are in cm^-1 and times in fs, convert them (homps.units, or --units for the drivers); if the "
        "frequency is real, go to a rotating frame or shorten t_max="
    )
    if steps > MAX_STEPS:
        raise ValueError(f"{reason}, where the limit is {MAX_STEPS:,}; {advice}")
    return f"{reason}; {advice}" if problem.model.baths or not problem.model.drives else None


def check_exponentials(problem: Problem, tolerance: float) -> list[str]:
    """Doubts about (d, ν) that were given outright."""
    doubts = []
    for (spectrum, _), size in problem.sizes.items():
        lost = size**2 * signals.clipping_error(spectrum, problem.duration, problem.bandwidth)
        message = f"the given (d, ν) have a spectrum with a negative part, which no noise can have (error {lost:.2g})"
        if lost > max(HOPELESS_CLIPPING, tolerance):
            raise ValueError(message + "; check the signs, or give the spectral density instead")
        if lost > tolerance and not problem.readout.without_noise:
            doubts.append(message + "; give more terms, or the spectral density itself")
    return doubts

"""The course of a run: settle the settings or take up a checkpoint, add trajectories, save, and warn."""

import hashlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
from tqdm import tqdm

from homps_core import checks, jit, noise
from homps_core.checks import AccuracyWarning
from homps_run import convergence, results
from homps_run.job import Job
from homps_run.pool import Pool
from homps_run.problem import Problem, plain
from homps_run.results import PathLike, Result
from homps_run.settings import Settings
from models import primary

CHECKPOINT_SECONDS = 30.0
MAX_TRAJECTORIES = 10**8


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. `result` holds the finished trajectories."""

    result: Result


class RunFailed(RuntimeError):
    """A worker or the checkpoint failed, or the trajectories diverge. `result` holds what was finished."""

    result: Result


@dataclass(frozen=True)
class Request:
    """Which trajectories to run and where to keep them; `homps.solve` explains each field."""

    trajectories: int | None
    seed: int | None
    target_error: float | None
    shard: tuple[int, int] | None
    checkpoint: PathLike | None
    resume: bool
    progress: bool

    def __post_init__(self) -> None:
        if self.trajectories is not None and checks.integer("trajectories", self.trajectories, 1) > MAX_TRAJECTORIES:
            raise ValueError(f"trajectories is {self.trajectories}; the limit is {MAX_TRAJECTORIES:,}")
        if self.seed is not None and checks.integer("seed", self.seed, 0) >= convergence.PILOT_SEED:
            raise ValueError(f"seed is {self.seed}; it must be below 2**63")
        if self.target_error is not None:
            checks.positive("target error", self.target_error)
        if self.shard is not None:
            part, parts = self.shard
            if checks.integer("the shard's index", part, 0) >= checks.integer("the number of shards", parts, 1):
                raise ValueError(
                    f"shard {part}/{parts} does not exist; the shards are 0/{parts} to {parts - 1}/{parts}"
                )
            if self.target_error:
                raise ValueError("a shard cannot know the whole run's error; merge first, then resume with the target")
        if self.checkpoint is not None:
            try:
                Path(self.checkpoint).parent.mkdir(parents=True, exist_ok=True)
                TemporaryFile(dir=Path(self.checkpoint).parent).close()
            except OSError as error:
                raise ValueError(f"cannot write to {Path(self.checkpoint).parent}: {error.strerror}") from None
            if Path(self.checkpoint).is_dir():
                raise ValueError(f"the checkpoint {self.checkpoint} is a folder; give the name of a file")
        elif self.resume:
            raise ValueError("there is nothing to resume without a checkpoint")

    def say(self, message: str) -> None:
        if self.progress:
            print(message, file=sys.stderr, flush=True)


def run(problem: Problem, given: Settings, request: Request, pool: Pool, notes: dict[str, Any]) -> Result:
    """`notes` go into the result file. A driver's notes["physics"] name what differs when a resume is refused."""
    path, stored = request.checkpoint, None
    if request.resume and path is not None:
        if Path(path).exists():
            stored = _take_up(path, problem, given, request.seed, notes)
            request.say(f"resuming {path} from {stored.trajectories} trajectories")
        else:
            request.say(f"{path} does not exist yet, so this run starts from the beginning")
    result = stored or _begin(problem, given, request, pool)
    request.say(f"settings: {result.settings}")
    if result.decompositions:
        fit = max(result.decompositions, key=lambda f: (f.error, len(f.d)))
        errors = f"{fit.time_error:.1g} in time and {fit.frequency_error:.1g} in frequency"
        request.say(f"bath: K = {len(fit.d)}, " + (f"with fit errors of {errors}" if fit.error else "exact"))
    job = Job(problem, result.settings, result.decompositions)
    if stored is None:
        result._sums = results.empty_sums(len(problem.times), len(result.names), job.engine.bonds)
        if path is not None and (folder := results.move_aside(path, drawn="kind" in notes)):
            request.say(f"moved the earlier result to {folder}")
    for message in result._doubts:
        warnings.warn(message, AccuracyWarning, stacklevel=3)

    # A run that is taken up with no new aim keeps its old one.
    aim = {"trajectories": request.trajectories, "target_error": request.target_error}
    if not any(aim.values()):
        aim = result._notes.get("aim") or {"trajectories": notes.get("trajectories", 1000), "target_error": None}
    wanted = int(aim["trajectories"] or MAX_TRAJECTORIES)
    part, parts = map(int, request.shard or (0, 1))
    result._notes |= {**notes, "aim": plain(aim), "shards": [[part, parts, wanted]] if request.shard else []}
    with pool.stopping_on_signals():
        _extend(result, job, pool, request, range(part, wanted, parts), aim["target_error"])
    for message in result.warnings[len(result._doubts) :]:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result


def _begin(problem: Problem, given: Settings, request: Request, pool: Pool) -> Result:
    doubts = []
    for spectrum, size in {b.spectrum: s for b, s in zip(problem.model.baths, problem.spreads, strict=True)}.items():
        lost = size**2 * noise.clipping_error(spectrum, problem.t_max, problem.bandwidth)
        message = f"the given (d, ν) have a spectrum with a negative part, which no noise can have (error {lost:.2g})"
        if lost > max(0.5, given.tolerance):
            raise ValueError(message + "; check the signs, or give the spectral density instead")
        if lost > given.tolerance:
            doubts.append(message + "; give more terms, or the spectral density itself")

    settings, more = _choose(problem, given, pool, request.say)
    decompositions = problem.decompose(settings)
    if (error := problem.fit_error(decompositions)) > 40 * given.tolerance:
        doubts.append(f"{settings.modes} modes fit the bath poorly (error {error:.2g}); raise --modes, or leave it out")
    if given.dt and (settings.dt or 0) > 2 * (usual := convergence.usual_dt(problem, settings)):
        doubts.append(f"a step of {settings.dt:g} is long for this problem; lower --dt towards {usual:.2g}, or --check")
    if given.cutoff and given.cutoff > 15 * (usual := convergence.usual_cutoff(problem, settings)):
        doubts.append(f"a cutoff of {given.cutoff:g} can stop the bonds from growing; lower --cutoff towards {usual:g}")
    automatic = convergence.automatic(given, settings)
    return Result(
        problem.times,
        list(problem.model.observables),
        settings,
        int(request.seed or 0),
        problem.description,
        decompositions,
        automatic,
        doubts + more,
        problem.real.tolist(),
        {},
    )


def _choose(problem: Problem, given: Settings, pool: Pool, say: Callable[[str], None]) -> tuple[Settings, list[str]]:
    """The pilot's choice. It is kept beside the compiled code, for as long as no source file changes."""
    key = json.dumps([problem.description, asdict(given), jit.source_hash([*Path(__file__).parent.glob("*.py")])])
    memo = jit.cache_folder("homps-pilots") / f"pilot-{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
    with suppress(OSError, ValueError):
        chosen, doubts = json.loads(memo.read_text())
        return Settings(**chosen), doubts
    settings, doubts = convergence.choose(problem, given, pool, say)
    with suppress(OSError):
        results.write_atomically(memo, lambda file: file.write(json.dumps([asdict(settings), doubts]).encode()))
    return settings, doubts


def _take_up(path: PathLike, problem: Problem, given: Settings, seed: int | None, notes: dict[str, Any]) -> Result:
    stored = results.load(path)
    if given.dt:
        given = replace(given, dt=problem.t_max / problem.steps(given.dt))
    stated = {name: value for name, value in asdict(given).items() if value is not None}
    found = results.differences(stored.problem, problem.description)
    if found and "physics" in notes and "physics" in stored._notes:  # the flags say it more plainly
        found = results.differences(stored._notes["physics"], notes["physics"]) or found
    found += results.differences({name: getattr(stored.settings, name) for name in stated}, stated)
    found += results.differences(stored.seed, stored.seed if seed is None else seed, "seed")
    if found:
        raise ValueError(f"cannot resume {path}: the stored run differs from this one in {', '.join(found)}")
    return stored


def _extend(result: Result, job: Job, pool: Pool, request: Request, wanted: range, target: float | None) -> None:
    def save() -> None:
        if request.checkpoint is not None:
            result.save(request.checkpoint)

    # With a target, the error is looked at after fixed numbers of trajectories, whoever computes them.
    stages = [len(wanted)]
    if target:
        ladder = np.unique(np.minimum(50 * 1.15 ** np.arange(105), len(wanted)).astype(int))
        stages = ladder[ladder >= min(len(result._sums["done"]), len(wanted))].tolist()
    failure: Any = None
    try:
        save()
        saved = time.monotonic()
        with tqdm(initial=len(result.done), unit="traj", smoothing=0.05, disable=not request.progress) as bar:
            for stage in stages:
                done = result._sums["done"].copy()
                count = stage - np.count_nonzero(done[wanted.start : wanted.stop : wanted.step][:stage])
                bar.total = max(bar.n + count, bar.total or 0)
                bar.refresh()
                pending = (i for i in wanted[:stage] if i >= len(done) or not done[i])
                for batch in pool.map(job, result.seed, pending, int(count)):
                    if batch is not None:
                        results.add_batch(result, batch)
                        bar.update(len(batch.indices))
                    if len(result.diverged) >= max(16, result.trajectories):
                        raise ArithmeticError(result.warnings[-1])
                    if time.monotonic() - saved > CHECKPOINT_SECONDS:
                        save()
                        saved = time.monotonic()
                if pool.stop[0] or not target or (error := largest_error(result)) < target:
                    break
                bar.total = int(min(len(wanted), np.nan_to_num(stage * (error / target) ** 2)))
        if pool.stop[0]:
            failure = Interrupted(f"stopped after {result.trajectories} trajectories")
        elif len(result.diverged) and not result.trajectories:
            failure = RunFailed(result.warnings[-1])
        elif target and not largest_error(result) < target:
            request.say(f"the error is still {largest_error(result):.2g}; allow more trajectories to reach {target:g}")
    except Exception as error:
        failure = RunFailed(f"the run failed after {result.trajectories} trajectories: {type(error).__name__}: {error}")
        failure.__cause__ = error
    try:
        save()
    except OSError as error:
        failure = failure if isinstance(failure, RunFailed) else RunFailed(str(error))
    if failure is not None:
        failure.result = result
        raise failure


def largest_error(result: Result) -> float:
    error = result.error
    return float(np.max([np.abs(error[name]).max() for name in primary(result.names)]))

"""The course of a run: settle the settings or take up a checkpoint, add trajectories, save, and warn."""

import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from homps_core import checks
from homps_core.checks import AccuracyWarning
from homps_core.record import WORK
from homps_run import convergence, disk, levels, memo, merging, pilot, sampling, storage
from homps_run.averages import Aim, Level, empty_sums
from homps_run.convergence import Budget
from homps_run.description import differences
from homps_run.job import Job
from homps_run.levels import Pair, Plan
from homps_run.moments import Moments
from homps_run.pool import Pool, Task, on_signals
from homps_run.problem import Problem, is_edited
from homps_run.progress import Progress, duration
from homps_run.request import Request, check_exponentials, check_length
from homps_run.results import Stored, Trajectories, named
from homps_run.sampling import Sampler
from homps_run.settings import Settings
from homps_run.trials import Trials, announce_compilation

DEFAULT_TRAJECTORIES = 1000


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. `result` holds the finished trajectories, and is None during the pilot."""

    result: Any = None


class RunFailed(RuntimeError):
    """A worker or the checkpoint failed, or the trajectories diverge. `result` holds what was finished."""

    result: Any = None


class Session:
    """One call of `solve` or of its like."""

    def __init__(self, problem: Problem, request: Request, pool: Pool) -> None:
        self.problem, self.request, self.pool = problem, request, pool
        self.given: Settings = request.settings
        self.progress = Progress(request.progress)
        self.trials = Trials(problem, pool, self.progress)
        self.warned: set[str] = set()

    def warn(self, messages: Sequence[str]) -> None:
        for message in messages:
            if message not in self.warned:
                self.warned.add(message)
                warnings.warn(message, AccuracyWarning, stacklevel=5)

    def choose(self) -> pilot.Choice:
        """Complete settings, and all doubts about them."""
        problem, given = self.problem, self.given
        if reason := check_length(problem, given):
            warnings.warn(reason, stacklevel=6)
        doubts = check_exponentials(problem, given.tolerance)
        settings, unconfirmed, cost = memo.remembered(
            problem, [given], lambda: pilot.Pilot(self.trials, given).choose()
        )
        for knob in {"n_max", "depth"} & set(pilot.automatic(given, settings)):  # for when they are passed back
            memo.remembered(problem, [settings, knob], list)
        return pilot.Choice(settings, doubts + pilot.doubts_about(problem, given, settings) + unconfirmed, cost)

    def plan(self, top: Settings, aim: Aim, several: bool) -> list[Plan]:
        question: list[Any] = [top, aim.target_error, aim.most, several]
        answer = memo.remembered(self.problem, question, partial(levels.plan, self.trials, *question))
        return [Plan(*level) for level in answer]

    def begin(self, aim: Aim) -> Stored:
        problem, request = self.problem, self.request
        if aim.trajectories and problem.noisy:  # each stratum needs two
            problem.set_strata(min(len(problem.shares), aim.trajectories // 2))
        if aim.target_error and not problem.readout.request:
            self.given = self.given.aiming_at(aim.target_error)
        settings, doubts, cost = self.choose()
        exact = not problem.random
        plans = [Plan(settings, cost, 0, 0)]
        if aim.target_error and not exact:
            plans = self.plan(settings, aim, bool(request.levels))

        columns = problem.readout.columns
        made = []
        for settings, cost, count, least in plans:
            sums = empty_sums(len(problem.times), len(columns.names), self.trials.job(settings).bonds)
            demand = count * (aim.target_error or 0) ** 2
            moments = Moments.empty(len(problem.times), len(columns.names), problem.shares)
            made.append(Level(settings, problem.decompose(settings), sums, moments, 0, least, cost, demand))
        automatic = pilot.automatic(self.given, settings)
        return merging.kind_of(problem.description)(
            problem.times, columns, made, request.seed or 0, problem.description, automatic, [*automatic], doubts, exact
        )

    def take_up(self, path: Path) -> Stored:
        problem, request, given = self.problem, self.request, self.given
        stored = merging.load(path)
        found = differences(stored.problem, problem.description)
        if found and "physics" in request.notes and "physics" in stored.notes:  # a driver's flags say it more plainly
            found = differences(stored.notes["physics"], request.notes["physics"]) or found

        if "equation" not in stored.problem and is_edited(problem.method):
            found.append("equation")
        problem.set_strata(len(stored.levels[0].moments.shares))
        if given.dt:
            given = replace(given, dt=problem.t_max / problem.steps(given.dt))
        if given.noise == "auto" and "noise" in stored.automatic:
            given = replace(given, noise=stored.settings.noise)
        stated = {name: value for name, value in asdict(given).items() if value is not None}
        if not given.states_tolerance:
            del stated["tolerance"]
        found += differences({name: getattr(stored.settings, name) for name in stated}, stated)
        if request.seed is not None:
            found += differences(stored.seed, request.seed, "seed")
        if len(stored.levels) > 1 and not request.levels:
            found.append("having several levels (leave out levels=False)")
        if found:
            raise ValueError(f"cannot resume {path}: the stored run differs from this one in {', '.join(found)}")
        self.progress.say(f"resuming {path} from {stored.trajectories} trajectories")
        return stored

    def open(self) -> tuple[Stored, Aim]:
        """The run to add to, with each level's first stage set. One that is taken up with no new aim keeps its own."""
        request = self.request
        path = Path(request.checkpoint) if request.checkpoint else None
        aim = Aim(request.trajectories, request.target_error)
        fallback = Aim(DEFAULT_TRAJECTORIES, None)
        if path and request.resume and path.exists():
            run = self.take_up(path)
            before = run.aim if any(run.aim) else fallback
            aim = aim if any(aim) else before
            underway = aim == before and aim.target_error and not request.shard and run.levels[0].least
        else:
            if request.resume:
                self.progress.say(f"{path} does not exist yet, so this run starts from the beginning")
            aim = aim if any(aim) else fallback
            run = self.begin(aim)
            underway = False
            if path and (folder := disk.move_aside(path, drawn="kind" in request.notes)):
                self.progress.say(f"moved the earlier result to {folder}")
        if not underway:
            self.set_first_stage(run, aim)

        counts = [level.wanted for level in run.levels]
        run.aim, run.view = aim, self.problem.view
        run.shards = [[*request.shard, counts]] if request.shard else []
        run.notes |= request.notes
        if storage.versions() not in run.versions:
            run.versions.append(storage.versions())
        return run, aim

    def set_first_stage(self, run: Stored, aim: Aim) -> None:
        shard = self.request.shard
        if shard and aim.target_error and not run.levels[0].demand and not run.exact:  # it began without a target
            run.levels[0].demand = self.plan(run.settings, aim, False)[0].expected * aim.target_error**2
        if shard:
            counts = sampling.expected_counts(run, aim, shards=shard[1])
        else:
            begun = np.array([len(level.sums["done"]) for level in run.levels])
            counts = sampling.expected_counts(run, aim, 0 if begun.any() else sampling.FIRST_STAGE)
            if aim.target_error or len(run.levels) > 1:
                counts = sampling.keeping(counts, begun, aim)
        for level, count in zip(run.levels, counts, strict=True):
            level.wanted = int(count)

    def announce(self, run: Stored, aim: Aim) -> None:
        say = self.progress.say
        say(f"settings: {run.settings.arguments()}")
        if run.decompositions:
            fit = max(run.decompositions, key=lambda f: (f.error, len(f.d)))
            errors = f"{fit.time_error:.1g} in time and {fit.frequency_error:.1g} in frequency"
            say(f"bath: K = {len(fit.d)}, " + (f"with fit errors of {errors}" if fit.error else "exact"))
        parts = self.request.shard[1] if self.request.shard else 1
        counts = sampling.expected_counts(run, aim, shards=parts) / parts
        for number, (level, count) in enumerate(zip(run.levels, counts, strict=True) if len(counts) > 1 else ()):
            stated = level.settings.stated()
            shown = ", ".join(f"{key}={stated[key]:.3g}" for key in ("dt", "depth", "cutoff") if key in stated)
            say(f"level {number}: about {count:.0f} trajectories with method={level.settings.method}, {shown}")
        work = sum(max(n - level.trajectories, 0) * level.cost for level, n in zip(run.levels, counts, strict=True))
        if work:
            workers = min(self.pool.workers, counts.sum())
            say(f"expected time: about {duration(work * self.trials.seconds_per_operation / workers)}")

    def jobs(self, run: Stored, fresh: bool) -> list[Pair]:
        """A stored run keeps its own fits."""
        jobs = []
        for level in run.levels:
            job = self.trials.job(level.settings) if fresh else Job(self.problem, level.settings, level.decompositions)
            jobs.append(job)
        for job in {job.propagator.engine.variant: job for job in jobs}.values():
            announce_compilation(job, self.progress)
        kept = [self.problem.readout.columns.names.index(name) for name in run.columns.names]  # an old run has fewer
        return [
            Pair(job, below, job is jobs[-1], run.seed, kept) for job, below in zip(jobs, [None, *jobs], strict=False)
        ]

    def save(self, run: Stored) -> None:
        if self.request.checkpoint is not None:
            storage.write(run, self.request.checkpoint, run.outcome())

    def sample(self, run: Stored, aim: Aim, pairs: list[Pair]) -> None:
        self.save(run)
        with on_signals(self.pool.request_stop):
            Sampler(run, pairs, self.pool, partial(self.save, run)).extend(aim, self.request.shard, self.progress)
        if self.pool.stop[0]:
            raise KeyboardInterrupt
        if len(run.diverged) and not run.levels[-1].trajectories:
            raise ArithmeticError(run.warnings[-1])
        if knob := run.untested_top_level:
            self.save(run)
            measure = partial(pilot.doubts_about_top_level, self.trials, run.settings, knob, run.mean_log(WORK))
            if (doubts := memo.remembered(self.problem, [run.settings, knob], measure)) is not None:
                run.doubts += doubts
                run.tested.append(knob)
        if aim.target_error and not self.request.shard and not run.largest_error < aim.target_error:
            error = f"the error is still {run.largest_error:.2g}"
            self.progress.say(f"{error}; allow more trajectories to reach {aim.target_error:g}")

    def solve(self) -> Stored:
        resumed = self.request.resume and Path(str(self.request.checkpoint)).exists()
        run, aim = self.open()
        self.announce(run, aim)
        self.warn(run.doubts)
        pairs = self.jobs(run, fresh=not resumed)

        failure: Interrupted | RunFailed | None = None
        try:
            self.sample(run, aim, pairs)
        except KeyboardInterrupt:
            failure = Interrupted(f"stopped after {run.trajectories} trajectories")
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            failure = RunFailed(f"the run failed after {run.trajectories} trajectories: {cause}")
            failure.__cause__ = error
        try:
            with on_signals(self.pool.request_stop):
                self.save(run)
        except OSError as error:
            failure = failure if isinstance(failure, RunFailed) else RunFailed(str(error))
        if failure is not None:
            failure.result = run
            raise failure
        self.warn(run.warnings)
        return run


@contextmanager
def _session(problem: Problem, request: Request) -> Iterator[Session]:
    """Outside the loop over trajectories, SIGTERM acts as Ctrl-C does."""
    with Pool(request.workers, request.executor) as pool, on_signals(signal.default_int_handler):
        try:
            yield Session(problem, request, pool)
        except Interrupted:
            raise
        except KeyboardInterrupt:
            raise Interrupted("stopped before the first trajectory") from None


def run(problem: Problem, request: Request) -> Any:
    with disk.claim(request.checkpoint), _session(problem, request) as session:
        return session.solve()


def check(problem: Problem, result: Stored, request: Request) -> Budget:
    if found := differences(result.problem, problem.description):
        raise ValueError(f"the result is not this model's; they differ in {', '.join(found)}")
    with _session(problem, request) as session:
        return convergence.budget(session.trials, result.settings, result.largest_error)


def sample(problem: Problem, indices: int | Sequence[int], request: Request) -> Trajectories:
    if np.ndim(indices):
        wanted = [checks.integer("a trajectory's index", i, 0) for i in np.ravel(indices).tolist()]
    else:
        wanted = list(range(checks.integer("trajectories", indices, 1)))
    if not wanted:
        raise ValueError("there are no trajectories to run; give a number, or a list of indices")
    seed = request.seed or 0
    with _session(problem, request) as session:
        settings, doubts, _ = session.choose()
        session.warn(doubts)
        job = session.trials.job(settings)
        announce_compilation(job, session.progress)
        task = Task(partial(job.run, seed), job.size, wanted, len(wanted))
        found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for _, batch in session.pool.map([task]):
            if batch is not None:
                found |= dict(zip(batch.indices.tolist(), zip(batch.values, batch.bonds, strict=True), strict=True))
    values, bonds = (np.array([found[i][part] for i in wanted]) for part in (0, 1))
    parts = [*problem.given.baths, *problem.given.decays]
    noisy = [part in (*problem.model.baths, *problem.model.decays) for part in parts]
    noise = np.zeros((len(wanted), job.steps, len(parts)), complex)
    noise[:, :, np.flatnonzero(noisy)] = job.signals(seed, wanted)[:, :, : len(job.fields.noise)]
    middles = (np.arange(job.steps) + 0.5) * job.dt
    observables = named(problem.readout.columns, values)
    return Trajectories(np.array(wanted), problem.times, observables, bonds, middles, noise, settings)

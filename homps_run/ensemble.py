"""The course of a run: begin it or take up a checkpoint, fill what the ladder asks for, save, and warn."""

import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from homps_core import checks
from homps_core.checks import AccuracyWarning
from homps_run import corrections, counts, files, loading, rungs
from homps_run.arguments import Relative, Request, check_exponentials, check_length
from homps_run.averages import Aim
from homps_run.corrections import Budget
from homps_run.fingerprints import differences
from homps_run.ladder import Ladder
from homps_run.parallel import Pool, Progress, duration, on_interrupt
from homps_run.problem import Problem, is_edited
from homps_run.results import Stored, Trajectories, named
from homps_run.sampling import Sampler

DEFAULT_AIM = Aim(1000)
CHECKPOINT_SECONDS = 30.0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. `result` holds what was finished, and is None before the run is set up."""

    result: Any = None


class RunFailed(RuntimeError):
    """A worker or the checkpoint failed, or the trajectories diverge. `result` holds what was finished."""

    result: Any = None


def _asked(request: Request) -> Aim | None:
    target = request.target_error
    aim = Aim(request.trajectories, target and float(target), isinstance(target, Relative))
    return aim if aim.trajectories or target else None


def _begin(sampler: Sampler, request: Request) -> Stored:
    problem, given, aim = sampler.problem, request.settings, _asked(request) or DEFAULT_AIM
    if reason := check_length(problem, given):
        warnings.warn(reason, stacklevel=5)
    if aim.most < len(problem.shares):
        aim = aim._replace(trajectories=len(problem.shares))
        sampler.progress.say(f"the average has {aim.most} initial states or orientations, and each takes a trajectory")
    doubts = problem.doubts + check_exponentials(problem, given.tolerance) + rungs.doubts(problem, given)
    kind, columns = loading.kind_of(problem.description), problem.readout.columns
    run = kind(problem.times, columns, [], request.seed or 0, problem.description, given, problem.exact, aim, doubts)
    Ladder(sampler, run, request.levels, request.shard).begin()
    return run


def _take_up(problem: Problem, request: Request, path: Path) -> Stored:
    """The stored run, if it is this one. It keeps its aim unless it is given another."""
    run = loading.load(path)
    if found := _mismatches(problem, request, run):
        raise ValueError(f"cannot resume {path}: the stored run differs from this one in {', '.join(found)}")
    problem.set_strata(len(run.levels[0].own.shares))
    before, run.aim = run.aim, _asked(request) or run.aim
    if run.settled and run.aim != before:
        fresh = counts.needed(run, run.levels) if request.shard else [len(each.sums["done"]) for each in run.levels]
        for level, count in zip(run.levels, fresh, strict=True):
            level.wanted = int(count)
    shard = request.shard if run.settled else None
    run.shards = [[*shard, [level.wanted for level in run.levels]]] if shard else []
    return run


def _mismatches(problem: Problem, request: Request, run: Stored) -> list[str]:
    found = differences(run.problem, problem.description)
    if found and "physics" in request.notes and "physics" in run.notes:  # a driver's flags say it more plainly
        found = differences(run.notes["physics"], request.notes["physics"]) or found
    if "equation" not in run.problem and is_edited(problem.method):
        found.append("equation")

    # A setting may be stated as it was before, or as the ladder then chose it.
    for name, value in vars(request.settings).items():
        unstated = value is None or (name, value) == ("method", "auto")
        if unstated or (name == "tolerance" and not request.settings.states_tolerance):
            continue
        if differences(getattr(run.given, name), value):
            value = problem.t_max / problem.steps(value) if name == "dt" else value
            found += differences(getattr(run.given if run.pending else run.settings, name), value, name)
    if request.seed is not None:
        found += differences(run.seed, request.seed, "seed")
    if len(run.levels) > 1 and not request.levels:
        found.append("having several levels (leave out levels=False)")
    return found


class Session:
    """One call of `solve` or of its like, from the first trajectory on."""

    def __init__(self, sampler: Sampler, run: Stored, request: Request) -> None:
        self.sampler, self.run, self.request = sampler, run, request
        self.ladder = Ladder(sampler, run, request.levels, request.shard)
        self.saved = time.monotonic()
        self.announced: Any = None  # the settings that the last forecast was for

    def save(self) -> None:
        if self.request.checkpoint is not None:
            files.write(self.run, self.request.checkpoint, self.run.outcome())
        self.saved = time.monotonic()

    def follow(self, until_settled: bool = False) -> None:
        """Fill what is wanted and ask the ladder for more, until it wants nothing or the run is stopped."""
        run, sampler = self.run, self.sampler
        with sampler.progress.bar("{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}", total=1) as bar:
            sampler.tick = partial(self._tick, bar)
            rough = not run.trajectories
            while not (until_settled and run.settled):
                self._announce(bar)
                levels = [*run.levels, run.trial] if run.trial else run.levels
                sampler.fill(run, list(zip(levels, [None, *levels], strict=False)), *run.shards[:1])
                if sampler.pool.stop[0]:
                    raise KeyboardInterrupt
                if rough:
                    rough = False
                    self.save()
                if not self.ladder.advance():
                    break
            bar.total = bar.n = sampler.work or 1

    def _tick(self, bar: Any) -> None:
        bar.set_postfix_str(f"{self.run.trajectories} trajectories", refresh=False)
        bar.total = max(bar.total, self.sampler.work)
        bar.update(max(self.sampler.work - bar.n, 0))
        if time.monotonic() - self.saved > CHECKPOINT_SECONDS:
            self.save()

    def _announce(self, bar: Any) -> None:
        """Forecast the rest of the run, and say so whenever the top level has changed."""
        run, say = self.run, self.sampler.progress.say
        if run.shards:
            parts = run.shards[0][1]
            left = np.dot([each.wanted / parts - each.count for each in run.levels], counts.costs(run.levels))
        else:
            left = counts.work_left(run, counts.cheapest(run) if run.target else run.levels) if run.trajectories else 0
        bar.total = self.sampler.work + max(left, 1)
        state = run.settings.numerics(), bool(run.pending)
        if state == self.announced or (run.pending and not run.trajectories):
            return
        self.announced = state
        expected = duration(self.sampler.forecast(left))
        if run.pending:
            say(f"ladder: {run.settings.brief()} gives {run.summary()}; expected time: at least {expected}")
            return
        say(f"settings: {run.settings.arguments()}")
        if run.decompositions:
            fit = max(run.decompositions, key=lambda f: (f.error, len(f.d)))
            errors = f"{fit.time_error:.1g} in time and {fit.frequency_error:.1g} in frequency"
            say(f"bath: K = {len(fit.d)}, " + (f"with fit errors of {errors}" if fit.error else "exact"))
        if run.trajectories:
            say(f"expected time: about {expected}")


@contextmanager
def _sampler(problem: Problem, request: Request) -> Iterator[Sampler]:
    """Outside the loop over trajectories, SIGTERM acts as Ctrl-C does."""
    with Pool(request.workers, request.executor) as pool, on_interrupt(signal.default_int_handler):
        try:
            yield Sampler(problem, pool, Progress(request.progress))
        except Interrupted:
            raise
        except KeyboardInterrupt:
            raise Interrupted("stopped before the first trajectory") from None


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def run(problem: Problem, request: Request) -> Any:
    with files.claim(request.checkpoint), _sampler(problem, request) as sampler:
        pool, say = sampler.pool, sampler.progress.say
        path = Path(request.checkpoint) if request.checkpoint else None
        if path and request.resume and path.exists():
            result = _take_up(problem, request, path)
            say(f"resuming {path} from {result.trajectories} trajectories")
        else:
            if request.resume:
                say(f"{path} does not exist yet, so this run starts from the beginning")
            result = _begin(sampler, request)
            if path and (folder := files.move_aside(path, drawn={"kind", "physics"} <= request.notes.keys())):
                say(f"moved the earlier result to {folder}")
        result.view = problem.view
        result.notes |= request.notes
        if files.versions() not in result.versions:
            result.versions.append(files.versions())
        early = list(result.doubts)
        _warn(early)

        with on_interrupt(pool.request_stop):
            timed_out = _finish(Session(sampler, result, request), request.deadline)
        _warn([message for message in result.warnings if message not in early])
        if timed_out:
            _warn([f"the time limit ended the run after {result.summary()}; resume=True goes on"])
        elif result.target and not request.shard and not result.largest_error < result.target:
            say(f"the error is still {result.largest_error:.2g}; allow more trajectories to reach {result.target:g}")
        return result


def _finish(session: Session, deadline: float | None) -> bool:
    """Follow the session, and save whatever happens. Returns whether the deadline ended it."""
    result, pool = session.run, session.sampler.pool
    timer = threading.Timer(min((deadline or np.inf) - time.monotonic(), threading.TIMEOUT_MAX), pool.request_stop)
    failure: Interrupted | RunFailed | None = None
    timed_out = False
    try:
        timer.start()
        session.save()
        session.follow()
        if len(result.diverged) and not result.levels[-1].trajectories:
            raise ArithmeticError(result.warnings[-1])
    except KeyboardInterrupt:
        timed_out = deadline is not None and time.monotonic() >= deadline
        reached = f"{result.progress()}; " if result.pending else ""
        failure = None if timed_out else Interrupted(f"{reached}stopped after {result.trajectories} trajectories")
    except Exception as error:
        failure = RunFailed(f"the run failed after {result.trajectories} trajectories: {type(error).__name__}: {error}")
        failure.__cause__ = error
    finally:
        timer.cancel()
    try:
        session.save()
    except OSError as error:
        failure = failure if isinstance(failure, RunFailed) else RunFailed(str(error))
    if failure is not None:
        failure.result = result
        raise failure
    return timed_out


def check(problem: Problem, result: Stored, request: Request) -> Budget:
    if found := differences(result.problem, problem.description):
        raise ValueError(f"the result is not this model's; they differ in {', '.join(found)}")
    problem.set_strata(len(result.levels[0].own.shares))
    with _sampler(problem, request) as sampler:
        return corrections.budget(sampler, result)


def sample(problem: Problem, indices: int | Sequence[int], request: Request) -> Trajectories:
    if np.ndim(indices):
        wanted = [checks.integer("a trajectory's index", i, 0) for i in np.ravel(indices).tolist()]
    else:
        wanted = list(range(checks.integer("trajectories", indices, 1)))
    if not wanted:
        raise ValueError("there are no trajectories to run; give a number, or a list of indices")
    request = replace(request, trajectories=max(wanted) + 1)
    with _sampler(problem, request) as sampler:
        climbed = _begin(sampler, request)
        Session(sampler, climbed, request).follow(until_settled=True)
        _warn(climbed.warnings)
        propagation = sampler.propagation(climbed.settings)
        with sampler.compiling(propagation):
            calls = (partial(propagation, climbed.seed, [i]) for i in set(wanted))
            batches = {int(batch.indices[0]): batch for batch in sampler.pool.map(calls) if batch}
    values = named(problem.readout.columns, np.concatenate([batches[i].values for i in wanted]))
    bonds = np.concatenate([batches[i].bonds for i in wanted])

    parts = [*problem.given.baths, *problem.given.decays]
    noisy = [part in (*problem.model.baths, *problem.model.decays) for part in parts]
    noise = np.zeros((len(wanted), propagation.steps, len(parts)), complex)
    noise[:, :, np.flatnonzero(noisy)] = propagation.signals(climbed.seed, wanted)[
        :, :, : len(propagation.fields.noise)
    ]
    middles = (np.arange(propagation.steps) + 0.5) * propagation.dt
    return Trajectories(np.array(wanted), problem.times, values, bonds, middles, noise, climbed.settings)

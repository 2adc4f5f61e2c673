"""`solve`: check what is asked, begin a run or take up its checkpoint, follow it to its aim, and save and warn."""

import json
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import homps
from homps_core import checks
from homps_core.checks import AccuracyWarning
from homps_core.path.readout import Reading, observables
from homps_core.setup import defaults
from homps_core.setup.problem import Problem, checked_model
from homps_core.setup.settings import Settings
from homps_core.setup.signals import MAX_TRAJECTORIES
from homps_run.results import description, files, late, loading, provenance, writing
from homps_run.results.description import differences, for_json
from homps_run.results.sums import VERSION, Aim, Sums
from homps_run.results.writing import PathLike
from homps_run.sampling import compiling, counts, ladder
from homps_run.sampling.console import Console
from homps_run.sampling.parallel import Pool, on_interrupt
from homps_run.sampling.run import Run
from models import Model

DEFAULT_AIM = Aim(1000)
MANY_SITES, MANY_TERMS = 3000, 100_000  # Either takes some seconds to set up.


class Relative(float):
    """A target error that is a share of the largest value."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. `result` holds what was finished, and is None before the run is set up."""

    result: Any = None


class RunFailed(RuntimeError):
    """A worker or the checkpoint failed, or the trajectories diverge. `result` holds what was finished."""

    result: Any = None


def solve(
    model: Model,
    t_max: float,
    trajectories: int | None = None,
    *,
    points: int = 101,
    after: float | None = None,
    settings: Settings | None = None,
    fits: Any = None,
    seed: int | None = None,
    target_error: float | None = None,
    time_limit: float | None = None,
    levels: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    shard: tuple[int, int] | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool | Callable[[str], None] = True,
    notes: dict[str, Any] | None = None,
    _reading: Reading = observables,
) -> Any:
    """Average trajectories of `model` at `points` even times from 0 to `t_max`, and return a Result.

    trajectories: how many; by default 1000. With `target_error` it is only an upper limit.
    after: the time from which the result's `average` and `slope` of each observable are taken.
    settings: the numerical settings; any that are left out are chosen for the tolerance.
    fits: your own Decomposition for all baths, or one for each. The stated bias does not cover it.
    seed: by default 0. Trajectory i depends on the seed and on i alone.
    target_error: go on until the largest standard error is below this.
    time_limit: return what there is after this many seconds of wall time.
    levels: whether a target may be reached with mostly cheap trajectories, which a few pairs correct to the top rung.
    workers: how many trajectories run at once; by default one for each available core.
    executor: any concurrent.futures.Executor, in place of the threads.
    shard: (I, N) runs only the trajectories I, I + N, I + 2N, ...; `merge` pools the files.
    checkpoint: an .npz file, written about every 30 s. An earlier file of that name is moved aside.
    resume: continue the checkpoint instead, if it exists, with its own seed and settings.
    progress: show a line with the stage, the error and the time left. A function receives any messages.
    notes: numbers and strings of your own, which the result keeps as `notes`.
    """
    deadline = time.monotonic() + (np.inf if time_limit is None else checks.positive("time limit", time_limit))
    aim, shard, notes = checked_aim(trajectories, target_error), checked_shard(shard), _checked_notes(notes)
    path = checked_checkpoint(checkpoint, resume)
    if (terms := len(checked_model(model).hamiltonian.terms)) > MANY_TERMS or len(model.dims) > MANY_SITES:
        Console(progress).say(f"setting up {len(model.dims):,} sites and {terms:,} terms of H, which takes a while")
    problem = Problem(homps.equation_of_motion, model, t_max, points, _reading)
    if after is not None and problem.readout.request is not None:
        raise ValueError("after= gives averages and slopes of observables, and a spectrum has none; leave it out")
    after, given = late.checked_after(after, problem.times), checked_settings(settings)
    given = given if fits is None else defaults.with_own_fits(problem, given, fits)

    with writing.claim(path), resources(workers, executor, progress) as (pool, console):
        if path and resume and path.exists():
            sums = _taken_up(path, problem, given, {"seed": checked_seed(seed), "after": after}, notes, levels)
            _change_aim(sums, aim, shard)
            console.say(f"resuming {path} from {sums.trajectories} trajectories")
        else:
            if resume:
                console.say(f"{path} does not exist yet, so this run starts from the beginning")
            sums = new_sums(problem, given, seed, aim or DEFAULT_AIM, console, after)
        sums.view, sums.has_file = problem.readout.view, path is not None
        sums.notes |= notes
        sums.versions += [provenance.versions()] * (provenance.versions() not in sums.versions)
        if provenance.is_edited(sums.versions):
            sums.remark(provenance.EDITED)

        run = Run(problem, sums, pool, console, path)
        run.stacks = levels and bool(sums.aim.target_error) and not sums.exact and not sums.given.linear
        has_a_core_to_spare = executor is None and pool.sharing > 1
        with compiling.mps_meanwhile(has_a_core_to_spare and ladder.climbs_to_the_mps(sums)) as run.mps_compiler:
            return _finish(run, shard, deadline)


def follow(run: Run, shard: tuple[int, int] | None, warn: Callable[[], None]) -> None:
    """Fill the rungs, let the ladder have its say, and raise the counts, until the aim is met."""
    sums = run.sums
    ladder.race(run)
    starting = True
    while True:
        run.stage = "sampling" if sums.settled else "a first curve"
        run.fill(list(zip(sums.rungs, [None, *sums.rungs], strict=False)), *sums.shards[:1])
        if starting:
            run.save()
        if starting and (sums.settled or not sums.history):
            ladder.follow_the_target(run)
        starting = False
        if sums.shards or sums.frozen:
            if sums.rungs[-1].is_unstable:
                raise ArithmeticError(f"the trajectories diverge; {sums.rungs[-1].against_divergence}")
        else:
            ladder.climb(run)
        if sums.shards:  # whose counts are fixed
            return

        if not sums.settled:
            _settle(run, shard)
            warn()
        elif sums.target:
            sums.rungs = counts.cheapest(sums)
        if all(rung.count >= rung.wanted for rung in sums.rungs):
            for rung, count in zip(sums.rungs, counts.next_stage(sums), strict=True):
                rung.wanted = int(count)
        if all(rung.count >= rung.wanted for rung in sums.rungs):
            return


def _settle(run: Run, shard: tuple[int, int] | None) -> None:
    """The settings are known. The ladder's trajectories stay, unless they are not the ones that were asked for."""
    sums = run.sums
    sums.settled = True
    sums.rungs = counts.cheapest(sums)
    if sum(rung.count for rung in sums.rungs) > sums.aim.most:
        sums.rungs = sums.rungs[-1:]
    if shard or sums.given.linear or (sums.rungs[-1].count > sums.aim.most and not sums.exact):
        wanted = counts.needed(sums, sums.rungs)
        if not sums.exact:
            least = 3 * shard[1] if shard and sums.target else 1  # so that each shard has a mean and an error
            wanted = wanted.clip(least, sums.aim.most)
        sums.rungs = [
            run.new_rung(replace(rung.settings, linear=sums.given.linear), rung.first, int(count))
            for rung, count in zip(sums.rungs, wanted, strict=True)
        ]
    if shard:
        sums.shards = [[*shard, [rung.wanted for rung in sums.rungs]]]


def _finish(run: Run, shard: tuple[int, int] | None, deadline: float) -> Any:
    """Follow the run, and save whatever happens."""
    sums, console, warned = run.sums, run.console, set[str]()

    def warn(messages: list[str] | None = None) -> None:
        """What is known when the settings are is said then, before the long work."""
        for message in sums.remarks + sums.bias_warnings if messages is None else messages:
            if message not in warned:
                console.warn(message, AccuracyWarning)
            warned.add(message)

    warn(sums.remarks)
    if not sums.rungs:
        sums.rungs = [ladder.first_rung(run)]
        drawn = {"kind", "physics"} <= sums.notes.keys()
        if run.checkpoint and (folder := writing.move_aside(run.checkpoint, drawn)):
            console.say(f"moved the earlier result to {folder}")

    timer = threading.Timer(min(deadline - time.monotonic(), threading.TIMEOUT_MAX), run.pool.request_stop)
    failure: Interrupted | RunFailed | None = None
    with on_interrupt(run.pool.request_stop):
        try:
            timer.start()
            run.save()
            follow(run, shard, warn)
        except KeyboardInterrupt:
            stopped = f"stopped after {sums.trajectories} trajectories"
            stopped += "" if sums.settled else f", while it chose the settings (so far {sums.top.brief()})"
            failure = None if time.monotonic() >= deadline else Interrupted(stopped)
        except Warning:  # which the user has made an error
            raise
        except Exception as error:
            cause = str(error) if type(error) is ArithmeticError else f"{type(error).__name__}: {error}"
            failure = RunFailed(f"the run failed after {sums.trajectories} trajectories: {cause}")
            failure.__cause__ = error
        finally:
            timer.cancel()
        try:
            run.save()
        except OSError as error:
            failure = failure if isinstance(failure, RunFailed) else RunFailed(str(error))

    result = loading.result_of(sums)
    if failure is not None:
        failure.result = result
        raise failure
    warn(result.warnings)
    if run.pool.stop[0]:
        warn([f"the time limit ended the run after {result.summary()}; {sums.way_on}"])
    elif sums.target and not shard and not sums.largest_error < sums.target:
        console.say(f"the error is still {sums.largest_error:.2g}; allow more trajectories to reach {sums.target:g}")
    if not callable(console.shown):
        console.say(f"finished with {result.settings.brief()}")
    return result


@contextmanager
def resources(
    workers: int | None, executor: Executor | None, progress: bool | Callable[[str], None]
) -> Iterator[tuple[Pool, Console]]:
    """The workers and the console of a run. Outside the loop over trajectories, SIGTERM acts as Ctrl-C does."""
    console = Console(progress)
    with Pool(workers, executor) as pool, on_interrupt(signal.default_int_handler):
        try:
            yield pool, console
        except Interrupted:
            raise
        except KeyboardInterrupt:
            raise Interrupted("stopped before the first trajectory") from None
        finally:
            console.clear()


def new_sums(
    problem: Problem, given: Settings, seed: int | None, aim: Aim, console: Console, after: float | None = None
) -> Sums:
    """Those of a run that has no rung yet."""
    if reason := defaults.check_length(problem, given):
        console.warn(reason, UserWarning)
    if aim.most < len(problem.shares):
        aim = aim._replace(trajectories=len(problem.shares))
        console.say(f"the average has {aim.most} initial states or orientations, and each takes a trajectory")
    return Sums(
        grid=problem.times,
        columns=problem.readout.columns,
        seed=checked_seed(seed) or 0,
        problem=description.of_problem(problem),
        given=given,
        exact=problem.exact,
        aim=aim,
        after=after,
        remarks=defaults.check_exponentials(problem, given.tolerance),
    )


def _taken_up(path: Path, problem: Problem, given: Settings, optional: dict, notes: dict, levels: bool) -> Sums:
    """The stored run, if it is this one. It keeps its own value for each `optional` argument that is None."""
    sums = files.read(path)
    found = differences(sums.problem, description.of_problem(problem))
    if found and "physics" in notes and "physics" in sums.notes:  # a driver's flags say it more plainly
        found = differences(sums.notes["physics"], notes["physics"]) or found
    if "equation" not in sums.problem and description.is_edited(homps.equation_of_motion):
        found.append("equation")

    # A setting may be stated as it was before, or as the ladder then chose it.
    for name, value in vars(given).items():
        unstated = value is None or (name == "method" and value in ("auto", "mps-only"))
        if unstated or (name == "tolerance" and not given.states_tolerance):
            continue
        if differences(getattr(sums.given, name), value):
            chosen = sums.rungs[-1].settings if sums.settled or sums.frozen else sums.given
            found += differences(
                getattr(chosen, name), problem.t_max / problem.steps(value) if name == "dt" else value, name
            )
    for name, value in optional.items():
        found += [] if value is None else differences(getattr(sums, name), value, name)
    if len(sums.rungs) > 1 and not levels:
        found.append("having several levels (leave out levels=False)")
    if found:
        raise ValueError(f"cannot resume {path}: the stored run differs from this one in {', '.join(found)}")
    problem.set_strata(len(sums.rungs[0].own.shares))
    if sums.began < VERSION and not sums.frozen:
        # An earlier release was stopped on the ladder. Its corrections belong to its own cheap rungs, and not to ours.
        sums.rungs, sums.trials, sums.began = sums.rungs[-1:], {}, VERSION
    return sums


def _change_aim(sums: Sums, aim: Aim | None, shard: tuple[int, int] | None) -> None:
    """A stored run keeps its aim unless it is given another."""
    before, sums.aim = sums.aim, aim or sums.aim
    if sums.settled and sums.aim != before:
        fresh = counts.needed(sums, sums.rungs) if shard else [len(each.sums["done"]) for each in sums.rungs]
        for rung, count in zip(sums.rungs, fresh, strict=True):
            rung.wanted = int(count)
    sums.shards = [[*shard, [rung.wanted for rung in sums.rungs]]] if shard and sums.settled else []


def checked_settings(settings: Any) -> Settings:
    if not isinstance(settings, Settings | None):
        raise ValueError(f"settings is a {type(settings).__name__}; it must be a Settings")
    return settings or Settings()


def _up_to(name: str, value: Any, least: int, most: int) -> int | None:
    if value is not None and checks.integer(name, value, least) > most:
        raise ValueError(f"{name} is {int(value)}; the limit is {most:,}")
    return None if value is None else int(value)


def checked_seed(seed: Any) -> int | None:
    return _up_to("seed", seed, 0, 2**63 - 1)


def checked_aim(trajectories: Any, target_error: Any) -> Aim | None:
    target = None if target_error is None else checks.positive("target error", target_error)
    aim = Aim(_up_to("trajectories", trajectories, 1, MAX_TRAJECTORIES), target, isinstance(target_error, Relative))
    return aim if aim.trajectories or target else None


def checked_shard(shard: Any) -> tuple[int, int] | None:
    if shard is None:
        return None
    part, parts = checks.integer("the shard's index", shard[0], 0), checks.integer("the number of shards", shard[1], 1)
    if part >= parts:
        raise ValueError(f"shard {part}/{parts} does not exist; they go from 0/{parts} to {parts - 1}/{parts}")
    return part, parts


def _checked_notes(notes: Any) -> dict[str, Any]:
    notes = for_json(dict(notes or {}))
    try:
        json.dumps(notes)
    except TypeError as error:
        raise ValueError(f"notes must hold numbers, strings, arrays, lists and dicts ({error})") from None
    return dict(notes)


def checked_checkpoint(checkpoint: PathLike | None, resume: bool) -> Path | None:
    if checkpoint is None and resume:
        raise ValueError("there is nothing to resume without a checkpoint")
    return None if checkpoint is None else writing.writable(Path(checkpoint), resume)

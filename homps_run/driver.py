"""What the two drivers do alike: run the cases, write the files, and give the verdict.

Exit status: 0 for success, 1 for a disagreement, a divergence or a failed run, 2 for bad input, 130 after a signal.
"""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from homps_run import convergence, ensemble, options, readers, reference, results
from homps_run.options import Parser, Physics
from homps_run.pool import Pool
from homps_run.problem import Problem, plain
from homps_run.results import Result
from homps_run.settings import Settings
from models import Model, primary


@dataclass(frozen=True)
class Driver:
    """What is particular to one driver."""

    method: Any
    kind: str  # the start of its file names, and the name of its function in `figures`
    parser: Parser
    cases: dict[str, dict[str, Any]]  # the defaults of each
    tables: dict[str, list[str]]  # the arguments that state each shipped table's physics
    model: Callable[[Physics], Model]
    curves: Callable[[Problem, float], dict[str, Any]] = lambda problem, unit: {}  # what else its figure shows


class Task(NamedTuple):
    problem: Problem
    settings: Settings
    request: ensemble.Request
    notes: dict[str, Any]


def prepare(driver: Driver, args: Namespace, case: str, name: str) -> Task:
    """Check all input for one case, and do no long work."""
    physics = Physics(args, driver.cases[case])
    problem = Problem(driver.method, driver.model(physics), *physics.window())
    settings = physics.settings()
    stem = name + (".shard{}of{}".format(*args.shard) if args.shard else "")
    request = ensemble.Request(
        args.trajectories,
        args.seed,
        args.target_error,
        args.shard,
        (args.out or Path("results")) / f"{stem}.npz",
        args.resume,
        True,
    )
    notes = {"kind": driver.kind, "name": name, "physics": plain(physics.used), "reference": None}
    notes |= {"trajectories": physics.case["trajectories"], "curves": plain(driver.curves(problem, physics.unit))}
    if path := args.reference or _shipped_table(driver, problem):
        times, table = readers.read_reference(path, primary(problem.model.observables))
        if len(reference.common_times(problem.times, times)):
            notes["reference"] = plain({"file": Path(path).name, "times": times, "table": table})
        elif args.reference:
            raise ValueError(f"{path} spans t = {times[0]:g} to {times[-1]:g}, and shares no time with this run")
    return Task(problem, settings, request, notes)


def _shipped_table(driver: Driver, problem: Problem) -> Path | None:
    """The table whose model is this one, whatever flags led to it."""
    for name, arguments in driver.tables.items():
        args = driver.parser.parse_args(arguments)
        model = driver.model(Physics(args, driver.cases[args.case]))
        theirs = Problem(driver.method, model, problem.t_max, len(problem.times))
        if model.dims == problem.model.dims and not results.differences(theirs.description, problem.description):
            return reference.TABLES / f"{name}.csv"
    return None


def report(result: Result, path: Path) -> reference.Comparison | None:
    """Write the CSV and the figure beside the result file `path`, and compare with the table that it holds."""
    from homps_run import figures  # Matplotlib takes a while to load, so it waits until the trajectories are in

    names, mean, error = primary(result.names), result.mean, result.error
    table = np.column_stack([result.times, *(part[name] for name in names for part in (mean, error))])
    header = ",".join(["t", *(name + end for name in names for end in ("", "_err"))])
    results.write_atomically(
        path.with_suffix(".csv"), lambda f: np.savetxt(f, table, "%.16g", ",", "\n", header, "", "")
    )
    figure = getattr(figures, result._notes["kind"])(result)
    results.write_atomically(path.with_suffix(".png"), lambda file: figure.savefig(file, format="png", dpi=110))
    worst = ensemble.largest_error(result)
    print(
        f"{path.stem}: {result.trajectories} trajectories, standard error up to {worst:.2g}; wrote {path}, .csv, .png"
    )
    if (stored := result._notes["reference"]) is None:
        print(f"{path.stem}: no shipped HEOM table has this physics; --reference takes one of yours")
        return None
    comparison = reference.compare(result, np.array(stored["times"]), stored["table"])
    print(f"{path.stem} against {stored['file']}: {comparison}", flush=True)
    return comparison


def _failed(result: Result, comparison: reference.Comparison | None) -> bool:
    return len(result.diverged) > 0 or (comparison is not None and comparison.verdict == reference.DISAGREES)


def _from_files(args: Namespace) -> int:
    result = results.merge(args.merge) if args.merge else results.load(args.redraw)
    if "kind" not in result._notes or not result.trajectories:
        raise ValueError("this result has no trajectories yet, or no driver wrote it; open it with homps.load")
    path = args.redraw
    if args.merge or args.out:
        path = (args.out or Path("results")) / (result._notes["name"] + ".npz" if args.merge else args.redraw.name)
    if args.merge or path.resolve() != args.redraw.resolve():
        path.parent.mkdir(parents=True, exist_ok=True)
        if folder := results.move_aside(path, drawn=True):
            print(f"moved the earlier result to {folder}", file=sys.stderr)
        result.save(path)
    for message in result.warnings:
        warnings.warn(message, stacklevel=1)
    return int(_failed(result, report(result, path)))


def _run(driver: Driver, argv: list[str], executor: Executor | None) -> int:
    args = driver.parser.parse_args(argv)
    if args.merge or args.redraw:
        return _from_files(args)
    if validate := getattr(args, "validate", False):
        if args.case:
            raise ValueError("--validate runs the cases of all shipped tables; name no case")
        aim = [] if args.trajectories or args.target_error or args.shard else ["--target-error", "0.01"]
        runs = [(driver.parser.parse_args(physics + aim + argv), name) for name, physics in driver.tables.items()]
        tasks = [prepare(driver, each, each.case, name) for each, name in runs]
        if any((task.notes["reference"] or {}).get("file") != task.notes["name"] + ".csv" for task in tasks):
            raise ValueError("--validate fixes the physics of each table; leave out the flags that change it")
    else:
        cases = [args.case] if args.case else list(driver.cases)
        if args.reference and not args.case:
            raise ValueError(f"--reference belongs to one case; name one of {', '.join(cases)}")
        tasks = [prepare(driver, args, case, f"{driver.kind}_{case}") for case in cases]

    status, rows = 0, [f"\n{'table':<28}{'trajectories':>12}{'std. error':>12}{'deviation':>11}  verdict"]
    with Pool(args.workers, executor) as pool:
        for problem, settings, request, notes in tasks:
            request.say(f"{notes['name']}: " + " ".join(f"{k} {v}" for k, v in notes["physics"].items()))
            result = ensemble.run(problem, settings, request, pool, notes)
            if not result.trajectories:
                request.say("this shard has no trajectories to run")
                continue
            found = report(result, Path(str(request.checkpoint)))
            status |= _failed(result, found)
            if found:
                rows.append(
                    f"{notes['name']:<28}{result.trajectories:>12}{found.error:>12.4f}"
                    f"{found.deviation:>11.4f}  {found.verdict}"
                )
            if args.check:
                print(convergence.budget(problem, result.settings, ensemble.largest_error(result), pool), flush=True)
    if validate:
        print("\n".join(rows))
    return status


def _guarded(driver: Driver, argv: list[str], executor: Executor | None = None) -> int:
    """Run, and turn every foreseen failure into one line."""
    name = driver.parser.prog
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return _run(driver, argv, executor)
    except (ValueError, OSError, ensemble.RunFailed) as error:
        print(f"{name}: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt as stop:
        saved = f"{stop}, which are saved" if isinstance(stop, ensemble.Interrupted) else "stopped"
        print(f"\n{name}: {saved}; to go on, repeat the command with --resume", file=sys.stderr, flush=True)
        sys.stdout.flush()
        if executor is None:
            os._exit(130)  # a worker may be deep in a step, or in the compiler
        return 130


def main(driver: Driver, argv: Sequence[str] | None) -> int:
    """Under mpiexec, rank 0 keeps the statistics and hands the trajectories to the other ranks."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if max(int(os.environ.get(name, 1)) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")) < 2:
        return _guarded(driver, arguments)
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError) as error:
        print(f"{driver.parser.prog}: error: several ranks need mpi4py and an MPI library ({error})", file=sys.stderr)
        return 2
    if MPI.COMM_WORLD.size == 1:  # separate tasks, each with a --shard or an --out of its own
        return _guarded(driver, arguments)
    if MPI.COMM_WORLD.rank:  # a signal reaches every rank, and rank 0 must have time to save
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    else:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with MPICommExecutor() as executor:
        status = 0 if executor is None else _guarded(driver, arguments, cast(Executor, executor))
        if status == 130:
            MPI.COMM_WORLD.Abort(status)
    return status


def parser(description: str | None, cases: dict[str, Any], add_system: Callable[[Any], None]) -> Parser:
    """A driver's parser: the case, the flags of its own system, and the shared ones."""
    made = Parser(description=description, allow_abbrev=False)
    made.add_argument("case", nargs="?", choices=list(cases), help="default: both")
    add_system(made.add_argument_group("system").add_argument)
    options.add_shared(made)
    return made

"""What the two drivers do alike: go through the cases, write the files, and give the verdict.

Exit status: 0 for success, 1 for a disagreement, a divergence or a failed run, 2 for bad input, 130 after a signal.
"""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from homps_core import checks
from homps_core.checks import AccuracyWarning
from homps_core.path.readout import primary
from homps_core.setup.settings import flag
from homps_run import text
from homps_run.cli import flags, mpi
from homps_run.cli.flags import Case, as_flags
from homps_run.results import figures, late, loading, writing
from homps_run.results.description import describe, for_json
from homps_run.results.result import late_lines, sums_of
from homps_run.results.spectra import Spectral
from homps_run.sampling import solve
from homps_run.sampling.parallel import on_interrupt
from homps_run.sampling.solve import Interrupted, RunFailed
from homps_run.validation import compare
from homps_run.validation.compare import Comparison, Reference
from homps_run.validation.heom import heom
from homps_run.validation.shipped import SHIPPED, shipped_table
from models import Model

VALIDATION_ERROR = "0.01"
DPI = 110


@dataclass(frozen=True, kw_only=True)
class Driver:
    """What is particular to one driver."""

    kind: str  # the start of its file names
    description: str | None
    cases: dict[str, dict[str, Any]]  # the defaults of each
    add_flags: Callable[[Callable[..., Any]], None]
    model: Callable[[Case], Model]
    solve: Callable[[Model, Case], Any]
    plot: Callable[[Any, Any, Comparison | None], None]  # into a figure, from a result and its comparison with a table
    check: Callable[..., Any]
    tables: dict[str, str] = field(default_factory=dict)  # those that --validate runs, with the flags of their window

    def read(self, words: Sequence[str]) -> Namespace:
        parser = flags.Parser(description=self.description, allow_abbrev=False)
        parser.add_argument("case", nargs="?", choices=list(self.cases), help="default: both")
        self.add_flags(parser.add_argument_group("system").add_argument)
        flags.add_shared(parser)
        for i in range(1, len(words)):  # a flag that takes several numbers would swallow the case's name
            if words[i] in self.cases and flags.NUMERAL.fullmatch(words[i - 1]):
                return parser.read([words[i], *words[:i], *words[i + 1 :]])
        return parser.read(words)


def say(message: str) -> None:
    print(as_flags(message), file=sys.stderr, flush=True)


def prepare(driver: Driver, args: Namespace, name: str, executor: Executor | None = None) -> tuple[Model, Case]:
    """Check all input for one case, before any trajectory. Only --reference heom may take long."""
    case = Case(args, driver.cases[args.case])
    if getattr(args, "validate", False):
        model, case.used["--table"] = SHIPPED[name](), name
    else:
        model = driver.model(case)
    name += case.suffix
    stem = name + (".shard{}of{}".format(*args.shard) if args.shard else "")
    case.checkpoint = (args.out or Path("results")) / f"{stem}.npz"
    case.executor, case.say = executor, say
    solve.checked_aim(args.trajectories, args.target_error)
    if case.suffix and args.after is not None:
        raise ValueError("--after gives averages and slopes of populations, and not of spectra; leave it out")
    if args.after is not None:
        late.checked_after(args.after, np.linspace(0, case.t_max, case.points))
    solve.checked_seed(args.seed)
    solve.checked_shard(args.shard)
    solve.checked_settings(case.settings)
    solve.checked_checkpoint(case.checkpoint, args.resume)
    checks.integer("workers", 1 if args.workers is None else args.workers, 1)
    checks.positive("time limit", 1 if args.time_limit is None else args.time_limit)
    table = _table(model, case)
    case.notes |= {"kind": driver.kind, "name": name, "physics": case.used, "unit": case.unit, "reference": table}
    return model, case


def _table(model: Model, case: Case) -> dict[str, Any] | None:
    """The HEOM table for this case, as the result file keeps it."""
    own = case.args.reference
    t_max = case.t_max
    if case.suffix:
        if own:
            raise ValueError("--reference compares populations, and not spectra; leave it out")
        return None
    given = heom(model, t_max, case.points, progress=say) if own == "heom" else own
    if (given := given or shipped_table(describe(model, t_max, case.points))) is None:
        return None
    try:
        reference = compare.reference_for(given, primary(model.observables), np.linspace(0, t_max, case.points))
    except ValueError:
        if own:
            raise
        return None
    return dict(for_json({"file": "HEOM" if own == "heom" else Path(str(given)).name, **reference._asdict()}))


def _draw(driver: Driver, result: Any, comparison: Comparison | None, path: Path) -> bool:
    """A figure that fails must not cost the user a finished run."""
    try:
        with figures.plain_text():
            figure = figures.new_figure(shown=False)
            if result.notes["kind"] == driver.kind:
                driver.plot(figure, result, comparison)
            else:
                result.plot(figure.subplots())
            writing.write_atomically(path, lambda file: figure.savefig(file, format="png", dpi=DPI))
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
        say(f"warning: the figure could not be drawn ({cause}); the result is saved, and --redraw tries again")
        return False
    return True


def report(driver: Driver, result: Any, path: Path) -> Comparison | None:
    """Write the CSV and the figure beside the result file `path`, and compare with the table that it holds."""
    if np.isnan(sums_of(result).means()).any():
        say(f"{path} has no average yet, since it lacks trajectories")
        return None
    stored = result.notes["reference"]
    comparison = compare.verdict(result, Reference(np.array(stored["times"]), stored["table"])) if stored else None
    is_spectrum = isinstance(result, Spectral)
    result.to_csv(path.with_suffix(".csv"), **({"unit": result.notes["unit"]} if is_spectrum else {}))
    drawn = _draw(driver, result, comparison, path.with_suffix(".png"))

    print(f"{path.stem}: {result.settings}", flush=True)
    print(f"{path.stem}: {result.summary()}; wrote {path}, .csv{', .png' * drawn}", flush=True)
    for line in late_lines(result):
        print(f"{path.stem}: {line}", flush=True)
    if comparison:
        print(f"{path.stem} against {stored['file']}: {comparison}", flush=True)
    elif not is_spectrum:
        print(f"{path.stem}: no shipped HEOM table has this physics; --reference heom makes one", flush=True)
    return comparison


def _failed(result: Any, comparison: Comparison | None) -> bool:
    return len(result.diverged) > 0 or (comparison is not None and comparison.verdict == compare.DISAGREES)


def _from_files(driver: Driver, args: Namespace) -> int:
    result = loading.merge(args.merge) if args.merge else loading.load(args.redraw)
    if "kind" not in result.notes or not result.trajectories:
        raise ValueError("this result has no trajectories yet, or no driver wrote it; open it with homps.load")
    path = args.redraw
    if args.merge or args.out:
        path = (args.out or Path("results")) / (result.notes["name"] + ".npz" if args.merge else args.redraw.name)
    if args.merge or path.resolve() != args.redraw.resolve():
        path.parent.mkdir(parents=True, exist_ok=True)
        if folder := writing.move_aside(path, drawn=True):
            say(f"moved the earlier result to {folder}")
        result.save(path)
    for message in result.warnings:
        say(f"warning: {message}")
    if args.history:
        print(*result.history, sep="\n")
    return int(_failed(result, report(driver, result, path)))


def _cases(driver: Driver, args: Namespace, words: list[str], executor: Executor | None) -> list[tuple[Model, Case]]:
    if not getattr(args, "validate", False):
        if args.reference not in (None, "heom") and not args.case:
            raise ValueError(f"--reference belongs to one case; name one of {', '.join(driver.cases)}")
        each = [Namespace(**vars(args) | {"case": case}) for case in ([args.case] if args.case else driver.cases)]
        return [prepare(driver, one, f"{driver.kind}_{one.case}", executor) for one in each]

    if args.case:
        raise ValueError("--validate runs the cases of the shipped tables; name no case")
    physics = [*flags.BATH_FLAGS, "beta", "temperature", "reference"]
    driver.add_flags(lambda first, *_, **__: physics.append(first[2:].replace("-", "_")))
    given = [flag(name) for name in physics if name != "validate" and getattr(args, name) is not None]
    if given := given + ["--units"] * (args.units != "natural"):
        raise ValueError(f"--validate fixes the physics of each table; leave out {' and '.join(given)}")
    aim = [] if args.trajectories or args.target_error else ["--target-error", VALIDATION_ERROR]
    commands = {
        name: [next(iter(driver.cases)), *window.split(), *aim, *words] for name, window in driver.tables.items()
    }
    return [prepare(driver, driver.read(command), name, executor) for name, command in commands.items()]


def _run(driver: Driver, words: list[str], executor: Executor | None) -> int:
    args = driver.read(words)
    if args.merge or args.redraw:
        return _from_files(driver, args)
    status = 0
    rows = [f"\n{'table':<28}{'trajectories':>12}{'std. error':>12}{'deviation':>11}  verdict"]
    for model, case in _cases(driver, args, words, executor):
        name = case.notes["name"]
        say(f"{name}: {flags.echo(case.used)}")
        result = driver.solve(model, case)
        if args.history:
            print(*result.history, sep="\n")
        found = report(driver, result, case.checkpoint)
        status |= _failed(result, found)
        if found:
            rows.append(
                f"{name:<28}{result.trajectories:>12}{found.error:>12.4f}{found.deviation:>11.4f}  {found.verdict}"
            )
        if args.check and result.trajectories:
            budget = driver.check(model, result, workers=args.workers, executor=executor, progress=say)
            print(as_flags(str(budget)), flush=True)
    if getattr(args, "validate", False):
        print("\n".join(rows))
    return status


def _guarded(action: Callable[[], int], alone: bool = False) -> int:
    """Run, and turn every foreseen failure into one line. A process that is `alone` ends at once on a signal."""
    name = Path(sys.argv[0]).name
    try:
        return action()
    except (ValueError, OSError, RunFailed) as error:
        say(f"{name}: error: {error}")
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt as stop:
        saved = f"{stop}, which are saved" if isinstance(stop, Interrupted) and stop.result else "stopped"
        say(f"\n{name}: {saved}; to go on, repeat the command with --resume")
        sys.stdout.flush()
        if alone:
            os._exit(mpi.STOPPED)  # a worker may be deep in a step, or in the compiler
        return mpi.STOPPED


def main(driver: Driver, argv: Sequence[str] | None) -> int:
    words = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
    text.tolerate_any_encoding()

    def run(executor: Executor | None) -> int:
        return _guarded(partial(_run, driver, words, executor), alone=executor is None)

    shown: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        """Ours belong to a case, and may recur with the next. Those of other libraries are given once."""
        if issubclass(category, AccuracyWarning) or str(message) not in shown:
            say(f"warning: {message}")
        shown.add(str(message))

    with warnings.catch_warnings(), on_interrupt(signal.default_int_handler):
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, and nothing that a user can mend
        warnings.showwarning = show
        return _guarded(partial(mpi.start, words, driver.read, run))

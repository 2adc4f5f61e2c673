"""HOMPS, the hierarchy of matrix product states (Gao, Ren, Eisfeld, Shuai, Phys. Rev. A 105, L030202).

    import homps
    model = homps.spin_boson(epsilon=1, delta=1, spectrum=homps.debye(0.5, 0.25), temperature=2)
    result = homps.solve(model, t_max=10)
    result.mean["sz"], result.error["sz"]

The names in `__all__`, here and in `models` and `fitting`, are the public interface.
"""

from concurrent.futures import Executor
from typing import Any

from fitting import Decomposition
from homps_core.checks import AccuracyWarning
from homps_core.operators import Operator, on_site, product_state
from homps_core.spectra import (
    Spectrum,
    brownian,
    debye,
    exponentials,
    from_function,
    from_table,
    lorentzian,
    ohmic,
    undamped,
)
from homps_run import convergence, ensemble, results
from homps_run.convergence import Budget
from homps_run.ensemble import Interrupted, RunFailed
from homps_run.pool import Pool
from homps_run.problem import Problem
from homps_run.readers import read_matrix, read_spectral_density
from homps_run.results import PathLike, Result, load, merge
from homps_run.settings import Settings
from models import LOWER, NUMBER, RAISE, SX, SY, SZ, Bath, Disorder, Drive, Model, chain, spin_boson

__version__ = "1.0.0"
__all__ = [
    "LOWER",
    "NUMBER",
    "RAISE",
    "SX",
    "SY",
    "SZ",
    "AccuracyWarning",
    "Bath",
    "Budget",
    "Disorder",
    "Drive",
    "Interrupted",
    "Model",
    "Operator",
    "Result",
    "RunFailed",
    "Settings",
    "Spectrum",
    "brownian",
    "chain",
    "check",
    "debye",
    "exponentials",
    "from_function",
    "from_table",
    "load",
    "lorentzian",
    "merge",
    "ohmic",
    "on_site",
    "plot_fit",
    "product_state",
    "read_matrix",
    "read_spectral_density",
    "solve",
    "spin_boson",
    "undamped",
]


def solve(
    model: Model,
    t_max: float,
    trajectories: int | None = None,
    *,
    points: int = 101,
    settings: Settings | None = None,
    seed: int | None = None,
    target_error: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    shard: tuple[int, int] | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: bool = True,
) -> Result:
    """Average trajectories of `model` at `points` even times from 0 to `t_max`.

    trajectories: how many; by default 1000. With `target_error` it is only an upper limit.
    settings: the numerical settings; any that are left out are chosen for the tolerance.
    seed: by default 0. Trajectory i depends on the seed and on i alone.
    target_error: go on until the largest standard error is below this.
    workers: how many trajectories run at once; by default one for each available core.
    executor: any concurrent.futures.Executor, in place of the threads.
    shard: (I, N) runs only the trajectories I, I + N, I + 2N, ...; `merge` pools the files.
    checkpoint: an .npz file, written about every 30 s. An earlier file of that name is moved aside.
    resume: continue the checkpoint instead, if it exists, with its own seed and settings.
    progress: show the chosen settings and a progress bar, on stderr.
    """
    problem = Problem(model, t_max, points)
    if not isinstance(settings, Settings | None):
        raise ValueError(f"settings is a {type(settings).__name__}; it must be a Settings")
    request = ensemble.Request(trajectories, seed, target_error, shard, checkpoint, resume, progress)
    with Pool(workers, executor) as pool:
        return ensemble.run(problem, settings or Settings(), request, pool, {})


def check(model: Model, result: Result, *, workers: int | None = None, executor: Executor | None = None) -> Budget:
    """Refine each setting of `result` in turn, on the same noise, and report the bias that it leaves."""
    problem = Problem(model, float(result.times[-1]), len(result.times))
    if found := results.differences(result.problem, problem.description):
        raise ValueError(f"the result is not this model's; they differ in {', '.join(found)}")
    with Pool(workers, executor) as pool:
        return convergence.budget(problem, result.settings, ensemble.largest_error(result), pool)


def plot_fit(decomposition: Decomposition) -> Any:
    """A Matplotlib figure of a fit from the `fitting` module, with its errors in time and in frequency."""
    from homps_run import figures  # Matplotlib takes a while to load, and most runs do without it

    return figures.fit(decomposition)

"""How a driver that was started several times, by mpiexec or a scheduler, becomes one run or several shards."""

import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

COUNTERS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
STOPPED = 130  # the exit status after a signal


def _copies() -> tuple[int, str]:
    """How many the launcher has started, and the variable that says so."""
    counts = {name: int(value) for name in COUNTERS if (value := os.environ.get(name, "")).isdigit()}
    return max(((count, name) for name, count in counts.items()), default=(1, ""))


def _world() -> Any:
    """MPI's communicator, or why there is none that joins the copies."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "mpi4py or its MPI library is missing"
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else "MPI's world has only one rank"


def start(words: list[str], read: Callable[[list[str]], Namespace], run: Callable[[Executor | None], int]) -> int:
    """Copies with equal flags make one run, in which rank 0 hands out the work. Others need their own shards.

    Starting MPI can abort a task that has no need of it, so the flags are read first.
    """
    args = read(words)
    if "mpi4py.futures" in sys.orig_argv:  # the other ranks are waiting for work already
        from mpi4py.futures import MPIPoolExecutor

        with MPIPoolExecutor() as executor:
            return run(executor)

    copies, counter = _copies()
    if copies < 2 or args.merge or args.redraw or (args.shard and args.shard[1] >= copies):
        return run(None)
    world = _world()
    if isinstance(world, str):
        raise ValueError(
            f"{counter} is {copies}, but {world}, so all tasks would run the same trajectories; "
            "give each its own --shard I/N, or start one task"
        )
    if any(theirs != words for theirs in world.allgather(words)):
        raise ValueError("the MPI ranks have different flags; give all the same, or each its own --shard I/N")
    return _together(world, run)


def _together(world: Any, run: Callable[[Executor | None], int]) -> int:
    from mpi4py.futures import MPICommExecutor

    if world.rank:  # a signal reaches every rank, and rank 0 must have time to save
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    executor: Any
    with MPICommExecutor() as executor:
        status = 0 if executor is None else run(executor)
        if status == STOPPED:
            world.Abort(status)
    return status

"""How much memory and how many processors this process may take."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

UNKNOWN_MEMORY = 8e9  # bytes, on a system that does not say
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# MPI's launchers and Slurm say in these how many tasks they have started on this node. Slurm writes 4(x2),3 for three.
TASKS_ON_THE_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def available_memory() -> float:
    """The least of its share of the machine's memory and of a container's limit, and of what `ulimit` leaves."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else UNKNOWN_MEMORY
    limits = [int(limit) for (limit,) in _cgroups(["memory.max"], ["memory.limit_in_bytes"]) if limit.isdigit()]
    counts = (re.findall(r"(?<![x\d])\d+", os.environ.get(name, "")) for name in TASKS_ON_THE_NODE)
    tasks = max(1, *(max(map(int, found), default=1) for found in counts))
    return float(min([min([machine, *limits]) / tasks, *_process_limits()]))


def cpu_quota() -> float:
    """The processors' worth of time that a container or a scheduler allows."""
    quotas = _cgroups(["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return min((int(quota) / int(period) for quota, period in quotas if quota.isdigit()), default=float("inf"))


def _cgroups(*versions: list[str]) -> Iterator[list[str]]:
    """The words in the files of either version of the interface, in this process's control groups and all above."""
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                for names in versions:
                    with suppress(OSError):
                        yield " ".join((CGROUPS / controllers / folder / name).read_text() for name in names).split()


def _process_limits() -> list[int]:
    try:
        import resource
    except ImportError:  # Windows
        return []
    mapped = data = 0
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()
        mapped, data = (int(pages[column]) * resource.getpagesize() for column in (0, 5))
    used = {resource.RLIMIT_AS: mapped, resource.RLIMIT_DATA: data}
    limits = {kind: resource.getrlimit(kind)[0] for kind in used}
    return [limit - used[kind] for kind, limit in limits.items() if limit != resource.RLIM_INFINITY]

"""How much memory this process may take."""

import os
from contextlib import suppress
from pathlib import Path

UNKNOWN_MEMORY = 8e9  # bytes, on a system that does not say
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_memory() -> float:
    """The least of the machine's memory, a container's or scheduler's limit, and what `ulimit` leaves."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else UNKNOWN_MEMORY
    return float(min([machine, *_cgroup_limits(), *_process_limits()]))


def _cgroup_limits() -> list[int]:
    """The limits of this process's control groups and of all above them, in both versions of the interface."""
    limits = []
    with suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                for name in ("memory.max", "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        limits.append(int((CGROUPS / controllers / folder / name).read_text()))
    return limits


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

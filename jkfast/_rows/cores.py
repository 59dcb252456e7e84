"""How many threads, and how much memory, this process may use."""

import math
import os
import sys
from functools import cache
from pathlib import Path


def default_workers() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, cgroup_quota()]
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if asked.isdecimal():
        limits.append(int(asked))
    return min(limit for limit in limits if limit)


@cache
def cgroup_quota(root: str = "/sys/fs/cgroup", membership: str = "/proc/self/cgroup") -> int:
    """The tightest CPU quota on this process's control groups, in whole cores; 0 for none."""
    folders = [Path(root), Path(root, "cpu")]
    for line in _text(Path(membership)).splitlines():
        # Version 2 has one hierarchy, with no name. Version 1 has one for each set of controllers.
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            own, mounts = Path(path.lstrip("/")), {controllers, controllers and "cpu"}
            folders += [Path(root, m, group) for m in mounts for group in (own, *own.parents)]
    quotas = []
    for folder in folders:
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdecimal():
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=0)


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def usable_memory() -> int:
    """The machine's bytes of memory, or the limit on this process's if that is lower."""
    if sys.platform == "win32":
        import ctypes

        # A MEMORYSTATUSEX. Its first word has its size in bytes, and its second the total.
        status = (ctypes.c_uint64 * 8)(64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return physical if limit == resource.RLIM_INFINITY else min(limit, physical)

"""How many threads this process may use."""

import math
import os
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
    for line in _words(Path(membership)):
        if line.startswith("0::/"):
            own = Path(line[4:])
            folders += [Path(root, group) for group in (own, *own.parents)]
    quotas = []
    for folder in folders:
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdecimal():
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=0)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []

"""The cores and the memory that this process may use: the machine's, or less under a Linux control group."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROCESS = Path("/proc/self")


@cache
def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


@cache
def memory() -> int:
    """The memory that this process may use, in bytes."""
    import psutil

    installed = psutil.virtual_memory().total
    files = [group / name for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min([installed, *(limit for file in files for limit in _numbers(file) if limit > 0)])


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group (version 1 or 2) and of its parents, whose limits all apply."""
    with suppress(OSError, ValueError):
        memberships = [line.split(":", 2) for line in _lines("cgroup")]
        for mount in _lines("mountinfo"):
            where, _, what = mount.partition(" - ")
            kind, options = what.partition(" ")[0], what.rpartition(" ")[2].split(",")
            if kind == "cgroup2" or (kind == "cgroup" and controller in options):
                root, folder = (Path(part.replace("\\040", " ")) for part in where.split()[3:5])
                for _, controllers, group in memberships:
                    if (controller if kind == "cgroup" else "") in controllers.split(","):
                        own = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                        yield from (folder / part for part in (own, *own.parents))


def _lines(name: str) -> list[str]:
    return os.fsdecode((_PROCESS / name).read_bytes()).splitlines()


def _numbers(*files: Path) -> list[int]:
    """The numbers in the files, or an empty list if one is missing or says `max`, which means no limit."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []

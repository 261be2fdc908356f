"""The cores and memory that a run may use: the machine's, within a cgroup's or SLURM's limits."""

import ctypes
import math
import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1: the files of the limit and of the use, and the prefix in memory.stat.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def usable_cores() -> int:
    from joblib import cpu_count

    limits = [cpu_count(), _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or math.inf]
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = (int(n) for name in names for n in _words(folder / name))
                limits.append(math.ceil(quota / period) if quota > 0 else math.inf)
    return int(min(limits))


def free_memory() -> int:
    """Return the bytes that can still be taken. Cached and mapped files give way, so are free."""
    limits = [psutil.virtual_memory().available]
    megabytes = _slurm("MEM_PER_NODE")
    if not megabytes and _slurm("MEM_PER_CPU"):
        megabytes = _slurm("MEM_PER_CPU") * (_slurm("CPUS_ON_NODE") or usable_cores())
    if megabytes:
        own = psutil.Process().memory_info()
        limits.append(megabytes * 2**20 - own.rss + getattr(own, "shared", 0))
    for folder in _cgroups("memory"):
        for limit, use, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                for cached in ("active_file", "inactive_file"):
                    free += _statistic(folder / "memory.stat", prefix + cached)
                limits.append(free)
    return max(0, min(limits))


def read_ahead(array: np.ndarray) -> None:
    """Have the system start to read an array that is mapped from a file. This does not wait."""
    if (advise := _memory_advice()) and array.flags.c_contiguous:
        address = array.ctypes.data
        into_page = address % mmap.PAGESIZE
        advise(address - into_page, array.nbytes + into_page, mmap.MADV_WILLNEED)


@cache
def _memory_advice() -> Any:
    if not hasattr(mmap, "MADV_WILLNEED"):  # Windows
        return None
    advise = ctypes.CDLL(None).madvise
    advise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return advise


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's cgroup and of each one above it, in versions 1 and 2."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                root = _CGROUPS / controller if controllers else _CGROUPS
                yield from (root / each for each in (own, *own.parents))


def _words(path: Path) -> list[str]:
    return path.read_text().split()


def _statistic(path: Path, name: str) -> int:
    words = _words(path) if path.exists() else []
    return int(words[words.index(name) + 1]) if name in words else 0

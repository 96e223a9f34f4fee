"""Refusing work that cannot fit in memory, before it is allocated."""

from __future__ import annotations

import sys
from pathlib import Path

import psutil

from .errors import InputError

_ALWAYS_FITS = 50e6
_CONTAINER_FILES = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
]


def available_bytes() -> float:
    """The least of the machine's free memory, the process's cap and the container's cap."""
    room = [float(psutil.virtual_memory().available)]
    if sys.platform == "linux":
        process = psutil.Process()
        held = process.memory_info()
        for limit, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            cap = process.rlimit(limit)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - used)
        for cap_file, usage_file, field in _CONTAINER_FILES:
            try:
                usage = dict(line.split() for line in Path(usage_file).read_text().splitlines())
                room.append(int(Path(cap_file).read_text()) - int(usage[field]))
            except (OSError, ValueError, KeyError):
                continue  # no such container, or one without a cap
    return max(min(room), 0.0)


def require_doubles(count: float, task: str, cure: str) -> None:
    """Raise unless `count` double-precision numbers fit in the memory that is left."""
    need = 8.0 * count
    if need > _ALWAYS_FITS and need > (room := available_bytes()):
        raise InputError(
            f"{task} needs about {need / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is available. {cure}"
        )

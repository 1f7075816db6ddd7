"""Refusing work that cannot fit in memory, before it allocates."""

from pathlib import Path

import psutil

from napari_slmm.core.errors import InputError

GIB = 2**30
BASELINE_BYTES = 400 * 2**20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Free memory, within the limit of the container that this process runs in."""
    free = int(psutil.virtual_memory().available)
    for path in _CGROUP_LIMITS:
        try:
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free


def require_memory(needed: int, job: str) -> None:
    free = available_bytes()
    if needed > free:
        raise InputError(
            f"{job} needs {needed / GIB:.2f} GiB of memory, and {free / GIB:.2f} GiB is free."
        )

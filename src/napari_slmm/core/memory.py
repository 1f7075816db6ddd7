"""Refusing work that cannot fit in memory, before it allocates."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from napari_slmm.core.errors import InputError

GIB = 2**30
BASELINE_BYTES = 400 * 2**20
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# By the controllers that a line names: the mount, and the file of the limit. Version 2 names none.
_LAYOUTS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
# By version: the file of the group's use, and how its statistics name those of the whole group.
_USES = {"memory.current": "", "memory.usage_in_bytes": "total_"}


def available_bytes() -> int:
    """Free memory, within the limits of this process's cgroup: a container's, or a SLURM job's."""
    free = int(psutil.virtual_memory().available)
    own = psutil.Process().memory_info().rss
    for path in _limit_files():
        with suppress(OSError, ValueError):
            free = min(free, int(path.read_text("utf-8")) - max(own, _held_by_group(path.parent)))
    return max(free, 0)


def _held_by_group(group: Path) -> int:
    """What all of its processes hold. Cached files do not count, since they make way."""
    for name, prefix in _USES.items():
        if (group / name).exists():
            lines = (
                (group / "memory.stat").read_text("utf-8")
                if (group / "memory.stat").exists()
                else ""
            )
            cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", lines, re.MULTILINE)
            return int((group / name).read_text("utf-8")) - sum(map(int, cached))
    return 0


def _limit_files() -> Iterator[Path]:
    """Those of the process's own group and all above it. SLURM sets its limit on the job's."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += _OWN_GROUPS.read_text("utf-8").splitlines()
    for line in lines:
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        for mount, name in (_LAYOUTS[c] for c in controllers.split(",") if c in _LAYOUTS):
            own = Path(group.lstrip("/"))
            yield from (_GROUPS / mount / folder / name for folder in (own, *own.parents))


def require_memory(needed: int, job: str) -> None:
    free = available_bytes()
    if needed > free:
        raise InputError(
            f"{job} needs {needed / GIB:.2f} GiB of memory, and {free / GIB:.2f} GiB is free."
        )

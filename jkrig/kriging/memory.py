"""This module tells whether an exact model fits into the memory that this process may use.

A container or a batch job sees all of its host's memory, but is killed without an exception once
it passes its own limit. So the limits are read before a fit begins.
"""

import math
import mmap
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import jax

# A fit's peak memory is this many n × n arrays, plus the half array that each fitted group keeps.
_WORK_ARRAYS = 8
# Whatever its size, a first fit also loads libraries, compiles code and starts threads. These bytes
# of memory and of address space cover that: 230 and 970 MB were measured on two cores.
_SPARE_MEMORY, _SPARE_ADDRESSES = 2**28, 2**30
# A fit of this many bytes is always tried. A process that seems to have less room than that is
# evidently not held to its limit, as where SLURM only books memory.
_LEAST_ROOM = 2**26
_PROCESS = Path("/proc/self")


def _text(path: Path) -> str:
    """Read a file of the Linux kernel, or give "" on other systems and where nothing is limited."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _control_groups() -> Iterator[Path]:
    """Yield the folders of this process's memory cgroup and its ancestors, in cgroup v1 and v2."""
    memberships = re.findall(r"^\d+:(.*?):(.*)$", _text(_PROCESS / "cgroup"), re.M)
    # Version 2 has a single hierarchy, for which no controller is named.
    groups = {name: PurePosixPath(path) for names, path in memberships for name in names.split(",")}
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(?:2 .*| \S+ \S*\b(memory)\b.*)$"
    for root, mount, controller in re.findall(pattern, _text(_PROCESS / "mountinfo"), re.M):
        # A container mounts only its own branch of the hierarchy, which begins at `root`.
        if (group := groups.get(controller)) and group.is_relative_to(root):
            inner = group.relative_to(root)
            yield from (Path(mount, folder) for folder in (inner, *inner.parents))


def _resident_limits() -> Iterator[int]:
    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for folder in _control_groups():
        stated = [_text(folder / name).strip() for name in ("memory.max", "memory.limit_in_bytes")]
        # Version 1 also tells the limit of ancestors that a container cannot see.
        stated += re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
        yield from (int(limit) for limit in stated if limit.isdecimal())
    # SLURM may enforce these by polling, with no cgroup. They are in MiB, and 0 is the whole node.
    node, each, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if booked := node or each * cpus:
        yield booked * 2**20


@cache
def _footprint() -> tuple[int, int]:
    """Give the process's address space and its private memory, in bytes, before its first fit.

    They are read once, so that a size which `fit` has chosen is not refused a moment later.
    """
    mapped, resident, shared = map(int, (_text(_PROCESS / "statm") or "0 0 0").split()[:3])
    return mapped * mmap.PAGESIZE, (resident - shared) * mmap.PAGESIZE


def _memory() -> float:
    if limit := (jax.devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if sys.platform == "win32":
        return math.inf
    import resource

    mapped, private = _footprint()
    room = min(_resident_limits()) - private - _SPARE_MEMORY
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room = min(room, addresses - mapped - _SPARE_ADDRESSES)
    return max(room, _LEAST_ROOM)


def _bytes_for_each_pair(groups: int) -> float:
    return 8 * (_WORK_ARRAYS + 0.6 * groups)


def most_rows(groups: int) -> float:
    return math.sqrt(_memory() / _bytes_for_each_pair(groups))


def require_memory(rows: int, groups: int) -> None:
    if rows > most_rows(groups):
        raise MemoryError(
            f"an exact model of {rows:,} rows needs about "
            f"{_bytes_for_each_pair(groups) * rows**2 / 1e9:,.1f} GB, and this process has room "
            f"for {_memory() / 1e9:,.1f} GB; fit a subset of at most {int(most_rows(groups)):,} "
            "rows, or, to predict, use method='vecchia'"
        )

"""Whether an exact model fits into the device."""

import math
import os

import jax

# Peak memory of a fit in n × n arrays, before the half array that each fitted group keeps.
_WORK_ARRAYS = 8


def _memory() -> float:
    if limit := (jax.devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _bytes_for_each_pair(groups: int) -> float:
    return 8 * (_WORK_ARRAYS + 0.6 * groups)


def most_rows(groups: int) -> float:
    return math.sqrt(_memory() / _bytes_for_each_pair(groups))


def require_memory(rows: int, groups: int) -> None:
    if rows > most_rows(groups):
        raise MemoryError(
            f"an exact model of {rows:,} rows needs about "
            f"{_bytes_for_each_pair(groups) * rows**2 / 1e9:,.0f} GB, and this device has "
            f"{_memory() / 1e9:.0f} GB; fit a subset of at most {int(most_rows(groups)):,} rows, "
            "or, to predict, use method='vecchia'"
        )

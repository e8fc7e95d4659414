"""This module limits the size of users' files and designs.

docs/formats.md lists the limits, and real use stays far below them.
"""

from pathlib import Path

TABLE_BYTES = 500 * 10**6  # A workbook counts by its size once it is unpacked.
TABLE_CELLS = 2 * 10**7
TABLE_COLUMNS = 20_000
CELL_LENGTH = 100  # Text that is longer than this cannot be a number.
STUDY_BYTES = 10**6
STUDY_NESTING = 32
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 300  # Each term of a sum counts as one level.
ANNEALED_POINTS = 30_000  # The distances between so many points take 7 GB.
ARRAY_ENTRIES = 10**5
DESIGN_CELLS = 10**8


def require_within(count: int, limit: int, subject: object, unit: str, remedy: str = "") -> None:
    if count > limit:
        advice = f"; {remedy}" if remedy else ""
        raise ValueError(f"{subject} has over {limit:,} {unit}, which is jkrig's limit{advice}")


def read_within(path: Path, limit: int) -> bytes:
    """Read a file of at most `limit` bytes.

    A pipe or a device reports no size, so the reading itself is bounded too.
    """
    require_within(path.stat().st_size, limit, path, "bytes")
    with open(path, "rb") as file:
        raw = file.read(limit + 1)
    require_within(len(raw), limit, path, "bytes")
    return raw

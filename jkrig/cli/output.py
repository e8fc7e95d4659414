"""A command gives back a record for `--json`, and text for a person."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jkrig.numerics.types import Json
from jkrig.storage.export import csv_text, write_csv

Printout = tuple[Json, str]


def as_table(table: Mapping[str, np.ndarray], path: Path | None) -> Printout:
    if path is None:
        return {"columns": dict(table)}, csv_text(table)
    write_csv(table, path)
    rows = len(next(iter(table.values())))
    return {"file": str(path), "rows": rows}, f"wrote {rows} rows to {path}"


def require_writable(output: Path | None, *inputs: Path) -> None:
    """Fail before the work and not after it, and never overwrite an input."""
    if output is None:
        return
    if not output.parent.is_dir() or output.is_dir():
        raise ValueError(f"cannot write {output}: it must be a file in a folder that exists")
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise ValueError(
            f"{output} is an input of this command; choose another file for the output"
        )

"""This module writes files atomically, and CSV that a spreadsheet cannot mistake for formulas."""

import csv
import io
import os
import re
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jkrig.common.entries import entries_of
from jkrig.common.errors import StorageError
from jkrig.storage.cells import COMMENT

# Text that looks escaped already is escaped again, so that reading can undo it exactly.
_FORMULA = re.compile(r"'*([\t\r]|\s*[-=+@])")


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        # A pipe or a device cannot be replaced.
        if path.exists() and not path.is_file() and not path.is_dir():
            path.write_bytes(content)
            return
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from error
    finally:
        if draft.exists():
            draft.unlink()


def _cell(value: object) -> object:
    value = value.item() if hasattr(value, "item") else value
    if value is None:
        return "None"  # It is a label, and `csv` would write it as the empty one.
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def unescaped(cell: str) -> str:
    """Remove the apostrophe that keeps an exported text from being read as a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _needs_quotes(text: str) -> bool:
    """Tell whether a reader could split the text, strip it, or take its line for a comment."""
    return bool(re.search(r"[;|\t\r]", text) or COMMENT.match(text)) or text != text.strip()


def flattened(table: Mapping[str, Iterable]) -> dict[str, Iterable]:
    """Give the table with a column for each entry of an array."""
    flat: dict[str, Iterable] = {}
    for name, column in table.items():
        if isinstance(column, np.ndarray) and column.ndim > 1:
            flat |= zip(
                entries_of(name, column.shape[1:]), column.reshape(len(column), -1).T, strict=True
            )
        else:
            flat[name] = column
    return flat


def csv_text(table: Mapping[str, Iterable]) -> str:
    text, table = io.StringIO(), flattened(table)
    risky = any(
        isinstance(cell, str) and _needs_quotes(cell)
        for name, column in table.items()
        for cell in (name, *column)
    )
    writer = csv.writer(
        text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    )
    writer.writerows(map(_cell, row) for row in (table, *zip(*table.values(), strict=True)))
    return text.getvalue()


def write_csv(table: Mapping[str, Iterable], path: str | os.PathLike) -> None:
    write_atomically(path, csv_text(table).encode())

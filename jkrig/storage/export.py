"""Writing files whole or not at all, and CSV that a spreadsheet cannot mistake for formulas."""

import csv
import io
import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from jkrig.common.errors import StorageError


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        if path.exists() and not path.is_file() and not path.is_dir():  # A pipe or a device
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
    if isinstance(value, str):
        risky = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value
    return value.item() if hasattr(value, "item") else value


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{']['.join(map(str, index))}]" for index in np.ndindex(shape)]


def flattened(table: Mapping[str, Iterable]) -> dict[str, Iterable]:
    """With a column for each entry of an array."""
    flat: dict[str, Iterable] = {}
    for name, column in table.items():
        if isinstance(column, np.ndarray) and column.ndim > 1:
            flat |= zip(
                entry_names(name, column.shape[1:]), column.reshape(len(column), -1).T, strict=True
            )
        else:
            flat[name] = column
    return flat


def csv_text(table: Mapping[str, Iterable]) -> str:
    text, table = io.StringIO(), flattened(table)
    # Quoting all text keeps a semicolon or a tab inside it from starting a new cell.
    risky = any(
        isinstance(cell, str) and set(cell) & set(";\t\r")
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
